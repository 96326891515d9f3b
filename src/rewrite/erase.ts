import { Tables } from "../tables/mod.ts";
import { findJobRecords, jobEraser, type JobRecords, jobsAt } from "./erase_jobs.ts";
import { WalError } from "../errors.ts";
import { listIfPresent } from "../io/mod.ts";
import {
  ENTRIES,
  type Frame,
  isRemovable,
  type Log,
  type OperationContext,
  QUARANTINE,
  type SegmentName,
  SPLIT,
  stepThrough,
  untilSettled,
  Walker,
  walkSegment,
} from "../log/mod.ts";
import { eraseInFrame, type Rewrite } from "../log/mod_rewrite.ts";
import type { Engine } from "../engine/mod.ts";
import { recordOperation } from "../engine/mod_upkeep.ts";

/** What an erasure did. */
export interface EraseReport {
  /** The entries that were erased now, leaving out those that had been already. */
  erased: number[];
  /** Quarantined copies of the segments that held them, which were deleted too. */
  quarantineRemoved: string[];
}

export interface ErasePlan extends EraseReport {
  segments: SegmentName[];
  jobs: JobRecords;
  /** Whether the page file holds a job's copy of an entry, or may hold remains of one. */
  touchesPages: boolean;
}

function notFound(log: Log, lsn: number, reason: string): WalError {
  const message = `LSN ${lsn} of ${log.path} ${reason}; nothing was erased`;
  return new WalError("not-found", message, { file: log.path, lsn });
}

/** The segment of an entry, even a hidden or an expired one, and whether it still has its data. */
function locate(log: Log, lsn: number): { name: SegmentName; present: boolean } {
  if (!Number.isSafeInteger(lsn)) throw new WalError("invalid", "an LSN must be a whole number");
  if (lsn >= log.end.lsn) throw notFound(log, lsn, "has not been written");
  if (lsn < log.control.start.lsn) throw notFound(log, lsn, "is not in the log");
  const walker = new Walker(log, { lsn, skip: (zone) => zone.nextLsn <= lsn });
  try {
    let frame;
    do frame = walker.next(); while (frame && frame.firstLsn + frame.count <= lsn);
    if (frame?.kind !== ENTRIES) throw notFound(log, lsn, "is not an entry");
    const run = walker.runs(frame).find((run) => run.lsn + run.count > lsn)!;
    return { name: walker.name!, present: !run.erased };
  } finally {
    walker.close();
  }
}

/** `copied` are the LSNs of which a job's rows hold a copy. */
function plan(log: Log, lsns: Iterable<number>, copied: ReadonlySet<number>): ErasePlan {
  const wanted = [...new Set(lsns)].sort((a, b) => a - b);
  const { jobs, found } = untilSettled(log, () => {
    const jobs = findJobRecords(log, new Set(wanted));
    // A dead job keeps its data after its entry has left the log.
    const isOnlyJob = (lsn: number): boolean =>
      lsn < log.control.start.lsn && (copied.has(lsn) || jobs.known.has(lsn));
    const found = wanted.filter((lsn) => !isOnlyJob(lsn)).map((lsn) => ({
      lsn,
      ...locate(log, lsn),
    }));
    return { jobs, found };
  });
  const present = found.filter((entry) => entry.present);
  const sequences = new Set([...present.map(({ name }) => name.sequence), ...jobs.sequences]);
  const segments = log.segments().filter(({ sequence }) => sequences.has(sequence));
  const touchesPages = copied.size + jobs.known.size > 0;
  const quarantineRemoved = listIfPresent(log.disk, log.layout.pathOf(QUARANTINE))
    .filter((file) =>
      (touchesPages && file.includes("pages.")) ||
      segments.some(({ name }) => file.includes(name.slice(0, name.indexOf("-") + 1)))
    )
    .map((file) => `${QUARANTINE}/${file}`).filter(isRemovable).sort();
  const hasData = new Set([...present.map(({ lsn }) => lsn), ...copied, ...jobs.present]);
  const erased = wanted.filter((lsn) => hasData.has(lsn));
  return { erased, segments, quarantineRemoved, jobs, touchesPages };
}

