// Decides what a repair of the log keeps. It sees the surviving frames once, in order:
//
// | What is found                                        | What goes                              |
// | ---------------------------------------------------- | -------------------------------------- |
// | a hole with no LSN and no serial (a seal, a mark)    | nothing                                |
// | any other hole                                       | its frames, and a gap stands for them  |
// | a group with a part in a hole                        | the whole group                        |
// | the same, with `keepPartial`, if it is only entries  | the long entries with a part in it     |
// | a copy's part of a batch, with no loss next to it    | nothing: the rest was kept earlier     |
// | a transaction of several groups with a part lost     | its groups that the pages do not hold  |
// | with `truncate`, the first thing lost                | everything after it too                |
//
// Groups that the pages hold stay because undo needs them, or because the rows are already safe.
import {
  type Hole,
  isBefore,
  isGap,
  type Place,
  placeBefore,
  type SpliceSink,
  type Survivor,
} from "./splice.ts";
import {
  type Frame,
  type FrameLabel,
  GAP,
  type Gap,
  holdsData,
  JOINED,
  type Log,
  MORE,
  OPEN,
  pointAfter,
  RECORDS,
  REST,
  RESUMED,
  serialAfter,
  SPLIT,
  TRANSACTION,
} from "../../log/mod.ts";
import { gapOf } from "../../inspect/mod.ts";

export interface Stretch {
  from: Place;
  to: Place;
}

/** Frames that the repaired log lacks. */
export interface Omission extends Stretch {
  cause: "damage" | "batch" | "transaction" | "truncation" | "old-gap";
  mayHoldRecords: boolean;
}

/** Neighbouring segments that are written again together. */
export interface Span {
  firstSequence: number;
  lastSequence: number;
  start: Place;
}

export interface LogRepair {
  spans: Span[];
  /** In order. */
  omissions: Omission[];
  /** What the copy supplies. */
  copied: (Stretch & { source: string })[];
  /** The serial of the first frame of records that goes back into a recorded gap, if one does. */
  refilledSerial: number | undefined;
  /** Whether the repaired log has a gap from an earlier repair or a truncation. */
  keepsGaps: boolean;
  /** What is kept of batches that have lost a part. Each entry in them stands by itself. */
  keptParts: Stretch[];
  /** Gaps made without the key, which the key now confirms. */
  confirmed: Gap[];
  /** Records in sound frames that are dropped because other frames have their LSNs. */
  misplaced: number;
  /** Nothing from here on is kept. */
  stop: Place | undefined;
  /** Where the repaired log ends. */
  end: Place;
  /** Set if there is a hole at the very end. */
  endIsLost: boolean;
}

interface Group extends Stretch {
  sequence: number;
  /** Of its latest frame. */
  flags: number;
  hasRecords: boolean;
  broken: boolean;
  hasCopiedFrames?: boolean;
  /** Whether frames just before or just after it are lost. */
  bordersLoss: boolean;
  /** From its first whole entry to its last, leaving out pieces of entries that are not whole. */
  whole?: Stretch;
  wholeFrom?: Place;
}

export interface LossPlannerOptions {
  truncate?: boolean;
  keepPartial?: boolean;
  /** Segments that are written anew even if nothing in them is found damaged. */
  rewritten?: ReadonlySet<number>;
  /** The page file holds every record below this serial. */
  appliedSerial: number;
}

export class LossPlanner implements SpliceSink {
  private readonly plan: LogRepair;
  private place: Place;
  private latestHole: Hole | undefined;
  private group: Group | undefined;
  /** The whole groups of a transaction that is still open. */
  private transaction: Group[] | undefined;
  /** Whether the open transaction, or one that began in a hole, has lost a part. */
  private spoilt = false;
  private readonly starts = new Map<number, Place>();
  private sequence = 0;
  private stopSequence = 0;
  /** The serial at which the latest loss ended. */
  private lossEndSerial = 0;

  constructor(private readonly log: Log, private readonly options: LossPlannerOptions) {
    const end = this.place = log.control.start;
    const lists = { spans: [], omissions: [], copied: [], confirmed: [], keptParts: [] };
    this.plan = {
      ...lists,
      refilledSerial: undefined,
      keepsGaps: false,
      misplaced: 0,
      stop: undefined,
      end,
      endIsLost: false,
    };
  }

