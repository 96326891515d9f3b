// The walctl command: finds the subcommand, runs it, and turns its outcome into an exit code.
import { runWithOutput } from "./commands/cli/closed_output.ts";
import { idleFlags } from "./commands/cli/idle_flags.ts";
import { parse } from "./commands/cli/parse.ts";
import { foreignRunner } from "./commands/foreign/dispatch.ts";
import { loadCommands } from "./commands/index.ts";
import { type ErrorKind, WalError } from "./src/mod.ts";
import { exactArguments } from "./commands/terminal/arguments.ts";
import { escapeControls } from "./commands/terminal/escape.ts";
import { OutputClosed, say, showStatus, stdout } from "./commands/terminal/output.ts";

const EXIT_CODES: Record<ErrorKind, number> = {
  "not-found": 1,
  "condition": 1,
  "invalid": 2,
  "not-a-store": 2,
  "limit": 2,
  "version": 2,
  "closed": 2,
  "damaged": 3,
  "locked": 4,
  "key": 5,
  "read-only": 6,
  "poisoned": 6,
  "system": 6,
};

async function run(): Promise<number | void> {
  if (process.pid === 1 && "Bun" in globalThis) {
    const code = await (await import("./commands/terminal/init.ts")).runAsInit();
    if (code !== undefined) return code;
  }
  const words = exactArguments();
  for (const command of await loadCommands(words[0])) {
    const name = command.name.split(" ");
    if (name.some((word, at) => word !== words[at])) continue;
    const invocation = parse(command, words.slice(name.length));
    if (!invocation) continue;
    for (const warning of idleFlags(command.name, invocation)) say(`walctl: warning: ${warning}`);
    const { operands, flags } = invocation;
    const run = await foreignRunner(command.name, operands, flags) ?? command.run;
    return await runWithOutput(command.name, () => run(operands, flags));
  }
  const { explain } = await import("./commands/cli/usage.ts");
  return await explain(words);
}

/** Says what went wrong, and gives the exit code for it. */
function report(error: unknown): number {
  // Only the commands that do nothing but print let this through.
  if (error instanceof OutputClosed) return 0;
  const message = error instanceof Error ? error.message : String(error);
  if (error instanceof WalError) {
    say(`walctl: ${escapeControls(message)}`);
    return EXIT_CODES[error.kind];
  }
  say(`walctl: unexpected failure: ${escapeControls(message)} (WALCTL_DEBUG=1 shows where)`);
  if (process.env.WALCTL_DEBUG && error instanceof Error) say(String(error.stack));
  return EXIT_CODES.system;
}

function finish(code: number | void): never {
  try {
    stdout.flush();
  } catch (error) {
    code ||= report(error);
  }
  showStatus("");
  process.exit(code ?? 0);
}

function fail(error: unknown): never {
  finish(report(error));
}

process.on("uncaughtException", fail);
process.on("unhandledRejection", fail);
// With nothing left to wait for, the runtime would exit 0 from a command that had not finished.
process.on("beforeExit", () => fail(new Error("the command stopped before it had finished")));
run().then(finish, fail);
