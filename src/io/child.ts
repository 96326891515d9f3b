// Runs a user's shell command with bytes on its stdin, and our own stdout and stderr.
import { systemError } from "../errors.ts";
import { IS_BUN } from "./libc.ts";

export interface ShellJob {
  command: string;
  input: Uint8Array;
  env: Record<string, string>;
  /** One more descriptor for the command to inherit. */
  descriptor?: number;
}

export interface ShellOutcome {
  /** Null if a signal ended it. */
  code: number | null;
  signal: string | null;
}

const SHELL = "/bin/sh";

interface BunProcesses {
  spawn(command: string[], options: { env: object; stdio: unknown[] }): {
    exited: Promise<unknown>;
    exitCode: number | null;
    signalCode: string | null;
  };
}

/** Bun puts the input in a memory file first, so a command that outlives us still gets all of it. */
async function runOnBun({ command, input, env, descriptor }: ShellJob): Promise<ShellOutcome> {
  const stdio = [input, "inherit", "inherit", ...descriptor === undefined ? [] : [descriptor]];
  const { Bun } = globalThis as unknown as { Bun: BunProcesses };
  const child = Bun.spawn([SHELL, "-c", command], { env, stdio });
  await child.exited;
  return { code: child.exitCode, signal: child.signalCode };
}

function runThroughPipe({ command, input, env }: ShellJob): Promise<ShellOutcome> {
  return new Promise((resolve, reject) => {
    const { spawn } = process.getBuiltinModule("node:child_process");
    const child = spawn(SHELL, ["-c", command], { env, stdio: ["pipe", "inherit", "inherit"] });
    child.on("error", reject).on("exit", (code, signal) => resolve({ code, signal }));
    // A command need not read its input.
    child.stdin.on("error", () => {}).end(input);
  });
}

export async function runShell(job: ShellJob): Promise<ShellOutcome> {
  try {
    return await (IS_BUN ? runOnBun(job) : runThroughPipe(job));
  } catch (error) {
    throw systemError("run", SHELL, error);
  }
}
