// The plain body of a frame of entries or records is a series of runs. A run holds items that share
// a topic, a time and an expiry. Integers are little-endian.
//
//    0  u8   flags: 1 has an expiry, 2 has an origin, 4 has erased items, 8 its items take no LSN,
//            16 has a due time (format 2)
//    1  u8   length of the topic
//    2  u16  number of items, at least 1
//    4  u32  length of the payload
//    8  i64  time, in microseconds
//   16  i64  expiry, in microseconds, if flagged
//       i64  due time, in microseconds, if flagged
//            the topic
//            u8 length and principal, u8 length and request id, if flagged
//            the payload: each item and a newline, so that lines go in and out in one copy
//            each item's length, as u16
//
// An erased item has the length FFFF and nothing in the payload. An item too long for a frame is cut
// into pieces, each the only item of its frame; the item is counted in the frame of its last piece.
import { getI64, set64, viewOf } from "../../io/mod.ts";
import { ENTRIES, type FrameLabel, MAX_BODY_BYTES, REST, SPLIT } from "./frame.ts";

const FLAGS = 0;
const TOPIC_LENGTH = 1;
const COUNT = 2;
const PAYLOAD_LENGTH = 4;
const TIME = 8;
const RUN_BYTES = 16;

const EXPIRES = 1;
const ORIGIN = 2;
const ERASED = 4;
const NO_LSN = 8;
const DUE = 16;
const ERASED_LENGTH = 0xffff;

export const NEWLINE = 10;
/** A newline and a length. */
export const ITEM_OVERHEAD = 3;

/** Who asked for a write, as given in its operation context. */
export interface Origin {
  principal?: string;
  requestId?: string;
}

/** What the items of a run share. */
export interface RunLabel {
  /** Empty for records. */
  topic: string;
  timeUs: number;
  /** Infinity if never. */
  expiresUs: number;
  /** Consumers deliver the entries no earlier than this. */
  dueUs?: number;
  origin: Origin | undefined;
  takesLsn: boolean;
}

export interface Run extends RunLabel {
  /** The LSN of the first item or, if the items take none, the next LSN. */
  lsn: number;
  count: number;
  erased: boolean;
  /** Each item and a newline. */
  payload: Buffer;
  /** Each item's length as u16, or undefined if the payload is one item of any length. */
  lengths: Buffer | undefined;
}

/** What an index wants to know of a run. */
export type RunOutline = Pick<Run, "topic" | "timeUs" | "expiresUs" | "count" | "erased"> & {
  payload: { length: number };
};

export function itemLength(run: Run, index: number): number {
  const { lengths } = run;
  return lengths ? lengths[2 * index] | (lengths[2 * index + 1] << 8) : run.payload.length - 1;
}

/** Items `from` up to but not including `to`. */
export function sliceRun(run: Run, from: number, to: number): Run {
  if (from === 0 && to === run.count) return run;
  const lengths = run.lengths!;
  const view = viewOf(lengths);
  const start = payloadBytes(view, 0, from);
  const payload = run.payload.subarray(start, start + payloadBytes(view, 2 * from, to - from));
  const slice = lengths.subarray(2 * from, 2 * to);
  return { ...run, lsn: run.lsn + from, count: to - from, payload, lengths: slice };
}

/** Each item as a run of its own, last first. */
export function* reverseRun(run: Run): Generator<Run> {
  for (let index = run.count - 1, end = run.payload.length; index >= 0; index--) {
    const start = end - itemLength(run, index) - 1;
    const payload = run.payload.subarray(start, end);
    yield { ...run, lsn: run.lsn + index, count: 1, payload, lengths: undefined };
    end = start;
  }
}

/** A run that no later read overwrites. */
export function keepRun(run: Run): Run {
  if (!run.lengths) return run;
  return { ...run, payload: Buffer.from(run.payload), lengths: Buffer.from(run.lengths) };
}

