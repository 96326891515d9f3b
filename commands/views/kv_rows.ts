// The output of `kv scan`.
import { JsonEncoder } from "../../src/exchange/json/encoder.ts";
import { KIB } from "../../src/limits.ts";
import type { Row } from "../../src/tables/tree/row.ts";
import { escapeControls } from "../terminal/escape.ts";
import { stdout } from "../terminal/output.ts";
import { formatTime } from "../../src/text.ts";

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

  add({ key, value }: Row): void {
    this.field(key, TAB);
    this.field(value, NEWLINE);
  }

  flush(): void {
    stdout.write(this.bytes.subarray(0, this.length));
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

  /** All the work per byte of a scan. */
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

function shown(data: Buffer): string {
  return escapeControls(Buffer.from(data.toString("latin1").replaceAll("\\", "\\\\"), "latin1"));
}

const terminalLines: Format = {
  add: ({ key, value }) => stdout.write(`${shown(key)}\t${shown(value)}\n`),
  flush() {},
};

class JsonLines implements Format {
  private readonly json = new JsonEncoder();

  add({ key, value, expires }: Row): void {
    const json = this.json.raw("{").field("key", key).raw(",").field("value", value);
    if (expires !== undefined) json.raw(`,"expires":"${formatTime(expires)}"`);
    if (json.raw("}\n").length >= BATCH_BYTES) this.flush();
  }

  flush(): void {
    stdout.write(this.json.take());
  }
}

export function printRows(rows: Iterable<Row>, as: "text" | "json"): void {
  const format = as === "json"
    ? new JsonLines()
    : stdout.isTerminal
    ? terminalLines
    : new TextLines();
  try {
    for (const row of rows) format.add(row);
  } finally {
    // The rows before a damaged page are sound, and are printed.
    format.flush();
  }
}