  hole(hole: Hole): void {
    this.latestHole = hole;
    this.rewrite(hole.firstSequence, hole.lastSequence);
    this.plan.endIsLost = hole.next === undefined;
  }

  gapFilled(end: Place): void {
    this.reach(end);
    this.latestHole = undefined;
  }

  misplaced(frame: Frame): void {
    this.plan.misplaced += frame.count;
  }

  survivor({ frame, sequence, segment, copied }: Survivor): void {
    if (sequence !== this.sequence) {
      if (!this.starts.has(sequence)) this.starts.set(sequence, this.place);
      this.sequence = sequence;
      const isAskedFor = this.options.rewritten?.has(sequence);
      if (isAskedFor || (!copied && !segment.headerIntact)) this.rewrite(sequence);
    }
    const serial = frame.kind === GAP ? this.serialBeforeGap(frame) : frame.serial;
    this.reach({ lsn: frame.firstLsn, serial });
    const after = pointAfter(frame);
    if (!this.plan.stop) {
      if (copied) this.noteCopied(frame, copied);
      if (holdsData(frame)) this.addToGroup(frame, sequence, copied !== undefined);
      else this.passEmptyFrame(frame, sequence);
    }
    this.place = after;
  }

  finish(end: Place & { sequence: number }): LogRepair {
    const { plan } = this;
    this.reach(end);
    this.endGroup(true);
    // The newest segment may hold no frame.
    if (this.options.rewritten?.has(end.sequence)) this.rewrite(end.sequence);
    plan.end = isBefore(this.place, end) ? end : this.place;
    if (plan.stop && isBefore(plan.stop, plan.end)) {
      plan.omissions.push({
        from: plan.stop,
        to: plan.end,
        cause: "truncation",
        mayHoldRecords: true,
      });
      this.rewrite(this.stopSequence, Math.max(end.sequence, this.sequence));
    }
    plan.omissions.sort((a, b) => a.from.serial - b.from.serial || a.from.lsn - b.from.lsn);
    plan.spans = joined(plan.spans);
    return plan;
  }

  private noteCopied(frame: Frame, source: string): void {
    const { plan, place } = this;
    const last = plan.copied.at(-1);
    if (last?.source === source && !isBefore(last.to, place)) last.to = pointAfter(frame);
    else plan.copied.push({ from: place, to: pointAfter(frame), source });
    if (isGap(this.latestHole) && frame.kind === RECORDS) plan.refilledSerial ??= frame.serial;
  }

  /** A gap states only the serial after it, so the serial before it comes from the preceding frames. */
  private serialBeforeGap(gap: Frame): number {
    const hole = this.latestHole;
    if (hole?.next !== gap) return this.place.serial;
    const last = hole.lostHeaders?.at(-1);
    return Math.max(this.place.serial, last ? serialAfter(last) : hole.to.serial);
  }

  private rewrite(firstSequence: number, lastSequence = firstSequence): void {
    if (!this.starts.has(firstSequence)) this.starts.set(firstSequence, this.place);
    const last = this.plan.spans.at(-1);
    if (last?.firstSequence === firstSequence && last.lastSequence === lastSequence) return;
    this.plan.spans.push({ firstSequence, lastSequence, start: this.starts.get(firstSequence)! });
  }

  /** Accounts for whatever is missing before `next`. */
  private reach(next: Place): void {
    const from = this.place;
    if (!isBefore(from, next)) return;
    const to = { lsn: Math.max(from.lsn, next.lsn), serial: Math.max(from.serial, next.serial) };
    this.place = to;
    if (this.plan.stop) return;
    const lostHeaders = this.latestHole?.lostHeaders;
    const mayHold = (test: (known: FrameLabel) => unknown): boolean =>
      lostHeaders?.some(test) ?? true;
    const isLoss = mayHold(holdsData);
    const mayHoldRecords = mayHold((known) => known.kind === RECORDS);
    this.plan.omissions.push({ from, to, cause: isLoss ? "damage" : "old-gap", mayHoldRecords });
    if (!isLoss) return;
    this.lossEndSerial = to.serial;
    if (this.group) this.group.bordersLoss = true;
    this.endGroup(true);
    if (this.options.truncate) {
      [this.plan.stop, this.stopSequence] = [to, this.latestHole!.firstSequence];
    }
    const isUnapplied = to.serial > this.options.appliedSerial;
    const mayHoldPart = mayHold((known) => known.flags & (OPEN | RESUMED));
    if (this.plan.stop || (isUnapplied && mayHoldPart)) this.spoilTransaction();
  }

