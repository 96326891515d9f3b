// Reads JSON Lines: one object a line, in bounded memory.
import { MAX_DATA_BYTES, MIB } from "../limits.ts";
import { NEWLINE } from "../log/body.ts";
import { formatSize } from "../units.ts";
import { decodedText } from "./decode.ts";
import { JsonLine, lineError, quoted } from "./json_line.ts";
import { isUnclosedObject } from "./json_scan.ts";

/** The largest entry with every byte written as `\u0000`, and room for the other fields. */
export const MAX_LINE_BYTES = 6 * MAX_DATA_BYTES + MIB;
const LONGEST_COMPLAINT = 100;

export interface JsonLinesOptions {
  /** The input, for messages: a file's name, or `stdin`. */
  name: string;
  /** Told of a last line that stops short, which is then skipped. Without this, that is an error. */
  onCutOff?: (line: number) => void;
  maxLineBytes?: number;
}

/** The next line waits for a promise that this returns. */
export type LineHandler = (line: JsonLine) => unknown;

function isUtf8(bytes: Buffer): boolean {
  return process.getBuiltinModule("node:buffer").isUtf8(bytes);
}

function parsedOrNothing(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

function parserComplaint(text: string): string | undefined {
  try {
    JSON.parse(text);
  } catch (error) {
    return (error as Error).message.replace("JSON Parse error: ", "").slice(0, LONGEST_COMPLAINT);
  }
}

function whyNotAnObject(text: string, value: unknown): string {
  if (text.startsWith("[")) {
    return "expected one JSON object a line, not an array; `jq -c '.[]'` converts one";
  }
  if (value !== undefined) return `expected a JSON object, not ${quoted(value)}`;
  if (text === "{") return "expected a whole JSON object on the line; `jq -c .` joins one up";
  if (isUnclosedObject(text)) return "the JSON object is cut short";
  if (/\}\s*\{/.test(text) && parsedOrNothing(`[${text.replace(/\}\s*\{/g, "},{")}]`)) {
    return "there are several JSON objects on the line; `jq -c .` gives each its own";
  }
  return `${quoted(text)} is not valid JSON (${parserComplaint(text)})`;
}

class LineParser {
  /** Of the last line seen. */
  number = 0;

  constructor(private readonly options: JsonLinesOptions, private readonly each: LineHandler) {}

  fail(problem: string): never {
    throw lineError(this.options.name, this.number, problem);
  }

  private parse(text: string): JsonLine | undefined {
    this.number++;
    let value = text.length > 1 ? parsedOrNothing(text) : undefined;
    if (value === undefined) {
      // This also drops a byte order mark, which files joined by `cat` have on any line.
      text = text.trim();
      if (text === "") return undefined;
      value = parsedOrNothing(text);
    }
    if (typeof value !== "object" || value === null || Array.isArray(value)) {
      this.fail(whyNotAnObject(text, value));
    }
    return new JsonLine(this.options.name, this.number, text, value as Record<string, unknown>);
  }

  /** Takes lines with newlines between them, and none at the end. */
  async take(bytes: Buffer): Promise<void> {
    if (!isUtf8(bytes)) return await this.takeUpToBadText(bytes);
    const text = bytes.toString();
    for (let start = 0, end = 0; start <= text.length; start = end + 1) {
      end = text.indexOf("\n", start);
      if (end < 0) end = text.length;
      const line = this.parse(text.slice(start, end));
      const result = line && this.each(line);
      if (result instanceof Promise) await result;
    }
  }

  private async takeUpToBadText(bytes: Buffer): Promise<never> {
    for (let end; (end = bytes.indexOf(NEWLINE)) >= 0 && isUtf8(bytes.subarray(0, end));) {
      await this.take(bytes.subarray(0, end));
      bytes = bytes.subarray(end + 1);
    }
    this.number++;
    this.fail("the text is not valid UTF-8; convert it with `iconv -f ENCODING -t UTF-8`");
  }

  /** Takes what follows the last newline. A crash leaves part of a line there, or zeros, or both. */
  async takeLast(bytes: Buffer): Promise<void> {
    const { onCutOff } = this.options;
    if (!onCutOff) return await this.take(bytes);
    const written = bytes.subarray(0, bytes.findLastIndex((byte) => byte !== 0) + 1);
    if (isUnclosedObject(written.toString())) return onCutOff(this.number + 1);
    await this.take(written);
    if (written.length === 0 && bytes.length > 0) onCutOff(this.number);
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
  const { name, maxLineBytes = MAX_LINE_BYTES } = options;
  const parser = new LineParser(options, each);
  let held: Buffer[] = [];
  let heldBytes = 0;
  for await (const chunk of decodedText(input, name)) {
    const first = chunk.indexOf(NEWLINE);
    if (heldBytes + (first < 0 ? chunk.length : first) > maxLineBytes) {
      const problem = `the line is over the limit of ${formatSize(maxLineBytes)}`;
      throw lineError(name, parser.number + 1, problem, "limit");
    }
    const last = first < 0 ? first : chunk.lastIndexOf(NEWLINE);
    if (first >= 0) {
      const line = Buffer.concat([...held, chunk.subarray(0, first)]);
      [held, heldBytes] = [[], 0];
      await parser.take(line);
      if (last > first) await parser.take(chunk.subarray(first + 1, last));
    }
    held.push(Buffer.from(chunk.subarray(last + 1)));
    heldBytes += chunk.length - last - 1;
  }
  await parser.takeLast(Buffer.concat(held));
}
