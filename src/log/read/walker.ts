// The one validator of the log: every command that reads frames reads them through a Walker.
import { hasCode, WalError } from "../../errors.ts";
import { freeBuffer } from "../../io/mod.ts";
import { belongsTo, isNamedRightly, relateToCurrent } from "../lineage/segments.ts";
import { parseRuns, type Run } from "../format/body.ts";
import type { Control } from "../format/control.ts";
import { Damage, type DamageKind } from "../format/damage.ts";
import {
  ENTRIES,
  follows,
  type Frame,
  FRAME_HEADER_BYTES,
  GAP,
  holdsData,
  JOINED,
  MORE,
  REST,
  SEAL,
  serialAfter,
  SPLIT,
} from "../format/frame.ts";
import { WAL } from "../layout.ts";
import type { Log } from "../log.ts";
import type { Position } from "../format/position.ts";
import type { Segment } from "./segment.ts";
import {
  SEGMENT_HEADER_BYTES,
  type SegmentHeader,
  type SegmentName,
} from "../format/segment_header.ts";
import type { Zone } from "../format/zone.ts";

/** Reading less than this is quicker than opening an index. */
const LEAST_SKIPPED_BYTES = 64 * 1024;

/** Files were removed or replaced under a walk. Refresh the log and start a new one. */
export class Overtaken extends WalError {
  constructor(path: string) {
    super("locked", `${path} was changed while it was being read; try again`, { file: path });
  }
}

/** Runs a read of the whole log until it gets through without being overtaken. */
export function untilSettled<T>(log: Log, read: () => T): T {
  for (let attempt = 0;; attempt++) {
    try {
      return read();
    } catch (error) {
      if (!(error instanceof Overtaken) || attempt === 100) throw error;
      log.refresh();
    }
  }
}

export interface WalkOptions {
  /** Start here if the offset still holds, and otherwise at the start of that segment. */
  from?: Position;
  /** Start in the segment that holds this LSN. */
  lsn?: number;
  /** Zones of the index for which this is true are passed over unread. */
  skip?: (zone: Zone) => boolean;
  /** Stop after the segment in which the walk starts. */
  oneSegment?: boolean;
}

function lastIndexWhere(segments: SegmentName[], test: (segment: SegmentName) => boolean): number {
  let low = 0;
  for (let high = segments.length - 1; low < high;) {
    const middle = (low + high + 1) >> 1;
    if (test(segments[middle])) low = middle;
    else high = middle - 1;
  }
  return low;
}

/** Goes through the frames of a log, up to where it ended when the walk began. */
export class Walker {
  /** The open segment, in which the last frame lies. */
  segment: Segment | undefined;
  name: SegmentName | undefined;

  private readonly control: Control;
  private readonly segments: SegmentName[];
  private readonly end: Position;
  private index: number;
  private readonly stopIndex: number;
  private from: Position | undefined;
  private offset = 0;
  private limit = 0;
  private lsn = 0;
  private serial = 0;
  /** Whether the next frame must carry exactly `lsn` and `serial`; after damage it may be ahead. */
  private exact = false;
  /** Of the frame before; undefined after a jump. */
  private last: { kind: number; flags: number } | undefined;
  private zones: Zone[] = [];
  private finished = false;
  /** The last frame's body, if decrypting or expanding gave it memory of its own. */
  private decoded: Buffer | undefined;

  constructor(private readonly log: Log, private readonly options: WalkOptions = {}) {
    const { from, lsn = 0 } = options;
    this.control = log.control;
    this.segments = log.segments();
    this.end = log.end;
    this.from = from;
    this.index = lastIndexWhere(
      this.segments,
      (segment) => from ? segment.sequence <= from.sequence : segment.firstLsn <= lsn,
    );
    this.stopIndex = options.oneSegment ? this.index + 1 : Infinity;
    const { start } = this.control;
    const first = this.segments[this.index];
    const wantsStart = !first || (from ? from.sequence < first.sequence : lsn < first.firstLsn);
    if (wantsStart) [this.lsn, this.serial, this.exact] = [start.lsn, start.serial, true];
  }

