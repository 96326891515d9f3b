// The output of `kv scan`.
import { type Row, writeRows } from "../../src/mod.ts";
import { escapeControls } from "../terminal/escape.ts";
import { stdout } from "../terminal/output.ts";

function shown(data: Buffer): string {
  return escapeControls(Buffer.from(data.toString("latin1").replaceAll("\\", "\\\\"), "latin1"));
}

export function printRows(rows: Iterable<Row>, json: boolean): void {
  if (json || !stdout.isTerminal) return writeRows(rows, (chunk) => stdout.write(chunk), { json });
  for (const { key, value } of rows) stdout.write(`${shown(key)}\t${shown(value)}\n`);
}
