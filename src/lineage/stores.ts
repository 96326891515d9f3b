// How two copies of a store are related. There are two witnesses:
//
// - The control files record each truncation, lossy repair and restore (log/lineage/history.ts).
// - The frames show what both copies really hold (stores_frames.ts). This also tells apart two plain
//   copies that were both written to, but it needs a stretch of the log that both still have.
import type { Log, Relation } from "../log/mod.ts";
import { compareFrames, passesThrough } from "./stores_frames.ts";

export { compareFrames, passesThrough } from "./stores_frames.ts";
export { branchOff, compareHistories, firstReusedLsn, forkSince, historyOf } from "../log/mod.ts";

export interface StoreComparison {
  /** Of the LSNs alone: an ancestor's LSNs all stand for the same records in its descendant. */
  relation: Relation;
  /** The LSNs below this one are proven to stand for the same records in both. */
  sharedLsn: number;
  /** An LSN that is proven to stand for different records. */
  differsAt?: number;
}

/** Whether `other` has the very file in which `log` ends, up to that end. It reads one frame. */
function hasEndOf(log: Log, other: Log): boolean {
  const { sequence, salt, acked } = log.head;
  const name = other.segments().find((segment) => segment.sequence === sequence);
  return name !== undefined && !log.damage && passesThrough(other, name, salt, acked);
}

/** Works back from `endLsn` to the last frame that both logs have. */
function findShared(log: Log, other: Log, endLsn: number): Omit<StoreComparison, "relation"> {
  if (hasEndOf(log, other)) return { sharedLsn: endLsn };
  let differsAt: number | undefined;
  let nextLsn = endLsn;
  for (const name of log.segments().toReversed()) {
    if (nextLsn <= other.control.start.lsn) break;
    if (name.firstLsn >= nextLsn) continue;
    const found = compareFrames(log, name, other, endLsn);
    differsAt = found.differsAt ?? differsAt;
    if (found.sharedLsn > 0) return { sharedLsn: found.sharedLsn, differsAt };
    nextLsn = name.firstLsn;
  }
  return { sharedLsn: 0, differsAt };
}

/**
 * How the log of `a`, taken to end before `endLsn`, is related to that of `b`. It needs no key. The
 * answer is `unknown` where the end of the shorter log is damaged, or has left the longer one.
 */
export function compareStores(a: Log, b: Log, endLsn: number = a.end.lsn): StoreComparison {
  if (a.control.storeId !== b.control.storeId) return { relation: "diverged", sharedLsn: 0 };
  const lead = b.end.lsn - endLsn;
  const found = lead >= 0 ? findShared(a, b, endLsn) : findShared(b, a, b.end.lsn);
  if (found.differsAt !== undefined) return { relation: "diverged", ...found };
  const shorterEnd = Math.min(endLsn, b.end.lsn);
  if (found.sharedLsn < shorterEnd && shorterEnd > 1) return { relation: "unknown", ...found };
  return { relation: lead === 0 ? "same" : lead > 0 ? "ancestor" : "descendant", ...found };
}
