// The library's lists of a log's records and frames.
import { WalError } from "../errors.ts";
import {
  BATCH,
  type Frame,
  JOINED,
  KIND_NAMES,
  MAX_FRAME_BYTES,
  MORE,
  OPEN,
  REST,
  RESUMED,
  type Segment,
  SEGMENT_HEADER_BYTES,
  SPLIT,
  TRANSACTION,
  ZSTD,
} from "../log/mod.ts";
import { type CheckTarget, closeAny, logOf, openAny, type SourceOptions } from "../source/mod.ts";
import { type Listed, listRecords, listTransaction, walkBetween } from "./list_records.ts";
import { problemOf } from "./problem.ts";
import {
  inspected,
  type ListedDamage,
  type ListedFrame,
  type ListedRecord,
  type Listing,
} from "./reports.ts";
import type { BadStep } from "./walk.ts";

export interface ListOptions extends SourceOptions {
  /** Inclusive bounds on the LSN. What takes no LSN is listed if it lies between two that are. */
  from?: number;
  to?: number;
}

const FLAGS = { MORE, JOINED, SPLIT, REST, ZSTD, TRANSACTION, OPEN, RESUMED, BATCH };

/** At most one frame's worth. */
function storedBytes({ file }: Segment, offset: number, end: number): Buffer {
  const bytes = Buffer.alloc(Math.max(0, Math.min(end - offset, MAX_FRAME_BYTES)));
  return bytes.subarray(0, file.read(bytes, offset));
}

function damageOf({ damage, segment }: BadStep): ListedDamage {
  const bytes = segment && storedBytes(segment, damage.offset ?? 0, damage.endOffset ?? 0);
  return { type: "damage", problem: problemOf(damage), bytes };
}

function frameOf(frame: Frame, file: string, bytes: Buffer): ListedFrame {
  const { offset, timeUs, firstLsn, count, entries, serial, length } = frame;
  const flags = Object.entries(FLAGS).filter(([, bit]) => frame.flags & bit).map(([name]) =>
    name.toLowerCase()
  );
  const lsns = count > 0 ? { firstLsn, lastLsn: firstLsn + count - 1 } : undefined;
  const place = { file, offset, timeMs: timeUs / 1000 };
  return {
    type: "frame",
    ...place,
    kind: KIND_NAMES[frame.kind],
    lsns,
    entries,
    serial,
    length,
    flags,
    bytes,
  };
}

function recordOf(item: Listed): ListedRecord {
  const place = { file: item.file, offset: item.offset, timeMs: item.timeUs / 1000, lsn: item.lsn };
  switch (item.type) {
    case "entry": {
      const { topic, expiresUs, origin } = item.run;
      const expiresMs = expiresUs === Infinity ? undefined : expiresUs / 1000;
      return { type: "entry", ...place, topic, bytes: item.bytes, expiresMs, ...origin };
    }
    case "record":
      return { type: "record", ...place, record: item.record, bytes: item.bytes };
    case "cursor":
      return {
        type: "cursor",
        ...place,
        name: item.name,
        position: item.cursor?.position,
        bytes: item.bytes,
      };
    case "checkpoint":
      return { type: "checkpoint", ...place, openTransaction: item.openTransaction || undefined };
    case "gap":
      return { type: "gap", ...place, gap: item.gap };
    case "sealed":
      return frameOf(item.frame, item.file, item.frame.body);
    case "erased":
      return { type: "erased", ...place };
  }
}

function* recordsOf(
  source: CheckTarget,
  options: ListOptions & { transaction?: number },
): Generator<ListedRecord | ListedDamage> {
  const { path } = source;
  const log = logOf(source);
  const { transaction, from = 0, to = Infinity } = options;
  if (!log.encryption.usable && transaction !== undefined) {
    const message =
      `${path} is encrypted; listing a transaction needs its key or passphrase (\`{ secret }\`)`;
    throw new WalError("key", message, { file: path });
  }
  let isFound = transaction === undefined;
  for (
    const item of transaction === undefined
      ? listRecords(log, options)
      : listTransaction(log, transaction)
  ) {
    isFound = true;
    if ("damage" in item) yield damageOf(item);
    else if (!(item.lsn! < from || item.lsn! > to)) yield recordOf(item);
  }
  if (isFound) return;
  const message =
    `the log of ${path} has no transaction ${transaction}; a transaction's id is the ` +
    "LSN of its begin record, which the list of all records shows";
  throw new WalError("not-found", message, { file: path, lsn: transaction });
}

function* framesOf(
  source: CheckTarget,
  options: ListOptions,
): Generator<ListedFrame | ListedDamage> {
  for (const step of walkBetween(logOf(source), options)) {
    if ("damage" in step) {
      yield damageOf(step);
      continue;
    }
    const { frame, segment, frame: { offset, length } } = step;
    const segmentHeader = offset === SEGMENT_HEADER_BYTES
      ? storedBytes(segment, 0, offset)
      : undefined;
    yield {
      ...frameOf(frame, segment.path, storedBytes(segment, offset, offset + length)),
      segmentHeader,
    };
  }
}

async function openListing<Item>(
  path: string | URL,
  options: SourceOptions,
  items: (source: CheckTarget) => Generator<Item | ListedDamage>,
): Promise<Listing<Item>> {
  const source = await openAny(path, options);
  const close = (): Promise<void> => closeAny(source);
  const lastLsn = (source.log?.end.lsn ?? 1) - 1;
  return {
    ...inspected(source),
    lastLsn,
    close,
    [Symbol.asyncDispose]: close,
    [Symbol.iterator]: () => items(source),
  };
}

/**
 * Lists entries, table records, cursor moves, checkpoints and gaps, and goes on past damage.
 * `transaction` lists only that one; its id is the LSN of its begin record.
 *
 * ```ts
 * import { inspectRecords, Store } from "walctl";
 *
 * await using store = await Store.open("orders");
 * await store.table("stock").put("apples", "3");
 * await using records = await inspectRecords("orders");
 * for (const item of records) if (item.type === "record") console.log(item.lsn, item.record.type);
 * ```
 */
export function inspectRecords(
  path: string | URL,
  options: ListOptions & { transaction?: number } = {},
): Promise<Listing<ListedRecord>> {
  const fixed = { ...options };
  return openListing(path, fixed, (source) => recordsOf(source, fixed));
}

/** Lists the frames of a log as they are stored, and goes on past damage. It needs no key. */
export function inspectFrames(
  path: string | URL,
  options: ListOptions = {},
): Promise<Listing<ListedFrame>> {
  const fixed = { ...options };
  return openListing(path, fixed, (source) => framesOf(source, fixed));
}
