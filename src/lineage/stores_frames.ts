// Compares two logs by what they hold. A frame keeps its LSN, its serial and its time of writing
// through every rewrite, so it can be found again in any later copy, and without the key.
import {
  Damage,
  type Frame,
  GAP,
  holdsData,
  type Log,
  type Point,
  RECORDS,
  type SegmentName,
  Walker,
} from "../log/mod.ts";

/** What became of the frames of one log's segment in another log. */
export interface FrameComparison {
  /** The LSN after the last frame that both have, or 0 if they have none in common. */
  sharedLsn: number;
  /** The first LSN that stands for something else in the other log. */
  differsAt?: number;
  /** The first and the last LSN that the other log has lost to a repair, and has not trimmed. */
  lost?: [number, number];
  /** Whether the other log has erased some of the entries. */
  isErased: boolean;
  /** Whether the other log has entries that this one has erased. */
  isRevived: boolean;
}

/** Whether the segment is the one with this salt, and has the frame that ends at `point`. */
export function passesThrough(log: Log, name: SegmentName, salt: number, point: Point): boolean {
  const segment = log.openSegment(name);
  try {
    const limit = name.sequence === log.end.sequence ? log.end.offset : segment.size;
    return segment.header?.salt === salt && (point.previous === 0 ||
      segment.frameAt(point.offset - point.previous, limit)?.checksum === point.link);
  } finally {
    segment.close();
  }
}

/** The next frame that takes an LSN. Damage proves nothing either way, so it is passed over. */
function nextNumbered(walker: Walker): Frame | undefined {
  for (;;) {
    try {
      const frame = walker.next();
      if (!frame || frame.count > 0) return frame;
    } catch (error) {
      if (!(error instanceof Damage)) throw error;
    }
  }
}

function isSameFrame(a: Frame, b: Frame, hasSameKey: boolean, hasJobs: boolean): boolean {
  const isSameWrite = a.kind === b.kind && a.firstLsn === b.firstLsn && a.count === b.count &&
    a.serial === b.serial && a.timeUs === b.timeUs;
  // An erasure also takes a dead job's data out of the records that hold it.
  const lacksJobData = hasJobs && a.kind === RECORDS && a.plainLength !== b.plainLength;
  const isEdited = !hasSameKey || a.entries !== b.entries || a.flags !== b.flags || lacksJobData;
  return isSameWrite && (isEdited || Buffer.compare(a.body, b.body) === 0);
}

/** Looks in `other` for each frame of a segment of `log` that lies below `endLsn`. */
export function compareFrames(
  log: Log,
  name: SegmentName,
  other: Log,
  endLsn: number = Infinity,
): FrameComparison {
  const result: FrameComparison = { sharedLsn: 0, isErased: false, isRevived: false };
  const hasSameKey = log.control.generations.key === other.control.generations.key;
  const hasJobs = log.control.format === 2 || other.control.format === 2;
  const from = { sequence: name.sequence, salt: 0, offset: 0, lsn: name.firstLsn, serial: 0 };
  const ours = new Walker(log, { from, oneSegment: true });
  const theirs = new Walker(other, { lsn: name.firstLsn });
  try {
    let match = nextNumbered(theirs);
    for (let frame; (frame = nextNumbered(ours)) && frame.firstLsn < endLsn;) {
      const nextLsn = frame.firstLsn + frame.count;
      while (match && match.firstLsn + match.count <= frame.firstLsn) match = nextNumbered(theirs);
      if (!match) break;
      if (!holdsData(frame) || match.firstLsn >= nextLsn) continue;
      if (match.kind === GAP) {
        if (nextLsn > other.firstLsn) {
          result.lost = [result.lost?.[0] ?? frame.firstLsn, nextLsn - 1];
        }
      } else if (isSameFrame(frame, match, hasSameKey, hasJobs)) {
        result.sharedLsn = nextLsn;
        result.isErased ||= match.entries < frame.entries;
        result.isRevived ||= match.entries > frame.entries;
      } else return { ...result, differsAt: frame.firstLsn };
    }
    return result;
  } finally {
    ours.close();
    theirs.close();
  }
}
