// Reads JSON Lines: one object a line, in a few times the memory of the longest line.
import { WalError } from "../../errors.ts";
import { noteBulkWork } from "../../io/mod.ts";
import { KIB, MAX_DATA_BYTES, MIB } from "../../limits.ts";
import { NEWLINE } from "../../log/mod.ts";
import { formatSize } from "../../units.ts";
import { decodedText } from "./decode.ts";
import { BAD_LINE, JsonLine, lineError, quoted } from "./line.ts";
import { firstRepeated, isUnclosedObject, repeatedField } from "./scan.ts";
import { ObjectSyntax } from "./syntax.ts";
import { faultOfSyntax, faultOfText, NOT_UTF8, parsedOrNothing } from "./line_faults.ts";
import { GARBAGE_PER_BYTE, longLine } from "./long_line.ts";

/** The largest entry with every byte written as `\u0000`, and room for the other fields. */
export const MAX_LINE_BYTES = 6 * MAX_DATA_BYTES + MIB;
/** A longer line is not given to JSON.parse. */
const LONG_LINE_BYTES = 256 * KIB;
/** Once this much of a line has come, it is checked without waiting for its end. */
const FIRST_BYTES = 4 * KIB;
const OPEN_ARRAY = 91;

export interface JsonLinesOptions {
  /** The input, for messages: a file's name, or `stdin`. */
  name: string;
  /**
   * Told of a last line that stops short, with its first bytes. The line is then skipped. Without
   * this, it is an error.
   */
  onCutOff?: (line: number, start: string) => void;
  /** Told of each bad line, which is then skipped. Without this, the error is thrown. */
  onBadLine?: (error: WalError, line: number) => void;
  maxLineBytes?: number;
}

export type LineHandler = (line: JsonLine) => void;

function isUtf8(bytes: Buffer): boolean {
  return process.getBuiltinModule("node:buffer").isUtf8(bytes);
}

function withoutLastZeros(bytes: Buffer): Buffer {
  let end = bytes.length;
  while (end > 0 && bytes[end - 1] === 0) end--;
  return bytes.subarray(0, end);
}

class LineReader {
  /** Of the line being read. */
  private number = 1;
  /** Holds a line that goes on in the next chunk. */
  private buffer = Buffer.allocUnsafeSlow(FIRST_BYTES);
  private heldBytes = 0;
  private syntax = new ObjectSyntax();
  /** Whether the rest of a bad line is being passed over. */
  private isSkipping = false;

  constructor(private readonly options: JsonLinesOptions, private readonly each: LineHandler) {}

  private get held(): Buffer {
    return this.buffer.subarray(0, this.heldBytes);
  }

  private refuse(problem: string, kind?: "limit"): void {
    this.skipOrThrow(lineError(this.options.name, this.number, problem, kind));
  }

  private refuseRepeated(field: string): void {
    this.refuse(`the field ${quoted(field)} is given twice`);
  }

  private skipOrThrow(error: unknown): void {
    const { onBadLine } = this.options;
    if (!onBadLine || !(error instanceof WalError) || error.code !== BAD_LINE) throw error;
    onBadLine(error, this.number);
  }

  private handle(line: JsonLine): void {
    try {
      this.each(line);
    } catch (error) {
      this.skipOrThrow(error);
    }
  }

  private parse(text: string): void {
    let value = text.length > 1 ? parsedOrNothing(text) : undefined;
    if (value === undefined) {
      // This also drops a byte order mark, which files joined by `cat` have on any line.
      text = text.trim();
      if (text === "") return;
      value = parsedOrNothing(text);
    }
    if (typeof value !== "object" || value === null || Array.isArray(value)) {
      return this.refuse(faultOfText(text, value));
    }
    const fields = value as JsonLine["fields"];
    const repeated = repeatedField(text, fields);
    if (repeated !== undefined) return this.refuseRepeated(repeated);
    this.handle(new JsonLine(this.options.name, this.number, text, fields));
    if (text.length < FIRST_BYTES) return;
    const isNested = Object.values(value).some((field) => typeof field === "object" && field);
    if (isNested) noteBulkWork(GARBAGE_PER_BYTE * text.length);
  }

  private parseHeld(): void {
    const { held, syntax } = this;
    if (!isUtf8(held)) return this.refuse(NOT_UTF8);
    if (held.length <= LONG_LINE_BYTES) return this.parse(held.toString());
    syntax.check(held);
    if (syntax.isBlank) return;
    if (!syntax.isComplete) return this.refuse(faultOfSyntax(held, syntax));
    const { fields, names, sourceOf } = longLine(held, syntax.fields);
    const repeated = firstRepeated(names);
    if (repeated !== undefined) return this.refuseRepeated(repeated);
    this.handle(new JsonLine(this.options.name, this.number, sourceOf, fields));
    noteBulkWork(2 * held.length);
  }

