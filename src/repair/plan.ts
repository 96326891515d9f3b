// A repair as its user sees it: what is wrong, what is done about it, and what that costs.
import { lsnRange, WalError } from "../errors.ts";
import { mistakenOnceIn } from "../io/mod.ts";
import { counted } from "../units.ts";
import type { Problem } from "../inspect/mod.ts";

export interface RepairAction {
  /** A stable name, such as `cut-torn-tail`, `copy-frames` or `record-gap`. */
  kind: string;
  file?: string;
  /** What is done, as an instruction: "cut the torn tail…". */
  message: string;
}

/** Records that the repaired log lacks. Their LSNs are not handed out again. */
export interface LostLsns {
  firstLsn: number;
  /** Undefined if nothing is left to say where the log ended. */
  lastLsn: number | undefined;
  reason: string;
}

/** A loss that has no LSN: rows of the tables, or cursor moves and the like. */
export interface LostRows {
  /** Undefined if it is not known how many. */
  rows: number | undefined;
  /** Where `rows` is unknown, a number that it cannot exceed. Only `maxLoss` is compared with it. */
  atMost?: number;
  /** It may quote keys. */
  description: string;
  /** The bounds of the keys concerned, as keys of the tree in hex, where they are known. */
  from?: string;
  to?: string;
}

/** Something that may be lost or wrong, where nothing is left to show that it is not. */
export interface Doubt {
  /** How many records or rows it concerns. Undefined if that is not known. */
  records: number | undefined;
  /** The LSNs concerned, if it is about the log. */
  firstLsn?: number;
  lastLsn?: number;
  /** It quotes no key and no value. */
  description: string;
  /** The keys concerned, in words. They are kept out of an encrypted store's files. */
  keys?: string;
  /** Their bounds, as keys of the tree in hex. */
  from?: string;
  to?: string;
}

export interface RepairPlan {
  /** What `verify` would say before the repair. */
  problems: Problem[];
  warnings: Problem[];
  actions: RepairAction[];
  lost: LostLsns[];
  lostRows: LostRows[];
  /** A doubt needs consent as a loss does, and counts towards `maxLoss`. */
  doubts: Doubt[];
  /** What else the operator should know. */
  notes: string[];
}

export function emptyPlan(): RepairPlan {
  return { problems: [], warnings: [], actions: [], lost: [], lostRows: [], doubts: [], notes: [] };
}

export function joinPlans(first: RepairPlan, second: RepairPlan): RepairPlan {
  return {
    problems: first.problems.concat(second.problems),
    warnings: first.warnings.concat(second.warnings),
    actions: first.actions.concat(second.actions),
    lost: first.lost.concat(second.lost),
    lostRows: first.lostRows.concat(second.lostRows),
    doubts: first.doubts.concat(second.doubts),
    notes: first.notes.concat(second.notes),
  };
}

/** One flipped bit that a checksum has located. */
export interface CorrectedBit extends Omit<Doubt, "description"> {
  file: string;
  /** Of the byte in the file. */
  offset: number;
  /** What the bit is in, such as "LSNs 3 to 9" or "page 7". */
  what: string;
  /** How many bytes the checksum covers. */
  checkedBytes: number;
  /** Whether something besides that checksum confirms it, such as an authentication tag. */
  proven: boolean;
}

/** Other damage can look like one flipped bit, so a correction without proof is also a doubt. */
export function addCorrectedBit(plan: RepairPlan, bit: CorrectedBit): void {
  const { file, offset, what, checkedBytes, proven, ...extent } = bit;
  const message = `correct one flipped bit in ${what}, at offset ${offset} of ${file}`;
  plan.actions.push({ kind: "correct-bit", file, message });
  if (proven) return;
  const odds = String(mistakenOnceIn(checkedBytes)).replace(/\B(?=(\d{3})+$)/g, ",");
  const description = `${what}: corrected from the checksum alone, which takes other damage for ` +
    `one flipped bit about 1 time in ${odds}`;
  plan.doubts.push({ ...extent, description });
}

