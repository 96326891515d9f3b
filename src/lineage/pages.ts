// How a page file is related to a log. Numbers alone cannot tell, because two copies of a store that
// are both written to hand out the same LSNs and serials. So a checkpoint stamps its position with
// what the log held there, and the stamp is compared with the log.
//
// For two page files, see pages_copies.ts.
import { inSegment, segmentAt } from "./peek.ts";
import { viewOf } from "../io/mod.ts";
import {
  Damage,
  decodeFrameHeader,
  FRAME_HEADER_BYTES,
  type FrameHeader,
  holdsData,
  type Log,
  Overtaken,
  type Position,
  type Relation,
  type Segment,
  SEGMENT_HEADER_BYTES,
  type SegmentName,
  Walker,
} from "../log/mod.ts";
import { type PageHeader, type PagePosition, STAMP_LIMIT } from "../pages/mod_header.ts";

/** Never 0, which stands for no stamp. */
function stampOf(value: number): number {
  return 1 + Math.abs(value) % (STAMP_LIMIT - 1);
}

/** Undefined if the segment is missing, or is not the one that its name says. */
function inOwnSegment<T>(
  log: Log,
  name: SegmentName | undefined,
  read: (segment: Segment) => T,
): T | undefined {
  return inSegment(log, name, (segment) => {
    const { storeId, sequence } = segment.header ?? {};
    return storeId === log.control.storeId && sequence === name!.sequence
      ? read(segment)
      : undefined;
  });
}

function headerAt({ file, salt }: Segment, offset: number): FrameHeader | undefined {
  const bytes = Buffer.alloc(FRAME_HEADER_BYTES);
  file.read(bytes, offset);
  return decodeFrameHeader(bytes, viewOf(bytes), 0, salt!, offset);
}

/** The sound frames from a little before a position to the first frame of data after it. */
function* framesAround(log: Log, position: Position): Generator<[FrameHeader, Segment]> {
  const { serial } = position;
  const first = log.segments().findLast((name) =>
    name.sequence <= position.sequence &&
    (inOwnSegment(log, name, ({ header }) => header!.firstSerial < serial) ?? true)
  );
  if (!first) return;
  const from = { sequence: first.sequence, salt: 0, offset: 0, lsn: 0, serial: 0 };
  const walker = new Walker(log, { from, skip: (zone) => zone.nextSerial < serial });
  try {
    for (;;) {
      let frame;
      try {
        frame = walker.next();
      } catch (error) {
        if (error instanceof Damage) continue;
        if (error instanceof Overtaken) return;
        throw error;
      }
      if (!frame) return;
      yield [frame, walker.segment!];
      if (holdsData(frame) && frame.serial >= serial) return;
    }
  } finally {
    walker.close();
  }
}

/** When the last frame of data before a position was written, if the log has it. Rewrites keep that. */
export function timeBefore(log: Log, position: Position): number | undefined {
  for (const [frame] of framesAround(log, position)) {
    if (holdsData(frame) && frame.serial === position.serial - 1) return frame.timeUs;
  }
}

/** The end of the log, stamped for a page file that has taken in all of it. */
export function stampedEnd(log: Log): PagePosition {
  const { end, head: { acked } } = log;
  const last = acked.previous === 0 ? undefined : inOwnSegment(
    log,
    segmentAt(log, end.sequence),
    (segment) => headerAt(segment, acked.offset - acked.previous),
  );
  const timeUs = last && holdsData(last) ? last.timeUs : timeBefore(log, end);
  return {
    ...end,
    stamp: { link: stampOf(acked.link), time: timeUs === undefined ? 0 : stampOf(timeUs) },
  };
}

