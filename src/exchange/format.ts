// What a format of JSON Lines has to provide, and what it is given.
import type { JobRow } from "../engine/mod_upkeep.ts";
import type { Run, RunLabel } from "../log/mod.ts";
import type { Bytes } from "../tables/mod.ts";
import type { JsonEncoder } from "./json/encoder.ts";
import type { JsonLine } from "./json/line.ts";

/** The `type` of the line with which a failed export ends, whatever its format. */
export const INCOMPLETE = "incomplete";

/** In milliseconds since 1970. A row has at most one of the two. */
export interface RowTimes {
  expires?: number;
  /** Only a row that came from a format which gives rows a time has one. */
  time?: number;
}

export interface ExchangedRow extends RowTimes {
  key: Buffer;
  value: Buffer;
}

/** What an entry's line says beside its data. The import fills in what is undefined. */
export interface EntryFacts {
  topic: string | undefined;
  timeUs: number | undefined;
  expiresUs: number;
  dueUs?: number;
  origin: RunLabel["origin"];
}

/** A cursor's unfinished or dead job. */
export interface ExchangedJob
  extends Omit<JobRow, "lsn" | "count" | "slot" | "serial" | "hasData"> {
  cursor: string;
  /** How many of the entries just before it are this job's; 0 if its entry has left the log. */
  count: number;
  /** The job's own copy of its entry. */
  data: Buffer | undefined;
  stderr: Buffer | undefined;
}

/** A dedupe key that is in use. */
export interface ExchangedKey {
  digest: Buffer;
  expiresMs: number;
  /** The place of its append's last entry among all entries, from 1, and how many it has there. */
  lastEntry: number;
  count: number;
}

/** Takes what is read. Nothing reaches the store until the whole input has been read. */
export interface ImportSink {
  entry(facts: EntryFacts, data: Bytes): void;
  put(table: string, key: Bytes, value: Bytes, times: RowTimes): void;
  delete(table: string, key: Bytes): void;
  block(ref: string, data: Bytes): void;
  /** A cursor that has consumed the entries given so far. */
  cursor(name: string, topic: string | undefined): void;
  job(job: ExchangedJob): void;
  dedupeKey(key: ExchangedKey): void;
  /** Keeps bytes out of memory until the function that it returns is called. */
  setAside(bytes: Buffer): () => Buffer;
}

/** What an input held that was not imported. */
export interface Omissions {
  /** Transactions of the input that were rolled back. */
  rolledBack: number;
  /** Transactions of the input that never ended. */
  unfinished: number;
  warnings: string[];
}

export interface FormatReader {
  read(line: JsonLine): void;
  /** Told of a bad line that was passed over. */
  skippedLine?(number: number): void;
  finish?(): void;
}

/** A format has no method for what it cannot hold. */
export interface FormatWriter {
  entries?(run: Run): void;
  row?(table: string, row: ExchangedRow): void;
  block?(ref: string, data: Uint8Array): void;
  cursor?(name: string, topic: string | undefined): void;
  job?(job: ExchangedJob): void;
  dedupeKey?(key: ExchangedKey): void;
  /** What was lost from the things that it did take, as phrases to follow "left out". */
  losses?(): string[];
  /** Whole sentences on anything else that a reader of the export should know. */
  warnings?(): string[];
}

export interface Format {
  /** Whether this looks like a first line of the format. */
  recognises(fields: Record<string, unknown>): boolean;
  reader(sink: ImportSink, omissions: Omissions): FormatReader;
  writer(output: JsonEncoder, nowMs: number): FormatWriter;
}
