// Writes JSON straight into bytes, so that stored data never has to become a string.
import { KIB, MIB } from "../../limits.ts";

const QUOTE = 34;
const COMMA = 44;
const ZERO = 48;
const OPEN_BRACKET = 91;
const BACKSLASH = 92;
const CLOSE_BRACKET = 93;
const LETTER_U = 117;
const DELETE = 0x7f;
/** In UTF-8 the controls U+0080 to U+009F are this byte and then their code. */
const C1_LEAD = 0xc2;
/** And the line separators and the marks that reorder text start with this one. */
const PUNCTUATION_LEAD = 0xe2;
const LONGEST_ESCAPE = 6;
const HEX = "0123456789abcdef";
/** The letter that follows the backslash for the codes 8 to 13. JSON has none for 11. */
const LETTERS = "btn-fr";
const FIRST_BYTES = 128 * KIB;
const MAX_KEPT_BYTES = 4 * MIB;

/** A JSON string that holds no control character, and so is safe on a terminal. */
export function jsonString(text: string): string {
  if (!/[^ !#-[\]-~]/.test(text)) return `"${text}"`;
  const escape = (char: string): string => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(text).replace(/[\x7f-\x9f\u2028-\u202e\u2066-\u2069]/g, escape);
}

function putEscape(code: number, into: Buffer, at: number): number {
  into[at++] = BACKSLASH;
  if (code === QUOTE || code === BACKSLASH) into[at++] = code;
  else if (code >= 8 && code <= 13 && code !== 11) into[at++] = LETTERS.charCodeAt(code - 8);
  else {
    into[at++] = LETTER_U;
    for (let shift = 12; shift >= 0; shift -= 4) into[at++] = HEX.charCodeAt(code >> shift & 15);
  }
  return at;
}

/** The code of such a separator or mark, given the two bytes after its first; or else 0. */
function unsafePunctuation(second: number, third: number): number {
  const unsafe = second === 0x80
    ? third >= 0xa8 && third <= 0xae
    : second === 0x81 && third >= 0xa6 && third <= 0xa9;
  return unsafe ? 0x2000 | (second & 63) << 6 | third & 63 : 0;
}

/** Whether any of four bytes is a control, a quote, a backslash or not ASCII. */
function needsALook(word: number): boolean {
  const quotes = word ^ 0x22222222;
  const backslashes = word ^ 0x5c5c5c5c;
  const flagged = word | (word + 0x01010101) | (word - 0x20202020) | (quotes - 0x01010101) |
    (backslashes - 0x01010101);
  return (flagged & 0x80808080) !== 0;
}

/** Collects output. What `take` returns is valid until the next call of any method. */
export class JsonEncoder {
  private bytes = Buffer.allocUnsafeSlow(FIRST_BYTES);
  private view = new DataView(this.bytes.buffer);
  private source: Uint8Array | undefined;
  private sourceView: DataView = this.view;
  length = 0;

  /** Text that escaping would make more than `maxGrowthBytes` longer is written as base64. */
  constructor(private readonly maxGrowthBytes: number = Infinity) {}

  private reserve(count: number): void {
    if (this.length + count <= this.bytes.length) return;
    this.replace(Math.max(2 * this.bytes.length, this.length + count + KIB));
  }

  private replace(size: number): void {
    const bytes = Buffer.allocUnsafeSlow(size);
    this.bytes.copy(bytes, 0, 0, this.length);
    this.bytes = bytes;
    this.view = new DataView(bytes.buffer);
  }

  /** Adds text as it is. */
  raw(text: string): this {
    this.reserve(3 * text.length);
    const { bytes, length } = this;
    let count = 0;
    // For a short text this loop beats a call into the runtime.
    if (text.length <= 32) {
      for (let code; count < text.length && (code = text.charCodeAt(count)) < 0x80; count++) {
        bytes[length + count] = code;
      }
    }
    this.length += count === text.length ? count : bytes.write(text, length);
    return this;
  }

  rawBytes(bytes: Uint8Array): this {
    this.reserve(bytes.length);
    this.bytes.set(bytes, this.length);
    this.length += bytes.length;
    return this;
  }

  integer(value: number): this {
    if (value < 0 || value > 0x7fffffff) return this.raw(String(value));
    this.reserve(10);
    let digits = 1;
    for (let bound = 10; value >= bound; bound *= 10) digits++;
    let at = this.length += digits;
    for (let rest = value | 0; digits-- > 0; rest = rest / 10 | 0) {
      this.bytes[--at] = ZERO + rest % 10;
    }
    return this;
  }

  /** Adds bytes as an array of numbers. */
  byteArray(data: Uint8Array, start: number, end: number): this {
    this.reserve(4 * (end - start) + 2);
    const { bytes } = this;
    let at = this.length;
    bytes[at++] = OPEN_BRACKET;
    for (let from = start; from < end; from++) {
      const byte = data[from];
      if (byte >= 100) bytes[at++] = ZERO + (byte / 100 | 0);
      if (byte >= 10) bytes[at++] = ZERO + (byte / 10 | 0) % 10;
      bytes[at++] = ZERO + byte % 10;
      bytes[at++] = COMMA;
    }
    if (end > start) at--;
    bytes[at] = CLOSE_BRACKET;
    this.length = at + 1;
    return this;
  }

  /** Adds bytes as a JSON string, or adds nothing and returns false if they are not text. */
  text(data: Uint8Array, start = 0, end: number = data.length): boolean {
    this.reserve(LONGEST_ESCAPE * (end - start) + 2);
    if (data !== this.source) {
      this.source = data;
      this.sourceView = new DataView(data.buffer, data.byteOffset, data.length);
    }
    const { bytes, view, sourceView } = this;
    let at = this.length;
    let seen = 0;
    bytes[at++] = QUOTE;
    // All the work per byte of `replay --json`: plain ASCII moves four bytes at a time.
    for (let from = start; from < end;) {
      for (let word; from + 4 <= end && !needsALook(word = sourceView.getInt32(from, true));) {
        view.setInt32(at, word, true);
        from += 4;
        at += 4;
      }
      for (const stop = Math.min(from + 4, end); from < stop;) {
        const code = data[from++];
        seen |= code;
        if (code < 32 || code === QUOTE || code === BACKSLASH || code === DELETE) {
          at = putEscape(code, bytes, at);
        } else if (code === C1_LEAD && from < end && data[from] < 0xa0) {
          at = putEscape(data[from++], bytes, at);
        } else if (
          code === PUNCTUATION_LEAD && from + 1 < end &&
          unsafePunctuation(data[from], data[from + 1])
        ) {
          at = putEscape(unsafePunctuation(data[from++], data[from++]), bytes, at);
        } else bytes[at++] = code;
      }
    }
    const isText = at - this.length - (end - start) <= this.maxGrowthBytes &&
      (seen < 0x80 || process.getBuiltinModule("node:buffer").isUtf8(data.subarray(start, end)));
    bytes[at++] = QUOTE;
    if (isText) this.length = at;
    return isText;
  }

  /** After `"name` has been added: the rest of the field, or of its `_base64` twin. */
  finishField(data: Uint8Array, start = 0, end: number = data.length): this {
    if (this.raw('":').text(data, start, end)) return this;
    this.length -= 2;
    const bytes = Buffer.from(data.buffer, data.byteOffset + start, end - start);
    return this.raw('_base64":"').raw(bytes.toString("base64")).raw('"');
  }

  /** Adds `"name":"text"`, or `"name_base64":"…"` for bytes that are not UTF-8. */
  field(name: string, data: Uint8Array): this {
    return this.raw('"').raw(name).finishField(data);
  }

  take(): Buffer {
    const taken = this.bytes.subarray(0, this.length);
    this.length = 0;
    this.source = undefined;
    if (this.bytes.length > MAX_KEPT_BYTES) this.replace(FIRST_BYTES);
    return taken;
  }

  /** As `take`, but the caller may keep the bytes. */
  takeToKeep(): Buffer {
    const isReused = this.bytes.length <= MAX_KEPT_BYTES;
    return isReused ? Buffer.from(this.take()) : this.take();
  }
}
