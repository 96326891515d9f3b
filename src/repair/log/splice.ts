// Turns a walk of a damaged log into the frames that survive, in order, with those of a copy spliced
// into the holes. Planning a repair and carrying it out both read the log through this.
import {
  decodeFrameHeader,
  follows,
  type Frame,
  FRAME_HEADER_BYTES,
  type FrameHeader,
  type FrameLabel,
  GAP,
  holdsData,
  pointAfter,
  SEAL,
  type Segment,
  SEGMENT_HEADER_BYTES,
  serialAfter,
} from "../../log/mod.ts";
import { viewOf } from "../../io/mod.ts";
import type { BadStep, Step } from "../../inspect/mod.ts";

/** A place between frames, in the numbers that a rewrite keeps. */
export interface Place {
  lsn: number;
  serial: number;
}

/** Where a log ends, or where its good frames resume. */
export interface Anchor extends Place {
  sequence: number;
  salt: number;
  offset: number;
  /** The checksum of the frame that ends here. */
  link: number;
}

/** A frame's header, and the salt of its segment. */
export type SaltedHeader = FrameHeader & { salt: number };

/** What lies between two good frames that do not join. It may stand for no LSN at all. */
export interface Hole {
  from: Place;
  to: Anchor;
  /** The good frame at `to`; undefined at the end of the log. */
  next: Frame | undefined;
  /** The segments that must be written again to close it. */
  firstSequence: number;
  lastSequence: number;
  /** What the lost frames were, if all their headers are still sound. */
  lostHeaders: SaltedHeader[] | undefined;
  /** The log's last frame of entries or records before it, if the walk has met one. */
  previous: SaltedHeader | undefined;
}

/** A frame that survives, valid until the next. */
export interface Survivor {
  frame: Frame;
  sequence: number;
  segment: Segment;
  /** The path of the copy that it comes from, if it is not the log's own. */
  copied?: string;
}

export interface SpliceSink {
  /** Told before the frames that a copy has for the hole. */
  hole?(hole: Hole): void;
  survivor(survivor: Survivor): void;
  /** Told after the frames that a copy has for a recorded gap, of where that gap ended. */
  gapFilled?(end: Place): void;
  /** A sound frame whose numbers an earlier frame has already used. */
  misplaced?(frame: Frame): void;
}

export type SuppliedStep = Step & { source: string };

export interface FrameSupply {
  framesFor(hole: Hole): Generator<SuppliedStep>;
  /** For a hole that is a recorded gap: only whole groups and whole transactions. */
  framesForGap?(hole: Hole): Generator<SuppliedStep>;
}

const MOST_LOST_HEADERS = 1024;

export function isBefore(a: Place, b: Place): boolean {
  return a.lsn < b.lsn || a.serial < b.serial;
}

/** Whether the hole is a gap that an earlier repair or a truncation recorded. */
export function isGap(hole: Hole | undefined): boolean {
  return hole?.lostHeaders?.[0]?.kind === GAP;
}

export function placeBefore(frame: FrameLabel): Place {
  return { lsn: frame.firstLsn, serial: frame.serial };
}

/** Most damage is in a frame's body, and then its header still says what was lost. */
function lostHeadersIn({ damage, segment }: BadStep): SaltedHeader[] | undefined {
  if (damage.code !== "bad-frame" || segment?.salt === undefined) return undefined;
  const bytes = Buffer.alloc(FRAME_HEADER_BYTES);
  const lostHeaders: SaltedHeader[] = [];
  let offset = damage.offset!;
  while (offset < damage.endOffset! && lostHeaders.length < MOST_LOST_HEADERS) {
    segment.file.read(bytes.fill(0), offset);
    const header = decodeFrameHeader(bytes, viewOf(bytes), 0, segment.salt, offset);
    if (!header) return undefined;
    lostHeaders.push({ ...header, salt: segment.salt });
    offset += header.length;
  }
  return offset === damage.endOffset ? lostHeaders : undefined;
}

export class Splicer {
  /** Just after the last good frame of the log itself. */
  private place: Place;
  /** The first segment that damage from here on would concern. */
  private sequence: number;
  private lastSequence: number;
  private mendedSequence = -1;
  private damaged = false;
  private lostHeaders: SaltedHeader[] | undefined;
  private previous: Frame | undefined;
  private previousSalt = 0;

  constructor(
    start: Place & { sequence: number },
    private readonly sink: SpliceSink,
    private readonly copy?: FrameSupply,
  ) {
    this.place = start;
    this.sequence = this.lastSequence = start.sequence;
  }

