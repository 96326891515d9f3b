// Plans the repair of a store's log. The page file has a plan of its own, which is carried out after.
import type { CopySource } from "./log/copy_source.ts";
import { firstLostRecord, planCursorMoves } from "./lost_jobs.ts";
import { type Doubt, hasCertainLoss, isLossy, joinPlans, type RepairAction } from "./plan.ts";
import {
  earlierVersions,
  isDiscarded,
  planStrays,
  sortOutStrays,
  type Stray,
} from "./log/stray_segments.ts";
import { planHousekeeping } from "./plan_housekeeping.ts";
import { newestInDoubt, successorInDoubt } from "./log/mixed_copies.ts";
import { nameOf } from "../io/mod.ts";
import { relatePagesToLog } from "../lineage/mod.ts";
import { CONTROL_FILES, indexNameOf, type Log, WAL } from "../log/mod.ts";
import { checkpointLsn, PAGE_FILES, type PageHeader } from "../pages/mod_header.ts";
import { pageTargetOf, withSurvey } from "../tables/mod.ts";
import { listGaps } from "../inspect/mod.ts";
import { withFlippedBitsCorrected } from "./log/flipped_frames.ts";
import { type Original, originalsOf, requireKeyForQuarantine } from "./keep_originals.ts";
import type { CheckTarget } from "../source/mod.ts";
import { type LogPlan, type LogPlanOptions, planLog } from "./log/plan_log.ts";

export interface StorePlan extends LogPlan {
  /** Files in `wal/` that are not what their names say. */
  strayNames: string[];
  /** The files that go to quarantine with the commit. */
  originals: Original[];
  /** The control files and the head, where they are overwritten in place. */
  overwritten: string[];
  /** The doubts whose cause is removed in place, ahead of the commit. */
  earlyDoubts: Doubt[];
  /** The plan holds only while `stateFingerprint` gives this. */
  fingerprint: string;
  /** Whether the page file is emptied, to be rebuilt from the repaired log. */
  resetsPages: boolean;
  /** Whether table changes come back into the log behind a page file that stays. */
  outdatesPages: boolean;
  /** Whether the control file has to be raised to format 2. */
  raisesFormat: boolean;
  /** The serial from which job rows may be lost, if any may be. */
  jobsLostFrom: number | undefined;
  /** Whether the log keeps every record that the page file may hold. */
  keepsRecords: boolean;
}

export type StorePlanOptions = Pick<
  LogPlanOptions,
  "truncate" | "keepPartial" | "copy" | "onProgress"
>;

/** Sums up the state that a plan depends on, apart from the bytes that it read. */
export function stateFingerprint({ generation, control, end, damage }: Log): string {
  const { start, trimBefore } = control;
  return [generation, start.sequence, trimBefore, end.sequence, end.offset, damage?.code].join(" ");
}

function indexActions(log: Log, badIndexes: LogPlan["badIndexes"]): RepairAction[] {
  return badIndexes.map(({ name }) => {
    const index = indexNameOf(name.name);
    const message = log.encryption.usable
      ? `rebuild the index ${index}`
      : `remove the index ${index}`;
    return { kind: "rebuild-index", file: log.layout.pathOf(`${WAL}/${index}`), message };
  });
}

/** With `truncate` the tables go back with the log, if the log can rebuild them. */
function planPrefix(log: Log, header: PageHeader, planned: LogPlan, canRebuild: boolean): boolean {
  const { repair: { stop, omissions }, plan } = planned;
  if (!stop || header.lastChangeLsn < omissions[0].from.lsn) return false;
  if (canRebuild) {
    const message = "rebuild the page file from the part of the log that is kept";
    plan.actions.push({ kind: "repair-pages", file: pageTargetOf(log).paths.pages, message });
  } else {
    plan.notes.push(
      `the tables keep their changes up to LSN ${checkpointLsn(header)}, because the log no ` +
        "longer goes back far enough to rebuild them",
    );
  }
  return canRebuild;
}

/** Table records that come back into a gap may lie behind a page file that never had them. */
function refillsBehind(header: PageHeader | undefined, { repair }: LogPlan): boolean {
  return (repair.refilledSerial ?? Infinity) < (header?.position.serial ?? 0);
}

/** After such a refill the page file is rebuilt, if the log is then whole from its beginning. */
function planRefill(log: Log, { repair: { omissions, keepsGaps }, plan }: LogPlan): boolean {
  if (log.control.releasedSerial > 0 || omissions.length > 0 || keepsGaps) return false;
  const message = "rebuild the page file from the log, which is whole again";
  plan.actions.push({ kind: "repair-pages", file: pageTargetOf(log).paths.pages, message });
  return true;
}

/** The files that go to quarantine with the commit. */
function originalsFor(
  log: Log,
  planned: LogPlan,
  strays: Stray[],
  resetsPages: boolean,
): Original[] {
  const { plan, repair, replaced } = planned;
  const onlyConfirms = plan.problems.every(({ kind }) => kind === "unconfirmed-gap") &&
    repair.confirmed.length > 0 && repair.omissions.length + repair.copied.length === 0;
  const names = onlyConfirms && strays.length === 0
    ? []
    : replaced.map(({ name }) => `${WAL}/${name}`);
  const setAside = strays
    .filter((stray) => stray.fate !== "rename" && !isDiscarded(log.control, stray, !isLossy(plan)))
    .map(({ name, path }) => ({ name: `${WAL}/${name}`, path }));
  return [...setAside, ...originalsOf(log, [...names, ...resetsPages ? PAGE_FILES : []])];
}