/** The only work per item on a bulk read, so it stays a bare loop. */
function payloadBytes(lengths: DataView, at: number, count: number): number {
  const end = at + 2 * count;
  let total = count;
  for (; at + 8 <= end; at += 8) {
    const a = lengths.getInt32(at, true);
    const b = lengths.getInt32(at + 4, true);
    // A body has under 2^15 items, so the sum fits 31 bits.
    total = (total + (a & 0xffff) + (a >>> 16) + (b & 0xffff) + (b >>> 16)) | 0;
  }
  for (; at < end; at += 2) total += lengths.getUint16(at, true);
  return total;
}

/** Decoding a string costs more than all else in a short run, so recent topics are remembered. */
const recentTopics = new Map<number, { bytes: Buffer; topic: string }>();

function topicAt(body: Buffer, at: number, length: number): string {
  let hash = length;
  for (let index = 0; index < length; index++) hash = (hash * 31 + body[at + index]) & 1023;
  const known = recentTopics.get(hash);
  if (known?.bytes.length === length) {
    let same = 0;
    while (same < length && known.bytes[same] === body[at + same]) same++;
    if (same === length) return known.topic;
  }
  const bytes = Buffer.from(body.subarray(at, at + length));
  const topic = bytes.toString();
  recentTopics.set(hash, { bytes, topic });
  return topic;
}

/** Splits a run into stretches of kept and of erased items. Returns the number kept, or -1. */
function pushAroundErased(runs: Run[], run: Run): number {
  let kept = 0;
  let at = 0;
  for (let from = 0, to = 0; from < run.count; from = to) {
    const erased = itemLength(run, from) === ERASED_LENGTH;
    while (to < run.count && (itemLength(run, to) === ERASED_LENGTH) === erased) to++;
    const count = to - from;
    const lengths = run.lengths!.subarray(2 * from, 2 * to);
    const payload = run.payload.subarray(
      at,
      at += erased ? 0 : payloadBytes(viewOf(lengths), 0, count),
    );
    runs.push({ ...run, lsn: run.lsn + from, count, erased, payload, lengths });
    if (!erased) kept += count;
  }
  return at === run.payload.length ? kept : -1;
}

/** The runs of a body, as views of it; undefined unless all of it agrees with the frame's header. */
export function parseRuns(body: Buffer, frame: FrameLabel): Run[] | undefined {
  const view = viewOf(body);
  const runs: Run[] = [];
  let lsn = frame.firstLsn;
  let entries = 0;
  for (let at = 0; at < body.length;) {
    if (at + RUN_BYTES > body.length) return undefined;
    const flags = body[at + FLAGS];
    const topicLength = body[at + TOPIC_LENGTH];
    const count = view.getUint16(at + COUNT, true);
    const length = view.getUint32(at + PAYLOAD_LENGTH, true);
    const timeUs = getI64(view, at + TIME);
    const allowed = frame.kind === ENTRIES ? EXPIRES | ORIGIN | ERASED | DUE : NO_LSN;
    if (flags & ~allowed || count === 0 || !Number.isSafeInteger(timeUs)) return undefined;
    if ((topicLength > 0) !== (frame.kind === ENTRIES)) return undefined;
    at += RUN_BYTES;

    let expiresUs = Infinity;
    if (flags & EXPIRES) {
      if (at + 8 > body.length || !Number.isSafeInteger(expiresUs = getI64(view, at))) return;
      at += 8;
    }
    let dueUs: number | undefined;
    if (flags & DUE) {
      if (at + 8 > body.length || !Number.isSafeInteger(dueUs = getI64(view, at))) return;
      at += 8;
    }
    if (at + topicLength > body.length) return undefined;
    const topic = topicLength === 0 ? "" : topicAt(body, at, topicLength);
    at += topicLength;
    let origin: Origin | undefined;
    if (flags & ORIGIN) {
      origin = {};
      for (const field of ["principal", "requestId"] as const) {
        if (at >= body.length) return undefined;
        if (body[at] > 0) origin[field] = body.toString("utf8", at + 1, at + 1 + body[at]);
        at += 1 + body[at];
      }
    }

    const end = at + length + 2 * count;
    if (end > body.length) return undefined;
    const takesLsn = !(flags & NO_LSN);
    const payload = body.subarray(at, at + length);
    const lengths = body.subarray(at + length, end);
    const erased = false;
    const run = {
      topic,
      timeUs,
      expiresUs,
      dueUs,
      origin,
      takesLsn,
      lsn,
      count,
      erased,
      payload,
      lengths,
    };
    let kept = count;
    if (flags & ERASED) kept = pushAroundErased(runs, run);
    else if (payloadBytes(view, at + length, count) === length) runs.push(run);
    else return undefined;
    if (kept < 0) return undefined;
    if (!(frame.flags & SPLIT)) {
      if (takesLsn) lsn += count;
      if (frame.kind === ENTRIES) entries += kept;
    }
    at = end;
  }
  const isPiece = runs.length === 1 && runs[0].count === 1 && !runs[0].erased;
  if (frame.flags & (SPLIT | REST) && !isPiece) return undefined;
  return lsn === frame.firstLsn + frame.count && entries === frame.entries ? runs : undefined;
}