  /** Just after the last frame. Valid once there has been one, or the walk has ended. */
  get position(): Position {
    if (!this.segment) return this.end;
    const { offset, lsn, serial } = this;
    return { sequence: this.name!.sequence, salt: this.segment.salt ?? 0, offset, lsn, serial };
  }

  /**
   * The next frame, valid until the next call; undefined at the end. At damage it throws a `Damage`
   * having moved past it, so the walk can go on.
   */
  next(): Frame | undefined {
    if (this.decoded) freeBuffer(this.decoded);
    this.decoded = undefined;
    for (;;) {
      if (!this.segment && !this.enter()) return undefined;
      if (this.zones.length > 0) this.jump();
      if (this.offset >= this.limit) {
        this.leave();
        continue;
      }
      const frame = this.segment!.frameAt(this.offset, this.limit);
      if (!frame || !this.isInOrder(frame)) throw this.passDamage(frame);
      this.offset += frame.length;
      this.lsn = frame.firstLsn + frame.count;
      this.serial = serialAfter(frame);
      this.exact = true;
      this.last = frame;
      return frame;
    }
  }

  /** The runs of the frame that `next` has just returned. Needs the key, except for a bare frame. */
  runs(frame: Frame): Run[] {
    const body = this.log.codec.decode(frame);
    if (body && body !== frame.body && body.buffer !== frame.body.buffer) this.decoded = body;
    const runs = body && (holdsData(frame) ? parseRuns(body, frame) : []);
    if (runs) return runs;
    const lastLsn = frame.firstLsn + frame.count - (frame.flags & SPLIT ? 0 : 1);
    throw this.damage("bad-content", frame.offset, frame.firstLsn, lastLsn);
  }

  /** The next LSN after the open segment. */
  private get boundLsn(): number {
    return this.segments[this.index + 1]?.firstLsn ?? this.end.lsn;
  }

  private damage(kind: DamageKind, offset?: number, lsn?: number, lastLsn?: number): Damage {
    if (this.log.changedSince(this.control.revision)) throw new Overtaken(this.log.path);
    const file = this.segment?.path ?? this.log.layout.pathOf(WAL);
    const endOffset = this.segment && this.offset;
    return new Damage(kind, { file, offset, endOffset, lsn, lastLsn });
  }

  private isAhead(frame: Frame): boolean {
    return frame.firstLsn >= this.lsn && frame.serial >= this.serial &&
      frame.firstLsn + frame.count <= this.boundLsn;
  }

  private isInOrder(frame: Frame): boolean {
    if (!this.exact) return this.isAhead(frame);
    if (!follows(frame, { lsn: this.lsn, serial: this.serial })) return false;
    const { last } = this;
    if (!last) return true;
    return last.kind !== SEAL && !(last.flags & MORE) === !(frame.flags & JOINED) &&
      !(last.flags & SPLIT) === !(frame.flags & REST);
  }

  /** Moves to the next frame that can be believed, and describes what lay between. */
  private passDamage(misplaced: Frame | undefined): Damage {
    const segment = this.segment!;
    const { offset, lsn } = this;
    let next = misplaced && this.exact ? misplaced : segment.findFrame(offset + 1, this.limit);
    while (next && !this.isAhead(next)) next = segment.findFrame(next.offset + 1, this.limit);
    const cut = !next &&
      (this.limit > segment.size || offset + FRAME_HEADER_BYTES > segment.size);
    this.offset = next?.offset ?? this.limit;
    this.exact = false;
    this.last = undefined;
    this.zones = [];
    const spoiled = next?.kind === ENTRIES && next.flags & REST ? 1 : 0;
    const lastLsn = (next?.firstLsn ?? this.boundLsn) - 1 + spoiled;
    if (!next) this.lsn = Math.max(lsn, this.boundLsn);
    const kind = misplaced ? "out-of-order" : cut ? "cut-short" : "bad-frame";
    return this.damage(kind, offset, lsn, lastLsn);
  }

  private jump(): void {
    for (let zone; (zone = this.zones.at(-1)) && zone.offset <= this.offset; this.zones.pop()) {
      if (zone.offset < this.offset || zone.lsn !== this.lsn || !this.options.skip!(zone)) continue;
      [this.offset, this.lsn, this.serial] = [zone.endOffset, zone.nextLsn, zone.nextSerial];
      this.last = undefined;
    }
  }

