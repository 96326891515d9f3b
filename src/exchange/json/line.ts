// One parsed line of JSON Lines. Every accessor fails with a message that names the line and field.
import { type ErrorKind, WalError } from "../../errors.ts";
import { checkName, MAX_DATA_BYTES } from "../../limits.ts";
import { formatExactSize } from "../../units.ts";
import { fieldSource } from "./scan.ts";
import { LongValue } from "./long_line.ts";

/** The code of an error that names its line. */
export const BAD_LINE = "bad-line";
const LONGEST_QUOTE = 40;

export function lineError(
  input: string,
  line: number,
  problem: string,
  kind?: ErrorKind,
): WalError {
  return new WalError(kind ?? "invalid", `line ${line} of ${input}: ${problem}`, {
    code: BAD_LINE,
  });
}

/** A value from the input, short enough for a message. */
export function quoted(value: unknown): string {
  if (value instanceof LongValue) return `${value.source.toString("utf8", 0, LONGEST_QUOTE)}...`;
  if (typeof value === "object" && value) return Array.isArray(value) ? "an array" : "an object";
  if (typeof value !== "string") return String(value);
  const long = value.length > LONGEST_QUOTE;
  return JSON.stringify(long ? `${value.slice(0, LONGEST_QUOTE)}...` : value);
}

/** Buffer.from alone would skip what is not base64, and so lose data in silence. */
function fromBase64(text: string): Buffer | undefined {
  const digits = text.replace(/[\r\n]/g, "");
  const padding = digits.endsWith("==") ? 2 : digits.endsWith("=") ? 1 : 0;
  const bare = digits.slice(0, digits.length - padding);
  const whole = padding > 0 ? digits.length % 4 === 0 : bare.length % 4 !== 1;
  return whole && !/[^\w+/-]/.test(bare) ? Buffer.from(bare, "base64") : undefined;
}

function isString(value: unknown): boolean {
  return typeof value === "string" || (value instanceof LongValue && value.isString);
}

const twins = new Map<string, string>();

/** Looking up a name that was joined afresh for each line costs more than parsing the line. */
function twinOf(field: string): string {
  let twin = twins.get(field);
  if (twin === undefined) twins.set(field, twin = `${field}_base64`);
  return twin;
}

export class JsonLine {
  constructor(
    private readonly input: string,
    /** From 1, blank lines included. */
    readonly number: number,
    /** The line's text or, for a long line, what gives the text of a field. */
    private readonly source: string | ((field: string) => Buffer),
    readonly fields: Record<string, unknown>,
  ) {}

  error(problem: string, kind?: ErrorKind): WalError {
    return lineError(this.input, this.number, problem, kind);
  }

  /** The error for a field that is missing, or is not what `expected` describes. */
  wrong(field: string, expected: string): WalError {
    const value = this.fields[field];
    if (value === undefined) return this.error(`"${field}" is missing`);
    return this.error(`"${field}" must be ${expected}, not ${quoted(value)}`);
  }

  /** Whether the field is there and not null. */
  has(field: string): boolean {
    return this.fields[field] !== undefined && this.fields[field] !== null;
  }

  /** Whether the field or its `_base64` twin is there. */
  hasBytes(field: string): boolean {
    return this.fields[field] !== undefined || this.has(twinOf(field));
  }

  /** Refuses any other field, so that a misspelt one is not dropped in silence. */
  allowOnly(known: ReadonlySet<string>): void {
    for (const field in this.fields) {
      if (known.has(field)) continue;
      const names = [...known].filter((name) => !name.endsWith("_base64")).join(", ");
      throw this.error(`the field ${quoted(field)} is not one of ${names}`);
    }
  }

  string(field: string): string {
    return this.text(field).toString();
  }

  /** A string, which comes as UTF-8 if it is a long one. */
  private text(field: string): string | Buffer {
    const value = this.fields[field] as string | LongValue;
    if (!isString(value)) throw this.wrong(field, "a string");
    const text = typeof value === "string" ? value.isWellFormed() && value : value.unescaped();
    if (text || text === "") return text;
    throw this.error(`"${field}" holds half of a surrogate pair, which is not Unicode`);
  }

  integer(field: string, least = Number.MIN_SAFE_INTEGER): number {
    const value = this.fields[field] as number;
    if (Number.isSafeInteger(value) && value >= least) return value;
    throw this.wrong(field, "a whole number");
  }

  /** A topic, table or cursor name, from the field or its twin. */
  name(field: string): string {
    const given = this.bytes(field);
    const name = given.toString();
    if (typeof given !== "string" && !given.equals(Buffer.from(name))) {
      throw this.error(`"${twinOf(field)}" must decode to UTF-8 text`);
    }
    try {
      checkName("name", name);
    } catch (error) {
      throw this.error(`in "${field}", ${(error as WalError).message}`, (error as WalError).kind);
    }
    return name;
  }

  optionalName(field: string): string | undefined {
    return this.has(field) || this.has(twinOf(field)) ? this.name(field) : undefined;
  }

  /** The field's text, or the bytes of its `_base64` twin. */
  bytes(field: string, maxBytes: number = MAX_DATA_BYTES): string | Buffer {
    const twin = twinOf(field);
    if (!this.has(twin)) return this.within(field, this.text(field), maxBytes);
    if (this.has(field)) throw this.error(`give either "${field}" or "${twin}", not both`);
    const bytes = fromBase64(this.string(twin));
    if (!bytes) throw this.wrong(twin, "base64");
    return this.within(twin, bytes, maxBytes);
  }

  /** Like `bytes`, but a value that is not a string gives its JSON text, exactly as written. */
  value(field: string, maxBytes: number = MAX_DATA_BYTES): string | Buffer {
    const value = this.fields[field];
    const isText = value === undefined || isString(value) || this.has(twinOf(field));
    if (isText) return this.bytes(field, maxBytes);
    const { source } = this;
    const json = typeof source === "string" ? fieldSource(source, field)! : source(field);
    return this.within(field, json, maxBytes);
  }

  private within<T extends string | Buffer>(field: string, data: T, maxBytes: number): T {
    if (data.length * 3 <= maxBytes || Buffer.byteLength(data) <= maxBytes) return data;
    throw this.error(`"${field}" is over the limit of ${formatExactSize(maxBytes)}`, "limit");
  }
}
