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

export function planErase(log: Log, lsns: Iterable<number>): ErasePlan {
  const wanted = [...new Set(lsns)].sort((a, b) => a - b);
  const found = untilSettled(log, () => wanted.map((lsn) => ({ lsn, ...locate(log, lsn) })));
  const present = found.filter((entry) => entry.present);
  const segments = [...new Map(present.map(({ name }) => [name.sequence, name])).values()];
  const quarantineRemoved = listIfPresent(log.disk, log.layout.pathOf(QUARANTINE))
    .filter((file) =>
      segments.some(({ name }) => file.includes(name.slice(0, name.indexOf("-") + 1)))
    )
    .map((file) => `${QUARANTINE}/${file}`).filter(isRemovable).sort();
  return { erased: present.map(({ lsn }) => lsn), segments, quarantineRemoved };
}

function rewriteSegment(rewrite: Rewrite, name: SegmentName, lsns: number[]): void {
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
  stepThrough(walker, () => {
    const frame = walker.next();
    if (!frame) return false;
    if (holdsOne(frame)) builder.add(eraseInFrame(frame, walker.runs(frame), erased, log.codec));
    else builder.copy(frame);
    return true;
  });
  builder.finish();
}

function eraseIn(rewrite: Rewrite, lsns: number[]): EraseReport {
  const { segments, ...report } = planErase(rewrite.log, lsns);
  if (segments.length === 0) return report;
  rewrite.control.erasedAt = rewrite.control.generations.rewrite;
  for (const name of segments) rewriteSegment(rewrite, name, report.erased);
  for (const name of report.quarantineRemoved) rewrite.remove(name);
  rewrite.commit();
  return report;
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
  const permit = engine.consent(context);
  const detail = `${wanted.length === 1 ? "LSN" : "LSNs"} ${wanted.join(", ")}`;
  const work = (): Promise<EraseReport> =>
    engine.rewrite(permit, (rewrite) => eraseIn(rewrite, wanted), onStart);
  return await recordOperation(engine, context, "erase", detail, work);
}
