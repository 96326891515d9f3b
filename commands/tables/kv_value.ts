// What the commands on tables and blocks share.
import type { Flags } from "../cli/command.ts";
import { flagValue } from "../flags/store.ts";
import { isTerminal, STDIN } from "../terminal/descriptor.ts";
import { escapeControls, exactBytes } from "../terminal/escape.ts";
import { sayOnTerminal, stdout } from "../terminal/output.ts";

export function bytesFlag(flags: Flags, name: string): Buffer | undefined {
  return flagValue(flags, name, (_what, text) => exactBytes(text));
}

/** Runs `work` with a progress bar, which shows on a terminal if the work is slow. */
export async function withProgress<T>(
  label: string,
  work: (onProgress: (doneBytes: number, totalBytes: number) => void) => Promise<T>,
): Promise<T> {
  const { Progress } = await import("../terminal/progress.ts");
  const progress = new Progress(label);
  try {
    return await work((done, total) => progress.update(done, total));
  } finally {
    progress.done();
  }
}

/** Tells someone who gave no input why nothing is happening. */
export function hintIfTyping(file?: string): void {
  const isTyped = (file === undefined || file === "-") && isTerminal(STDIN);
  if (isTyped) sayOnTerminal("Reading from the terminal; Ctrl+D ends.");
}

/** All of a file, or of standard input. */
export async function readValue(what: string, file?: string): Promise<Buffer> {
  const { readAll } = await import("../terminal/input.ts");
  hintIfTyping(file);
  return readAll(what, file);
}

/** Prints a value or a block: exactly in a pipe, and on a terminal escaped and ending its line. */
export function printValue(value: Buffer): void {
  if (!stdout.isTerminal) return stdout.write(value);
  const text = escapeControls(value, true);
  stdout.write(text.endsWith("\n") ? text : `${text}\n`);
}
