// Writes rows of a table as lines of text or of JSON.
import { KIB } from "../limits.ts";
import type { Row } from "../tables/mod.ts";
import { formatTime } from "../units.ts";
import { JsonEncoder } from "./json/encoder.ts";

type Write = (chunk: Buffer) => void;

const BATCH_BYTES = 64 * KIB;
const TAB = 9;
const NEWLINE = 10;
const BACKSLASH = 92;
const LETTER_N = 110;
const LETTER_T = 116;

interface Format {
  add(row: Row): void;
  flush(): void;
}

class TextLines implements Format {
  private readonly bytes = Buffer.allocUnsafe(3 * BATCH_BYTES + 2);
  private length = 0;

  constructor(private readonly write: Write) {}

  add({ key, value }: Row): void {
    this.field(key, TAB);
    this.field(value, NEWLINE);
  }

  flush(): void {
    this.write(this.bytes.subarray(0, this.length));
    this.length = 0;
  }

  private field(data: Buffer, ending: number): void {
    let start = 0;
    do {
      if (this.length >= BATCH_BYTES) this.flush();
      this.escape(data, start, Math.min(data.length, start += BATCH_BYTES));
    } while (start < data.length);
    this.bytes[this.length++] = ending;
  }

  /** This loop is all that a scan does for each byte, so it is kept plain. */
  private escape(data: Buffer, start: number, end: number): void {
    const { bytes } = this;
    let at = this.length;
    for (let from = start; from < end; from++) {
      const byte = data[from];
      if ((byte > NEWLINE || byte < TAB) && byte !== BACKSLASH) bytes[at++] = byte;
      else {
        bytes[at++] = BACKSLASH;
        bytes[at++] = byte === TAB ? LETTER_T : byte === NEWLINE ? LETTER_N : BACKSLASH;
      }
    }
    this.length = at;
  }
}

class JsonLines implements Format {
  private readonly json = new JsonEncoder();

  constructor(private readonly write: Write) {}

  add({ key, value, expires }: Row): void {
    const json = this.json.raw("{").field("key", key).raw(",").field("value", value);
    if (expires !== undefined) json.raw(`,"expires":"${formatTime(expires)}"`);
    if (json.raw("}\n").length >= BATCH_BYTES) this.flush();
  }

  flush(): void {
    this.write(this.json.take());
  }
}

/**
 * Hands `write` the lines that `walctl kv scan` prints for these rows, in chunks that are valid only
 * during the call. A line is the key, a tab and the value, escaped; or with `json`, an object.
 *
 * ```ts
 * import { Store, writeRows } from "walctl";
 *
 * await using store = await Store.open("site");
 * await store.table("users").put("ada", "admin");
 * writeRows(store.table("users").scan(), (chunk) => console.log(`${chunk}`), { json: true });
 * ```
 */
export function writeRows(
  rows: Iterable<Row>,
  write: (chunk: Buffer) => void,
  options: { json?: boolean } = {},
): void {
  const format = options.json ? new JsonLines(write) : new TextLines(write);
  try {
    for (const row of rows) format.add(row);
  } finally {
    // The rows before a damaged page are sound, and are written.
    format.flush();
  }
}