  add(step: Step | BadStep): void {
    if ("damage" in step) return this.noteDamage(lostHeadersIn(step), step.name?.sequence);
    const { frame, segment, name: { sequence } } = step;
    if (isBefore(placeBefore(frame), this.place)) {
      this.sink.misplaced?.(frame);
      return this.noteDamage(undefined, sequence);
    }
    let followsLoss = false;
    if (this.damaged || !follows(frame, this.place)) {
      const { offset, link, firstLsn: lsn } = frame;
      const header = offset === SEGMENT_HEADER_BYTES ? segment.header : undefined;
      const serial = Math.max(header?.firstSerial ?? frame.serial, this.place.serial);
      const isWhole = header?.firstLsn === lsn && header.firstSerial === serial;
      const to = { lsn, serial, sequence, salt: segment.salt!, offset, link };
      followsLoss = !isWhole || isBefore(this.place, to);
      const lastLost = this.lostHeaders?.at(-1);
      const supplied = this.closeHole(to, frame, isWhole ? sequence - 1 : sequence);
      if (lastLost && supplied.lsn === lsn && supplied.serial >= serialAfter(lastLost)) {
        [this.place, followsLoss] = [supplied, false];
      }
    }
    // After frames that stay lost, it is not known where a gap begins, so a later repair fills it.
    if (followsLoss || !this.fillGap(step)) this.sink.survivor({ frame, sequence, segment });
    if (holdsData(frame)) [this.previous, this.previousSalt] = [frame, segment.salt!];
    this.place = pointAfter(frame);
    this.lastSequence = sequence;
    this.sequence = frame.kind === SEAL ? sequence + 1 : sequence;
  }

  /** The walk may not have met damage at the tail, for example if there is no segment at all. */
  finish(end: Anchor, isTailDamaged = false): void {
    const isUnmet = isTailDamaged && this.mendedSequence < end.sequence;
    if (!this.damaged && !isUnmet && !isBefore(this.place, end)) return;
    const lsn = Math.max(end.lsn, this.place.lsn);
    const serial = Math.max(end.serial, this.place.serial);
    this.closeHole({ ...end, lsn, serial }, undefined, Math.max(end.sequence, this.sequence));
  }

  private get previousHeader(): SaltedHeader | undefined {
    return this.previous && { ...this.previous, salt: this.previousSalt };
  }

  /** Puts what the copy has in place of a gap that an earlier repair recorded. False if nothing. */
  private fillGap({ frame, segment, name: { sequence } }: Step): boolean {
    if (frame.kind !== GAP || !this.copy?.framesForGap) return false;
    if (!isBefore(this.place, pointAfter(frame))) return false;
    const hole: Hole = {
      from: { lsn: frame.firstLsn, serial: this.place.serial },
      to: { ...pointAfter(frame), sequence, salt: 0 },
      next: frame,
      firstSequence: sequence,
      lastSequence: sequence,
      lostHeaders: [{ ...frame, salt: segment.salt! }],
      previous: this.previousHeader,
    };
    let isFilled = false;
    for (const { frame, source } of this.copy.framesForGap(hole)) {
      if (!isFilled) this.sink.hole?.(hole);
      isFilled = true;
      this.sink.survivor({ frame, sequence, segment, copied: source });
    }
    if (isFilled) this.sink.gapFilled?.(hole.to);
    return isFilled;
  }

  private noteDamage(lostHeaders: SaltedHeader[] | undefined, sequence = Infinity): void {
    // Damage may lie after the seal of the segment that has just ended.
    if (sequence === this.lastSequence) this.sequence = sequence;
    this.lostHeaders = this.damaged ? undefined : lostHeaders;
    this.damaged = true;
  }

  /** Returns the place after the last frame that the copy supplied. */
  private closeHole(to: Anchor, next: Frame | undefined, lastSequence: number): Place {
    // Where no segment lies between the two frames, both of theirs are written again.
    const sequences = this.sequence <= lastSequence
      ? { firstSequence: this.sequence, lastSequence }
      : { firstSequence: this.lastSequence, lastSequence: to.sequence };
    const hole = {
      from: this.place,
      to,
      next,
      ...sequences,
      lostHeaders: this.lostHeaders,
      previous: this.previousHeader,
    };
    this.mendedSequence = hole.lastSequence;
    this.damaged = false;
    this.lostHeaders = undefined;
    this.sink.hole?.(hole);
    let supplied = hole.from;
    if (!this.copy || !isBefore(hole.from, to)) return supplied;
    for (const { frame, segment, name, source } of this.copy.framesFor(hole)) {
      const sequence = Math.min(Math.max(name.sequence, hole.firstSequence), hole.lastSequence);
      this.sink.survivor({ frame, sequence, segment, copied: source });
      supplied = pointAfter(frame);
    }
    return supplied;
  }
}
