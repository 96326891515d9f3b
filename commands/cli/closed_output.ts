// What each command does when its stdout cannot be written, as when `| head` has gone.
import { WalError } from "../../src/mod.ts";
import { OutputClosed, stdout } from "../terminal/output.ts";

/** Printing is their whole job, so it is done when the reader wants no more. */
const PRINTERS = [
  "replay",
  "consume",
  "export",
  "inspect",
  "kv get",
  "kv scan",
  "block get",
  "cursor list",
  "completions",
];
/** What they print cannot be asked for again, so they fail if it is not delivered. */
const DELIVERERS = ["client", "keygen", "block put"];
/** It does as the other commands do, but tells by itself which entries were kept. */
const APPEND = "append";

/**
 * Runs a command, and flushes its output. Every command that is not listed above prints only a
 * report, so it goes on without one, and its exit code tells how the work went.
 */
export async function runWithOutput(
  name: string,
  run: () => Promise<number | void>,
): Promise<number | void> {
  stdout.isNeeded = PRINTERS.includes(name) || DELIVERERS.includes(name);
  if (PRINTERS.includes(name) || name === APPEND) return await run();
  const delivers = DELIVERERS.includes(name);
  stdout.throwsFailure = delivers;
  try {
    const code = await run();
    stdout.flush();
    const { failure } = stdout;
    if (code || !failure || failure instanceof OutputClosed) return code;
    throw new WalError("system", `${failure.message}; the ${name} itself was carried out`);
  } catch (error) {
    if (!delivers || error !== stdout.failure) throw error;
    const lost = `what \`walctl ${name}\` had to print is lost, though what it changed stays`;
    throw new WalError("system", `${(error as Error).message}; ${lost}`);
  }
}
