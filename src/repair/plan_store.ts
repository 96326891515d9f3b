// Plans all of a store's repair but that of the page file, which has to follow the log's.
import { lsnRange, shellPath, WalError } from "../errors.ts";
import { nameOf } from "../io/mod.ts";
import { relatePagesToLog } from "../lineage/mod.ts";
import {
  CONTROL_FILES,
  HEAD,
  indexNameOf,
  type Log,
  relateToCurrent,
  STAGE,
  WAL,
} from "../log/mod.ts";
import { checkpointLsn, PAGE_FILES, type PageHeader } from "../pages/mod_header.ts";
import { pageTargetOf, withSurvey } from "../tables/mod.ts";
import { checkFiles, Findings, listGaps } from "../inspect/mod.ts";
import type { CopySource } from "./log/copy_source.ts";
import { withFlippedBitsCorrected } from "./log/flipped_frames.ts";
import { checkSealable, type Original, originalsOf } from "./keep_originals.ts";
import { readSegmentHeader, type RecoveredControl, type Subject } from "../source/mod.ts";
import {
  addCorrectedBit,
  type Doubt,
  emptyPlan,
  hasCertainLoss,
  joinPlans,
  type RepairAction,
  type RepairPlan,
} from "./plan.ts";
import { type LogPlan, type LogPlanOptions, planLog } from "./log/plan_log.ts";
import { earlierVersions, planStrays, sortOutStrays, type Stray } from "./log/stray_segments.ts";

export interface StorePlan extends LogPlan {
  /** Files in `wal/` that are not what their names say. */
  strayNames: string[];
  /** The files that go to quarantine with the commit. */
  originals: Original[];
  /** The control files and the head, where they are overwritten in place. */
  overwritten: string[];
  /** The plan holds only while `standingOf` gives this. */
  standing: string;
  /** Whether the page file is emptied, to be rebuilt from the repaired log. */
  resetsPages: boolean;
  /** Whether the log keeps every record that the page file may hold. */
  keepsRecords: boolean;
}

export type StorePlanOptions = Pick<
  LogPlanOptions,
  "truncate" | "keepPartial" | "copy" | "onProgress"
>;

/** All that a plan depends on, apart from the bytes that it read. */
export function standingOf({ generation, control, end, damage }: Log): string {
  const { start, trimBefore } = control;
  return [generation, start.sequence, trimBefore, end.sequence, end.offset, damage?.code].join(" ");
}

function addRecoveredControl(plan: RepairPlan, log: Log, recovered: RecoveredControl): void {
  const { exact, donor, correctedBit, startInDoubt, startsEarlier } = recovered;
  let message = "rebuild the control files from the segments";
  if (exact) message = "mend the control files from what is left of the two";
  else if (donor) {
    plan.notes.push(`the settings and the key's lock are now as they were in ${donor}`);
    message += ` and ${donor}`;
  } else if (log.control.key) {
    const message = `both control files of ${log.path} are lost, and with them its wrapped key; ` +
      "give a backup or an archive of this store with --from";
    throw new WalError("damaged", message, { file: log.path, code: "bad-control" });
  } else {
    plan.notes.push(
      "the settings go back to their defaults, and entries that a trim hid in the oldest segment " +
        `come back; check them with \`walctl config ${shellPath(log.path)}\``,
    );
  }
  plan.actions.push({ kind: "rebuild-control", file: plan.problems[0].file, message });
  if (correctedBit) {
    addCorrectedBit(plan, { ...correctedBit, what: "the control file", records: 1 });
  }
  if (startsEarlier) {
    plan.notes.push("the log starts where the copy's does, so what was trimmed since comes back");
  }
  if (startInDoubt) {
    const lastLsn = log.control.start.lsn - 1;
    const description = `${lsnRange(1, lastLsn)}: before the oldest segment that is left, and ` +
      "nothing says whether they were trimmed or are lost";
    plan.doubts.push({ records: lastLsn, firstLsn: 1, lastLsn, description });
  }
}

