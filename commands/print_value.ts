import { escapeControls } from "../src/terminal/escape.ts";
import { stdout } from "../src/terminal/output.ts";

/** Prints a value or a block: exactly in a pipe, and on a terminal escaped and ending its line. */
export function printValue(value: Buffer): void {
  if (!stdout.isTerminal) return stdout.write(value);
  const text = escapeControls(value, true);
  stdout.write(text.endsWith("\n") ? text : `${text}\n`);
}
