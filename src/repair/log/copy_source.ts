// Takes frames from a copy of the store. An LSN can come to stand for another record, so a copy is
// used only where it cannot hold a different record, or one that has since been erased.
import { compareHistories, compareStores, segmentHeaderAt } from "../../lineage/mod.ts";
import {
  cipherOf,
  type Control,
  type Frame,
  GAP,
  holdsData,
  leadsTo,
  type Log,
  mayHoldErased,
  pointAfter,
  type Position,
  relateFrames,
  SEGMENT_HEADER_BYTES,
} from "../../log/mod.ts";
import {
  type FrameSupply,
  type Hole,
  isBefore,
  isGap,
  type Place,
  placeBefore,
  type SaltedHeader,
  type SuppliedStep,
} from "./splice.ts";
import { lsnRange, WalError } from "../../errors.ts";
import type { CheckTarget } from "../../source/mod.ts";
import { wholeUnitsFor } from "./supplies.ts";
import { type Step, walkLog } from "../../inspect/mod.ts";

/** The file that marks a directory as a backup. */
const BACKUP_MARKER = "backup";

/** What the frames around a hole say of a copy. */
interface Verdict {
  /** Why the copy must not be used there. */
  fault?: string;
  /** Whether the copy is shown to have parted from the store only after the hole. */
  proven: boolean;
}

/** Refuses a copy of another store, or one under another key. */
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

/** The sound frames of a log from a segment on, leaving out zones that end before `serial`. */
function* stepsOf(log: Log, sequence: number, serial: number): Generator<Step> {
  const steps = walkLog(log, {
    from: { sequence, salt: 0, offset: 0, lsn: 0, serial: 0 },
    skip: (zone) => zone.nextSerial < serial,
  });
  for (const step of steps) if (!("damage" in step)) yield step;
}

export class CopySource implements FrameSupply {
  /** Why the copy was not used for some holes, as sentences. */
  readonly refusals: string[] = [];
  /** The same for recorded gaps, which a repair can do without. */
  readonly gapRefusals: string[] = [];
  readonly log: Log;
  /** The first LSN that may name another record in the copy. */
  readonly fork: number;
  /** Whether only the store, and not the copy, has changed its history since they parted. */
  private readonly isEarlierHistory: boolean;
  private readonly verdicts = new Map<string, Verdict>();
  private readonly unproven: { from: Place; to: Place }[] = [];
  /** True of a backup or an archive, which is filled only from the store and so cannot diverge. */
  readonly isStoresOwn: boolean;

  constructor(private readonly own: Log, readonly subject: CheckTarget, isEarlierVersion = false) {
    const log = this.log = subject.log!;
    checkCopy(own.control, own.path, log);
    if (own.encryption.usable) log.unlock(own.encryption);
    const history = compareHistories(own.control, log.control);
    this.fork = history.lsn;
    this.isEarlierHistory = history.relation === "descendant";
    this.isStoresOwn = isEarlierVersion || subject.kind === "archive" ||
      log.disk.stat(`${log.path}/${BACKUP_MARKER}`)?.kind === "file";
  }

  /** Where the copy ends, if all of it is this store's history. */
  get sharedEnd(): Position | undefined {
    return this.log.end.lsn <= this.fork ? this.log.end : undefined;
  }

  /** Where the copy ends, if that is past the store's end and it may be the store's continuation. */
  get laterEnd(): Position | undefined {
    const end = this.sharedEnd;
    if (!end || end.serial <= this.own.end.serial || this.subject.kind === "segment") {
      return undefined;
    }
    const { relation } = compareStores(this.own, this.log);
    const continues = leadsTo(relation) || (relation === "unknown" && this.isStoresOwn);
    return continues ? end : undefined;
  }

  /** Whether nothing shows that what the copy supplied at this place is what the store had. */
  isUnproven({ serial }: Place): boolean {
    return this.unproven.some(({ from, to }) => serial >= from.serial && serial < to.serial);
  }

  *framesFor(hole: Hole): Generator<SuppliedStep> {
    if (this.verdictOn(hole).fault) return;
    // A gap from another history stands for what the copy lost, not for what this store had.
    const takesGaps = this.fork === Infinity;
    let place = hole.from;
    for (const step of stepsOf(this.log, hole.firstSequence, hole.from.serial)) {
      const { frame } = step;
      const after = pointAfter(frame);
      if (isBefore(hole.to, after) || after.lsn > this.fork) return;
      if (frame.firstLsn >= this.fork && !this.sharesBookkeepingAtFork(hole)) return;
      if (isBefore(placeBefore(frame), place) || !isBefore(place, after)) continue;
      if (!holdsData(frame) && !(frame.kind === GAP && takesGaps)) continue;
      place = after;
      yield { ...step, source: this.log.path };
    }
  }

  *framesForGap(hole: Hole): Generator<SuppliedStep> {
    // Joining a part of a batch to what was kept of it changes its flags, which needs the key.
    const units = wholeUnitsFor(hole, this, this.own.encryption.usable);
    if (units.length === 0) return;
    for (const step of this.framesFor(hole)) {
      const { frame, frame: { serial } } = step;
      if (holdsData(frame) && units.some(([from, to]) => serial >= from && serial < to)) yield step;
    }
  }

