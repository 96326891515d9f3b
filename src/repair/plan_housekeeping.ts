// Plans the part of a repair that concerns the control files, the head, the stage and a torn tail.
import { planCursorMoves } from "./lost_jobs.ts";
import { lsnRange, shellPath, WalError } from "../errors.ts";
import { nameOf } from "../io/mod.ts";
import { HEAD, type Log, STAGE } from "../log/mod.ts";
import { checkFiles, Findings } from "../inspect/mod.ts";
import type { CopySource } from "./log/copy_source.ts";
import type { CheckTarget, RecoveredControl } from "../source/mod.ts";
import { addCorrectedBit, type Doubt, emptyPlan, type RepairPlan } from "./plan.ts";

function addRecoveredControl(plan: RepairPlan, log: Log, recovered: RecoveredControl): void {
  const { exact, donor, correctedBit, startInDoubt, startsEarlier } = recovered;
  let message = "rebuild the control files from the segments";
  if (exact) message = "mend the control files from what is left of the two";
  else if (recovered.unfit === "trimmed") {
    message = "write the control files anew, so that the log starts with its oldest segment";
    plan.notes.push(
      "the settings are the copy's, and entries that a trim hid in the oldest segment come back; " +
        `check them with \`walctl config ${shellPath(log.path)}\``,
    );
  } else if (donor) {
    plan.notes.push(`the settings and the key's lock are now as they were in ${donor}`);
    message += ` and ${donor}`;
  } else if (log.control.key) {
    const message = `both control files of ${log.path} are lost, and with them its wrapped key; ` +
      "give a backup or an archive of this store with `{ from }`";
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
  if (recovered.hasUnseenRewrite) {
    const { lsn: firstLsn } = log.control.start;
    const description = `${lsnRange(firstLsn, undefined)}: the store has been rewritten, but no ` +
      "segment shows it, so a segment may be an old one that holds erased entries";
    plan.doubts.push({ records: undefined, firstLsn, description });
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

/** Plans the steps of a writer's ordinary recovery, and the mending of the control files. */
export function planHousekeeping(subject: CheckTarget, copy: CopySource | undefined): RepairPlan {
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
  const { jobsLostFrom } = log.control;
  if (jobsLostFrom !== undefined && log.encryption.usable) planCursorMoves(plan, jobsLostFrom);
  return plan;
}