  private open(name: SegmentName): Segment | undefined {
    let segment;
    try {
      segment = this.log.openSegment(name);
    } catch (error) {
      if (!hasCode(error, "ENOENT")) throw error;
    }
    // Checked after opening, so the file is the one that this walk's end and key belong to.
    let overtaken = true;
    try {
      overtaken = this.log.changedSince(this.control.revision);
    } finally {
      if (overtaken) segment?.close();
    }
    if (overtaken) throw new Overtaken(this.log.path);
    return segment;
  }

  /** Reports what is missing before `lsn` and `serial`, which then become what is expected. */
  private expect(lsn: number, serial: number): void {
    const before = this.lsn;
    const broken = this.exact && (lsn !== before || serial !== this.serial);
    this.exact = false;
    if (broken) throw this.damage("missing-segment", undefined, before, lsn - 1);
  }

  private mismatchOf(header: SegmentHeader, name: SegmentName): DamageKind | undefined {
    const { control, end, log } = this;
    if (!belongsTo(control, header) || !isNamedRightly(header, name)) return "foreign-segment";
    if (log.layout.knowsVersions && relateToCurrent(control, header) !== "same") {
      return "stale-segment";
    }
    const isRefuted = header.salt !== end.salt || log.damage?.code === "foreign-segment";
    if (name.sequence === end.sequence && isRefuted) return "foreign-segment";
  }

  private enter(): boolean {
    if (this.index >= this.stopIndex || this.finished) return false;
    const name = this.segments[this.index];
    if (!name) {
      this.finished = true;
      this.expect(this.end.lsn, this.end.serial);
      return false;
    }
    const segment = this.open(name);
    if (!segment) {
      const lastLsn = this.boundLsn - 1;
      this.index++;
      this.exact = false;
      throw this.damage("missing-segment", undefined, name.firstLsn, lastLsn);
    }
    const { header } = segment;
    const isLast = name.sequence === this.end.sequence;
    const foreign = header && this.mismatchOf(header, name);
    try {
      this.expect(name.firstLsn, header && !foreign ? header.firstSerial : this.serial);
    } catch (error) {
      segment.close();
      throw error;
    }

    this.segment = segment;
    this.name = name;
    if (isLast) segment.salt ??= this.end.salt;
    this.limit = isLast ? this.end.offset : segment.size;
    this.offset = SEGMENT_HEADER_BYTES;
    this.lsn = name.firstLsn;
    this.last = undefined;
    if (!header || foreign) {
      const lost = foreign || segment.salt === undefined || segment.size < SEGMENT_HEADER_BYTES;
      if (lost) this.offset = this.limit;
      const kind = foreign ?? "bad-segment-header";
      throw this.damage(kind, 0, name.firstLsn, (lost ? this.boundLsn : name.firstLsn) - 1);
    }
    const { from } = this;
    this.from = undefined;
    this.exact = true;
    if (
      from?.sequence === name.sequence && from.salt === header.salt && from.offset > this.offset
    ) {
      [this.offset, this.lsn, this.serial] = [from.offset, from.lsn, from.serial];
    } else {
      this.serial = header.firstSerial;
      this.last = { kind: GAP, flags: 0 };
    }
    const indexed = Math.min(this.limit, segment.size);
    if (this.options.skip && indexed - this.offset > LEAST_SKIPPED_BYTES) {
      this.zones = this.log.readIndex(name, header.salt, indexed).zones.reverse();
    }
    return true;
  }

  private leave(): void {
    const { last, offset, lsn } = this;
    const unsealed = this.exact && last && last.kind !== SEAL &&
      this.name!.sequence !== this.end.sequence;
    const damage = unsealed && this.damage("cut-short", offset, lsn, this.boundLsn - 1);
    this.close();
    this.index++;
    this.zones = [];
    if (!damage) return;
    this.exact = false;
    throw damage;
  }

  close(): void {
    this.segment?.close();
    this.segment = undefined;
  }
}
