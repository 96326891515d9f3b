// Finds where the log ends, and decides between a torn tail and damage. Every command uses this.
//
// At the first place in the newest segment that holds no good frame:
//
// | Is there a witness that this place was synced?  | What lies there | Verdict   | The log ends   |
// | ----------------------------------------------- | --------------- | --------- | -------------- |
// | the head's durable point is past it             | anything        | damage    | past the place |
// | a later good frame's durable offset is past it  | anything        | damage    | past the place |
// | a later segment, or a head that names one       | anything        | damage    | past the place |
// | none                                            | nothing         | clean     | there          |
// | none                                            | reserved zeros  | clean     | there          |
// | none                                            | anything else   | torn tail | there          |
//
// "There" is the end of the last whole group. Earlier segments have a later one as their witness,
// so any fault in them is damage, which the walker reports. A newest segment that is blank, and
// that no head knows to hold frames, is part of a torn tail. A good frame in the place of the
// one that the head names shows a segment from a diverged copy. tail_witness.ts adds two witnesses.
import { MIB } from "../../limits.ts";
import type { Control } from "../format/control.ts";
import { Damage, type DamageKind } from "../format/damage.ts";
import {
  follows,
  type Frame,
  FRAME_HEADER_BYTES,
  MORE,
  pointAfter,
  pointBefore,
  RECORDS,
  SEAL,
} from "../format/frame.ts";
import type { Head } from "../format/head.ts";
import { type Point, type Position, positionAt } from "../format/position.ts";
import type { Segment } from "./segment.ts";
import { firstPoint, SEGMENT_HEADER_BYTES, type SegmentName } from "../format/segment_header.ts";

/** Within one boot the kernel keeps unsynced data, so more than this of it is not checked again. */
const RECHECKED_BYTES = MIB;
/** Stands for an unknown backlog. It is large enough to make the next writer checkpoint. */
export const UNKNOWN_BACKLOG_BYTES = 2 ** 50;

export interface TailInput {
  control: Control;
  segments: SegmentName[];
  /** Undefined if it is unreadable or of another generation. */
  head: Head | undefined;
  bootId: number;
  /** A segment on its own has no later one, so its seal has to stand in as the witness. */
  lone: boolean;
  walPath: string;
  open(segment: SegmentName): Segment;
  /** Asked before anything past the head is looked at. False while a writer is at work. */
  mayPassHead(): boolean;
}

export interface Tail {
  /** The head as it should be. Its `durable` point is as far as a witness goes. */
  head: Head;
  /** Whether the log ends past the head that was given. */
  passedHead: boolean;
  /** How much of the newest segment its own frames call durable, as far as they were read. */
  vouchedOffset?: number;
  torn?: { file: string; offset: number; endOffset: number; zeros: boolean };
  blank: SegmentName[];
  damage?: Damage;
}

/** A head at `point`, which takes what it can from `old`. */
function headAt(
  input: TailInput,
  name: Omit<SegmentName, "name">,
  salt: number,
  point: Point,
): Head {
  const { head: old, control: { start } } = input;
  const unknown: Position = { ...start, salt: 0, offset: 0 };
  const adjacent = old && (old.sequence >= name.sequence ||
    (old.sealed && old.sequence === name.sequence - 1));
  return {
    filesTag: 0,
    revision: 0,
    tick: old?.tick ?? 0,
    bootId: old?.bootId ?? 0,
    sealed: false,
    changing: false,
    doubt: false,
    sequence: name.sequence,
    firstLsn: name.firstLsn,
    salt,
    acked: point,
    durable: point,
    reserved: 0,
    pagesTag: old?.pagesTag ?? 0,
    appliedSerial: old?.appliedSerial ?? 0,
    // Frames that no head has seen may hold records, so they count as pending.
    pending: old ? old.pending ?? (adjacent ? undefined : positionAt(old, old.acked)) : unknown,
    backlogBytes: adjacent ? old.backlogBytes : UNKNOWN_BACKLOG_BYTES,
  };
}

function hasDurableFrames(head: Head): boolean {
  return head.durable.offset > SEGMENT_HEADER_BYTES;
}

function missingEnd(input: TailInput, head: Head, lsn: number): Damage {
  return new Damage("missing-segment", { file: input.walPath, lsn, lastLsn: head.durable.lsn - 1 });
}

