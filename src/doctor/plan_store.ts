// Plans all of a store's repair but that of the page file, which has to follow the log's.
import { shellPath, WalError } from "../errors.ts";
import { nameOf } from "../io/files.ts";
import { cipherOf } from "../log/control.ts";
import { HEAD, STAGE, WAL } from "../log/layout.ts";
import type { Log } from "../log/log.ts";
import { indexNameOf, type SegmentName } from "../log/segment_header.ts";
import { PAGE_FILES } from "../pages/create.ts";
import { checkpointLsn, type PageHeader } from "../pages/header.ts";
import { pageTargetOf } from "../tables/location.ts";
import { withSurvey } from "../tables/survey.ts";
import { checkFiles } from "./check_files.ts";
import { listGaps } from "./inspect.ts";
import { checkSealable } from "./keep_originals.ts";
import { readSegmentHeader } from "./lost_control.ts";
import { emptyPlan, joinPlans, type RepairAction, type RepairPlan } from "./plan.ts";
import { type LogPlan, type LogPlanOptions, planLog } from "./plan_log.ts";
import { Findings, problemAt } from "./problem.ts";
import type { AmendedLayout, Subject } from "./subject.ts";

export interface StorePlan extends LogPlan {
  /** Segment files that are not this store's. */
  foreign: string[];
  /** The files that go to quarantine, by their names within the store. */
  originals: string[];
  rewritesControl: boolean;
  /** The plan holds only while `standingOf` gives this. */
  standing: string;
  /** Whether the page file is emptied, to be rebuilt from what `truncate` leaves of the log. */
  resetsPages: boolean;
  /** Whether the log keeps every record that the page file may hold. */
  keepsRecords: boolean;
}

export type StorePlanOptions = Pick<LogPlanOptions, "truncate" | "copy" | "onProgress">;

/** All that a plan depends on, apart from the bytes that it read. */
export function standingOf({ generation, control, end }: Log): string {
  return `${generation} ${control.start.sequence} ${control.trimBefore} ${end.sequence} ${end.offset}`;
}

function isForeign(log: Log, name: SegmentName): boolean {
  const { control } = log;
  const header = readSegmentHeader(log.disk, log.resolve(`${WAL}/${name.name}`));
  return header !== undefined && (header.storeId !== control.storeId ||
    header.sequence !== name.sequence || header.firstLsn !== name.firstLsn ||
    header.cipher !== cipherOf(control) || header.generations.key !== control.generations.key);
}

/** A stray file would otherwise be taken for the end of the log, or stand in a missing one's place. */
function hideForeignSegments(log: Log, locked: boolean): string[] {
  const layout = log.layout as AmendedLayout;
  const before = layout.hidden.size;
  layout.hidden.clear();
  const foreign = layout.segments(log.control).filter((name) => isForeign(log, name));
  for (const { name } of foreign) layout.hidden.add(name);
  if (before + foreign.length > 0) log.load(locked);
  return [...layout.hidden];
}

function controlAction({ recovered, log }: Subject, plan: RepairPlan): string {
  if (recovered!.exact) return "mend the control files from what is left of the two";
  if (recovered!.donor) {
    plan.notes.push(`the settings and the key's lock are now as they were in ${recovered!.donor}`);
    return `rebuild the control files from the segments and ${recovered!.donor}`;
  }
  if (log!.control.key) {
    const message = `both control files of ${log!.path} are lost, and with them its wrapped key; ` +
      "give a backup or an archive of this store with --from";
    throw new WalError("damaged", message, { file: log!.path, code: "bad-control" });
  }
  plan.notes.push(
    "the settings go back to their defaults, and entries that a trim hid in the oldest segment " +
      `come back; check them with \`walctl config ${shellPath(log!.path)}\``,
  );
  return "rebuild the control files from the segments";
}

/** What a writer's own recovery does, and the control files. None of it loses anything. */
function planChores(subject: Subject, foreign: string[]): RepairPlan {
  const log = subject.log!;
  const findings = new Findings();
  checkFiles(subject, findings);
  const plan = { ...emptyPlan(), problems: findings.problems, warnings: findings.warnings };
  const add = (kind: string, file: string, message: string) =>
    plan.actions.push({ kind, file, message });
  if (log.control.rewrite) {
    add("finish-rewrite", log.path, "finish the change that was interrupted");
  } else if (log.disk.stat(log.layout.pathOf(STAGE))) {
    add(
      "clear-stage",
      log.layout.pathOf(STAGE),
      "remove the files of a change that was never committed",
    );
  }
  if (subject.recovered) {
    add("rebuild-control", plan.problems[0].file, controlAction(subject, plan));
  }
  for (const { kind, file } of findings.warnings) {
    if (kind === "bad-head") add("rebuild-head", file, `write the ${HEAD} anew`);
    else add("rebuild-control", file, `write ${nameOf(file)} anew from the other copy`);
  }
  for (const name of foreign) {
    const file = log.layout.pathOf(`${WAL}/${name}`);
    plan.problems.push(
      problemAt("foreign-segment", file, 0, "the segment belongs to another store, place or key"),
    );
    add("set-aside", file, `move ${name} to quarantine`);
  }
  const { torn, blank } = log.tail;
  if (torn) {
    add(
      "cut-torn-tail",
      torn.file,
      `cut the torn tail of ${nameOf(torn.file)} at offset ${torn.offset}`,
    );
  }
  for (const name of blank) {
    add("cut-torn-tail", log.segmentPath(name), `remove the blank segment ${name.name}`);
  }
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

/** It throws `Overtaken` if files are replaced under it. */
export function planStore(subject: Subject, options: StorePlanOptions, locked = false): StorePlan {
  const log = subject.log!;
  // Read before the log's end, so that a checkpoint beside us cannot put it past that end.
  const header = withSurvey(pageTargetOf(log), (survey) => survey.header);
  if (!locked) log.refresh();
  const foreign = hideForeignSegments(log, locked);
  const standing = standingOf(log);
  const chores = planChores(subject, foreign);
  const canRebuild = options.truncate === true && log.control.releasedSerial === 0 &&
    listGaps(log).length === 0;
  const reached = header?.position;
  const planned = planLog(log, { ...options, reached, applied: canRebuild ? undefined : reached });
  const resetsPages = header !== undefined && planPrefix(log, header, planned, canRebuild);
  const appliedSerial = resetsPages ? 0 : reached?.serial ?? Infinity;
  const keepsRecords = !planned.repair.cuts.some(({ cause, mayHoldRecords, from }) =>
    cause !== "old-gap" && mayHoldRecords && from.serial < appliedSerial
  );
  const badIndexes = planned.badIndexes.filter(({ state }) =>
    log.sealer.usable || state !== "short"
  );
  const plan = joinPlans(chores, planned.plan);
  plan.actions.push(...indexActions(log, badIndexes));

  const onlyConfirms = plan.problems.every(({ kind }) => kind === "unconfirmed-gap") &&
    planned.repair.cuts.length === 0;
  const segments = [...foreign, ...onlyConfirms ? [] : planned.replaced.map(({ name }) => name)];
  const originals = [...segments.map((name) => `${WAL}/${name}`), ...resetsPages ? PAGE_FILES : []];
  checkSealable(log, originals);
  const rewritesControl = plan.actions.some(({ kind }) => kind === "rebuild-control");
  return {
    ...planned,
    plan,
    badIndexes,
    foreign,
    originals,
    rewritesControl,
    resetsPages,
    keepsRecords,
    standing,
  };
}
