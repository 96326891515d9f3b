// Plans the repair of a log from one reading of it, which is the reading that `verify` makes.
import { lsnRange, WalError } from "../../errors.ts";
import { nameOf } from "../../io/mod.ts";
import {
  type Log,
  type Position,
  positionAt,
  type SegmentName,
  segmentName,
} from "../../log/mod.ts";
import { counted } from "../../units.ts";
import {
  type BadStep,
  checkLog,
  Findings,
  type LogCheck,
  type OnProgress,
  type Step,
} from "../../inspect/mod.ts";
import type { CopySource } from "./copy_source.ts";
import type { BadBytes } from "./flipped_frames.ts";
import { emptyPlan, type RepairPlan } from "../plan.ts";
import { type LogRepair, LossPlanner, type Omission, type Stretch } from "./loss_planner.ts";
import { type Anchor, type FrameSupply, isBefore, Splicer } from "./splice.ts";
import { mergeSupplies } from "./supplies.ts";

export interface LogPlanOptions {
  truncate?: boolean;
  /** Keep the intact entries of a batch that has lost a part. */
  keepPartial?: boolean;
  copy?: CopySource;
  /** Earlier versions of segments, found in the store, which serve as further copies. */
  earlierVersions?: CopySource[];
  /** Segments that are written anew even if nothing in them is found damaged. */
  rewritten?: number[];
  /** Where the page file stands, if its rows will be kept. */
  applied?: Position;
  /** Where the page file says that the log had got to. */
  reached?: Position;
  /** Set if the control file is rebuilt with the copy's help, so that the copy is needed anyway. */
  needsCopy?: boolean;
  onProgress?: OnProgress;
}

export interface LogPlan {
  plan: RepairPlan;
  repair: LogRepair;
  end: Anchor;
  /** The segment files that are replaced. */
  replaced: SegmentName[];
  badIndexes: LogCheck["badIndexes"];
  /** Where frames fail their checksums, the torn tail included. */
  badBytes: BadBytes[];
  /** Where frames for the holes come from. */
  supply: FrameSupply | undefined;
}

const REASONS: Record<Omission["cause"], string> = {
  "damage": "damaged or missing",
  "batch": "a batch or a long entry with a damaged part, which goes whole",
  "transaction": "a transaction with a damaged part, which goes whole",
  "truncation": "everything from the first damage on",
  "old-gap": "",
};

function rangeOf({ from, to }: Stretch): string {
  return to.lsn > from.lsn ? lsnRange(from.lsn, to.lsn - 1) : `bookkeeping before LSN ${to.lsn}`;
}

function hasTear({ tail: { torn } }: Log): boolean {
  return torn !== undefined && !torn.zeros;
}

/** How far the log went, according to the head, the page file and, if the head is lost, the copy. */
function endOf(log: Log, { reached, copy }: LogPlanOptions): Anchor {
  let end: Anchor = { ...log.end, link: log.head.acked.link };
  const { storedHead } = log;
  // A power cut may have taken what was acknowledged and not yet synced.
  if (storedHead && isBefore(end, storedHead.acked)) {
    end = { ...positionAt(storedHead, storedHead.acked), link: storedHead.acked.link };
  }
  const isBroken = log.damage !== undefined || (hasTear(log) && copy?.isStoresOwn);
  const copyEnd = log.isEndWitnessed ? undefined : isBroken ? copy?.sharedEnd : copy?.laterEnd;
  // Until the checkpoint after a truncation, the page file's LSN is one that was truncated on purpose.
  const pages = reached && reached.serial > end.serial ? reached : undefined;
  for (const other of [pages, copyEnd]) {
    if (!other || !isBefore(end, other)) continue;
    const [sequence, lsn, serial] = (["sequence", "lsn", "serial"] as const)
      .map((field) => Math.max(end[field], other[field]));
    end = { sequence, lsn, serial, salt: 0, offset: 0, link: 0 };
  }
  return end;
}

/** Omissions that touch are one loss, under the reason that explains the most. */
function joinOmissions(omissions: Omission[]): Omission[] {
  const joined: Omission[] = [];
  for (const omission of omissions.filter(({ cause }) => cause !== "old-gap")) {
    const last = joined.at(-1);
    if (!last || isBefore(last.to, omission.from)) joined.push({ ...omission });
    else {
      last.to = omission.to;
      last.mayHoldRecords ||= omission.mayHoldRecords;
      if (omission.cause !== "damage") last.cause = omission.cause;
    }
  }
  return joined;
}

