// Runs a user's shell command with bytes on its stdin.
import { systemError } from "../../errors.ts";
import { endProcessTree, signalProcess } from "./process_tree.ts";
import { IS_BUN } from "../real/libc.ts";

export interface ShellJob {
  command: string;
  /** Without it, stdin is empty. */
  input?: Uint8Array;
  env: Record<string, string>;
  stdoutToStderr?: boolean;
  /** Descriptors above 2 that the command gets under the same numbers. */
  descriptors: number[];
  /** More for it to inherit, under the lowest numbers that are free. */
  lockDescriptors?: readonly number[];
  /** These are given what it writes, which otherwise goes to our own stdout and stderr. */
  onStdout?: (bytes: Uint8Array) => void;
  onStderr?: (bytes: Uint8Array) => void;
  /** Ends the command and its children. With it, the command runs in a session of its own. */
  signal?: AbortSignal;
}

export interface ShellOutcome {
  /** Null if a signal ended it. */
  code: number | null;
  signal: string | null;
}

const SHELL = "/bin/sh";
const STDERR = 2;

/** After its exit, a command's pipes are read for this long, since it may have left a child on them. */
const DRAIN_STEP_MS = 50;
const DRAIN_STEPS = 20;

/** The commands that lead sessions of their own, which no terminal signals. */
const leaders = new Set<number>();

interface Child {
  pid: number;
  exited: Promise<ShellOutcome>;
  stdout?: AsyncIterable<Uint8Array> | null;
  stderr?: AsyncIterable<Uint8Array> | null;
}

interface BunProcesses {
  spawn(command: string[], options: { env: object; stdio: unknown[]; detached: boolean }):
    & Omit<Child, "exited">
    & { exited: Promise<unknown>; exitCode: number | null; signalCode: string | null };
}

function outputsOf(job: ShellJob): ["pipe" | "inherit" | 2, "pipe" | "inherit"] {
  const stdout = job.onStdout ? "pipe" : job.stdoutToStderr ? STDERR : "inherit";
  return [stdout, job.onStderr ? "pipe" : "inherit"];
}

/** Bun puts the input in a memory file first, so a command that outlives us still gets all of it. */
function startOnBun(job: ShellJob): Child {
  const { command, input, env, lockDescriptors = [] } = job;
  const stdio: unknown[] = [input ?? "ignore", ...outputsOf(job)];
  for (const descriptor of job.descriptors) stdio[descriptor] = descriptor;
  let free = STDERR + 1;
  for (const descriptor of lockDescriptors) {
    while (free in stdio) free++;
    stdio[free] = descriptor;
  }
  const { Bun } = globalThis as unknown as { Bun: BunProcesses };
  const child = Bun.spawn([SHELL, "-c", command], {
    env,
    stdio: Array.from(stdio, (to) => to ?? "ignore"),
    detached: job.signal !== undefined,
  });
  return {
    pid: child.pid,
    exited: child.exited.then(() => ({ code: child.exitCode, signal: child.signalCode })),
    stdout: job.onStdout && child.stdout,
    stderr: job.onStderr && child.stderr,
  };
}

function startThroughPipe(job: ShellJob): Child {
  const { spawn } = process.getBuiltinModule("node:child_process");
  const child = spawn(SHELL, ["-c", job.command], {
    env: job.env,
    stdio: ["pipe", ...outputsOf(job)],
    detached: job.signal !== undefined,
  });
  const exited = new Promise<ShellOutcome>((resolve, reject) => {
    child.on("error", reject).on("exit", (code, signal) => resolve({ code, signal }));
  });
  // A command need not read its input.
  child.stdin!.on("error", () => {}).end(job.input);
  return { pid: child.pid!, exited, stdout: child.stdout, stderr: child.stderr };
}

/** Passes the child's output on. The result waits for the rest, once the child has exited. */
function forwardOutput({ stdout, stderr }: Child, job: ShellJob): () => Promise<void> {
  let [openPipes, chunks] = [0, 0];
  let onEnd: (() => void) | undefined;
  const forward = async (pipe: AsyncIterable<Uint8Array>, to: (bytes: Uint8Array) => void) => {
    openPipes++;
    try {
      for await (const bytes of pipe) {
        chunks++;
        to(bytes);
      }
    } finally {
      if (--openPipes === 0) onEnd?.();
    }
  };
  if (stdout) forward(stdout, job.onStdout!);
  if (stderr) forward(stderr, job.onStderr!);
  return async () => {
    for (let step = 0, seen = -1; openPipes > 0 && chunks > seen && step < DRAIN_STEPS; step++) {
      seen = chunks;
      await new Promise<void>((resolve) => {
        // A timer can fire before the pipes are polled, and an immediate cannot.
        const timer = setTimeout(() => setImmediate(resolve), DRAIN_STEP_MS);
        onEnd = () => resolve(clearTimeout(timer));
      });
    }
  };
}

/** Passes on a Ctrl-C to the commands that the terminal does not reach. */
export function interruptSessions(): void {
  for (const leader of leaders) signalProcess(-leader, "SIGINT");
}

async function run(job: ShellJob): Promise<ShellOutcome> {
  const child = IS_BUN ? startOnBun(job) : startThroughPipe(job);
  const drain = forwardOutput(child, job);
  let ending: Promise<void> | undefined;
  const end = (): void => void (ending = endProcessTree(child.pid));
  if (job.signal) leaders.add(child.pid);
  if (job.signal?.aborted) end();
  job.signal?.addEventListener("abort", end);
  try {
    return await child.exited;
  } finally {
    job.signal?.removeEventListener("abort", end);
    await ending;
    leaders.delete(child.pid);
    await drain();
  }
}

export async function runShell(job: ShellJob): Promise<ShellOutcome> {
  try {
    return await run(job);
  } catch (error) {
    throw systemError("run", SHELL, error);
  }
}
