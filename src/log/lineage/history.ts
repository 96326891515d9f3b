// What two control files can tell about their stores. A truncation, a lossy repair and a restore
// each start a new history. The control file lists the latest of these changes one by one, and sums
// up the earlier ones in a bounded number of spans, so every answer here is exact or a lower bound.
//
// Control files cannot see that two plain copies were both written to. Only their frames show that.
import type { Branch, BranchSpan, Control } from "../format/control.ts";
import type { Relation } from "./relation.ts";

const BRANCHES_KEPT = 32;
const SPANS_KEPT = 12;

/** The first segment and the first LSN in which two histories may differ; Infinity if none. */
export interface Fork {
  sequence: number;
  lsn: number;
  /** False if the true place may lie later, because the changes of history were summed up. */
  isExact: boolean;
}

export interface HistoryComparison extends Fork {
  relation: Relation;
}

interface Span extends Branch {
  /** It stands for the histories from this one up to `history`. */
  first: number;
}

/** Every change of history that is known, oldest first. Some may be missing in between. */
function spansOf({ earlierBranches = [], branches }: Control): Span[] {
  const earlier = earlierBranches
    .map(([first, history, branch, sequence, lsn]) => ({ first, history, branch, sequence, lsn }));
  return [...earlier, ...branches.map((branch) => ({ ...branch, first: branch.history }))];
}

/** Joins the two neighbours that are shortest for their age, so that recent spans stay precise. */
function thinned(spans: BranchSpan[], history: number): BranchSpan[] {
  if (spans.length <= SPANS_KEPT) return spans;
  const costs = spans.slice(1)
    .map(([, last], at) => (last - spans[at][0] + 1) / (history - last));
  const at = costs.indexOf(Math.min(...costs));
  const [older, newer] = [spans[at], spans[at + 1]];
  // A change that nobody recorded may have reached back anywhere.
  const lowest = (field: number): number =>
    older[1] + 1 === newer[0] ? Math.min(older[field], newer[field]) : 0;
  return spans.toSpliced(at, 2, [older[0], newer[1], newer[2], lowest(3), lowest(4)]);
}

/** The fields of a control file whose history leaves that of `control` at `at`. */
export function branchOff(
  control: Control,
  at: Omit<Branch, "history">,
): Pick<Control, "generations" | "branches" | "earlierBranches"> {
  const history = control.generations.history + 1;
  const branches = [...control.branches, { history, ...at }];
  let { earlierBranches } = control;
  for (const old of branches.splice(0, Math.max(0, branches.length - BRANCHES_KEPT))) {
    const span: BranchSpan = [old.history, old.history, old.branch, old.sequence, old.lsn];
    earlierBranches = thinned([...earlierBranches ?? [], span], history);
  }
  const generations = { ...control.generations, history, branch: at.branch };
  return { generations, branches, ...earlierBranches && { earlierBranches } };
}

function forkAfter(control: Control, history: number): Fork {
  const later = spansOf(control).filter((span) => span.history > history);
  const known = later
    .reduce((sum, span) => sum + span.history - Math.max(span.first - 1, history), 0);
  if (known !== control.generations.history - history) {
    return { sequence: 0, lsn: 0, isExact: false };
  }
  const lsn = Math.min(...later.map((span) => span.lsn));
  const sequence = Math.min(...later.map((span) => span.sequence));
  return { sequence, lsn, isExact: lsn > 0 && later.every((span) => span.first > history) };
}

/** No LSN below this one has been handed out again since `history`; Infinity if none has. */
export function firstReusedLsn(control: Control, history: number): number {
  return forkAfter(control, history).lsn;
}

/** As `firstReusedLsn`, for a caller that cannot use a lower bound: 0 unless it is exact. */
export function forkSince(control: Control, history: number): number {
  if (history === control.generations.history) return Infinity;
  const { lsn, isExact } = forkAfter(control, history);
  return isExact ? lsn : 0;
}

/** The random tag of each history that the control file still knows by name. */
function tagsOf(control: Control): Map<number, number> {
  const named = [{ history: 0, branch: 0 }, ...spansOf(control), control.generations];
  return new Map(named.map(({ history, branch }) => [history, branch]));
}

/** How the history of `a` is related to that of `b`, and where they may first differ. */
export function compareHistories(a: Control, b: Control): HistoryComparison {
  if (a.storeId !== b.storeId) return { relation: "diverged", sequence: 0, lsn: 0, isExact: true };
  const [ours, theirs] = [tagsOf(a), tagsOf(b)];
  const named = [...ours.keys()].filter((history) => theirs.has(history));
  const common = Math.max(0, ...named.filter((at) => ours.get(at) === theirs.get(at)));
  const [left, right] = [forkAfter(a, common), forkAfter(b, common)];
  const [isOurs, isTheirs] = [a, b].map(({ generations }) => generations.history === common);
  let relation: Relation = named.some((history) => history > common) ? "diverged" : "unknown";
  if (isOurs) relation = isTheirs ? "same" : "ancestor";
  else if (isTheirs) relation = "descendant";
  return {
    relation,
    sequence: Math.min(left.sequence, right.sequence),
    lsn: Math.min(left.lsn, right.lsn),
    isExact: relation !== "unknown" && left.isExact && right.isExact,
  };
}

/**
 * The change of history under which the entry at `lsn` was written: "first" if it is older than all
 * of them, and "unknown" if that change is among those that have been summed up or forgotten.
 */
export function historyOf(control: Control, lsn: number): Branch | "first" | "unknown" {
  const found = spansOf(control).findLast((span) => span.lsn <= lsn);
  const history = found?.history ?? 0;
  if (firstReusedLsn(control, history) <= lsn) return "unknown";
  return !found ? "first" : found.first === history ? found : "unknown";
}
