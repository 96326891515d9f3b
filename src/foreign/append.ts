// Adds to a JSON Lines log of waly or sentinel-wal, durably. Neither cuts a torn last line before
// it appends, which is how a crash comes to spoil the record after it too. We do.
import fs from "node:fs";
import { dirname } from "node:path";
import { shellPath, WalError } from "../errors.ts";
import { checkDataSize, KIB } from "../limits.ts";
import { afterByteOrderMark, parseLine } from "./decode/json_lines.ts";
import { detect } from "./detect.ts";
import { codecOf } from "./files/compression.ts";
import { LogFile } from "./files/log_file.ts";
import { attempt, syncDirectory, writeAll } from "./files/new_file.ts";
import { describeOwner, findOwner } from "./files/owner.ts";
import { inTurn } from "./files/turn.ts";
import type { Fields, LineWriter } from "./format.ts";
import { FORMATS } from "./formats.ts";
import { keepTornLine } from "./repair/apply.ts";

const LF = 10;

export interface ForeignAppendOptions {
  format: "waly" | "sentinel";
  /** sentinel's collection for an item that is a document and not a whole record. */
  collection?: string;
  /** How long to wait for another walctl that is changing a log in the same directory. */
  waitMs?: number;
  /** Told of a torn last line that was cut, and where it was kept. */
  onCut?(bytes: number, keptIn: string): void;
}

function refuse(kind: "invalid" | "damaged" | "locked", path: string, message: string): never {
  throw new WalError(kind, message, { file: path });
}

/** Where the line that ends at `end` starts. */
function startOfLine(file: LogFile, first: number, end: number): number {
  for (let to = end - 1; to > first; to -= 64 * KIB) {
    const from = Math.max(first, to - 64 * KIB);
    const found = file.bytes(from, to - from).lastIndexOf(LF);
    if (found >= 0) return from + found + 1;
  }
  return first;
}

/** The last record, and where the next line goes. */
function readEnd(
  file: LogFile,
  { shape }: LineWriter,
): { last?: Fields; end: number; needsLineEnd: boolean } {
  const first = afterByteOrderMark(file);
  let end = file.size;
  for (let to = end, start; to > first; to = start) {
    const line = file.bytes(start = startOfLine(file, first, to), to - start);
    const [last, isWhole] = [parseLine(line, shape), line.at(-1) === LF];
    if (last) return { last, end, needsLineEnd: to === end && !isWhole };
    if (!isWhole && !/\}[\r\n]?\{"/.test(line.toString("latin1"))) end = start;
    else if (line.toString("latin1").trim() !== "") {
      const advice = `run \`walctl repair ${shellPath(file.path)}\` first`;
      refuse("damaged", file.path, `the last line of ${file.path} is not a record; ${advice}`);
    }
  }
  return { end, needsLineEnd: false };
}

function checkIsLog(file: LogFile, name: ForeignAppendOptions["format"]): void {
  const { path } = file;
  const head = file.bytes(0, 64).toString("latin1");
  const found = detect(path)?.name;
  if (codecOf(path, file.bytes(0, 4))) {
    refuse("invalid", path, `${path} is compressed, so nothing can be added to it`);
  }
  if ((found ?? name) !== name) {
    refuse("invalid", path, `${path} is a log of the ${found} format, not ${name}`);
  }
  // A log whose only line is torn cannot be recognised, but starts as a line does.
  if (!/^(\xef\xbb\xbf)?\s*(\{("|$)|$)/.test(head) && !/^(\xff\xfe|\xfe\xff)/.test(head)) {
    refuse("invalid", path, `${path} is not a log of JSON Lines, so nothing was added to it`);
  }
  const owner = findOwner(FORMATS[name].findAt(path));
  if (owner) {
    refuse("locked", path, `${path} is in use: ${describeOwner(owner)}; stop that program first`);
  }
}

function appendNow(path: string, items: Uint8Array[], options: ForeignAppendOptions): Fields[] {
  const writer = FORMATS[options.format].lineWriter!;
  const exists = fs.existsSync(path);
  const file = new LogFile(path, [], exists ? undefined : Buffer.alloc(0));
  try {
    if (exists) checkIsLog(file, options.format);
    const { last, end, needsLineEnd } = readEnd(file, writer);
    let before = last;
    const records = items.map((item) =>
      before = writer.recordFor(Buffer.from(item), before, options)
    );
    const lines = records.map((record) => `${JSON.stringify(record)}\n`).join("");
    const keptIn = end < file.size && keepTornLine(file, end);
    write(path, end, Buffer.from((needsLineEnd ? "\n" : "") + lines));
    if (keptIn) options.onCut?.(file.size - end, keptIn);
    return records;
  } finally {
    file.close();
  }
}

function write(path: string, end: number, bytes: Buffer): void {
  const descriptor = attempt("open", path, () => fs.openSync(path, "a", 0o600));
  try {
    attempt("write", path, () => {
      fs.ftruncateSync(descriptor, end);
      writeAll(descriptor, bytes);
    });
    attempt("sync", path, () => fs.fdatasyncSync(descriptor));
  } catch (error) {
    attempt("cut", path, () => fs.ftruncateSync(descriptor, end));
    throw error;
  } finally {
    fs.closeSync(descriptor);
  }
  // Whoever made the file may have died before its name was durable.
  syncDirectory(dirname(path));
}

export function appendLines(
  path: string,
  items: Uint8Array[],
  options: ForeignAppendOptions,
): Promise<Fields[]> {
  if (!FORMATS[options.format]?.lineWriter) {
    refuse(
      "invalid",
      path,
      `only a log of waly or sentinel can be appended to, not one of ${options.format}`,
    );
  }
  for (const item of items) checkDataSize("an entry", item.length);
  return inTurn(dirname(path), options.waitMs, () => appendNow(path, items, options));
}