/** A plain body, and what its frame's header must say of it. */
export interface Body {
  kind: number;
  /** `SPLIT` and `REST`. */
  flags: number;
  count: number;
  entries: number;
  bytes: Buffer;
  /** Where the encoder has them at hand, which spares parsing the body. */
  outlines?: RunOutline[];
}

/** An upper bound, cheap to reach, on what a run spends before its payload. */
export function labelBytes({ topic, origin, dueUs }: RunLabel): number {
  return RUN_BYTES + (dueUs === undefined ? 8 : 16) + Math.min(3 * topic.length, 255) +
    (origin ? 512 : 0);
}

/** Fills one body with runs. The caller sees to it that what it adds has room. */
export class BodyEncoder {
  private readonly bytes = Buffer.allocUnsafeSlow(MAX_BODY_BYTES);
  private readonly view = viewOf(this.bytes);
  /** Of the open run, held back because they follow its payload. */
  private readonly lengths = new Uint16Array(Math.ceil(MAX_BODY_BYTES / ITEM_OVERHEAD));
  private label: RunLabel | undefined;
  private runStart = 0;
  private payloadStart = 0;
  private items = 0;
  private used = 0;
  private count = 0;
  private entries = 0;
  private outlines: RunOutline[] | undefined = [];

  /** The length of the body if it ended now. */
  get length(): number {
    return this.used + 2 * this.items;
  }

  /** Whether items with this label would join the open run. */
  continues(label: RunLabel): boolean {
    const open = this.label;
    return open === label || (open !== undefined && open.topic === label.topic &&
      open.timeUs === label.timeUs && open.expiresUs === label.expiresUs &&
      open.dueUs === label.dueUs && open.origin === label.origin &&
      open.takesLsn === label.takesLsn);
  }

  private putText(text: string, at: number): number {
    for (let index = 0; index < text.length; index++) {
      const code = text.charCodeAt(index);
      if (code > 127) return this.bytes.write(text, at);
      this.bytes[at + index] = code;
    }
    return text.length;
  }

  private openRun(label: RunLabel): void {
    if (this.continues(label)) return;
    this.closeRun();
    const { bytes, view } = this;
    const start = this.runStart = this.used;
    const expires = label.expiresUs !== Infinity;
    bytes[start + FLAGS] = (expires ? EXPIRES : 0) | (label.origin ? ORIGIN : 0) |
      (label.takesLsn ? 0 : NO_LSN) | (label.dueUs === undefined ? 0 : DUE);
    set64(view, start + TIME, label.timeUs);
    let at = start + RUN_BYTES;
    if (expires) set64(view, (at += 8) - 8, label.expiresUs);
    if (label.dueUs !== undefined) set64(view, (at += 8) - 8, label.dueUs);
    at += bytes[start + TOPIC_LENGTH] = this.putText(label.topic, at);
    if (label.origin) {
      at += 1 + (bytes[at] = this.putText(label.origin.principal ?? "", at + 1));
      at += 1 + (bytes[at] = this.putText(label.origin.requestId ?? "", at + 1));
    }
    this.used = this.payloadStart = at;
    this.label = label;
  }

