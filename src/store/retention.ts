// Removes the oldest segments. The log's new start is durable in the control file before any goes.
import { isDiskFull } from "../errors.ts";
import type { Consent } from "../log/access.ts";
import type { Control } from "../log/control.ts";
import { Damage } from "../log/damage.ts";
import type { Log } from "../log/log.ts";
import { SEGMENT_HEADER_BYTES } from "../log/segment_header.ts";
import { untilSettled } from "../log/walker.ts";
import type { LogWriter } from "../log/writer.ts";
import { Tables } from "../tables/tables.ts";
import { CURSOR_PREFIX, type CursorRows, lowestPosition } from "./cursor_rows.ts";
import type { Engine } from "./engine.ts";
import {
  type Needs,
  planRelease,
  type ReleasePlan,
  type SegmentInfo,
  segmentInfos,
} from "./holds.ts";

export interface ReleaseOptions {
  /** Called before each segment goes. If it fails, that segment and all later ones stay. */
  janitor?: (segment: SegmentInfo) => void | Promise<void>;
  /** Entries after this LSN stay, whatever the settings. */
  keepAfterLsn?: number;
}

export interface Released {
  segments: number;
  bytes: number;
}

export function needsOf(engine: Engine, keepAfterLsn?: number, writer?: LogWriter): Needs {
  const { log } = engine;
  const tables = engine.part(Tables);
  // The head forgets a record only once its pages are synced; a header may be read before that.
  const [first, second] = [tables.neededFrom(), log.head.pending];
  const cursors = (): CursorRows =>
    writer ? tables.system(writer).scan(CURSOR_PREFIX) : tables.systemRows(CURSOR_PREFIX);
  return {
    tables: !first || (second && second.serial < first.serial) ? second : first,
    consumedLsn: () => lowestPosition(cursors(), log),
    keepAfterLsn,
  };
}

/** The plan as it stands, without the write lock. */
export function currentPlan(engine: Engine, keepAfterLsn?: number): ReleasePlan {
  const log = engine.refreshed();
  return untilSettled(log, () => {
    const needs = needsOf(engine, keepAfterLsn);
    // Reading cursors refreshes the log, which must not happen halfway through a plan.
    const consumedLsn = log.settings.dropConsumed ? needs.consumedLsn() : undefined;
    return planRelease(log, { ...needs, consumedLsn: () => consumedLsn });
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

function remove(writer: LogWriter, released: ReleasePlan["released"]): Released {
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
async function tryRotate(engine: Engine, consent: Consent, sequence: number): Promise<boolean> {
  const job = (writer: LogWriter): boolean =>
    engine.log.head.sequence <= sequence && writer.rotate();
  try {
    await engine.write(consent, job, { freeingSpace: true });
    return true;
  } catch (error) {
    if (isDiskFull(error)) return false;
    throw error;
  }
}

/** Whether the newest segment should be sealed, so that it can go now or in its time. */
function isNewestDone(log: Log, { released, hold }: ReleasePlan): boolean {
  const { head, settings: { maxAgeMs } } = log;
  const newest = log.segments().at(-1);
  if (!newest || head.sealed || head.acked.offset === SEGMENT_HEADER_BYTES) return false;
  if (!hold || (hold === "archive" && released.length === log.segments().length - 1)) return true;
  if (maxAgeMs === 0 || head.acked.lsn === head.firstLsn) return false;
  // A trickle of appends would keep the segment, and all that is old in it, until it filled.
  const segment = log.openSegment(newest);
  const first = segment.frameAt(SEGMENT_HEADER_BYTES, head.acked.offset);
  segment.close();
  return first !== undefined && first.timeUs / 1000 < log.disk.now() - maxAgeMs;
}

/** Seals the newest segment if retention is done with it. Returns the plan as it then stands. */
export async function sealIfDone(
  engine: Engine,
  consent: Consent,
  keepAfterLsn?: number,
): Promise<ReleasePlan> {
  const plan = currentPlan(engine, keepAfterLsn);
  if (!isNewestDone(engine.log, plan)) return plan;
  await tryRotate(engine, consent, engine.log.head.sequence);
  return currentPlan(engine, keepAfterLsn);
}

/** Shows the plan's segments to the janitor, and returns the last sequence that it passed. */
async function approve(
  log: Log,
  plan: ReleasePlan,
  janitor: ReleaseOptions["janitor"],
): Promise<{ sequence: number; failure?: { error: unknown } }> {
  const infos = segmentInfos(log);
  let sequence = 0;
  for (const [index, { name }] of plan.released.entries()) {
    try {
      await janitor?.(infos[index]);
    } catch (error) {
      return { sequence, failure: { error } };
    }
    sequence = name.sequence;
  }
  return { sequence };
}

/** Carries out as much of `plan` as still holds under the lock. It needs no free space. */
export async function release(
  engine: Engine,
  consent: Consent,
  plan: ReleasePlan,
  { janitor, keepAfterLsn }: ReleaseOptions = {},
): Promise<Released> {
  const { log, log: { generation, end } } = engine;
  if (plan.released.length === 0) return { segments: 0, bytes: 0 };
  const { sequence, failure } = await approve(log, plan, janitor);
  const removed = await engine.write(consent, (writer) => {
    // A cursor's move counts only once a power cut cannot take it back.
    writer.commit(true);
    const grew = log.end.serial !== end.serial;
    const last = Math.min(sequence, grew ? end.sequence - 1 : Infinity);
    const { released } = planRelease(log, needsOf(engine, keepAfterLsn, writer));
    const approved = released.filter(({ name }) => name.sequence <= last);
    return remove(writer, log.generation === generation ? approved : []);
  }, { freeingSpace: true });
  if (log.control.start.absent) await tryRotate(engine, consent, log.head.sequence);
  if (failure) throw failure.error;
  return removed;
}
