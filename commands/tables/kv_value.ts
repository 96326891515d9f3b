import { isTerminal, STDIN } from "../terminal/descriptor.ts";
import { escapeControls } from "../terminal/escape.ts";
import { sayOnTerminal, stdout } from "../terminal/output.ts";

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
