// Removes the oldest segments. The log's new start is durable in the control file before any goes.
import {
  type Control,
  Damage,
  fillReserve,
  isReserveWhole,
  type Log,
  type LogWriter,
  SEGMENT_HEADER_BYTES,
  SegmentAge,
  sparesNeeded,
  untilSettled,
  type WritePermit,
} from "../../log/mod.ts";
import { isDiskFull, type WalError } from "../../errors.ts";
import { type SystemRows, Tables } from "../../tables/mod.ts";
import { JobRows } from "../job_rows.ts";
import { type Cursor, CURSOR_PREFIX, decodeCursors } from "../cursor_rows.ts";
import type { Engine } from "../engine.ts";
import {
  type Needs,
  planRemoval,
  type RemovalPlan,
  type SegmentInfo,
  segmentInfos,
} from "./removal_plan.ts";
import { findDamage, removedDamageWarning } from "./warnings.ts";
import { consumedLsnOf, moveTopicCursors, movingCursorsIfPossible } from "./topic_cursors.ts";

export interface RemovalOptions {
  /** Called before each segment goes. If it fails, that segment and all later ones stay. */
  janitor?: (segment: SegmentInfo) => void | Promise<void>;
  /** Entries after this LSN stay, whatever the settings. */
  keepAfterLsn?: number;
}

export interface Removed {
  segments: number;
  bytes: number;
}

/** The lowest LSN that a running, retrying or delayed job needs; Infinity if none does. */
function lowestJobLsn(log: Log, rows: SystemRows, cursors: Cursor[]): number {
  if (log.control.format !== 2) return Infinity;
  const lsnOf = ({ name }: Cursor): number =>
    new JobRows(rows, name, log.path).lowestNeededLsn(log.firstLsn);
  return cursors.reduce((lowest, cursor) => Math.min(lowest, lsnOf(cursor)), Infinity);
}

export function needsOf(engine: Engine, keepAfterLsn?: number, writer?: LogWriter): Needs {
  const { log } = engine;
  const tables = engine.component(Tables);
  // The head forgets a record only once its pages are synced; a header may be read before that.
  const [first, second] = [tables.neededFrom(), log.head.pending];
  const consumedLsn = (reachedLsn?: number): number | undefined => {
    const read = (rows: SystemRows) => {
      const cursors = decodeCursors(log, rows.scan(CURSOR_PREFIX));
      return { cursors, jobLsn: lowestJobLsn(log, rows, cursors) };
    };
    const { cursors, jobLsn } = writer ? read(tables.system(writer)) : tables.readSystem(read);
    const consumed = consumedLsnOf(log, cursors, reachedLsn);
    return consumed === undefined ? undefined : Math.min(consumed, jobLsn - 1);
  };
  return {
    tables: !first || (second && second.serial < first.serial) ? second : first,
    consumedLsn,
    neededAfterLsn: () => consumedLsn(log.end.lsn - 1) ?? Infinity,
    keepAfterLsn,
  };
}

/** Works out what retention could remove at this moment. It takes no write lock. */
export function currentPlan(engine: Engine, keepAfterLsn?: number): RemovalPlan {
  const log = engine.refreshed();
  return untilSettled(log, () => {
    const needs = needsOf(engine, keepAfterLsn);
    // Reading cursors refreshes the log, which must not happen halfway through a plan.
    const consumedLsn = log.settings.dropConsumed ? needs.consumedLsn() : undefined;
    const neededAfterLsn = sparesNeeded(log.settings) ? needs.neededAfterLsn() : Infinity;
    return planRemoval(log, {
      ...needs,
      consumedLsn: () => consumedLsn,
      neededAfterLsn: () => neededAfterLsn,
    });
  });
}

/** Where the log starts once the segments up to `sequence` have gone. */
function startAfter(log: Log, sequence: number): Control["start"] {
  const next = log.segments().find((name) => name.sequence > sequence);
  const { lsn, serial } = log.end;
  if (!next) return { sequence: sequence + 1, lsn, serial, absent: true };
  const segment = log.openSegment(next);
  segment.close();
  const { header, path: file } = segment;
  if (header?.storeId !== log.control.storeId || header.firstLsn !== next.firstLsn) {
    throw new Damage("bad-segment-header", { file, offset: 0 });
  }
  return { sequence: next.sequence, lsn: next.firstLsn, serial: header.firstSerial };
}

function remove(writer: LogWriter, released: RemovalPlan["released"]): Removed {
  const { log } = writer;
  if (released.length === 0) return { segments: 0, bytes: 0 };
  const bytes = segmentInfos(log).slice(0, released.length).reduce((sum, s) => sum + s.bytes, 0);
  const start = startAfter(log, released.at(-1)!.name.sequence);
  let { releasedLsn, releasedSerial } = log.control;
  for (const { contents } of released) {
    releasedLsn = Math.max(releasedLsn, contents.liveLsn);
    // For a gap or damage it is only a bound, but no record has gone that the pages do not hold.
    const bound = Math.min(start.serial, log.head.appliedSerial) - 1;
    releasedSerial = Math.max(releasedSerial, Math.min(contents.lastRecordSerial, bound));
  }
  writer.updateControl({ start, releasedLsn, releasedSerial });
  return { segments: released.length, bytes };
}

