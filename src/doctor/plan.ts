// A repair as its user sees it: what is wrong, what is done about it, and what that costs.
import { lsnRange, WalError } from "../errors.ts";
import { counted } from "../units.ts";
import type { Problem } from "./problem.ts";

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
  /** It may quote keys. */
  description: string;
}

export interface RepairPlan {
  /** What `verify` would say before the repair. */
  problems: Problem[];
  warnings: Problem[];
  actions: RepairAction[];
  lost: LostLsns[];
  lostRows: LostRows[];
  /** What else the operator should know. */
  notes: string[];
}

export function emptyPlan(): RepairPlan {
  return { problems: [], warnings: [], actions: [], lost: [], lostRows: [], notes: [] };
}

export function joinPlans(first: RepairPlan, second: RepairPlan): RepairPlan {
  return {
    problems: first.problems.concat(second.problems),
    warnings: first.warnings.concat(second.warnings),
    actions: first.actions.concat(second.actions),
    lost: first.lost.concat(second.lost),
    lostRows: first.lostRows.concat(second.lostRows),
    notes: first.notes.concat(second.notes),
  };
}

/** What `maxLoss` is compared with: LSNs and rows. Infinity if some of it cannot be counted. */
export function lostRecords({ lost, lostRows }: RepairPlan): number {
  return lost.reduce((sum, { firstLsn, lastLsn = Infinity }) => sum + lastLsn - firstLsn + 1, 0) +
    lostRows.reduce((sum, { rows = Infinity }) => sum + rows, 0);
}

export function isLossy({ lost, lostRows }: RepairPlan): boolean {
  return lost.length + lostRows.length > 0;
}

/** "12 records", or "an unknown number of records". */
export function describeLoss(plan: RepairPlan): string {
  const count = lostRecords(plan);
  return count === Infinity ? "an unknown number of records" : counted(count, "record");
}

export function describeLsns({ firstLsn, lastLsn, reason }: LostLsns): string {
  const count = lastLsn === undefined ? "" : ` (${counted(lastLsn - firstLsn + 1, "record")})`;
  return `${lsnRange(firstLsn, lastLsn)}${lastLsn === firstLsn ? "" : count}: ${reason}`;
}

export function checkMaxLoss(plan: RepairPlan, path: string, maxLoss = Infinity): void {
  if (lostRecords(plan) <= maxLoss) return;
  const message = `repairing ${path} would lose ${describeLoss(plan)}, and --max-loss is ` +
    `${maxLoss}, so nothing was changed; give a copy with --from, or a higher limit`;
  throw new WalError("damaged", message, { file: path, code: "max-loss" });
}
