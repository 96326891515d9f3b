// Runs a user's shell command with bytes on its stdin, and our own stdout and stderr.
import { systemError } from "../../errors.ts";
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
}

export interface ShellOutcome {
  /** Null if a signal ended it. */
  code: number | null;
  signal: string | null;
}

const SHELL = "/bin/sh";
const STDERR = 2;

interface BunProcesses {
  spawn(command: string[], options: { env: object; stdio: unknown[] }): {
    exited: Promise<unknown>;
    exitCode: number | null;
    signalCode: string | null;
  };
}

/** Bun puts the input in a memory file first, so a command that outlives us still gets all of it. */
async function runOnBun(job: ShellJob): Promise<ShellOutcome> {
  const { command, input, env, lockDescriptors = [] } = job;
  const stdio: unknown[] = [input ?? "ignore", job.stdoutToStderr ? STDERR : "inherit", "inherit"];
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
  });
  await child.exited;
  return { code: child.exitCode, signal: child.signalCode };
}

function runThroughPipe({ command, input, env, stdoutToStderr }: ShellJob): Promise<ShellOutcome> {
  return new Promise((resolve, reject) => {
    const { spawn } = process.getBuiltinModule("node:child_process");
    const stdout = stdoutToStderr ? STDERR : "inherit";
    const child = spawn(SHELL, ["-c", command], { env, stdio: ["pipe", stdout, "inherit"] });
    child.on("error", reject).on("exit", (code, signal) => resolve({ code, signal }));
    // A command need not read its input.
    child.stdin!.on("error", () => {}).end(input);
  });
}

export async function runShell(job: ShellJob): Promise<ShellOutcome> {
  try {
    return await (IS_BUN ? runOnBun(job) : runThroughPipe(job));
  } catch (error) {
    throw systemError("run", SHELL, error);
  }
}