function addLosses(
  plan: RepairPlan,
  log: Log,
  repair: LogRepair,
  applied: Position | undefined,
): void {
  for (const omission of joinOmissions(repair.omissions)) {
    const { from, to } = omission;
    const isUnapplied = omission.mayHoldRecords && to.serial > (applied?.serial ?? 0);
    // Entries that a trim has hidden were given up already.
    const firstLsn = isUnapplied ? from.lsn : Math.max(from.lsn, log.firstLsn);
    plan.actions.push({ kind: "record-gap", message: `record a gap for ${rangeOf(omission)}` });
    if (firstLsn < to.lsn) {
      const isUnsynced = !log.damage && from.lsn >= log.end.lsn &&
        to.lsn <= (log.storedHead?.acked.lsn ?? 0);
      const reason = isUnsynced ? "acknowledged, but never synced" : REASONS[omission.cause];
      plan.lost.push({ firstLsn, lastLsn: to.lsn - 1, reason });
    } else if (isUnapplied) {
      const jobs = log.control.format === 2 ? ", the states of jobs" : "";
      const description =
        `cursor moves${jobs} or other bookkeeping before LSN ${to.lsn}, so a consumer ` +
        "may be given some entries again";
      plan.lostRows.push({ rows: to.serial - from.serial, description });
    }
  }
  if (repair.omissions.some(({ cause, mayHoldRecords }) => cause === "batch" && !mayHoldRecords)) {
    plan.notes.push("`{ keepPartial }` would keep the intact entries of a damaged batch");
  }
  if (repair.misplaced > 0) {
    const description = `${counted(repair.misplaced, "record")} whose LSNs earlier records have`;
    plan.lostRows.push({ rows: repair.misplaced, description });
  }
}

/** With no head and no frame to say where the log ended, the loss has no known end. */
function addOpenLoss(plan: RepairPlan, { end }: LogRepair): void {
  const last = plan.lost.at(-1);
  if (last?.lastLsn === end.lsn - 1) last.lastLsn = undefined;
  else plan.lost.push({ firstLsn: end.lsn, lastLsn: undefined, reason: REASONS.damage });
  plan.notes.push(
    `nothing is left to say where the log ended, so LSNs from ${end.lsn} on may be handed out again`,
  );
}

function refuseUselessCopy({ copied }: LogRepair, copy: CopySource | undefined): void {
  if (!copy || copy.refusals.length === 0 || copied.length > 0) return;
  const message = `${copy.refusals[0]}; nothing was changed, so try another copy, or leave ` +
    "`{ from }` out";
  throw new WalError("invalid", message, { file: copy.log.path, code: "wrong-copy" });
}

/** The head may be as old as the log's end, so a backup that goes further deserves a word. */
function noteLongerCopy(plan: RepairPlan, { end }: LogRepair, copy: CopySource | undefined): void {
  const later = copy?.isStoresOwn ? copy.laterEnd : undefined;
  if (!later || later.lsn <= end.lsn) return;
  plan.notes.push(
    `${copy!.log.path} also has ${lsnRange(end.lsn, later.lsn - 1)}, past the end that the head ` +
      "states; if they belong in this store, delete its head and run the repair again",
  );
}

function addCopied(plan: RepairPlan, { copied, omissions }: LogRepair, copy?: CopySource): void {
  for (const stretch of copied) {
    const { from, to, source: file } = stretch;
    plan.actions.push({
      kind: "copy-frames",
      file,
      message: `take ${rangeOf(stretch)} from ${file}`,
    });
    if (file !== copy?.log.path || !copy.isUnproven(from)) continue;
    const range = to.lsn > from.lsn ? { firstLsn: from.lsn, lastLsn: to.lsn - 1 } : undefined;
    const description = `${rangeOf(stretch)}: nothing is left to show that ${file} was not ` +
      "written to separately, in which case it holds other records there";
    plan.doubts.push({ records: to.lsn - from.lsn, ...range, description });
  }
  if (!copy) return;
  plan.notes.push(...copy.refusals, ...copy.gapRefusals);
  const isShort = omissions.some(({ cause }) => cause === "damage");
  if (isShort && copy.refusals.length === 0) {
    plan.notes.push(`${copy.log.path} does not have the rest`);
  }
}

