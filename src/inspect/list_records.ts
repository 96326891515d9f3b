// The records of a log one by one, for `inspect --records`. Without the key, its frames.
import { WalError } from "../errors.ts";
import { getU64, viewOf } from "../io/mod.ts";
import {
  ENTRIES,
  type Frame,
  GAP,
  type Gap,
  holdsData,
  type Log,
  MARK,
  MAX_RECORD_BYTES,
  PieceJoiner,
  REST,
  type Run,
  SEAL,
  SPLIT,
  TRANSACTION,
} from "../log/mod.ts";
import { type Cursor, CURSOR_PREFIX, decodeCursor, describeJobKey } from "../engine/mod_upkeep.ts";
import { describeRecord, type RecordDescription } from "./pages/describe.ts";
import { orDamage } from "../tables/mod.ts";
import { gapOf } from "./check_log.ts";
import { type BadStep, forEachItem, type Step, walkLog } from "./walk.ts";

/** Its bytes are valid until the next. */
export type Listed =
  & { file: string; offset: number; timeUs: number; lsn?: number }
  & (
    | { type: "entry"; run: Run; bytes: Buffer; inTransaction: boolean }
    | { type: "erased" }
    | { type: "record"; record: RecordDescription; bytes: Buffer }
    | { type: "cursor"; name: string; cursor: Cursor | undefined; bytes: Buffer }
    | { type: "checkpoint"; openTransaction: number }
    | { type: "gap"; gap: Gap }
    | { type: "sealed"; frame: Frame }
  );

/** Bounds are inclusive. What takes no LSN is listed if it lies between two LSNs within them. */
export interface LsnBounds {
  from?: number;
  to?: number;
}

/** The frames that hold any of these LSNs, and the damage that does. */
export function* walkBetween(log: Log, bounds: LsnBounds): Generator<Step | BadStep> {
  const { from = 0, to = Infinity } = bounds;
  for (const step of walkLog(log, { lsn: from, skip: (zone) => zone.nextLsn < from })) {
    if ("damage" in step) {
      const { lsn, resumeLsn = Infinity } = step.damage;
      if ((lsn ?? 0) > to) return;
      if (resumeLsn > from) yield step;
      continue;
    }
    const { firstLsn, count, flags } = step.frame;
    if (firstLsn > to) return;
    if (firstLsn + (flags & SPLIT ? 1 : count) > from) yield step;
  }
}

/** A cursor's row is shown as the cursor, unless it is malformed. */
function describeRow(log: Log, bytes: Buffer) {
  const record = describeRecord(bytes)!;
  const { space, key, after } = record;
  const text = space === "system" ? key!.toString() : "";
  if (text.startsWith(CURSOR_PREFIX) && after !== "unrecorded") {
    const name = text.slice(CURSOR_PREFIX.length);
    const cursor = after ? orDamage(() => decodeCursor(log, name, after.value)) : undefined;
    if (!(cursor instanceof WalError)) return { type: "cursor", name, cursor, bytes } as const;
  }
  // A job's key holds binary numbers, so it is shown by a readable name.
  const job = space === "system" ? describeJobKey(key!) : undefined;
  if (job) record.key = Buffer.from(job);
  return { type: "record", record, bytes } as const;
}

function itemsOf(log: Log, { frame, segment }: Step, runs: Run[]): Listed[] {
  const items: Listed[] = [];
  const inTransaction = (frame.flags & TRANSACTION) !== 0;
  for (const run of runs) {
    const place = { file: segment.path, offset: frame.offset, timeUs: run.timeUs };
    if (run.erased) {
      for (let lsn = run.lsn; lsn < run.lsn + run.count; lsn++) {
        items.push({ ...place, lsn, type: "erased" });
      }
      continue;
    }
    forEachItem(run, (bytes, index) => {
      const lsn = run.takesLsn ? run.lsn + index : undefined;
      if (frame.kind === ENTRIES) {
        items.push({ ...place, lsn, type: "entry", run, bytes, inTransaction });
      } else items.push({ ...place, lsn, ...describeRow(log, bytes) });
    });
  }
  return items;
}

function describeFrame(log: Log, { frame, segment }: Step): Listed {
  const place = { file: segment.path, offset: frame.offset, timeUs: frame.timeUs };
  if (frame.kind === GAP) return { ...place, type: "gap", gap: gapOf(log, frame) };
  if (frame.kind !== MARK) return { ...place, type: "sealed", frame };
  return { ...place, type: "checkpoint", openTransaction: getU64(viewOf(frame.body), 0) };
}

/** Entries that `trim` has hidden are left out, as they are everywhere. */
export function* listRecords(log: Log, bounds: LsnBounds): Generator<Listed | BadStep> {
  const { from = 0, to = Infinity } = bounds;
  const pieces = new PieceJoiner(MAX_RECORD_BYTES);
  for (const step of walkBetween(log, bounds)) {
    if ("damage" in step) {
      yield step;
      continue;
    }
    const { frame } = step;
    let { runs } = step;
    if (frame.kind === SEAL) continue;
    if (!runs || !holdsData(frame)) {
      yield describeFrame(log, step);
      continue;
    }
    if (frame.flags & (SPLIT | REST)) {
      const whole = pieces.add(frame, runs[0], step.segment.path);
      runs = whole ? [whole] : [];
    }
    const least = frame.kind === ENTRIES ? Math.max(from, log.firstLsn) : from;
    for (const item of itemsOf(log, step, runs)) {
      if (item.lsn === undefined || (item.lsn >= least && item.lsn <= to)) yield item;
    }
  }
}

/**
 * One transaction, from its begin record to its commit or abort, with the entries that it appended.
 * `id` is the LSN of its begin record.
 */
export function* listTransaction(log: Log, id: number): Generator<Listed | BadStep> {
  for (const item of listRecords(log, { from: id })) {
    if ("damage" in item) yield item;
    else if (item.type === "record" && item.record.transaction !== undefined) {
      // Transactions never overlap, so another one means that this one has no more records.
      if (item.record.transaction !== id) return;
      yield item;
      if (item.record.type === "commit" || item.record.type === "abort") return;
    } else if (item.lsn === id) return;
    else if (item.type === "entry" && item.inTransaction) yield item;
  }
}
