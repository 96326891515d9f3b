// A log with one JSON object on each line, as waly and sentinel-wal write it. There is no checksum.
// Neither cuts a torn line before it appends, so a sound record may stand at the end of a bad line.
import { isUtf8 } from "node:buffer";
import { WalError } from "../../errors.ts";
import { KIB, MIB } from "../../limits.ts";
import { endFlaw, type Place } from "../files/file_by_file.ts";
import { type LogFile, patchOf } from "../files/log_file.ts";
import type { Correction, Fields, Flaw, Step } from "../format.ts";

const LF = 10;
/** waly writes four characters for a byte, and an entry may have 64 MiB. */
const LONGEST_LINE = 260 * MIB;
const MOST_RESTARTS = 64;

export interface LineShape {
  /** The record, with its fields in the usual order, if the object is one. */
  recordOf(object: Fields): Fields | undefined;
  /** By default, records are counted from 1. */
  positionOf?(fields: Fields): number;
}

export function parseLine(bytes: Buffer, shape: LineShape): Fields | undefined {
  try {
    const object = isUtf8(bytes) ? JSON.parse(bytes.toString()) : undefined;
    return object && typeof object === "object" ? shape.recordOf(object) : undefined;
  } catch {
    return undefined;
  }
}

/** The first bytes of a file as text, whatever an editor has done to its encoding. */
export function headText(head: Buffer): string {
  return head.toString("latin1", 0, 4 * KIB).replace(/^(\xef\xbb\xbf|\xff\xfe|\xfe\xff)|\0/g, "")
    .trimStart();
}

function endOfLine(file: LogFile, offset: number): number {
  for (const chunk of file.chunks(offset, offset + 1)) if (chunk[0] === LF) return offset + 1;
  for (let length = 4 * KIB; offset < file.size; length = 128 * KIB) {
    const chunk = file.bytes(offset, length);
    const found = chunk.indexOf(LF);
    if (found >= 0) return offset + found + 1;
    offset += chunk.length;
  }
  return file.size;
}

export function afterByteOrderMark(file: LogFile): number {
  const start = file.bytes(0, 4).toString("hex");
  if (/^(fffe|feff|7b00..00|007b00)/.test(start)) {
    const message = `${file.path} is UTF-16, which its owner cannot read either; convert it with ` +
      "`iconv -f UTF-16 -t UTF-8`";
    throw new WalError("invalid", message, { file: file.path });
  }
  return start.startsWith("efbbbf") ? 3 : 0;
}

export class LineReader {
  #count = 0;

  constructor(private readonly shape: LineShape) {}

  *read(file: LogFile, place: Place): Generator<Step> {
    place.offset ||= afterByteOrderMark(file);
    while (place.offset < file.size) {
      const { offset } = place;
      const end = endOfLine(file, offset);
      const fields = this.#parse(file, offset, end);
      if (fields) {
        const count = fields === "blank" ? 0 : 1;
        this.#count += count;
        const position = count && (this.shape.positionOf?.(fields as Fields) ?? this.#count);
        const records = count
          ? [{ position, offset, bytes: end - offset, fields: fields as Fields }]
          : [];
        place.offset = end;
        yield { file: file.path, offset, end, count, records: () => records };
        continue;
      }
      const flaw = this.#flaw(file, place, end);
      if (flaw.severity !== "torn" || !place.isPolling) yield flaw;
      if (flaw.isCorrected) continue;
      if (flaw.severity === "torn") return;
      place.offset = flaw.end;
    }
  }

  #parse(file: LogFile, offset: number, end: number): Fields | "blank" | undefined {
    if (end - offset > LONGEST_LINE) return undefined;
    const bytes = file.bytes(offset, end - offset);
    return bytes[0] <= 32 && bytes.every((byte) => byte === 32 || (byte >= 9 && byte <= 13))
      ? "blank"
      : parseLine(bytes, this.shape);
  }

  /** The start of a sound record that ends the bad line. Inside a string, `{"` would be escaped. */
  #restart(file: LogFile, offset: number, end: number): number | undefined {
    const from = Math.max(offset, end - LONGEST_LINE);
    const line = file.bytes(from, end - from);
    for (let at = line.length, tries = 0; tries < MOST_RESTARTS && at > 1; tries++) {
      at = line.lastIndexOf('{"', at - 1);
      if (at > 0 && parseLine(line.subarray(at), this.shape)) return from + at;
    }
    return undefined;
  }

  #flaw(file: LogFile, place: Place, lineEnd: number): Flaw {
    const { offset } = place;
    const restart = this.#restart(file, offset, lineEnd);
    const isWhole = file.bytes(lineEnd - 1, 1)[0] === LF;
    const end = restart ?? lineEnd;
    const line = file.bytes(offset, Math.min(end - offset, MIB)).toString("latin1");
    const description = /\}\r\{/.test(line)
      ? "its lines end in CR alone; convert them with `tr '\\r' '\\n'`"
      : isWhole && restart === undefined
      ? "a line is not a record"
      : "a line is cut short";
    const starts = line.match(/\{"(id|collection|entry_type)"/g)?.length ?? 0;
    const at = { file: file.path, offset, end, description };
    if (/\}\r\{/.test(line)) return { severity: "damage", kind: "bad-record", ...at };
    return {
      ...isWhole || restart !== undefined
        ? { severity: "damage", kind: "bad-record", ...at }
        : endFlaw(file, place, offset, description),
      onStart: lineEnd,
      salvage: "lossy",
      loss: starts === 1 && line.length < 4 * KIB && restart !== undefined
        ? { records: 1, isExact: true }
        : { records: Math.ceil((end - offset) / 30), isExact: false },
      corrections: () => this.#corrections(file, offset, end),
    };
  }

  /** A whole record with one wrong byte in the place of its line end. */
  #corrections(file: LogFile, offset: number, end: number): Correction[] {
    if (typeof this.#parse(file, offset, end - 1) !== "object") return [];
    const patches = [patchOf(file.path, end - 1, Uint8Array.of(LF))];
    return [{ patches, description: `put back the line end at offset ${end - 1}` }];
  }
}