  private closeRun(): void {
    const { label, items, view, lengths } = this;
    if (!label) return;
    view.setUint16(this.runStart + COUNT, items, true);
    const payload = { length: this.used - this.payloadStart };
    view.setUint32(this.runStart + PAYLOAD_LENGTH, payload.length, true);
    const { topic, timeUs, expiresUs } = label;
    this.outlines?.push({ topic, timeUs, expiresUs, count: items, erased: false, payload });
    for (let index = 0, at = this.used; index < items; index++, at += 2) {
      view.setUint16(at, lengths[index], true);
    }
    this.used += 2 * items;
    if (label.takesLsn) this.count += items;
    if (label.topic !== "") this.entries += items;
    this.label = undefined;
    this.items = 0;
  }

  add(label: RunLabel, item: Uint8Array): void {
    this.openRun(label);
    this.bytes.set(item, this.used);
    this.used += item.length;
    this.bytes[this.used++] = NEWLINE;
    this.lengths[this.items++] = item.length;
  }

  /**
   * Adds as many items, each ended by `delimiter`, as keep the body within `limit`, and returns
   * their number and where they end. This is all the work per line of a bulk append.
   */
  addDelimited(
    label: RunLabel,
    input: Buffer,
    start: number,
    delimiter: number,
    limit: number,
  ): { count: number; end: number } {
    const { lengths } = this;
    const joins = this.continues(label);
    let room = limit - this.length - (joins ? 0 : labelBytes(label));
    let stop = input.indexOf(delimiter, start);
    if (stop - start + ITEM_OVERHEAD > room) return { count: 0, end: start };
    this.openRun(label);
    const first = this.items;
    let items = first;
    let end = start;
    while (stop >= 0 && (room -= stop - end + ITEM_OVERHEAD) >= 0) {
      lengths[items++] = stop - end;
      end = stop + 1;
      stop = input.indexOf(delimiter, end);
    }
    this.bytes.set(input.subarray(start, end), this.used);
    if (delimiter !== NEWLINE) {
      for (let index = first, at = this.used; index < items; index++) {
        this.bytes[(at += lengths[index] + 1) - 1] = NEWLINE;
      }
    }
    this.used += end - start;
    this.items = items;
    return { count: items - first, end };
  }

  /** Adds items that are each followed by a newline already. They must fit. */
  addJoined(label: RunLabel, joined: Uint8Array, lengths: number[]): void {
    this.openRun(label);
    this.bytes.set(joined, this.used);
    this.used += joined.length;
    for (const length of lengths) this.lengths[this.items++] = length;
  }

  /** Adds an item that keeps its LSN and nothing else. It takes less room than any other. */
  addErased(label: RunLabel): void {
    this.openRun(label);
    this.bytes[this.runStart + FLAGS] |= ERASED;
    this.lengths[this.items++] = ERASED_LENGTH;
    this.entries--;
    this.outlines = undefined;
  }

  /** Ends the body and starts the next, which overwrites it. */
  take(kind: number, flags: number): Body {
    this.closeRun();
    const whole = !(flags & SPLIT);
    const body = {
      kind,
      flags,
      count: whole ? this.count : 0,
      entries: whole ? this.entries : 0,
      bytes: this.bytes.subarray(0, this.used),
      outlines: this.outlines,
    };
    this.outlines = [];
    this.used = this.count = this.entries = 0;
    return body;
  }
}
