// Where a restore stops. It is decided from frame headers alone, so it needs no key.
import { WalError } from "../errors.ts";
import {
  ENTRIES,
  type Frame,
  holdsData,
  MORE,
  OPEN,
  pointAfter,
  RECORDS,
  SEAL,
  TRANSACTION,
  ZSTD,
} from "../log/frame.ts";
import type { Log } from "../log/log.ts";
import type { Position } from "../log/position.ts";
import type { SegmentHeader } from "../log/segment_header.ts";
import { Walker } from "../log/walker.ts";
import { formatTime } from "../units.ts";
import { emptyExtent, type Extent } from "./segment_copy.ts";

/** Inclusive bounds; Infinity where there is none. */
export interface Goal {
  lsn: number;
  timeUs: number;
}

/** A place at which the log could end. */
export interface Cut extends Extent {
  sealed: boolean;
  /** When the last data before it was written. */
  timeUs: number | undefined;
  /** The serial of the last frame of records before it, or 0. */
  recordSerial: number;
  /** How many entries of the next frame belong too. */
  extraEntries: number;
}

/** Is shown a log frame by frame, and keeps the last transaction boundary within the goal. */
export class CutFinder {
  /** Whether nothing further can be within the goal. */
  isDone = false;
  /** After the last frame that was within the goal, boundary or not. */
  end: Cut | undefined;
  /** After the last whole group, though a large transaction may be open there. */
  whole: Cut | undefined;
  boundary: Cut | undefined;
  /** Whether other writers' entries lie between `boundary` and `whole`. */
  isInterleaved = false;
  private isOpen = false;

  /** Frames up to `pages` that take no LSN are kept, which spares changing the page file. */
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
      const isLoose = frame.kind === ENTRIES && (frame.flags & ~ZSTD) === 0;
      const extraEntries = goal.lsn + 1 - frame.firstLsn;
      if (isLoose && extraEntries > 0) {
        this.whole = { ...before, timeUs: frame.timeUs, extraEntries };
        if (this.isOpen) this.isInterleaved = true;
        else this.boundary = this.whole;
      }
      return this.isDone = true;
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

  private moveTo(place: Cut, inGroup: boolean): void {
    const { pages } = this;
    const { end, header } = this.end = place;
    if (!inGroup) this.whole = place;
    if (!this.isOpen && !inGroup) [this.boundary, this.isInterleaved] = [place, false];
    const awaitsPages = pages.lsn === end.lsn &&
      (pages.serial > end.serial || pages.sequence > header.sequence);
    this.isDone = end.lsn > this.goal.lsn && !awaitsPages;
  }
}

/** The end of the transaction that holds `lsn`, or else of the first frame from there on. */
function boundaryAfter(log: Log, lsn: number): { lsn: number; timeUs?: number } {
  const walker = new Walker(log, { lsn });
  let isOpen = false;
  try {
    for (let frame; (frame = walker.next());) {
      if (frame.flags & TRANSACTION) isOpen = (frame.flags & OPEN) !== 0;
      const last = frame.firstLsn + frame.count - 1;
      if (last < lsn || !holdsData(frame) || isOpen || frame.flags & MORE) continue;
      return { lsn: last, timeUs: frame.timeUs };
    }
  } finally {
    walker.close();
  }
  return { lsn: log.end.lsn - 1 };
}

/** `lastChangeLsn` is the last table change that the source's page file holds. */
export function tooEarly(source: Log, lastChangeLsn: number): WalError {
  const byTables = lastChangeLsn >= source.firstLsn;
  const found = boundaryAfter(source, Math.max(lastChangeLsn, source.firstLsn));
  const lsn = byTables ? found.lsn : source.firstLsn - 1;
  const time = found.timeUs === undefined ? "" : ` (--until ${formatTime(found.timeUs / 1000)})`;
  const reason = byTables ? "its tables hold later changes" : "its log starts later";
  const canRebuild = byTables && source.control.releasedSerial === 0;
  const message = `${source.path} cannot go back that far, because ${reason}: the earliest point ` +
    `is LSN ${lsn}${time}; use an older backup${canRebuild ? ", or add --rebuild-tables" : ""}`;
  return new WalError("invalid", message, { file: source.path, lsn, code: "too-early" });
}