  private endHeldLine(): void {
    if (!this.isSkipping) this.parseHeld();
    this.number++;
    this.heldBytes = 0;
    this.syntax = new ObjectSyntax();
    this.isSkipping = false;
  }

  private hold(bytes: Buffer): void {
    if (this.isSkipping) return;
    const { maxLineBytes = MAX_LINE_BYTES } = this.options;
    const needed = this.heldBytes + bytes.length;
    if (needed > maxLineBytes) {
      this.isSkipping = true;
      return this.refuse(`the line is over the limit of ${formatSize(maxLineBytes)}`, "limit");
    }
    if (needed > this.buffer.length) {
      // Memory is only paid for when it is touched, so a long line gets all it may need at once.
      const larger = Buffer.allocUnsafeSlow(needed > LONG_LINE_BYTES ? maxLineBytes : 2 * needed);
      this.held.copy(larger);
      this.buffer = larger;
    }
    this.heldBytes += bytes.copy(this.buffer, this.heldBytes);
  }

  /** Refuses the unfinished line if no ending could make it valid. */
  private checkHeld(): void {
    const { held, syntax } = this;
    if (this.isSkipping || (held.length < FIRST_BYTES && held[0] !== OPEN_ARRAY)) return;
    syntax.check(held.length > LONG_LINE_BYTES ? held : held.subarray(0, FIRST_BYTES));
    if (!syntax.isWrong) return;
    // Zeros that last to the end of the input are a crash's doing.
    if (this.options.onCutOff && held.at(-1) === 0) return;
    this.isSkipping = true;
    this.refuse(faultOfSyntax(held, syntax));
  }

  /** Takes lines with newlines between them, and none at the end. */
  private takeLines(bytes: Buffer): void {
    if (bytes.length > LONG_LINE_BYTES || !isUtf8(bytes)) {
      for (let start = 0, end = 0; start <= bytes.length; start = end + 1) {
        end = bytes.indexOf(NEWLINE, start);
        if (end < 0) end = bytes.length;
        this.hold(bytes.subarray(start, end));
        this.endHeldLine();
      }
      return;
    }
    const text = bytes.toString();
    for (let start = 0, end = 0; start <= text.length; start = end + 1, this.number++) {
      end = text.indexOf("\n", start);
      if (end < 0) end = text.length;
      this.parse(text.slice(start, end));
    }
  }

  take(chunk: Buffer): void {
    const first = chunk.indexOf(NEWLINE);
    const last = first < 0 ? first : chunk.lastIndexOf(NEWLINE);
    if (first >= 0) {
      this.hold(chunk.subarray(0, first));
      this.endHeldLine();
      if (last > first) this.takeLines(chunk.subarray(first + 1, last));
    }
    this.hold(chunk.subarray(last + 1));
    this.checkHeld();
  }

  /** Takes what follows the last newline. A crash leaves part of a line there, or zeros, or both. */
  finish(): void {
    const { onCutOff } = this.options;
    if (onCutOff && !this.isSkipping && this.heldBytes > 0) {
      const written = withoutLastZeros(this.held);
      if (this.isCutOff(written)) return onCutOff(this.number, written.toString("utf8", 0, 16));
      if (written.length < this.heldBytes) this.syntax = new ObjectSyntax();
      this.heldBytes = written.length;
    }
    this.endHeldLine();
  }

  private isCutOff(line: Buffer): boolean {
    if (line.length === 0) return true;
    if (line.length <= LONG_LINE_BYTES) return isUnclosedObject(line.toString());
    const syntax = new ObjectSyntax();
    syntax.check(line);
    return !syntax.isWrong && !syntax.isComplete && !syntax.isBlank;
  }
}

/**
 * Calls `each` for every line that is not blank. The input may be gzip or zstd, and UTF-8 or UTF-16,
 * with a byte order mark or CRLF. A chunk need only stay valid until the next is asked for.
 */
export async function readJsonLines(
  input: AsyncIterable<Buffer>,
  options: JsonLinesOptions,
  each: LineHandler,
): Promise<void> {
  const reader = new LineReader(options, each);
  for await (const chunk of decodedText(input, options.name)) reader.take(chunk);
  reader.finish();
}