function planJobs(
  log: Log,
  { plan, repair }: LogPlan,
  copy: CopySource | undefined,
  appliedSerial: number,
): Pick<StorePlan, "raisesFormat" | "jobsLostFrom"> {
  const takesFormat2 = repair.copied.length > 0 && copy?.log.control.format === 2;
  const raisesFormat = log.control.format !== 2 &&
    (takesFormat2 || plan.problems.some(({ kind }) => kind === "old-format"));
  if (raisesFormat) {
    plan.actions.push({ kind: "raise-format", message: "mark the store as being in format 2" });
  }
  const hasJobs = raisesFormat || log.control.format === 2;
  const jobsLostFrom = hasJobs ? firstLostRecord(repair, appliedSerial) : undefined;
  if (jobsLostFrom !== undefined) planCursorMoves(plan, jobsLostFrom);
  return { raisesFormat, jobsLostFrom };
}

function planOnce(
  subject: CheckTarget,
  options: StorePlanOptions & Pick<LogPlanOptions, "rewritten" | "earlierVersions">,
  header: PageHeader | undefined,
  strays: Stray[],
): StorePlan {
  const log = subject.log!;
  const fingerprint = stateFingerprint(log);
  const housekeeping = planHousekeeping(subject, options.copy);
  if (
    subject.recovered?.exact === false && !subject.recovered.donor && !log.storedHead &&
    strays.some(({ header }) => header.storeId !== log.control.storeId)
  ) {
    const description =
      "the whole log: the segments are of several stores, and neither a control " +
      "file nor the head says which of them this one is";
    housekeeping.doubts.push({ records: undefined, firstLsn: 1, description });
  }
  const canRebuild = options.truncate === true && log.control.releasedSerial === 0 &&
    log.control.branches.every(({ keptRecords }) => keptRecords) && listGaps(log).length === 0;
  const reached = header?.position;
  const applied = canRebuild ? undefined : reached;
  const needsCopy = subject.recovered?.donor !== undefined && log.control.key !== undefined;
  const planned = planLog(log, { ...options, reached, applied, needsCopy });
  const isRefilled = refillsBehind(header, planned);
  const resetsPages = header !== undefined &&
    (planPrefix(log, header, planned, canRebuild) || (isRefilled && planRefill(log, planned)));
  const outdatesPages = isRefilled && !resetsPages;
  const appliedSerial = resetsPages ? 0 : reached?.serial ?? Infinity;
  const keepsRecords = !planned.repair.omissions.some(({ cause, mayHoldRecords, from }) =>
    cause !== "old-gap" && mayHoldRecords && from.serial < appliedSerial
  );
  const jobs = planJobs(log, planned, options.copy, resetsPages ? 0 : reached?.serial ?? 0);
  const badIndexes = planned.badIndexes.filter(({ state }) =>
    log.encryption.usable || state !== "short"
  );
  const isLogWhole = !isLossy(planned.plan);
  const plan = [housekeeping, planStrays(log.control, strays, isLogWhole), planned.plan].reduce(
    joinPlans,
  );
  plan.actions.push(...indexActions(log, badIndexes));
  const isAhead = reached && reached.serial > log.end.serial &&
    reached.serial > (log.storedHead?.acked.serial ?? 0);
  if (isAhead && !resetsPages && planned.repair.omissions.length > 0) {
    const description =
      "any row or cursor, if the page file came from a copy that was written to separately";
    plan.doubts.push({ records: undefined, description });
  }
  if (log.damage?.code === "foreign-segment" && hasCertainLoss(plan)) {
    plan.notes.push(
      "the head and the newest segment disagree; if it is the head that came from elsewhere, " +
        "delete it and run the repair again",
    );
  }
  const originals = originalsFor(log, planned, strays, resetsPages);
  requireKeyForQuarantine(log, originals);
  const overwritten = plan.actions.flatMap(({ kind, file }) => {
    if (kind === "rebuild-control" && subject.recovered) return CONTROL_FILES;
    return kind === "rebuild-control" || kind === "rebuild-head" ? nameOf(file!) : [];
  });
  const strayNames = strays.map(({ name }) => name);
  const decided = { badIndexes, strayNames, originals, overwritten, resetsPages, keepsRecords };
  return {
    ...planned,
    ...decided,
    ...jobs,
    outdatesPages,
    plan,
    fingerprint,
    earlyDoubts: housekeeping.doubts,
  };
}

/** It throws `Overtaken` if files are replaced under it. */
export function planStore(
  subject: CheckTarget,
  options: StorePlanOptions,
  locked = false,
): StorePlan {
  const log = subject.log!;
  // Read before the log's end, so that a checkpoint beside us cannot put it past that end.
  const found = withSurvey(pageTargetOf(log), (survey) => survey.header);
  if (!locked) log.refresh();
  const doubt = newestInDoubt(log);
  const strays = sortOutStrays(log, locked, options.copy?.log);
  // A page file from another copy of the store says nothing of this log.
  const header = found && relatePagesToLog(found, log) !== "diverged" ? found : undefined;
  const renamed = strays.flatMap(({ fate, header }) => fate === "rename" ? header.sequence : []);
  const all = { ...options, earlierVersions: earlierVersions(log, strays) };
  const planned = withFlippedBitsCorrected(
    log,
    locked,
    (corrected) =>
      planOnce(subject, { ...all, rewritten: [...renamed, ...corrected] }, header, strays),
  );
  if (doubt && hasCertainLoss(planned.plan)) planned.plan.doubts.push(doubt);
  const successor = successorInDoubt(log, planned.repair);
  if (successor) planned.plan.doubts.push(successor);
  return planned;
}