function withoutSegments(input: TailInput, blank: SegmentName[]): Tail {
  const { head, control: { start } } = input;
  const point = { offset: 0, lsn: start.lsn, serial: start.serial, previous: 0, link: 0 };
  const empty = headAt(input, { sequence: start.sequence - 1, firstLsn: start.lsn }, 0, point);
  const tail = { head: { ...empty, sealed: true, pending: undefined }, passedHead: false, blank };
  if (head && (head.durable.lsn > start.lsn || head.durable.serial > start.serial)) {
    return { ...tail, head, damage: missingEnd(input, head, start.lsn) };
  }
  if (head || start.absent) return tail;
  return {
    ...tail,
    damage: new Damage("missing-segment", { file: input.walPath, lsn: start.lsn }),
  };
}

/** Whether a good frame after `offset` was written when `offset` was already durable. */
function hasLaterWitness(segment: Segment, offset: number, lone: boolean): boolean {
  let frame = segment.findFrame(offset + 1, segment.size);
  while (frame && frame.durable <= offset && !(lone && frame.kind === SEAL)) {
    frame = segment.findFrame(frame.offset + frame.length, segment.size);
  }
  return frame !== undefined;
}

function frameAfter(segment: Segment, point: Point): Frame | undefined {
  const frame = segment.frameAt(point.offset, segment.size);
  // The link tells a frame from a stale one that a cut failed to remove.
  return frame && frame.link === point.link && follows(frame, point) ? frame : undefined;
}

function endsFrame(segment: Segment, point: Point): Frame | undefined | "start" {
  if (point.previous === 0) return point.offset <= segment.size ? "start" : undefined;
  const frame = segment.frameAt(point.offset - point.previous, segment.size);
  return frame?.checksum === point.link ? frame : undefined;
}

/** Sets `state` to the furthest point of the head that the segment bears out. */
function resumeFromHead(input: TailInput, segment: Segment, head: Head, state: Head): void {
  const sameBoot = head.bootId !== 0 && head.bootId === input.bootId;
  const trusted = sameBoot && head.acked.offset - head.durable.offset > RECHECKED_BYTES;
  for (const point of trusted ? [head.acked, head.durable] : [head.durable]) {
    const last = endsFrame(segment, point);
    if (!last) continue;
    state.acked = point;
    state.sealed = last !== "start" && last.kind === SEAL;
    return;
  }
}

/** Whether a good frame lies where the head knows that another one does. */
function displacesLastFrame(input: TailInput, head: Head, frame: Frame): boolean {
  const isSameBoot = head.bootId !== 0 && head.bootId === input.bootId;
  const points = isSameBoot && !head.doubt ? [head.durable, head.acked] : [head.durable];
  return points.some(({ offset, previous, link }) =>
    previous > 0 && frame.offset < offset && frame.offset + frame.length > offset - previous &&
    frame.checksum !== link
  );
}

function startWithoutHeader(
  input: TailInput,
  name: SegmentName,
  segment: Segment,
  head: Head | undefined,
): Point {
  const first = segment.findFrame(SEGMENT_HEADER_BYTES, segment.size);
  if (first) return pointBefore(first);
  const { serial } = input.control.start;
  return head?.durable ??
    { offset: segment.size, lsn: name.firstLsn, serial, previous: 0, link: 0 };
}

