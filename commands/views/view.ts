// What the views of `inspect` share: their shape, and how they show stored bytes.
import { type NamedKey, type SourceOptions } from "../../src/mod.ts";
import { paint } from "../terminal/colour.ts";
import { escapeControls } from "../terminal/escape.ts";
import { stdout } from "../terminal/output.ts";
import { formatTime } from "../../src/text.ts";

export interface ViewOptions extends SourceOptions {
  from?: number;
  to?: number;
  txn?: number;
  page?: number;
  hex: boolean;
  json: boolean;
}

/** It prints, and then throws if it has shown damage. */
export type View = (path: string, options: ViewOptions) => Promise<void>;

const PREVIEW_BYTES = 60;
const ROW_BYTES = 16;
/** The range of `Date`. */
const LAST_TIME_MS = 8.64e15;

export function timeOf(timeMs: number): string {
  return Math.abs(timeMs) < LAST_TIME_MS ? formatTime(timeMs) : `@${timeMs / 1000}`;
}

/** `1,000`. */
export function grouped(count: number): string {
  return String(count).replace(/\B(?=(\d{3})+$)/g, ",");
}

/** The start of stored bytes, quoted and safe to show. */
export function preview(bytes: Buffer): string {
  let end = Math.min(bytes.length, PREVIEW_BYTES);
  while (end > PREVIEW_BYTES - 3 && (bytes[end] & 0xc0) === 0x80) end--;
  return `"${escapeControls(bytes.subarray(0, end))}"${end < bytes.length ? "..." : ""}`;
}

/** `{ data }` for UTF-8, and otherwise `{ data_base64 }`. */
export function bytesField(name: string, bytes: Buffer): Record<string, string> {
  const { isUtf8 } = process.getBuiltinModule("node:buffer");
  return isUtf8(bytes)
    ? { [name]: bytes.toString() }
    : { [`${name}_base64`]: bytes.toString("base64") };
}

export function keyText({ space, table, key }: NamedKey): string {
  if (space === "block") return `block ${key.toString("hex")}`;
  return `${escapeControls(table ?? `(${space})`)} ${preview(key)}`;
}

export function keyJson({ space, table, key }: NamedKey): object {
  return {
    space,
    table,
    ...space === "block" ? { ref: key.toString("hex") } : bytesField("key", key),
  };
}

function hexRow(row: Buffer): string {
  const pairs = row.toString("hex").replace(/../g, "$& ").replace(/^.{24}/, "$& ");
  return `${pairs.padEnd(3 * ROW_BYTES + 2)}|${row.toString("latin1").replace(/[^ -~]/g, ".")}|`;
}

/** As `hexdump -C` does, with a star for rows that repeat the one before. */
export function printHex(bytes: Buffer, firstOffset = 0): void {
  let before: Buffer | undefined;
  let starred = false;
  for (let at = 0; at < bytes.length; at += ROW_BYTES) {
    const row = bytes.subarray(at, at + ROW_BYTES);
    const repeats = at + ROW_BYTES < bytes.length && before?.equals(row) === true;
    const offset = (firstOffset + at).toString(16).padStart(8, "0");
    if (!repeats) stdout.write(`  ${paint("dim", offset)}  ${hexRow(row)}\n`);
    else if (!starred) stdout.write("  *\n");
    [before, starred] = [row, repeats];
  }
}