  /**
   * A lossy repair starts its history at the next LSN, which is also the LSN that a cursor move at
   * the end of the log carries. Such frames are shared if they lie inside that repair's gap.
   */
  private sharesBookkeepingAtFork(hole: Hole): boolean {
    const { from, to } = hole;
    if (!this.isEarlierHistory || !isGap(hole) || to.lsn !== this.fork) return false;
    if (from.lsn < to.lsn) return true;
    // A gap that takes no LSN may be a truncation's, and then the copy has LSNs inside it.
    for (const { frame } of stepsOf(this.log, hole.firstSequence, from.serial)) {
      if (holdsData(frame) && frame.serial === to.serial - 1) {
        return pointAfter(frame).lsn === to.lsn;
      }
      if (frame.serial >= to.serial) break;
    }
    return false;
  }

  private verdictOn(hole: Hole): Verdict {
    const { from, to } = hole;
    const key = `${from.lsn} ${from.serial} ${to.lsn} ${to.serial}`;
    let verdict = this.verdicts.get(key);
    if (verdict) return verdict;
    this.verdicts.set(key, verdict = this.judge(hole));
    const what = to.lsn > from.lsn ? lsnRange(from.lsn, to.lsn - 1) : "some bookkeeping";
    const refusals = isGap(hole) ? this.gapRefusals : this.refusals;
    // Every truncation leaves a gap without LSNs, and nobody expects a copy to fill that.
    if (verdict.fault && isGap(hole) && to.lsn === from.lsn) return verdict;
    if (verdict.fault) refusals.push(`${this.log.path} cannot supply ${what}: ${verdict.fault}`);
    else if (!verdict.proven && !this.isStoresOwn) this.unproven.push({ from, to });
    return verdict;
  }

  /** The store's own frames before, in and after the hole, as far as their headers are left. */
  private landmarks({ previous, lostHeaders = [], next, to }: Hole): Map<number, SaltedHeader> {
    const known = [...previous ? [previous] : [], ...lostHeaders];
    if (next && holdsData(next)) known.push({ ...next, salt: to.salt });
    else if (next) {
      for (const { frame, segment } of stepsOf(this.own, to.sequence, to.serial)) {
        if (!holdsData(frame) || frame.serial < to.serial) continue;
        known.push({ ...frame, salt: segment.salt! });
        break;
      }
    }
    return new Map(known.filter(holdsData).map((ours) => [ours.serial, ours]));
  }

  /** Two copies that were both appended to have the same generations. Their frames tell them apart. */
  private judge(hole: Hole): Verdict {
    const { from, to } = hole;
    const refuse = (fault: string): Verdict => ({ fault, proven: false });
    const reachesFork = this.sharesBookkeepingAtFork(hole);
    const isPastFork = ({ firstLsn, count }: Frame): boolean =>
      firstLsn >= this.fork && !(reachesFork && firstLsn + count === this.fork);
    if (from.lsn >= this.fork && !reachesFork) {
      return refuse(
        "a truncation or a restore has given those LSNs to other records in one of the two",
      );
    }
    const landmarks = this.landmarks(hole);
    const lastSerial = Math.max(to.serial, ...landmarks.keys());
    let provenSerial = this.sharesSegmentAfter(hole) ? Infinity : 0;
    let suppliedSerial = 0;
    let checkedSequence = 0;
    for (const step of this.stepsAround(hole)) {
      const { frame, name, segment: { salt } } = step;
      if (frame.serial > lastSerial || isPastFork(frame)) break;
      const ours = holdsData(frame) ? landmarks.get(frame.serial) : undefined;
      const end = frame.offset + frame.length;
      const endsHole = salt === to.salt && frame.offset < to.offset && end >= to.offset;
      const differs = (endsHole && (end > to.offset || frame.checksum !== to.link)) ||
        (ours && relateFrames({ frame, salt }, { frame: ours, salt: ours.salt }) !== "same");
      if (differs) return refuse("it has been written to separately since it was made");
      if (ours || endsHole) provenSerial = Math.max(provenSerial, frame.serial);
      if (frame.serial < from.serial || frame.serial >= to.serial) continue;
      if (holdsData(frame)) suppliedSerial = frame.serial;
      if (name.sequence === checkedSequence) continue;
      checkedSequence = name.sequence;
      if (this.predatesErasure(step)) {
        return refuse("it may hold entries that have since been erased");
      }
    }
    return { proven: provenSerial >= suppliedSerial };
  }

  /** The copy's frames from the store's last one before the hole, which may be segments earlier. */
  private stepsAround({ previous, firstSequence, from }: Hole): Generator<Step> {
    if (!previous) return stepsOf(this.log, firstSequence, from.serial);
    const names = this.log.segments();
    const name = names.findLast(({ firstLsn }) => firstLsn < previous.firstLsn) ?? names[0];
    return stepsOf(this.log, Math.min(firstSequence, name?.sequence ?? Infinity), previous.serial);
  }

  /** A segment gets a random salt when it is made, so copies that share one parted after that. */
  private sharesSegmentAfter({ to }: Hole): boolean {
    const sequence = to.offset === SEGMENT_HEADER_BYTES ? to.sequence : to.sequence + 1;
    const salt = segmentHeaderAt(this.own, sequence)?.salt;
    return salt !== undefined && salt === segmentHeaderAt(this.log, sequence)?.salt;
  }

  private predatesErasure({ segment: { header }, name: { sequence } }: Step): boolean {
    // An archive's control file is newer than its segments.
    const isWholeStore = this.subject.kind === "store";
    const theirs = { header, sequence, control: this.log.control, isWholeStore };
    return mayHoldErased(
      this.own.control,
      theirs,
      segmentHeaderAt(this.own, sequence)?.generations.rewrite,
    );
  }
}
