// Stored bytes as fields of a record, and those fields as readable text.
import { isUtf8 } from "node:buffer";
import { formatTime } from "../../units.ts";
import type { Fields } from "../format.ts";

/** The range of `Date`. */
const LAST_TIME_MS = 8.64e15;

/** Sets `name` if the bytes are UTF-8, and otherwise `name_base64`. */
export function setBytes(fields: Fields, name: string, bytes: Buffer): void {
  if (isUtf8(bytes)) fields[name] = bytes.toString();
  else fields[`${name}_base64`] = bytes.toString("base64");
}

/** The bytes that `setBytes` put under `name`, if it did. */
export function bytesOf(fields: Fields, name: string): Buffer | undefined {
  const [text, base64] = [fields[name], fields[`${name}_base64`]];
  if (typeof text === "string") return Buffer.from(text);
  return typeof base64 === "string" ? Buffer.from(base64, "base64") : undefined;
}

const ESCAPES: Record<string, string> = {
  '"': '\\"',
  "\\": "\\\\",
  "\n": "\\n",
  "\r": "\\r",
  "\t": "\\t",
};

function escaped(character: string): string {
  const code = character.charCodeAt(0);
  const [mark, digits] = code < 256 ? ["x", 2] as const : ["u", 4] as const;
  return ESCAPES[character] ?? `\\${mark}${code.toString(16).padStart(digits, "0")}`;
}

/** One word that can hold no line break or terminal escape. It is quoted unless it is plain. */
export function quoted(data: string | Buffer): string {
  if (typeof data !== "string") {
    if (!isUtf8(data)) return `"${data.toString("latin1").replace(/[^ -~]|["\\]/g, escaped)}"`;
    data = data.toString();
  }
  if (/^[!#-[\]-~]+$/.test(data)) return data;
  return `"${data.replace(/["\\\p{Cc}\p{Cs}\u2028-\u202e\u2066-\u2069]/gu, escaped)}"`;
}

/** The named fields that the record has, each as one word. */
export function words(fields: Fields, ...names: string[]): string[] {
  return names.flatMap((name) => {
    const data = typeof fields[name] === "string" ? fields[name] : bytesOf(fields, name);
    return data === undefined ? [] : quoted(data);
  });
}

export function timeText(timeMs: number): string {
  return Math.abs(timeMs) < LAST_TIME_MS ? formatTime(timeMs) : `@${timeMs / 1000}`;
}

/** The least and greatest of the times that it is shown. */
export class TimeRange {
  #first = Infinity;
  #last = -Infinity;

  add(timeMs: number): void {
    if (timeMs < this.#first) this.#first = timeMs;
    if (timeMs > this.#last) this.#last = timeMs;
  }

  facts(): { first_time: string | null; last_time: string | null } {
    if (this.#first > this.#last) return { first_time: null, last_time: null };
    return { first_time: timeText(this.#first), last_time: timeText(this.#last) };
  }
}
