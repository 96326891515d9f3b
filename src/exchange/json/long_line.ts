// The fields of a line that is too long for JSON.parse. Its large values stay bytes in the line.
import { noteBulkWork } from "../../io/mod.ts";
import { KIB } from "../../limits.ts";
import type { FieldPlace } from "./syntax.ts";

const LONGEST_PARSED_VALUE = 16 * KIB;
/** A long string is unescaped in pieces of about this size, so that it is never whole as text. */
const PIECE_BYTES = 64 * KIB;
/** About how many bytes JSON.parse leaves for the collector for each byte of an array or object. */
export const GARBAGE_PER_BYTE = 30;
const QUOTE = 34;
const OPEN_ARRAY = 91;
const BACKSLASH = 92;
const LETTER_U = 117;

/** Where the piece of a string's content that starts at `start` can end: not inside a character. */
function pieceEnd(content: Buffer, start: number): number {
  const least = Math.min(start + PIECE_BYTES, content.length);
  let at = start;
  while (at < least) at += content[at] !== BACKSLASH ? 1 : content[at + 1] === LETTER_U ? 6 : 2;
  while ((content[at] & 0xc0) === 0x80) at++;
  const isSecondOfPair = /^\\ud[c-f]/i.test(content.toString("latin1", at, at + 4));
  return isSecondOfPair ? at + 6 : at;
}

/** A value whose syntax has been checked. It is valid until the next line is read. */
export class LongValue {
  constructor(readonly source: Buffer) {}

  get isString(): boolean {
    return this.source[0] === QUOTE;
  }

  get isArray(): boolean {
    return this.source[0] === OPEN_ARRAY;
  }

  /** A string as UTF-8 that the caller may keep, or undefined if it holds half of a surrogate pair. */
  unescaped(): Buffer | undefined {
    const content = this.source.subarray(1, -1);
    if (!content.includes(BACKSLASH)) return Buffer.from(content);
    const bytes = Buffer.allocUnsafe(content.length);
    let length = 0;
    for (let start = 0, end; start < content.length; start = end) {
      end = pieceEnd(content, start);
      const text: string = JSON.parse(`"${content.toString("utf8", start, end)}"`);
      if (!text.isWellFormed()) return undefined;
      length += bytes.write(text, length);
      noteBulkWork(4 * (end - start));
    }
    return bytes.subarray(0, length);
  }

  /** The items of an array of numbers, some at a time. Other items may come as undefined. */
  *numbers(): Generator<unknown[]> {
    const content = this.source.subarray(1, -1);
    for (let start = 0, end; start < content.length; start = end + 1) {
      end = content.indexOf(",", start + PIECE_BYTES);
      if (end < 0) end = content.length;
      const text = content.toString("latin1", start, end);
      // The comma may have been one inside such an item.
      yield /["[{]/.test(text) ? [undefined] : JSON.parse(`[${text}]`);
      noteBulkWork(GARBAGE_PER_BYTE * text.length);
    }
  }
}

export interface LongLine {
  fields: Record<string, unknown>;
  /** The name of each field as it comes in the line, repeats included. */
  names: string[];
  /** A field's value as it is written. */
  sourceOf(field: string): Buffer;
}

export function longLine(line: Buffer, places: FieldPlace[]): LongLine {
  const fields: Record<string, unknown> = Object.create(null);
  const names: string[] = [];
  const sources = new Map<string, Buffer>();
  for (const { nameStart, nameEnd, valueStart, valueEnd } of places) {
    const name = JSON.parse(line.toString("utf8", nameStart, nameEnd));
    const source = line.subarray(valueStart, valueEnd);
    names.push(name);
    sources.set(name, source);
    const isLong = source.length > LONGEST_PARSED_VALUE;
    fields[name] = isLong ? new LongValue(source) : JSON.parse(source.toString());
  }
  return { fields, names, sourceOf: (field) => Buffer.from(sources.get(field)!) };
}
