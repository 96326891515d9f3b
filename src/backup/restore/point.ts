// Where a restore stops. It is decided from frame headers alone, so it needs no key.
import {
  ENTRIES,
  type Frame,
  GAP,
  holdsData,
  MORE,
  OPEN,
  pointAfter,
  type Position,
  RECORDS,
  SEAL,
  type SegmentHeader,
  TRANSACTION,
  ZSTD,
} from "../../log/mod.ts";
import { emptyExtent, type Extent } from "../segment_copy.ts";

/** Inclusive bounds; Infinity where there is none. */
export interface Goal {
  lsn: number;
  timeUs: number;
}

/** A place at which the log could end. */
export interface RestorePoint extends Extent {
  sealed: boolean;
  /** When the last data before it was written. */
  timeUs: number | undefined;
  /** The serial of the last frame of records before it, or 0. */
  recordSerial: number;
  /** How many entries of the next frame belong too. */
  extraEntries: number;
}

/** Whether a frame's entries merely shared a commit, so that the log may end between them. */
export function isLoose(frame: Frame): boolean {
  return frame.kind === ENTRIES && (frame.flags & ~ZSTD) === 0;
}

/** A gap that a repair or a truncation left in the log. */
export interface Gap {
  lsn: number;
  /** How many LSNs it takes. */
  count: number;
  /** The serial at which the log goes on after it. */
  nextSerial: number;
  /** When the repair or the truncation took place. */
  timeUs: number;
}

/** Reads a log frame by frame, and keeps the last transaction boundary within the goal. */
export class PointFinder {
  /** Whether nothing further can be within the goal. */
  isDone = false;
  /** The place after the last frame within the goal, whether or not it is a boundary. */
  end: RestorePoint | undefined;
  /** The place after the last whole group, though a large transaction may be open there. */
  whole: RestorePoint | undefined;
  /** The last place at which no group and no transaction is open. */
  boundary: RestorePoint | undefined;
  /** Whether other writers' entries lie between `boundary` and `whole`. */
  isInterleaved = false;
  /** The gaps up to `end`. */
  readonly gaps: Gap[] = [];
  private isOpen = false;

  /** Frames up to `pages` that take no LSN are kept, so that the page file need not change. */
  constructor(private readonly goal: Goal, private readonly pages: Position) {}

  enter(header: SegmentHeader): void {
    const { timeUs, recordSerial = 0 } = this.end ?? {};
    const place = { ...emptyExtent(header), sealed: false, timeUs, recordSerial, extraEntries: 0 };
    this.moveTo(place, false);
  }

  /** Returns `isDone`. */
  see(frame: Frame): boolean {
    const { goal } = this;
    const before = this.end!;
    const isData = holdsData(frame);
    if (isData && frame.timeUs > goal.timeUs) return this.isDone = true;
    if (frame.firstLsn + frame.count - 1 > goal.lsn) {
      const extraEntries = goal.lsn + 1 - frame.firstLsn;
      if (isLoose(frame) && extraEntries > 0) {
        this.whole = { ...before, timeUs: frame.timeUs, extraEntries };
        if (this.isOpen) this.isInterleaved = true;
        else this.boundary = this.whole;
      }
      return this.isDone = true;
    }
    if (frame.kind === GAP) {
      this.gaps.push({
        lsn: frame.firstLsn,
        count: frame.count,
        nextSerial: frame.serial,
        timeUs: frame.timeUs,
      });
    }
    if (frame.flags & TRANSACTION) this.isOpen = (frame.flags & OPEN) !== 0;
    else if (frame.kind === ENTRIES && !(frame.flags & MORE)) this.isInterleaved = true;
    this.moveTo({
      header: before.header,
      end: pointAfter(frame),
      sealed: frame.kind === SEAL,
      timeUs: isData ? frame.timeUs : before.timeUs,
      recordSerial: frame.kind === RECORDS ? frame.serial : before.recordSerial,
      extraEntries: 0,
    }, (frame.flags & MORE) !== 0);
    return this.isDone;
  }

  private moveTo(place: RestorePoint, inGroup: boolean): void {
    const { pages } = this;
    const { end, header } = this.end = place;
    if (!inGroup) this.whole = place;
    if (!this.isOpen && !inGroup) [this.boundary, this.isInterleaved] = [place, false];
    const awaitsPages = pages.lsn === end.lsn &&
      (pages.serial > end.serial || pages.sequence > header.sequence);
    // A group may end in a frame that takes no LSN, such as a transaction's cursor move.
    this.isDone = end.lsn > this.goal.lsn && !awaitsPages && !inGroup;
  }
}