/** Only the control files said whether the staged files had taken effect. */
function stageInDoubt(log: Log): Doubt {
  const { lsn: firstLsn } = log.control.start;
  const description = `${lsnRange(firstLsn, undefined)}: an erasure, a truncation or another ` +
    "change was under way when the control files were lost, and may now be undone in whole or part";
  return { records: undefined, firstLsn, description };
}

/** If the head and the newest segment come from two copies, the head may be the stranger. */
function newestInDoubt(log: Log): Doubt | undefined {
  const { storedHead: head, damage } = log;
  const names = log.segments().filter(({ sequence }) => sequence === head?.sequence);
  if (!head || damage?.code !== "foreign-segment" || names.length !== 1) return undefined;
  const header = readSegmentHeader(log.disk, log.segmentPath(names[0]));
  const isOfThisStore = header?.sequence === head.sequence &&
    relateToCurrent(log.control, header) === "same";
  if (!isOfThisStore) return undefined;
  const { firstLsn } = header;
  const description = `${lsnRange(firstLsn, undefined)}, and any row: the head and the newest ` +
    "segment come from two copies of the store, and nothing says where this one ended";
  return { records: undefined, firstLsn, description };
}

function addTail(plan: RepairPlan, log: Log, copy: CopySource | undefined): void {
  const { torn, blank } = log.tail;
  if (torn) {
    const message = `cut the torn tail of ${nameOf(torn.file)} at offset ${torn.offset}`;
    plan.actions.push({ kind: "cut-torn-tail", file: torn.file, message });
  }
  for (const name of blank) {
    const message = `remove the blank segment ${name.name}`;
    plan.actions.push({ kind: "cut-torn-tail", file: log.segmentPath(name), message });
  }
  const isInCopy = copy?.isStoresOwn && (copy.sharedEnd?.serial ?? 0) > log.end.serial;
  if (!torn || torn.zeros || log.isEndWitnessed || log.damage || isInCopy) return;
  const description = `${lsnRange(log.end.lsn, undefined)}: with the head lost, nothing says ` +
    "whether the torn tail held entries that had been acknowledged";
  plan.doubts.push({ records: undefined, firstLsn: log.end.lsn, description });
}

/** What a writer's own recovery does, and the control files. */
function planChores(subject: Subject, copy: CopySource | undefined): RepairPlan {
  const log = subject.log!;
  const findings = new Findings();
  checkFiles(subject, findings);
  const plan = { ...emptyPlan(), problems: findings.problems, warnings: findings.warnings };
  const add = (kind: string, file: string, message: string) =>
    plan.actions.push({ kind, file, message });
  const stage = log.layout.pathOf(STAGE);
  if (log.control.rewrite) {
    add("finish-rewrite", log.path, "finish the change that was interrupted");
  } else if (log.disk.stat(stage)) {
    if (subject.recovered?.exact === false) plan.doubts.push(stageInDoubt(log));
    add("clear-stage", stage, "remove the files of a change that was never committed");
  }
  if (subject.recovered) addRecoveredControl(plan, log, subject.recovered);
  for (const { kind, file } of findings.warnings) {
    if (kind === "bad-control") {
      add("rebuild-control", file, `write ${nameOf(file)} anew from the other copy`);
    } else if (kind === "bad-head" || kind === "stale-control") {
      add("rebuild-head", log.layout.pathOf(HEAD), `write the ${HEAD} anew`);
    }
  }
  addTail(plan, log, copy);
  return plan;
}

function indexActions(log: Log, badIndexes: LogPlan["badIndexes"]): RepairAction[] {
  return badIndexes.map(({ name }) => {
    const index = indexNameOf(name.name);
    const message = log.sealer.usable ? `rebuild the index ${index}` : `remove the index ${index}`;
    return { kind: "rebuild-index", file: log.layout.pathOf(`${WAL}/${index}`), message };
  });
}