/** False if the disk has no room for it. */
async function tryRotate(engine: Engine, permit: WritePermit, sequence: number): Promise<boolean> {
  const job = (writer: LogWriter): boolean =>
    engine.log.head.sequence <= sequence && writer.rotate();
  try {
    await engine.write(permit, job, { freeingSpace: true });
    return true;
  } catch (error) {
    if (isDiskFull(error)) return false;
    throw error;
  }
}

/** Whether the newest segment should be sealed, so that it can go now or in its time. */
function isNewestDone(log: Log, { released, hold }: RemovalPlan): boolean {
  const { head } = log;
  const newest = log.segments().at(-1);
  if (!newest || head.sealed || head.acked.offset === SEGMENT_HEADER_BYTES) return false;
  if (!hold || (hold === "archive" && released.length === log.segments().length - 1)) return true;
  return new SegmentAge(log).isOld(log.disk.now() * 1000);
}

/** Seals the newest segment if retention is done with it. Returns the plan as it then stands. */
export async function sealIfDone(
  engine: Engine,
  permit: WritePermit,
  keepAfterLsn?: number,
): Promise<RemovalPlan> {
  const plan = currentPlan(engine, keepAfterLsn);
  if (!isNewestDone(engine.log, plan)) return plan;
  await tryRotate(engine, permit, engine.log.head.sequence);
  return currentPlan(engine, keepAfterLsn);
}

interface Approval {
  /** The last segment that the janitor passed. */
  sequence: number;
  /** What is wrong with the segments that it passed, by their sequence. */
  damage: Map<number, WalError>;
  failure?: { error: unknown };
}

/** Checks the plan's segments and shows them to the janitor, all without the write lock. */
async function approve(
  log: Log,
  plan: RemovalPlan,
  janitor: RemovalOptions["janitor"],
): Promise<Approval> {
  const infos = segmentInfos(log);
  const approval: Approval = { sequence: 0, damage: new Map() };
  for (const [index, { name, contents }] of plan.released.entries()) {
    const damage = contents.damage ?? findDamage(log, name);
    try {
      await janitor?.(infos[index]);
    } catch (error) {
      return { ...approval, failure: { error } };
    }
    approval.sequence = name.sequence;
    if (damage) approval.damage.set(name.sequence, damage);
  }
  return approval;
}

/** Carries out as much of `plan` as still holds under the lock. It needs no free space. */
export async function removePlanned(
  engine: Engine,
  permit: WritePermit,
  plan: RemovalPlan,
  { janitor, keepAfterLsn }: RemovalOptions = {},
): Promise<Removed> {
  const { log, log: { generation, end } } = engine;
  if (plan.released.length === 0) return { segments: 0, bytes: 0 };
  const { sequence, damage, failure } = await approve(log, plan, janitor);
  let gone: RemovalPlan["released"] = [];
  const job = (writer: LogWriter, movesCursors: boolean): Removed => {
    // A cursor's move counts only once a power cut cannot take it back.
    writer.commit(true);
    const grew = log.end.serial !== end.serial;
    const last = Math.min(sequence, grew ? end.sequence - 1 : Infinity);
    const { released } = planRemoval(log, needsOf(engine, keepAfterLsn, writer));
    gone = released.filter(({ name }) => name.sequence <= last && log.generation === generation);
    const liveLsn = gone.reduce((most, { contents }) => Math.max(most, contents.liveLsn), 0);
    // A move that was written into a segment that is about to go would be lost with it.
    const hasPlace = log.head.sealed || gone.at(-1)?.name.sequence !== log.head.sequence;
    if (movesCursors && hasPlace && liveLsn > 0) {
      moveTopicCursors(log, engine.component(Tables).system(writer), liveLsn);
      writer.commit();
    }
    return remove(writer, gone);
  };
  const removed = await movingCursorsIfPossible(
    log,
    (movesCursors) =>
      engine.write(permit, (writer) => job(writer, movesCursors), { freeingSpace: true }),
  );
  for (const { name } of gone) {
    const found = damage.get(name.sequence);
    if (found) engine.warn(removedDamageWarning(log, found));
  }
  if (log.control.start.absent) await tryRotate(engine, permit, log.head.sequence);
  if (removed.segments > 0 && !isReserveWhole(log)) {
    await engine.write(permit, () => fillReserve(log, true), { freeingSpace: true });
  }
  if (failure) throw failure.error;
  return removed;
}