function liveJobs(engine: Engine, lsns: number[]): { lsn: number; hasCopy: boolean }[] {
  const log = engine.refreshed();
  const sound = lsns.filter((lsn) => Number.isSafeInteger(lsn) && lsn > 0);
  if (log.control.format !== 2) return [];
  return engine.component(Tables).readSystem((rows) => jobsAt(log, rows, sound));
}

function copiedIn(jobs: { lsn: number; hasCopy: boolean }[]): Set<number> {
  return new Set(jobs.filter(({ hasCopy }) => hasCopy).map(({ lsn }) => lsn));
}

export function planErase(engine: Engine, lsns: number[]): ErasePlan {
  const copied = copiedIn(liveJobs(engine, lsns));
  return plan(engine.log, lsns, copied);
}

function rewriteSegment(
  rewrite: Rewrite,
  name: SegmentName,
  { erased: lsns, jobs }: ErasePlan,
): void {
  const { log } = rewrite;
  const erased = new Set(lsns);
  let next = 0;
  const holdsOne = (frame: Frame): boolean => {
    while (lsns[next] < frame.firstLsn) next++;
    const end = frame.firstLsn + (frame.flags & SPLIT ? 1 : frame.count);
    return frame.kind === ENTRIES && lsns[next] < end;
  };
  const builder = rewrite.replacementOf(name);
  const walker = walkSegment(log, name);
  const withoutJobs = jobs.sequences.has(name.sequence)
    ? jobEraser(log, walker, erased, jobs)
    : undefined;
  stepThrough(walker, () => {
    const frame = walker.next();
    if (!frame) return false;
    const edited = withoutJobs?.(frame);
    if (holdsOne(frame)) builder.add(eraseInFrame(frame, walker.runs(frame), erased, log.codec));
    else if (edited) builder.add(edited);
    else builder.copy(frame);
    return true;
  });
  builder.finish();
}

function eraseIn(rewrite: Rewrite, lsns: number[], copied: ReadonlySet<number>): EraseReport {
  const found = plan(rewrite.log, lsns, copied);
  const { erased, quarantineRemoved } = found;
  if (erased.length + quarantineRemoved.length === 0) return { erased, quarantineRemoved };
  rewrite.control.erasedAt = rewrite.control.generations.rewrite;
  for (const name of found.segments) rewriteSegment(rewrite, name, found);
  for (const name of quarantineRemoved) rewrite.remove(name);
  rewrite.commit();
  return { erased, quarantineRemoved };
}

/**
 * Ends the jobs of these entries, and takes their copies out of the page file. It returns the LSNs
 * that had one. It comes before the log's turn, so that an erasure that is interrupted finds its
 * entries again.
 */
async function eraseJobs(
  engine: Engine,
  lsns: number[],
  context?: OperationContext,
): Promise<Set<number>> {
  const { log } = engine;
  const live = liveJobs(engine, lsns);
  const copied = copiedIn(live);
  if (log.control.format !== 2) return copied;
  const { touchesPages } = plan(log, lsns, copied);
  const tables = engine.component(Tables);
  if (live.length > 0) {
    await engine.write(engine.permit(context), (writer) => {
      const found = jobsAt(log, tables.system(writer), lsns);
      writer.beginGroup(false);
      for (const { jobs, lsn } of found) jobs.forget(lsn, lsn);
      writer.endGroup();
    });
  }
  if (touchesPages) await (await import("../tables/mod_vacuum.ts")).vacuum(tables, context, true);
  return copied;
}

/**
 * Takes the data of entries out of every file of the store, all at once. Other LSNs stay. `onStart`
 * is called just before the first try at the locks.
 */
export async function erase(
  engine: Engine,
  lsns: Iterable<number>,
  context?: OperationContext,
  onStart?: () => void,
): Promise<EraseReport> {
  const wanted = [...lsns];
  const permit = engine.permit(context);
  const detail = `${wanted.length === 1 ? "LSN" : "LSNs"} ${wanted.join(", ")}`;
  const round = async (): Promise<EraseReport> => {
    const copied = await eraseJobs(engine, wanted, context);
    return await engine.rewrite(permit, (rewrite) => eraseIn(rewrite, wanted, copied), onStart);
  };
  const work = async (): Promise<EraseReport> => {
    const report = await round();
    // A worker may have taken up one of the entries while it was still there.
    if (liveJobs(engine, wanted).length > 0) await round();
    return report;
  };
  return await recordOperation(engine, context, "erase", detail, work);
}
