// Puts a transaction in the log.
//
//     small   one group: begin, changes, entries, system rows, commit. It touches no page.
//     large   a group with the begin; then groups of changes, each applied to the pages once it is
//             logged; then a group with the entries, the system rows and the commit.
import type { EntrySpool, Job, LogWriter, Origin, WritePermit } from "../../log/mod.ts";
import { CHANGE, RecordChain } from "./record.ts";
import { changeEnd, changeExpiry, Changes, KEY_AT, keyEnd, PUT } from "./changes.ts";
import { batchBytesOf, lockedBy, type PageUpdate } from "../page_update.ts";
import {
  conditionOf,
  type DeleteOptions,
  type PutOptions,
  requireCondition,
} from "./put_options.ts";
import { keptExpiry, sumOf } from "./counter.ts";
import type { Clock } from "../tree/row.ts";
import type { Session } from "../session.ts";
import { RowFinder } from "../tree/read.ts";
import { MAX_HELD_VALUE_BYTES, type View } from "../view.ts";

/** What a transaction logs with its commit, beside its changes to tables and blocks. */
export interface CommitExtras {
  origin: Origin | undefined;
  system?: Changes;
  entries?: EntrySpool;
  firstEntryLsn?: number;
  /** Keeps the log short. Only a small transaction may, since it is never undone. */
  omitsBeforeImages?: boolean;
}

/** An estimate that allows for before-images. The log uses it to choose a segment. */
const LOG_BYTES_PER_CHANGE_BYTE = 2;
const BEGIN_AND_COMMIT_BYTES = 64;

function addExtras(
  writer: LogWriter,
  chain: RecordChain,
  { origin, system, entries }: CommitExtras,
): void {
  if (entries) writer.addSpooled(entries);
  if (system) chain.addSystem(writer, system);
  if (chain.id !== 0) chain.commit(writer, origin);
  writer.endGroup();
}

/** The key of a single change, and the value that this key has now. */
function rowOf({ bytes }: Changes, view: View, clock: Clock): [Buffer, Buffer | undefined] {
  const key = bytes.subarray(KEY_AT, keyEnd(bytes, 0));
  return [key, view.get(key, key.length, view.overlay.version, clock)];
}

/** The job that commits one put, if its condition holds. It returns the LSN of the commit. */
export function putJob(
  session: Session,
  permit: WritePermit,
  change: Changes,
  options: PutOptions,
): Job<number> {
  const condition = conditionOf(options);
  return (writer) => {
    const view = session.writableView(writer, permit);
    if (condition) requireCondition(condition, ...rowOf(change, view, session.log.disk));
    commitSmall(session, writer, view, change, permit);
    return writer.nextLsn - 1;
  };
}

/** The job that commits one delete. It returns whether there was such a row. */
export function deleteJob(
  session: Session,
  permit: WritePermit,
  change: Changes,
  options: DeleteOptions,
): Job<boolean> {
  const condition = conditionOf({ ifValue: options.ifValue });
  return (writer) => {
    const view = session.writableView(writer, permit);
    if (condition) requireCondition(condition, ...rowOf(change, view, session.log.disk));
    const expiry = view.expiryOf(change.bytes, KEY_AT, keyEnd(change.bytes, 0));
    if (expiry === undefined) return false;
    // An expired row is deleted too, or a clock that went back would revive it.
    commitSmall(session, writer, view, change, permit);
    return expiry > session.log.disk.now();
  };
}

/** The job that adds to the counter which `created` would create. It returns the sum. */
export function incrementJob(
  session: Session,
  permit: WritePermit,
  created: Changes,
  by: number | bigint,
): Job<number | bigint> {
  return (writer) => {
    const view = session.writableView(writer, permit);
    const [key, current] = rowOf(created, view, session.log.disk);
    const sum = sumOf(key, current, by);
    const value = Buffer.from(String(sum));
    const expiry = current
      ? keptExpiry(view.expiryOf(key, 0, key.length)!)
      : changeExpiry(created.bytes, 0);
    const change = new Changes();
    change.add(PUT, key, 0, key.length, value, 0, value.length, expiry);
    commitSmall(session, writer, view, change, permit);
    return sum;
  };
}