function addRewrites(
  plan: RepairPlan,
  log: Log,
  { spans, confirmed, omissions }: LogRepair,
  replaced: SegmentName[],
): void {
  for (const { firstLsn, lastLsn } of confirmed) {
    const what = lastLsn < firstLsn
      ? `before LSN ${firstLsn}`
      : `for ${lsnRange(firstLsn, lastLsn)}`;
    const message = `confirm the gap ${what}, which was recorded without the key`;
    plan.actions.push({ kind: "confirm-gap", message });
  }
  for (const { firstSequence: first, lastSequence: last } of spans) {
    const name = replaced.find(({ sequence }) => sequence >= first && sequence <= last);
    const file = name && log.segmentPath(name);
    const what = first < last
      ? `segments ${first} to ${last}`
      : file
      ? nameOf(file)
      : `segment ${first}`;
    plan.actions.push({ kind: "rewrite-segment", file, message: `write ${what} anew` });
  }
  if (omissions.length > 0 && !log.encryption.usable) {
    plan.notes.push(
      "readers are warned of a gap made without the key, until a repair with it confirms the gap",
    );
  }
}

function tornBytes(log: Log): BadBytes[] {
  if (!hasTear(log)) return [];
  const { offset, endOffset } = log.tail.torn!;
  const name = log.segments().at(-1) ?? segmentName(log.head.sequence, log.head.firstLsn);
  return [{ name, offset, endOffset }];
}

function noteBadBytes(badBytes: BadBytes[], step: Step | BadStep): void {
  if (!("damage" in step) || step.damage.code !== "bad-frame" || !step.name) return;
  const { offset = 0, endOffset = 0 } = step.damage;
  badBytes.push({ name: step.name, offset, endOffset });
}

/** It throws `Overtaken` if files are replaced under it. */
export function planLog(log: Log, options: LogPlanOptions): LogPlan {
  const { truncate, keepPartial, copy, applied, onProgress } = options;
  const end = endOf(log, options);
  const isTailDamaged = log.damage !== undefined;
  const { blank } = log.tail;
  const hasOpenEnd = isTailDamaged && !log.isEndWitnessed && !copy?.sharedEnd;
  const rewritten = new Set(options.rewritten);
  const appliedSerial = applied?.serial ?? 0;
  const planner = new LossPlanner(log, { truncate, keepPartial, rewritten, appliedSerial });
  const supply = mergeSupplies(copy, options.earlierVersions ?? []);
  const splicer = new Splicer(log.control.start, planner, supply);
  const badBytes = tornBytes(log);
  const findings = new Findings();
  const { badIndexes } = checkLog(log, findings, {
    onProgress,
    visit: (step) => {
      noteBadBytes(badBytes, step);
      splicer.add(step);
    },
  });
  // A log needs a segment at its start, or it would look damaged whenever its head is lost.
  splicer.finish(end, isTailDamaged || (log.segments().length === 0 && !log.control.start.absent));
  const repair = planner.finish(end);
  const isReplaced = ({ sequence }: SegmentName): boolean =>
    repair.spans.some((span) => sequence >= span.firstSequence && sequence <= span.lastSequence);
  // A writer's recovery removes blank segments only from a tail that is not damaged.
  const replaced = [...log.segments().filter(isReplaced), ...isTailDamaged ? blank : []];

  const plan = { ...emptyPlan(), problems: findings.problems, warnings: findings.warnings };
  if (!options.needsCopy) refuseUselessCopy(repair, copy);
  addCopied(plan, repair, copy);
  noteLongerCopy(plan, repair, copy);
  addLosses(plan, log, repair, applied);
  for (const stretch of keepPartial ? repair.keptParts : []) {
    const message = `keep ${rangeOf(stretch)}, the intact part of a damaged batch`;
    plan.actions.push({ kind: "keep-partial", message });
  }
  if (hasOpenEnd && repair.endIsLost) addOpenLoss(plan, repair);
  addRewrites(plan, log, repair, replaced);
  return {
    plan,
    repair,
    end,
    replaced,
    badBytes,
    supply,
    badIndexes: badIndexes.filter(({ name }) => !isReplaced(name)),
  };
}
