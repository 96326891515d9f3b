// Writes the segments of a planned repair: the frames that it keeps, as they are stored, and a gap
// wherever their numbers do not join.
import { WalError } from "../../errors.ts";
import {
  BATCH,
  follows,
  type Frame,
  GAP,
  holdsData,
  JOINED,
  type Log,
  MORE,
  pointAfter,
  REST,
  SEAL,
  type SegmentBuilder,
  type SegmentHeader,
  SPLIT,
} from "../../log/mod.ts";
import type { LogRepair, Span } from "./loss_planner.ts";
import {
  type Anchor,
  type FrameSupply,
  isBefore,
  type Place,
  placeBefore,
  Splicer,
  type Survivor,
} from "./splice.ts";
import { walkLog } from "../../inspect/mod.ts";

export interface RebuildJob {
  log: Log;
  plan: LogRepair;
  copy: FrameSupply | undefined;
  /** Where the damaged log ends, as the plan took it. */
  end: Anchor;
  /** `old` is the header of the segment that the new one stands for, if it is known. */
  startSegment(start: Place & { sequence: number }, old?: SegmentHeader): SegmentBuilder;
  onBytes?(bytes: number): void;
}

class SpanWriter {
  /** LSNs that new gaps stand for. */
  gapped = 0;
  /** Set once a frame from beyond the span has been seen. */
  done = false;
  private builder: SegmentBuilder | undefined;
  private nextOmission = 0;
  private nextKeptPart = 0;

  constructor(private readonly job: RebuildJob, private readonly span: Span) {}

  survivor(survivor: Survivor): void {
    const { frame, sequence, segment: { header } } = survivor;
    if (this.done) return;
    const start = header
      ? { lsn: header.firstLsn, serial: header.firstSerial }
      : placeBefore(frame);
    if (sequence > this.span.lastSequence) {
      this.done = true;
      return this.endSegment(start, true);
    }
    if (frame.kind === SEAL || this.isDropped(survivor)) return;
    const current = this.builder?.header.sequence ?? this.span.firstSequence;
    const flags = this.flagsFor(frame);
    if (sequence > current && !(flags & JOINED)) {
      this.endSegment(start, true);
      this.builder = this.job.startSegment({ ...this.builder!.point, sequence }, header);
    }
    const builder = this.open(header);
    if (!follows(frame, builder.point)) this.gapTo(placeBefore(frame));
    const { codec, encryption } = this.job.log;
    if (frame.kind === GAP && encryption.usable && codec.isUnconfirmedGap(frame)) {
      builder.addGap(pointAfter(frame).lsn, frame.serial, codec);
    } else if (flags === frame.flags) builder.copy(frame);
    else builder.add(codec.encrypt({ ...frame, flags }, frame.plainLength, codec.open(frame)!));
    this.job.onBytes?.(frame.length);
  }

  /** Ends a span after which the log has no frame. */
  finishAtEnd(): void {
    const { job: { log, plan, end }, span } = this;
    const isNewest = span.lastSequence >= end.sequence;
    const isOpen = isNewest && (this.open().header.sequence === span.lastSequence);
    this.endSegment(
      plan.end,
      !isOpen || (log.head.sealed && log.head.sequence === span.lastSequence),
    );
    if (!isNewest || isOpen) return;
    // A sequence is never used twice, because positions in the page file and archives name it. A
    // writer replaces a lost empty segment by counting on from the one before, so that must exist.
    if (this.builder!.header.sequence < span.lastSequence - 1) {
      this.builder = this.job.startSegment({ ...plan.end, sequence: span.lastSequence - 1 });
      this.endSegment(plan.end, true);
    }
    this.job.startSegment({ ...plan.end, sequence: span.lastSequence }).finish();
  }

  close(): void {
    this.builder?.close();
  }

  /** In what is kept of a damaged batch, each entry is a group of its own. */
  private flagsFor(frame: Frame): number {
    const { keptParts } = this.job.plan;
    const { flags, serial } = frame;
    while (keptParts[this.nextKeptPart]?.to.serial <= serial) this.nextKeptPart++;
    if (!holdsData(frame) || !(keptParts[this.nextKeptPart]?.from.serial <= serial)) return flags;
    return flags & ~(MORE | JOINED | BATCH) | (flags & SPLIT ? MORE : 0) |
      (flags & REST ? JOINED : 0);
  }

  private isDropped({ frame }: Survivor): boolean {
    const { omissions, stop } = this.job.plan;
    if (stop && !isBefore(placeBefore(frame), stop)) return true;
    while (omissions[this.nextOmission]?.to.serial <= frame.serial) this.nextOmission++;
    return holdsData(frame) && omissions[this.nextOmission]?.from.serial <= frame.serial;
  }

  private open(old?: SegmentHeader): SegmentBuilder {
    const { start, firstSequence: sequence } = this.span;
    return this.builder ??= this.job.startSegment({ ...start, sequence }, old);
  }

  private gapTo(place: Place): void {
    const builder = this.open();
    const { point } = builder;
    if (!isBefore(point, place)) return;
    const lsn = Math.max(point.lsn, place.lsn);
    this.gapped += lsn - point.lsn;
    builder.addGap(lsn, Math.max(point.serial, place.serial), this.job.log.codec);
  }

  private endSegment(end: Place, sealed: boolean): void {
    this.gapTo(end);
    if (sealed) this.builder!.seal();
    this.builder!.finish();
  }
}

function rebuildSpan(job: RebuildJob, span: Span): number {
  const start = { ...span.start, sequence: span.firstSequence };
  const writer = new SpanWriter(job, span);
  const splicer = new Splicer(start, writer, job.copy);
  const first = job.log.segments().find(({ sequence }) => sequence >= span.firstSequence);
  try {
    const from = first && { sequence: first.sequence, salt: 0, offset: 0, lsn: 0, serial: 0 };
    for (const step of from ? walkLog(job.log, { from }) : []) {
      splicer.add(step);
      if (writer.done) return writer.gapped;
    }
    splicer.finish(job.end);
    writer.finishAtEnd();
    return writer.gapped;
  } finally {
    writer.close();
  }
}

export function rebuildLog(job: RebuildJob): void {
  const { spans, omissions } = job.plan;
  const gapped = spans.reduce((sum, span) => sum + rebuildSpan(job, span), 0);
  const planned = omissions.reduce((sum, { from, to }) => sum + to.lsn - from.lsn, 0);
  if (gapped === planned) return;
  const file = job.log.path;
  const message = `${file} or its copy read differently the second time, so nothing was changed; ` +
    "check the disk, then run the repair again";
  throw new WalError("damaged", message, { file, code: "unstable" });
}
