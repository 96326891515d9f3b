// waly's format: {"id":0,"timestamp":1640995200,"data":[72,105]}. The time is in seconds.
import { checkDataSize } from "../../limits.ts";
import { DEFAULT_TOPIC, itemLength, type Run } from "../../log/mod.ts";
import { counted } from "../../units.ts";
import { warnOfOtherFields } from "./foreign_fields.ts";
import type { Format, FormatReader, FormatWriter, ImportSink, Omissions } from "../format.ts";
import type { JsonEncoder } from "../json/encoder.ts";
import { type JsonLine, quoted } from "../json/line.ts";
import { LongValue } from "../json/long_line.ts";

function copyBytes(line: JsonLine, numbers: unknown[], into: Buffer, at: number): number {
  for (let index = 0; index < numbers.length; index++) {
    const byte = numbers[index];
    if (typeof byte !== "number" || (byte & 255) !== byte) {
      const found = byte === undefined ? "other values" : quoted(byte);
      throw line.error(`"data" must hold whole numbers from 0 to 255, not ${found}`);
    }
    into[at++] = byte;
  }
  return at;
}

function bytesOf(line: JsonLine): Buffer {
  const { data } = line.fields;
  if (Array.isArray(data)) {
    const bytes = Buffer.allocUnsafe(data.length);
    copyBytes(line, data, bytes, 0);
    return bytes;
  }
  if (!(data instanceof LongValue && data.isArray)) throw line.wrong("data", "an array of bytes");
  // Each byte takes at least a digit and a comma.
  const bytes = Buffer.allocUnsafe(data.source.length >> 1);
  let length = 0;
  for (const numbers of data.numbers()) length = copyBytes(line, numbers, bytes, length);
  checkDataSize('"data"', length);
  return bytes.subarray(0, length);
}

function reader(sink: ImportSink, omissions: Omissions): FormatReader {
  const checkFields = warnOfOtherFields(["id", "timestamp", "data"], omissions);
  return {
    read(line): void {
      line.integer("id", 0);
      const timeUs = line.integer("timestamp") * 1e6;
      if (!Number.isSafeInteger(timeUs)) {
        throw line.wrong("timestamp", "seconds since 1970, up to the year 2254");
      }
      checkFields(line);
      const facts = { topic: undefined, timeUs, expiresUs: Infinity, origin: undefined };
      sink.entry(facts, bytesOf(line));
    },
  };
}

class Writer implements FormatWriter {
  private id = 0;
  /** How many entries lost each of these. */
  private readonly lost = {
    "topic": 0,
    "expiry": 0,
    "due time": 0,
    "principal and request id": 0,
    "fraction of a second in the time": 0,
    "time, which is before 1970,": 0,
  };

  constructor(private readonly output: JsonEncoder) {}

  entries(run: Run): void {
    const { output, lost } = this;
    const { count, timeUs, payload } = run;
    if (run.topic !== DEFAULT_TOPIC) lost.topic += count;
    if (run.expiresUs !== Infinity) lost.expiry += count;
    if (run.dueUs !== undefined) lost["due time"] += count;
    if (run.origin) lost["principal and request id"] += count;
    if (timeUs < 0) lost["time, which is before 1970,"] += count;
    else if (timeUs % 1e6 !== 0) lost["fraction of a second in the time"] += count;
    const middle = `,"timestamp":${Math.max(0, (timeUs - timeUs % 1e6) / 1e6)},"data":`;
    for (let index = 0, start = 0; index < count; index++) {
      const end = start + itemLength(run, index);
      output.raw('{"id":').integer(this.id++).raw(middle).byteArray(payload, start, end).raw("}\n");
      start = end + 1;
    }
  }

  losses(): string[] {
    return Object.entries(this.lost).filter(([, count]) => count > 0)
      .map(([what, count]) => `the ${what} of ${counted(count, "entry", "entries")}`);
  }
}

export const walyFormat: Format = {
  recognises: (fields) => "id" in fields && ("timestamp" in fields || Array.isArray(fields.data)),
  reader,
  writer: (output) => new Writer(output),
};
