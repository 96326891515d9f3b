// Takes frames from a copy of the store. Store id and LSN alone do not name a record for ever, so a
// copy is used only where it cannot hold another record, or one that has since been erased.
import { hasCode, lsnRange, WalError } from "../errors.ts";
import { cipherOf, type Control, forkSince } from "../log/control.ts";
import { GAP, holdsData, pointAfter } from "../log/frame.ts";
import type { Log } from "../log/log.ts";
import type { Position } from "../log/position.ts";
import { type FrameSupply, type Hole, isBefore, placeBefore } from "./splice.ts";
import type { Subject } from "./subject.ts";
import { type Step, walkLog } from "./walk.ts";

function branchAt({ generations, branches }: Control, history: number): number | undefined {
  if (history === generations.history) return generations.branch;
  return history === 0 ? 0 : branches.find((branch) => branch.history === history)?.branch;
}

/** The first LSN that may name different records in the two; Infinity if none does. */
function forkBetween(a: Control, b: Control): number {
  const candidates = [a.generations, ...a.branches.toReversed(), { history: 0, branch: 0 }];
  const { history } = candidates.find((known) => branchAt(b, known.history) === known.branch) ??
    { history: 0 };
  return Math.min(forkSince(a, history), forkSince(b, history));
}

/** Refuses a copy that can have nothing of use. */
export function checkCopy(control: Control, path: string, copy: Log): void {
  const theirs = copy.control;
  let fault;
  if (theirs.storeId !== control.storeId) fault = "is a copy of another store";
  else if (
    theirs.generations.key !== control.generations.key || cipherOf(theirs) !== cipherOf(control)
  ) {
    fault = "was made before or after a change of encryption";
  }
  if (fault === undefined) return;
  const message = `${copy.path} ${fault}, so it cannot mend ${path}; nothing was changed`;
  throw new WalError("invalid", message, { file: copy.path, code: "wrong-copy" });
}

export class CopySource implements FrameSupply {
  /** Why the copy was not used for some holes, as sentences. */
  readonly refusals: string[] = [];
  readonly log: Log;
  /** The first LSN that may name another record in the copy. */
  readonly fork: number;
  private readonly verdicts = new Map<string, boolean>();

  constructor(private readonly own: Log, readonly subject: Subject) {
    this.log = subject.log!;
    checkCopy(own.control, own.path, this.log);
    if (own.sealer.usable) this.log.unlock(own.sealer);
    this.fork = forkBetween(own.control, this.log.control);
  }

  /** Where the copy ends, if all of it is this store's history. */
  get sharedEnd(): Position | undefined {
    return this.log.end.lsn <= this.fork ? this.log.end : undefined;
  }

  *framesFor(hole: Hole): Generator<Step> {
    if (!this.isFit(hole)) return;
    // A gap from another history stands for what the copy lost, not for what this store had.
    const takesGaps = this.fork === Infinity;
    let place = hole.from;
    for (const step of this.stepsFrom(hole)) {
      const { frame } = step;
      const after = pointAfter(frame);
      if (isBefore(hole.to, after) || frame.firstLsn >= this.fork || after.lsn > this.fork) return;
      if (isBefore(placeBefore(frame), place) || !isBefore(place, after)) continue;
      if (!holdsData(frame) && !(frame.kind === GAP && takesGaps)) continue;
      place = after;
      yield step;
    }
  }

  private *stepsFrom({ from, firstSequence }: Hole): Generator<Step> {
    const steps = walkLog(this.log, {
      from: { sequence: firstSequence, salt: 0, offset: 0, lsn: 0, serial: 0 },
      skip: (zone) => zone.nextSerial < from.serial,
    });
    for (const step of steps) if (!("damage" in step)) yield step;
  }

  private isFit(hole: Hole): boolean {
    const { from, to } = hole;
    const key = `${from.lsn} ${from.serial} ${to.lsn} ${to.serial}`;
    if (!this.verdicts.has(key)) {
      const fault = this.faultFor(hole);
      const what = to.lsn > from.lsn ? lsnRange(from.lsn, to.lsn - 1) : "some bookkeeping";
      if (fault) this.refusals.push(`${this.log.path} cannot supply ${what}: ${fault}`);
      this.verdicts.set(key, fault === undefined);
    }
    return this.verdicts.get(key)!;
  }

  private faultFor(hole: Hole): string | undefined {
    if (hole.from.lsn >= this.fork) {
      return "a truncation or a restore has given those LSNs to other records in one of the two";
    }
    let checkedSequence = 0;
    for (const step of this.stepsFrom(hole)) {
      const { frame, name } = step;
      if (frame.serial > hole.to.serial || frame.firstLsn >= this.fork) break;
      if (contradicts(step, hole)) return "it has been written to separately since it was made";
      const isWanted = frame.serial >= hole.from.serial && frame.serial < hole.to.serial;
      if (!isWanted || name.sequence === checkedSequence) continue;
      checkedSequence = name.sequence;
      if (this.predatesErasure(step)) return "it may hold entries that have since been erased";
    }
  }

  private predatesErasure({ segment, name }: Step): boolean {
    const { erasedAt = 0 } = this.own.control;
    // An archive's control file is newer than its segments.
    const whole = this.subject.kind === "store" ? this.log.control.generations.rewrite : 0;
    const theirs = Math.max(whole, segment.header?.generations.rewrite ?? 0);
    return theirs < erasedAt && theirs < (this.ownRewrite(name.sequence) ?? Infinity);
  }

  /** The generation in which the store's own segment was last written, if that is still known. */
  private ownRewrite(sequence: number): number | undefined {
    const name = this.own.segments().find((segment) => segment.sequence === sequence);
    try {
      const segment = name && this.own.openSegment(name);
      segment?.close();
      return segment?.header?.generations.rewrite;
    } catch (error) {
      if (!hasCode(error, "ENOENT")) throw error;
    }
  }
}

/** Two copies that were both appended to have the same generations. Their frames tell them apart. */
function contradicts({ frame, segment }: Step, { to, next }: Hole): boolean {
  const end = frame.offset + frame.length;
  if (segment.salt === to.salt && frame.offset < to.offset && end >= to.offset) {
    return end > to.offset || frame.checksum !== to.link;
  }
  return next !== undefined && holdsData(next) && holdsData(frame) &&
    frame.serial === next.serial &&
    (frame.firstLsn !== next.firstLsn || frame.timeUs !== next.timeUs);
}
