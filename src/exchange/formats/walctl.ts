// Our own format. Each line stands alone, and has a `type`:
//
//   entry    time, topic, data; expires, due, principal and request_id if set
//   row      table, key, value; expires or time if set
//   delete   table, key; an import takes it, and an export never has one
//   block    ref, data
//   cursor   name; topic if it has a filter
//   job      a job of the entries just before it; see queue_lines.ts, also for the next
//   dedupe   a key that is in use
//
// There are no LSNs, since an import hands out new ones. A cursor's line follows the last entry
// that it has consumed, which stays true when lines are filtered out. A line with no `type` is an
// entry, as `replay --json` prints it.
import {
  JOB_FIELDS,
  JOB_FIELDS_WITH_TWINS,
  KEY_FIELDS,
  readJob,
  readKey,
  writeJob,
  writeKey,
} from "./queue_lines.ts";
import { MAX_KEY_BYTES } from "../../limits.ts";
import type { Origin } from "../../log/mod.ts";
import { EntryJson } from "../entry_json.ts";
import type { Format, FormatReader, FormatWriter, ImportSink, RowTimes } from "../format.ts";
import { type JsonEncoder, jsonString } from "../json/encoder.ts";
import type { JsonLine } from "../json/line.ts";
import { TimeReader } from "../json/time_field.ts";

const TYPES = ["entry", "row", "delete", "block", "cursor", "job", "dedupe"] as const;

function isType(type: unknown): type is typeof TYPES[number] {
  return TYPES.includes(type as typeof TYPES[number]);
}

function fieldSet(plain: string[], withTwins: string[]): Set<string> {
  return new Set(["type", ...plain, ...withTwins.flatMap((name) => [name, `${name}_base64`])]);
}

class Reader implements FormatReader {
  private readonly fields = {
    entry: fieldSet(["lsn", "time", "expires", "due", "principal", "request_id"], [
      "topic",
      "data",
    ]),
    row: fieldSet(["expires", "time"], ["table", "key", "value"]),
    delete: fieldSet([], ["table", "key"]),
    block: fieldSet(["ref"], ["data"]),
    cursor: fieldSet([], ["name", "topic"]),
    job: fieldSet(JOB_FIELDS, JOB_FIELDS_WITH_TWINS),
    dedupe: fieldSet(KEY_FIELDS, []),
  };
  private readonly times = new TimeReader();
  private readonly expiries = new TimeReader();
  private readonly dueTimes = new TimeReader();
  private origin: Origin | undefined;

  constructor(private readonly sink: ImportSink) {}

  read(line: JsonLine): void {
    const type = line.fields.type ?? "entry";
    if (!isType(type)) throw line.wrong("type", "entry, row, delete, block, cursor, job or dedupe");
    line.allowOnly(this.fields[type]);
    if (type === "entry") this.readEntry(line);
    else if (type === "row") this.readRow(line);
    else if (type === "delete") {
      this.sink.delete(line.name("table"), line.bytes("key", MAX_KEY_BYTES));
    } else if (type === "block") this.sink.block(line.string("ref"), line.bytes("data"));
    else if (type === "job") this.sink.job(readJob(line, this.times));
    else if (type === "dedupe") this.sink.dedupeKey(readKey(line, this.expiries));
    else this.sink.cursor(line.name("name"), line.optionalName("topic"));
  }

  private readEntry(line: JsonLine): void {
    // A null is far more likely a field that `jq` did not find than the text "null".
    const data = line.has("data") ? line.value("data") : line.bytes("data");
    this.sink.entry({
      topic: line.optionalName("topic"),
      timeUs: line.has("time") ? this.times.read(line, "time") : undefined,
      expiresUs: line.has("expires") ? this.expiries.read(line, "expires") : Infinity,
      dueUs: line.has("due") ? this.dueTimes.read(line, "due") : undefined,
      origin: this.originOf(line),
    }, data);
  }

  /** The same object for as long as it is the same origin, so that its entries share a run. */
  private originOf(line: JsonLine): Origin | undefined {
    const principal = line.has("principal") ? line.name("principal") : undefined;
    const requestId = line.has("request_id") ? line.name("request_id") : undefined;
    if (principal === undefined && requestId === undefined) return undefined;
    const same = principal === this.origin?.principal && requestId === this.origin?.requestId;
    return same ? this.origin : this.origin = { principal, requestId };
  }

  private readRow(line: JsonLine): void {
    const times: RowTimes = {};
    if (line.has("expires")) times.expires = this.expiries.readRowExpiry(line);
    else if (line.has("time")) times.time = Math.floor(this.times.read(line, "time") / 1000);
    this.sink.put(line.name("table"), line.bytes("key", MAX_KEY_BYTES), line.value("value"), times);
  }
}

function writer(output: JsonEncoder): FormatWriter {
  const json = new EntryJson(output);
  const opening = (type: string, field: string, text: string): string =>
    `{"type":"${type}","${field}":${jsonString(text)}`;
  const start = (type: string, field: string, text: string): JsonEncoder =>
    output.raw(opening(type, field, text));
  let [lastTable, rowOpening] = ["", ""];
  return {
    entries: (run) => json.add(run, '{"type":"entry"'),
    row(table, { key, value, expires, time }): void {
      if (table !== lastTable) rowOpening = opening("row", "table", lastTable = table);
      output.raw(rowOpening).raw(",").field("key", key).raw(",").field("value", value);
      if (expires !== undefined) output.raw(`,"expires":${json.time(expires * 1000)}`);
      if (time !== undefined) output.raw(`,"time":${json.time(time * 1000)}`);
      output.raw("}\n");
    },
    block: (ref, data) => void start("block", "ref", ref).raw(",").field("data", data).raw("}\n"),
    job: (job) => writeJob(output, json, job),
    dedupeKey: (key) => writeKey(output, json, key),
    cursor(name, topic): void {
      start("cursor", "name", name);
      output.raw(topic === undefined ? "}\n" : `,"topic":${jsonString(topic)}}\n`);
    },
  };
}

export const walctlFormat: Format = {
  recognises: (fields) =>
    "data" in fields || "data_base64" in fields || "lsn" in fields ||
    isType(fields.type),
  reader: (sink) => new Reader(sink),
  writer,
};