/** The quick test, for a segment that has not been rewritten. Undefined if it shows nothing. */
function relateByOffset(position: PagePosition, log: Log): Relation | undefined {
  const { end, control: { generations } } = log;
  const compare = (lsn: number, serial: number, link: number): Relation => {
    if (lsn !== position.lsn || serial !== position.serial) return "diverged";
    // The salt is random, and no frame of the segment comes before this place.
    if (position.offset === SEGMENT_HEADER_BYTES) return "ancestor";
    if (!position.stamp) return "unknown";
    return position.stamp.link === stampOf(link) ? "ancestor" : "diverged";
  };
  if (position.sequence === end.sequence && position.salt === end.salt) {
    if (position.offset === end.offset) return compare(end.lsn, end.serial, log.head.acked.link);
    if (position.offset > end.offset) return position.serial < end.serial ? "diverged" : undefined;
  }
  return inOwnSegment(log, segmentAt(log, position.sequence), (segment) => {
    const { salt, firstLsn, firstSerial } = segment.header!;
    if (salt !== position.salt) {
      const isOriginal = generations.rewrite + generations.history === 0;
      return isOriginal && position.offset > SEGMENT_HEADER_BYTES ? "diverged" : undefined;
    }
    if (position.offset === SEGMENT_HEADER_BYTES) return compare(firstLsn, firstSerial, 0);
    const next = headerAt(segment, position.offset);
    return next && compare(next.firstLsn, next.serial, next.link);
  });
}

function relateByFrames(position: PagePosition, log: Log): Relation {
  const { stamp, serial, offset } = position;
  let relation: Relation = "unknown";
  for (const [frame, segment] of framesAround(log, position)) {
    const isMisaligned = segment.salt === position.salt && frame.offset < offset &&
      (frame.offset + frame.length > offset || (holdsData(frame) && frame.serial >= serial));
    // A copy that rotated sooner stands in a later segment, and a replay from there would skip this.
    const isSkipped = holdsData(frame) && frame.serial >= serial &&
      (segment.header?.sequence ?? Infinity) < position.sequence;
    if (isMisaligned || isSkipped) return "diverged";
    if (!stamp?.time || !holdsData(frame) || frame.serial !== serial - 1) continue;
    relation = stamp.time === stampOf(frame.timeUs) ? "ancestor" : "diverged";
  }
  return relation;
}

/** Whether a log that ends at `end` could go on to a position with a later serial. */
function canFollow(position: Position, end: Position): boolean {
  if (position.sequence !== end.sequence) return position.sequence > end.sequence;
  return position.salt !== end.salt || (position.offset > end.offset && position.lsn >= end.lsn);
}

/** Without a stamp, a segment that the store never made is the only sign of another history. */
function namesUnknownSegment(position: PagePosition, log: Log): boolean {
  const { rewrite, history } = log.control.generations;
  const salt = inOwnSegment(log, segmentAt(log, position.sequence), (segment) => segment.salt);
  return rewrite + history === 0 && salt !== undefined && salt !== position.salt;
}

/**
 * `ancestor`: the log went through the place where the pages stand. `descendant`: they stand past
 * its end. `unknown`: nothing contradicts them, which is enough for the store's own page file, but
 * not for one from elsewhere. It needs no key.
 */
export function relatePagesToLog({ storeId, position }: PageHeader, log: Log): Relation {
  if (Buffer.compare(storeId, log.storeId) !== 0) return "diverged";
  // A file that a repair or a restore has placed in the log names no segment.
  const isPlaced = position.salt === 0;
  const quick = isPlaced ? undefined : relateByOffset(position, log);
  if (quick) return quick;
  if (position.serial > log.end.serial) {
    return canFollow(position, log.end) ? "descendant" : "diverged";
  }
  if (isPlaced) return "unknown";
  // A copy that rotated later has gone further in a segment than this log did before removing it.
  const { start } = log.control;
  if (position.sequence < start.sequence && position.serial > start.serial) return "diverged";
  const relation = relateByFrames(position, log);
  return relation === "unknown" && namesUnknownSegment(position, log) ? "diverged" : relation;
}