/** With `truncate` the tables go back with the log, if the log can rebuild them. */
function planPrefix(log: Log, header: PageHeader, planned: LogPlan, canRebuild: boolean): boolean {
  const { repair: { stop, cuts }, plan } = planned;
  if (!stop || header.lastChangeLsn < cuts[0].from.lsn) return false;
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

/** Table records that come back into a gap lie behind the page file, which may never have had them. */
function planRefill(log: Log, header: PageHeader, { repair, plan }: LogPlan): boolean {
  const { refilledSerial = Infinity, cuts, keepsGaps } = repair;
  if (refilledSerial >= header.position.serial) return false;
  if (log.control.releasedSerial === 0 && cuts.length === 0 && !keepsGaps) {
    const message = "rebuild the page file from the log, which is whole again";
    plan.actions.push({ kind: "repair-pages", file: pageTargetOf(log).paths.pages, message });
    return true;
  }
  plan.notes.push(
    "table changes come back into the log, but the tables stay as they are, because the log " +
      "cannot rebuild them; `walctl inspect --records` lists those changes",
  );
  return false;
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
    repair.confirmed.length > 0 && repair.cuts.length + repair.copied.length === 0;
  const names = onlyConfirms && strays.length === 0
    ? []
    : replaced.map(({ name }) => `${WAL}/${name}`);
  const setAside = strays.filter(({ fate }) => fate !== "rename")
    .map(({ name, path }) => ({ name: `${WAL}/${name}`, path }));
  return [...setAside, ...originalsOf(log, [...names, ...resetsPages ? PAGE_FILES : []])];
}

function planOnce(
  subject: Subject,
  options: StorePlanOptions & Pick<LogPlanOptions, "rewritten" | "earlierVersions">,
  header: PageHeader | undefined,
  strays: Stray[],
): StorePlan {
  const log = subject.log!;
  const standing = standingOf(log);
  const chores = joinPlans(planChores(subject, options.copy), planStrays(log.control, strays));
  if (
    subject.recovered?.exact === false && !subject.recovered.donor && !log.storedHead &&
    strays.some(({ header }) => header.storeId !== log.control.storeId)
  ) {
    const description =
      "the whole log: the segments are of several stores, and neither a control " +
      "file nor the head says which of them this one is";
    chores.doubts.push({ records: undefined, firstLsn: 1, description });
  }
  const canRebuild = options.truncate === true && log.control.releasedSerial === 0 &&
    log.control.branches.every(({ keptRecords }) => keptRecords) && listGaps(log).length === 0;
  const reached = header?.position;
  const planned = planLog(log, { ...options, reached, applied: canRebuild ? undefined : reached });
  const resetsPages = header !== undefined &&
    (planPrefix(log, header, planned, canRebuild) || planRefill(log, header, planned));
  const appliedSerial = resetsPages ? 0 : reached?.serial ?? Infinity;
  const keepsRecords = !planned.repair.cuts.some(({ cause, mayHoldRecords, from }) =>
    cause !== "old-gap" && mayHoldRecords && from.serial < appliedSerial
  );
  const badIndexes = planned.badIndexes.filter(({ state }) =>
    log.sealer.usable || state !== "short"
  );
  const plan = joinPlans(chores, planned.plan);
  plan.actions.push(...indexActions(log, badIndexes));
  const isAhead = reached && reached.serial > log.end.serial &&
    reached.serial > (log.storedHead?.acked.serial ?? 0);
  if (isAhead && !resetsPages && planned.repair.cuts.length > 0) {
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
  checkSealable(log, originals);
  const overwritten = plan.actions.flatMap(({ kind, file }) => {
    if (kind === "rebuild-control" && subject.recovered) return CONTROL_FILES;
    return kind === "rebuild-control" || kind === "rebuild-head" ? nameOf(file!) : [];
  });
  const strayNames = strays.map(({ name }) => name);
  const decided = { badIndexes, strayNames, originals, overwritten, resetsPages, keepsRecords };
  return { ...planned, ...decided, plan, standing };
}

/** It throws `Overtaken` if files are replaced under it. */
export function planStore(subject: Subject, options: StorePlanOptions, locked = false): StorePlan {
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
  return planned;
}
