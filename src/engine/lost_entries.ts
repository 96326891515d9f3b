// The entries that a repair has recorded as lost. A system row may still name them, because a repair
// without the key cannot change rows.
import { GAP, type Log, stepThrough, Walker } from "../log/mod.ts";

export interface LostRange {
  firstLsn: number;
  lastLsn: number;
}

const known = new WeakMap<Log, { revision: number; ranges: LostRange[] }>();

/** Only a rewrite makes a gap, so the answer holds until the control file changes. */
export function lostRanges(log: Log): LostRange[] {
  const { revision, generations } = log.control;
  if (generations.rewrite === 0) return [];
  const last = known.get(log);
  if (last?.revision === revision) return last.ranges;
  const ranges: LostRange[] = [];
  const walker = new Walker(log, { skip: (zone) => zone.gaps === 0 });
  stepThrough(walker, () => {
    const frame = walker.next();
    if (frame?.kind === GAP && frame.count > 0) {
      ranges.push({ firstLsn: frame.firstLsn, lastLsn: frame.firstLsn + frame.count - 1 });
    }
    return frame !== undefined;
  }, () => {}); // Damage is not a loss yet, since a repair may undo it.
  known.set(log, { revision, ranges });
  return ranges;
}

export function isAnyLost(log: Log, firstLsn: number, lastLsn: number): boolean {
  return lostRanges(log).some((lost) => lost.firstLsn <= lastLsn && lost.lastLsn >= firstLsn);
}