/** LSNs and rows that are known to be lost. Infinity if some of them cannot be counted. */
export function certainLoss({ lost, lostRows }: RepairPlan): number {
  return lost.reduce((sum, { firstLsn, lastLsn = Infinity }) => sum + lastLsn - firstLsn + 1, 0) +
    lostRows.reduce((sum, { rows = Infinity }) => sum + rows, 0);
}

function doubtedRecords({ doubts }: RepairPlan): number {
  // Every doubt counts for something, so that a limit of 0 allows none.
  return doubts.reduce((sum, { records = Infinity }) => sum + Math.max(1, records), 0);
}

/** All that is lost or in doubt. It may be Infinity. */
export function lostRecords(plan: RepairPlan): number {
  return certainLoss(plan) + doubtedRecords(plan);
}

export function hasCertainLoss({ lost, lostRows }: RepairPlan): boolean {
  return lost.length + lostRows.length > 0;
}

/** Whether anything is lost or in doubt. */
export function isLossy(plan: RepairPlan): boolean {
  return hasCertainLoss(plan) || plan.doubts.length > 0;
}

function someRecords(count: number): string {
  return count === Infinity ? "an unknown number of records" : counted(count, "record");
}

/** "12 records lost", "1 record in doubt", or both. */
export function describeOutcome(plan: RepairPlan): string {
  return [
    hasCertainLoss(plan) && `${someRecords(certainLoss(plan))} lost`,
    plan.doubts.length > 0 && `${someRecords(doubtedRecords(plan))} in doubt`,
  ].filter(Boolean).join(", and ");
}

/** "lose 12 records", "leave 1 record in doubt", or both. */
export function describeCost(plan: RepairPlan): string {
  return [
    hasCertainLoss(plan) && `lose ${someRecords(certainLoss(plan))}`,
    plan.doubts.length > 0 && `leave ${someRecords(doubtedRecords(plan))} in doubt`,
  ].filter(Boolean).join(" and ");
}

export function describeDoubt({ description, keys }: Doubt): string {
  return keys ? `${description}: ${keys}` : description;
}

export function describeLsns({ firstLsn, lastLsn, reason }: LostLsns): string {
  const count = lastLsn === undefined ? "" : ` (${counted(lastLsn - firstLsn + 1, "record")})`;
  return `${lsnRange(firstLsn, lastLsn)}${lastLsn === firstLsn ? "" : count}: ${reason}`;
}

/** What a repair costs, in words. */
export interface RepairSummary {
  /** One line for each loss. It may quote stored keys. */
  losses: string[];
  /** One line for each doubt. It may quote stored keys. */
  doubts: string[];
  /** LSNs and rows that are lost or in doubt; Infinity if some cannot be counted. */
  lostRecords: number;
  /** Such as "lose 12 records and leave 1 record in doubt". Empty if the repair costs nothing. */
  cost: string;
  /** Such as "12 records lost, and 1 record in doubt". Empty if the repair costs nothing. */
  outcome: string;
}

/**
 * Puts the cost of a repair into words, from its plan or its report.
 *
 * ```ts
 * import { repair, Store, summarizeRepair } from "walctl";
 *
 * await (await Store.open("orders")).close();
 * const { cost } = summarizeRepair(await repair("orders", { dryRun: true }));
 * console.log(`a repair would ${cost || "lose nothing"}`);
 * ```
 */
export function summarizeRepair(plan: RepairPlan): RepairSummary {
  return {
    losses: [...plan.lost.map(describeLsns), ...plan.lostRows.map((rows) => rows.description)],
    doubts: plan.doubts.map(describeDoubt),
    lostRecords: lostRecords(plan),
    cost: describeCost(plan),
    outcome: describeOutcome(plan),
  };
}

export function checkMaxLoss(plan: RepairPlan, path: string, maxLoss = Infinity): void {
  const lostRows = plan.lostRows.map((loss) => ({ ...loss, rows: loss.rows ?? loss.atMost }));
  if (lostRecords({ ...plan, lostRows }) <= maxLoss) return;
  const message = `repairing ${path} would ${describeCost(plan)}, and \`{ maxLoss }\` is ` +
    `${maxLoss}, so nothing was changed; give a copy with \`{ from }\`, or a higher limit`;
  throw new WalError("damaged", message, { file: path, code: "max-loss" });
}
