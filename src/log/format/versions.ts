// The control file's record of what rewrites have made. A segment that was never rewritten has only
// one version, so it needs no entry, and an entry goes when its segment leaves the log.
//
// The first release carries this record along without updating it. Its rewrites only raise
// generations, so every entry stays true as a lower bound.
import type { Control } from "./control.ts";
import type { Point } from "./position.ts";
import { SEGMENT_HEADER_BYTES, type SegmentHeader } from "./segment_header.ts";

/**
 * The generations and the salt of a segment as it was last written, and the salt of the version
 * that its latest erasure wrote. A salt of 0 means that there is none to compare with.
 */
export type SegmentVersion = [
  sequence: number,
  rewrite: number,
  history: number,
  salt: number,
  erasure: number,
];

/** Where the log ended when a rewrite was committed. It is the witness until there is a head. */
export interface RewrittenEnd {
  filesTag: number;
  sequence: number;
  firstLsn: number;
  salt: number;
  sealed: boolean;
  point: Point;
}

export interface Versions {
  /** The rewrite generation at which this record was last brought up to date. */
  upTo: number;
  /** The generation of the latest erasure that `segments` knows nothing of, or 0. */
  unlistedErasure: number;
  /** In order of sequence. */
  segments: SegmentVersion[];
  end?: RewrittenEnd;
}

/** A segment that a rewrite has staged. */
export interface StagedSegment {
  header: SegmentHeader;
  point: Point;
  sealed: boolean;
}

export function versionsAreSound({ upTo, unlistedErasure, segments, end }: Versions): boolean {
  const { offset, lsn, serial, previous, link } = end?.point ?? {};
  const ofEnd = end
    ? [end.sequence, end.firstLsn, end.salt, offset, lsn, serial, previous, link]
    : [];
  const isCount = (value: unknown): boolean => Number.isSafeInteger(value) && Number(value) >= 0;
  return [upTo, unlistedErasure, ...ofEnd].every(isCount) &&
    segments.every((version) => version.length === 5 && version.every(isCount));
}

export function versionOf({ versions }: Control, sequence: number): SegmentVersion | undefined {
  const segments = versions?.segments ?? [];
  let low = 0;
  for (let high = segments.length; low < high;) {
    const middle = (low + high) >> 1;
    if (segments[middle][0] < sequence) low = middle + 1;
    else high = middle;
  }
  return segments[low]?.[0] === sequence ? segments[low] : undefined;
}

/** The generation of the latest erasure that could have been in any segment, or 0. */
export function unlistedErasure({ erasedAt = 0, versions }: Control): number {
  return !versions || erasedAt > versions.upTo ? erasedAt : versions.unlistedErasure;
}

/** The record for the rewrite that turns `before` into `after`. */
export function versionsAfter(
  before: Control,
  after: Control,
  staged: readonly StagedSegment[],
  end: RewrittenEnd | undefined,
): Versions {
  const { rewrite: upTo, key } = after.generations;
  // The key generation already tells every segment from before a conversion.
  if (key !== before.generations.key) return { upTo, unlistedErasure: 0, segments: [], end };
  const kept = before.versions?.segments.filter(([sequence]) => sequence >= after.start.sequence);
  const bySequence = new Map(kept?.map((version) => [version[0], version]));
  for (const { header: { sequence, generations, salt }, point } of staged) {
    const erasure = after.erasedAt === upTo ? salt : bySequence.get(sequence)?.[4] ?? 0;
    // A writer makes an empty segment again, with another salt, if it goes missing.
    const lasting = point.offset > SEGMENT_HEADER_BYTES ? salt : 0;
    bySequence.set(sequence, [
      sequence,
      generations.rewrite,
      generations.history,
      lasting,
      erasure,
    ]);
  }
  const segments = [...bySequence.values()].sort((a, b) => a[0] - b[0]);
  return { upTo, unlistedErasure: unlistedErasure(before), segments, end };
}
