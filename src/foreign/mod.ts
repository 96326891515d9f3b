/**
 * Inspects, verifies, replays and repairs the logs of other systems: SQLite, LevelDB and RocksDB,
 * Redis and Valkey, Prometheus, etcd, PostgreSQL, waly and sentinel-wal.
 *
 * A path is one log file, the folder that holds them, or the system's data directory. Those files
 * are evidence: only {@link repair} and {@link append} change them, never while their owner runs,
 * and never without keeping what they replace. Reading blocks the event loop.
 *
 * ```ts
 * import { append, records, verify } from "walctl/foreign";
 *
 * await append("events.wal", ["started", "stopped"], { format: "waly" });
 * console.log((await verify("events.wal")).ok);
 * for (const record of records("events.wal", { last: 1 })) console.log(record.text);
 * ```
 *
 * @module
 */
import { pathText } from "../engine/mod.ts";
import { WalError } from "../errors.ts";
import { appendLines, type ForeignAppendOptions } from "./append.ts";
import { detect as detectLog, findLog, type ForeignOptions, stepsOf } from "./detect.ts";
import { headText } from "./decode/json_lines.ts";
import { contentHead } from "./files/expanded.ts";
import { isFile } from "./files/listing.ts";
import type { ForeignFormat } from "./formats.ts";
import { type ForeignImportOptions, importLinesOf } from "./import_lines.ts";
import { type ForeignSummary, inspectLog } from "./inspect.ts";
import { type ForeignRepairOptions, type ForeignRepairReport, repairLog } from "./repair/mod.ts";
import {
  damageError,
  followLog,
  type ForeignReadOptions,
  type ForeignRecord,
  readLog,
} from "./replay.ts";
import { restoreDatabase, type SqliteRestore } from "./sqlite/restore.ts";
import { type ForeignVerification, type ProgressOptions, verifyLog } from "./verify.ts";

export type { ForeignAppendOptions } from "./append.ts";
export type { ForeignOptions } from "./detect.ts";
export type { ForeignFormat } from "./formats.ts";
export type { ForeignImportOptions } from "./import_lines.ts";
export type { ForeignFile, ForeignSummary, Share, TopList } from "./inspect.ts";
export type { ForeignRepairOptions, ForeignRepairReport } from "./repair/mod.ts";
export type { ForeignReadOptions, ForeignRecord } from "./replay.ts";
export type { SqliteRestore } from "./sqlite/restore.ts";
export type { ForeignVerification, ProgressOptions, StartOutlook } from "./verify.ts";

/** The format of the log at `path`, or undefined if there is none that walctl knows. */
export function detect(path: string | URL): ForeignFormat | undefined {
  return detectLog(pathText(path))?.name;
}

/** Whether `path` is one file of JSON Lines, which `Store.import` takes as it is. */
export function isJsonLines(path: string | URL): boolean {
  path = pathText(path);
  if (!isFile(path) || /\.(lz4|br|deflate)$/.test(path)) return false;
  // waly has no other form, so its log is JSON Lines even if the first line is damaged.
  return headText(contentHead(path, 1024)).startsWith("{") || detect(path) === "waly";
}

/** Checks every record, and says what the owning system would lose if it were started now. */
export function verify(
  path: string | URL,
  options: ForeignOptions & ProgressOptions = {},
): Promise<ForeignVerification> {
  return new Promise((resolve) => resolve(verifyLog(pathText(path), options)));
}

/** As {@link verify}, and says which keys, series, tables or record types fill the log. */
export function inspect(
  path: string | URL,
  options: ForeignOptions & ProgressOptions = {},
): Promise<ForeignSummary> {
  return new Promise((resolve) => resolve(inspectLog(pathText(path), options)));
}

/** The log's records, oldest first. */
export function records(
  path: string | URL,
  options: ForeignReadOptions = {},
): Generator<ForeignRecord> {
  return readLog(pathText(path), options);
}

/**
 * As {@link records}, and then the new ones as they are written, until `signal` aborts. `onIdle` is
 * called whenever all that there is has been given.
 */
export async function* follow(
  path: string | URL,
  options: ForeignReadOptions & { signal?: AbortSignal; onIdle?(): void } = {},
): AsyncGenerator<ForeignRecord> {
  for await (const some of followLog(pathText(path), options)) {
    yield* some;
    options.onIdle?.();
  }
}

/** Mends a log without loss where it can, salvages where that is safe, and otherwise throws. */
export function repair(
  path: string | URL,
  options: ForeignRepairOptions = {},
): Promise<ForeignRepairReport> {
  return repairLog(pathText(path), options);
}

/** Writes a SQLite database as of the log's commit number `to`, or else as of its last. */
export function restore(
  path: string | URL,
  destination: string | URL,
  { to }: { to?: number } = {},
): Promise<SqliteRestore> {
  return new Promise((resolve) => {
    const log = findLog(pathText(path));
    if (log.name !== "sqlite") {
      throw new WalError(
        "invalid",
        `${path} is a log of ${log.location.system}, and only SQLite's can be restored`,
      );
    }
    let damage: WalError | undefined;
    for (const step of stepsOf(log)) {
      if (step.severity === "damage") damage ??= damageError(log, step);
    }
    resolve(restoreDatabase(log.location, pathText(destination), to, damage));
  });
}

/** The log as JSON Lines for an import: rows where it holds keys and values, and else entries. */
export function importLines(
  path: string | URL,
  options: ForeignImportOptions = {},
): Generator<Uint8Array> {
  return importLinesOf(pathText(path), options);
}

/** Durably adds a record for each item to a JSON Lines log, and gives those records. */
export async function append(
  path: string | URL,
  items: Iterable<string | Uint8Array>,
  options: ForeignAppendOptions,
): Promise<Record<string, unknown>[]> {
  return await appendLines(pathText(path), Array.from(items, (item) => Buffer.from(item)), options);
}