function scan(input: TailInput, name: SegmentName, segment: Segment, blank: SegmentName[]): Tail {
  const { header, path: file } = segment;
  const head = input.head?.sequence === name.sequence ? input.head : undefined;
  segment.salt ??= head?.salt;
  const start = header ? firstPoint(header) : startWithoutHeader(input, name, segment, head);
  const state = headAt(input, name, segment.salt ?? 0, start);
  const tail: Tail = { head: state, passedHead: false, blank };
  const report = (kind: DamageKind, offset: number, lsn?: number, next?: Point): void => {
    const range = { lsn, lastLsn: next && next.lsn - 1, endOffset: next?.offset };
    tail.damage ??= new Damage(kind, { file, offset, ...range });
  };
  if (!header) report("bad-segment-header", 0);
  const foreign = header && (header.storeId !== input.control.storeId ||
    header.sequence !== name.sequence || (head && head.salt !== header.salt));
  if (foreign) {
    report("foreign-segment", 0, name.firstLsn, head?.durable);
    // Its own numbers mean nothing here. One LSN is counted, so that a bounded read still meets it.
    const known = input.head?.acked ?? input.control.start;
    const point = { ...start, lsn: Math.max(name.firstLsn + 1, known.lsn), serial: known.serial };
    return { ...tail, head: head ?? { ...state, acked: point, durable: point } };
  }
  if (head) {
    Object.assign(state, { durable: head.durable, reserved: head.reserved, doubt: head.doubt });
    resumeFromHead(input, segment, head, state);
  }

  const headOffset = head?.acked.offset ?? 0;
  let point = state.acked;
  let records: Position | undefined;
  let reread = false;
  while (!state.sealed) {
    if (head && point.offset === headOffset) {
      if (segment.size === head.reserved && segment.isZero(headOffset, segment.size)) return tail;
      if (segment.size === headOffset || !input.mayPassHead()) return tail;
    }
    const frame = frameAfter(segment, point);
    if (frame && head && displacesLastFrame(input, head, frame)) {
      const place = { file, offset: 0, lsn: name.firstLsn, lastLsn: head.acked.lsn - 1 };
      return { head, passedHead: false, blank, damage: new Damage("foreign-segment", place) };
    }
    if (frame) {
      if (frame.kind === RECORDS && frame.offset >= headOffset) {
        records ??= positionAt(state, point);
      }
      point = pointAfter(frame);
      tail.vouchedOffset = Math.max(tail.vouchedOffset ?? 0, frame.durable);
      reread = false;
      if (frame.flags & MORE) continue;
      if (point.offset > headOffset) {
        tail.passedHead = true;
        if ((state.pending ??= records)) state.backlogBytes += point.offset - state.acked.offset;
      }
      state.acked = point;
      state.sealed = frame.kind === SEAL;
      continue;
    }
    const byHead = state.durable.offset > point.offset;
    if (!byHead && !hasLaterWitness(segment, point.offset, input.lone && !head)) break;
    if (!reread) {
      // A writer may have been in the middle of this frame when it was read.
      segment.forget();
      reread = true;
      continue;
    }
    const found = segment.findFrame(point.offset + 1, segment.size);
    const next = found && !(byHead && found.offset > state.durable.offset)
      ? pointBefore(found)
      : state.durable;
    if (next.offset <= point.offset) break;
    const cut = point.offset + FRAME_HEADER_BYTES > segment.size || next.offset > segment.size;
    report(cut ? "cut-short" : "bad-frame", point.offset, point.lsn, next);
    state.acked = point = next;
    state.sealed = next.offset === headOffset && head!.sealed;
  }

  if (state.acked.offset < state.durable.offset) {
    report("bad-frame", state.acked.offset, state.acked.lsn, state.durable);
    state.acked = state.durable;
  }
  const { offset } = state.acked;
  if (offset < segment.size) {
    const zeros = segment.isZero(offset, segment.size);
    if (!zeros || state.sealed || segment.size !== state.reserved) {
      tail.torn = { file, offset, endOffset: segment.size, zeros };
    }
  }
  const { pending } = state;
  // Under another salt the offset is of a segment that has since been rewritten, and says nothing.
  if (pending?.salt === state.salt && pending.offset > offset) state.pending = undefined;
  return tail;
}

export function findTail(input: TailInput): Tail {
  const { head } = input;
  let segments = input.segments;
  if (head && (segments.at(-1)?.sequence ?? 0) > head.sequence && !input.mayPassHead()) {
    segments = segments.filter((segment) => segment.sequence <= head.sequence);
  }
  const blank: SegmentName[] = [];
  for (let index = segments.length - 1; index >= 0; index--) {
    const name = segments[index];
    const segment = input.open(name);
    try {
      const witnessed = head?.sequence === name.sequence && hasDurableFrames(head) &&
        head.firstLsn === name.firstLsn;
      if (segment.isBlank() && !witnessed) {
        blank.push(name);
        continue;
      }
      const tail = scan(input, name, segment, blank);
      tail.passedHead ||= name.sequence > (head?.sequence ?? 0);
      if (!head || head.sequence <= name.sequence) return tail;
      // The head's segment is gone. That is a loss only if the log had got further by then.
      const { lsn, serial } = tail.head.acked;
      if (head.durable.lsn <= lsn && head.durable.serial <= serial) {
        return { ...tail, passedHead: true };
      }
      return {
        head,
        passedHead: false,
        blank,
        damage: tail.damage ?? missingEnd(input, head, lsn),
      };
    } finally {
      segment.close();
    }
  }
  return withoutSegments(input, blank);
}