  private passEmptyFrame(frame: Frame, sequence: number): void {
    this.endGroup(true);
    this.plan.keepsGaps ||= frame.kind === GAP;
    const { codec, encryption } = this.log;
    if (!codec.isUnconfirmedGap(frame) || !encryption.usable) return;
    this.plan.confirmed.push(gapOf(this.log, frame));
    this.rewrite(sequence);
  }

  private addToGroup(frame: Frame, sequence: number, isCopied: boolean): void {
    const { flags } = frame;
    if (!(flags & JOINED)) this.endGroup(true);
    const from = placeBefore(frame);
    const broken = (flags & JOINED) !== 0;
    const bordersLoss = broken && from.serial === this.lossEndSerial;
    const group = this.group ??= {
      from,
      to: from,
      sequence,
      flags,
      hasRecords: false,
      broken,
      bordersLoss,
    };
    group.hasCopiedFrames ||= isCopied;
    group.to = pointAfter(frame);
    group.flags = flags;
    group.hasRecords ||= frame.kind === RECORDS;
    if (!(flags & REST)) group.wholeFrom ??= from;
    if (group.wholeFrom && !(flags & SPLIT)) group.whole = { from: group.wholeFrom, to: group.to };
    if (!(flags & MORE)) this.endGroup(false);
  }

  private endGroup(cutShort: boolean): void {
    const { group } = this;
    if (!group) return;
    this.group = undefined;
    const broken = group.broken || cutShort;
    if (!(group.flags & TRANSACTION)) return void (broken && this.dropBatch(group));
    if (!(group.flags & RESUMED)) [this.transaction, this.spoilt] = [undefined, false];
    if (broken) this.drop(group, "transaction");
    else (this.transaction ??= []).push(group);
    if (this.spoilt || (broken && group.to.serial > this.options.appliedSerial)) {
      this.spoilTransaction();
    }
    if (!cutShort && !(group.flags & OPEN)) [this.transaction, this.spoilt] = [undefined, false];
  }

  private dropBatch(group: Group): void {
    const { whole } = group;
    // A copy has the batch in one piece, where an earlier repair here has taken it apart.
    const wasKeptInPart = group.hasCopiedFrames && !group.bordersLoss && this.log.encryption.usable;
    const keeps = this.options.keepPartial || wasKeptInPart;
    if (!keeps || group.hasRecords || !whole) return this.drop(group, "batch");
    if (isBefore(group.from, whole.from)) this.drop({ ...group, to: whole.from }, "damage");
    if (isBefore(whole.to, group.to)) this.drop({ ...group, from: whole.to }, "damage");
    this.plan.keptParts.push(whole);
    this.rewrite(group.sequence);
  }

  private spoilTransaction(): void {
    this.spoilt = true;
    for (const group of this.transaction?.splice(0) ?? []) {
      if (group.to.serial > this.options.appliedSerial) this.drop(group, "transaction");
    }
  }

  private drop({ from, to, sequence, hasRecords }: Group, cause: Omission["cause"]): void {
    this.plan.omissions.push({ from, to, cause, mayHoldRecords: hasRecords });
    this.rewrite(sequence);
  }
}

function joined(spans: Span[]): Span[] {
  const result: Span[] = [];
  for (const span of spans.sort((a, b) => a.firstSequence - b.firstSequence)) {
    const last = result.at(-1);
    if (!last || span.firstSequence > last.lastSequence + 1) result.push(span);
    else last.lastSequence = Math.max(last.lastSequence, span.lastSequence);
  }
  return result;
}