/** Adds a small transaction to the group commit. `changes` are sorted. */
export function commitSmall(
  session: Session,
  writer: LogWriter,
  view: View,
  changes: Changes,
  extras: CommitExtras,
): void {
  const { chain } = session;
  const { bytes, offsets } = changes;
  // Look the key up first: damage that is met before anything is logged fails only this job.
  if (offsets.length === 1) view.expiryOf(bytes, offsets[0] + KEY_AT, keyEnd(bytes, offsets[0]));
  // Long values are not kept in memory: the view finds this commit in the log like any other.
  const fitsOverlay = changes.size <= MAX_HELD_VALUE_BYTES ||
    offsets.every((at) => changeEnd(bytes, at) - at <= MAX_HELD_VALUE_BYTES);
  if (!fitsOverlay) writer.commit();
  const logged = LOG_BYTES_PER_CHANGE_BYTE * changes.size + (extras.system?.size ?? 0);
  writer.beginGroup(offsets.length > 0, logged + BEGIN_AND_COMMIT_BYTES);
  chain.reset();
  if (offsets.length > 0) chain.begin(writer);
  for (const at of offsets) {
    chain.record.setChange(bytes, at);
    view.describeBefore(chain.record, extras.omitsBeforeImages);
    view.lastChangeLsn = chain.add(writer, CHANGE);
  }
  addExtras(writer, chain, extras);
  chain.reset();
  if (!fitsOverlay) return writer.commit();
  session.publish(writer, view, changes);
  if (extras.system) session.publish(writer, view, extras.system);
}

/** What differs between one large transaction and another. */
export interface LargeTransaction {
  /** May throw, before anything is logged. */
  validate?(view: View): void;
  /** The changes in key order. Each chunk is applied to `update` before the next is asked for. */
  chunks(update: PageUpdate, chunkBytes: number): Iterable<Changes>;
  extras(writer: LogWriter): CommitExtras;
}

/** Commits a large transaction, and returns its last LSN. The caller holds the exclusive lock. */
export function commitLarge(
  session: Session,
  permit: WritePermit,
  steps: LargeTransaction,
): number {
  const locked = lockedBy(session.access, permit);
  session.settle(locked);
  const chain = locked((writer) => {
    steps.validate?.(session.lockedView(writer));
    return beginLarge(writer);
  });
  let committedLsn = 0;
  try {
    session.change(locked, (update) => {
      update.catchUp();
      applyLarge(update, chain, steps);
      locked((writer) => {
        const extras = steps.extras(writer);
        endLarge(update, chain, extras);
        committedLsn = writer.nextLsn - 1;
        if (extras.system) update.apply(extras.system);
        update.commit(writer);
      });
    });
  } catch (error) {
    // Once its commit is in the log it has succeeded, and the next recovery finishes the pages.
    if (committedLsn > 0) return committedLsn;
    try {
      session.access.permit();
      session.checkpoint(locked);
    } catch {
      // The next recovery rolls it back, and the first failure is the one to report.
    }
    throw error;
  }
  return committedLsn;
}

/** Logs the begin of a large transaction, which from then on keeps other table writers out. */
function beginLarge(writer: LogWriter): RecordChain {
  const chain = new RecordChain();
  writer.beginGroup(true, BEGIN_AND_COMMIT_BYTES);
  chain.begin(writer);
  writer.endGroup(true);
  writer.commit();
  return chain;
}

/** Logs and applies all changes of a large transaction. */
function applyLarge(update: PageUpdate, chain: RecordChain, steps: LargeTransaction): void {
  // Appends wait while a group is logged, so groups are a fraction of what memory would allow.
  const groupBytes = batchBytesOf(update.log) / 2;
  for (const chunk of steps.chunks(update, groupBytes)) {
    for (let from = 0, to: number; from < chunk.count; from = to) {
      to = update.logGroup((writer) =>
        logChanges(writer, update, chain, chunk, from, 2 * groupBytes)
      );
      update.apply(chunk.slice(from, to));
      update.commitIfDue();
    }
  }
  // Write the pages now, so that a full disk is found while the transaction can still fail.
  update.pager.flush(Infinity);
}

/** Logs one group and returns the next index. Groups are limited because undo loads each whole. */
function logChanges(
  writer: LogWriter,
  update: PageUpdate,
  chain: RecordChain,
  { bytes, offsets, size }: Changes,
  index: number,
  maxBeforeBytes: number,
): number {
  const { record } = chain;
  const finder = new RowFinder(update.pager);
  chain.resume(writer, size);
  for (let total = 0; index < offsets.length && total < maxBeforeBytes; index++) {
    record.setChange(bytes, offsets[index]);
    finder.describeBefore(update.root, record, Infinity);
    const beforeBytes = record.before.end - record.before.start;
    total += beforeBytes;
    // The pages that a delete frees are staged like any others.
    if (!record.after.present) update.uncommittedBytes += beforeBytes;
    update.lastChangeLsn = chain.add(writer, CHANGE);
  }
  writer.endGroup(true);
  return index;
}

/** Logs the last group of a large transaction. It is committed when this returns. */
function endLarge(update: PageUpdate, chain: RecordChain, extras: CommitExtras): void {
  update.logGroup((writer) => {
    chain.resume(writer, BEGIN_AND_COMMIT_BYTES + (extras.system?.size ?? 0));
    addExtras(writer, chain, extras);
  });
  update.openTransaction = undefined;
}
