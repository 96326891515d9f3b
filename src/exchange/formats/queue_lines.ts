// The lines of our own format for jobs and dedupe keys.
import { JOB_STATES } from "../../engine/mod_upkeep.ts";
import type { EntryJson } from "../entry_json.ts";
import type { ExchangedJob, ExchangedKey } from "../format.ts";
import { type JsonEncoder, jsonString } from "../json/encoder.ts";
import type { JsonLine } from "../json/line.ts";
import type { TimeReader } from "../json/time_field.ts";

const REASONS = ["failed", "timeout", "crash"] as const;

export const JOB_FIELDS = "state entries time expires due attempts reason exit signal".split(" ");
export const JOB_FIELDS_WITH_TWINS = ["cursor", "topic", "stderr", "data"];
export const KEY_FIELDS = ["sha256", "expires", "last_entry", "entries"];

function oneOf<T extends string>(line: JsonLine, field: string, words: readonly T[]): T {
  const word = words.find((word) => word === line.fields[field]);
  if (word) return word;
  throw line.wrong(field, `one of ${words.join(", ")}`);
}

export function readJob(line: JsonLine, times: TimeReader): ExchangedJob {
  const optional = <T>(field: string, read: (field: string) => T): T | undefined =>
    line.has(field) ? read(field) : undefined;
  const time = (field: string): number => times.read(line, field);
  const bytes = (field: string): Buffer | undefined =>
    line.hasBytes(field) ? Buffer.from(line.bytes(field)) : undefined;
  const job = {
    cursor: line.name("cursor"),
    state: oneOf(line, "state", JOB_STATES),
    count: line.integer("entries", 0),
    topic: line.name("topic"),
    timeUs: time("time"),
    expiresUs: optional("expires", time),
    dueUs: optional("due", time),
    attempts: line.integer("attempts", 0),
    failure: optional("reason", (field) => ({
      reason: oneOf(line, field, REASONS),
      exit: optional("exit", (field) => line.integer(field)),
      signal: optional("signal", (field) => line.string(field)),
    })),
    stderr: bytes("stderr"),
    data: bytes("data"),
  };
  if (job.count > 1 && (job.state !== "delayed" || job.data)) throw line.wrong("entries", "0 or 1");
  if (!job.data && (job.count === 0 || job.state === "dead")) throw line.wrong("data", "a string");
  return job;
}

export function writeJob(output: JsonEncoder, json: EntryJson, job: ExchangedJob): void {
  const { cursor, state, count, topic, timeUs, attempts, failure, stderr, data } = job;
  output.raw(`{"type":"job","cursor":${jsonString(cursor)},"state":"${state}","entries":${count}`);
  output.raw(`,"time":${json.time(timeUs)},"topic":${jsonString(topic)},"attempts":${attempts}`);
  if (job.expiresUs !== undefined) output.raw(`,"expires":${json.time(job.expiresUs)}`);
  if (job.dueUs !== undefined) output.raw(`,"due":${json.time(job.dueUs)}`);
  if (failure) output.raw(`,"reason":${jsonString(failure.reason)}`);
  if (failure?.exit !== undefined) output.raw(`,"exit":${Number(failure.exit)}`);
  if (failure?.signal !== undefined) output.raw(`,"signal":${jsonString(failure.signal)}`);
  if (stderr) output.raw(",").field("stderr", stderr);
  if (data) output.raw(",").field("data", data);
  output.raw("}\n");
}

export function readKey(line: JsonLine, times: TimeReader): ExchangedKey {
  const hex = line.string("sha256");
  if (!/^[\da-f]{64}$/.test(hex)) throw line.wrong("sha256", "64 hexadecimal digits");
  return {
    digest: Buffer.from(hex, "hex"),
    expiresMs: times.readRowExpiry(line),
    lastEntry: line.integer("last_entry", 0),
    count: line.integer("entries", 0),
  };
}

/** A key may last for ever, and a line cannot give a later time than this. */
const LATEST_EXPIRY_MS = Date.UTC(2250, 0);

export function writeKey(output: JsonEncoder, json: EntryJson, key: ExchangedKey): void {
  const expires = json.time(Math.min(key.expiresMs, LATEST_EXPIRY_MS) * 1000);
  output.raw(`{"type":"dedupe","sha256":"${key.digest.toString("hex")}","expires":${expires}`);
  output.raw(`,"last_entry":${key.lastEntry},"entries":${key.count}}\n`);
}
