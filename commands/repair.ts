import { isArchive } from "../src/archive/target.ts";
import {
  describeLoss,
  describeLsns,
  isLossy,
  lostRecords,
  type RepairPlan,
} from "../src/doctor/plan.ts";
import { repair, type RepairReport } from "../src/doctor/repair.ts";
import { WalError } from "../src/errors.ts";
import { realDisk } from "../src/io/real_disk.ts";
import { paint } from "../src/terminal/colour.ts";
import { escapeControls } from "../src/terminal/escape.ts";
import { printJson, say, stdout } from "../src/terminal/output.ts";
import { Progress } from "../src/terminal/progress.ts";
import { requireConsent } from "../src/terminal/prompt.ts";
import { parseCount } from "../src/units.ts";
import { remoteFlags } from "./archive_flags.ts";
import type { Command, Flags } from "./command.ts";
import { printFindings, printLabelled, printSome, problemJson } from "./doctor/findings.ts";
import { openTarget, subjectOptionsOf } from "./doctor/target.ts";
import { flagValue, jsonFlag, storeFlags, yesFlag } from "./open.ts";

function planJson(plan: RepairPlan, outcome: Pick<RepairReport, "changed" | "written">): object {
  const count = lostRecords(plan);
  return {
    changed: outcome.changed,
    problems: plan.problems.map(problemJson),
    warnings: plan.warnings.map(problemJson),
    actions: plan.actions,
    lost: plan.lost.map(({ firstLsn, lastLsn = null, reason }) => ({
      first_lsn: firstLsn,
      last_lsn: lastLsn,
      reason,
    })),
    lost_rows: plan.lostRows.map(({ rows = null, description }) => ({ rows, description })),
    lost_records: count === Infinity ? null : count,
    notes: plan.notes,
    written: outcome.written,
  };
}

function lossLines({ lost, lostRows }: RepairPlan): string[] {
  return [...lost.map(describeLsns), ...lostRows.map(({ description }) => description)];
}

function printPlan(plan: RepairPlan): void {
  printFindings(plan);
  printSome("plan", "cyan", plan.actions.map(({ message }) => message));
  printSome("loses", "red", lossLines(plan));
  printSome("note", "yellow", plan.notes);
  stdout.flush();
}

function printOutcome(path: string, report: RepairReport, dryRun: boolean): void {
  const loss = isLossy(report) ? describeLoss(report) : undefined;
  let verdict;
  if (report.actions.length === 0) {
    verdict = report.damaged ? "nothing can be done here" : "nothing to repair";
  } else if (dryRun) verdict = `a repair would lose ${loss ?? "nothing"}; nothing was changed`;
  else {verdict = `${paint("green", "repaired")}; ${
      loss ? paint("red", `${loss} lost`) : "nothing was lost"
    }`;}
  for (const file of report.written) {
    printLabelled(file.endsWith(".repaired") ? "copy" : "report", "dim", file);
  }
  stdout.write(`${escapeControls(path)}: ${verdict}\n`);
}

function stillDamaged(path: string, report: RepairReport, flags: Flags): WalError {
  const hasChoice = isLossy(report) && flags.from === undefined;
  const advice = hasChoice
    ? "try --from with a backup, or run it without --dry-run to accept the loss"
    : "run it without --dry-run to carry out the plan";
  return new WalError("damaged", `${path} is damaged; ${advice}`, { file: path });
}

async function run([path]: string[], flags: Flags): Promise<void> {
  const maxLoss = flagValue(flags, "max-loss", parseCount);
  const { json, yes } = flags;
  const dryRun = flags.dryRun === true;
  const options = await subjectOptionsOf(flags);
  if (isArchive(realDisk, path) && realDisk.stat(path)?.kind !== "file") {
    throw new WalError(
      "invalid",
      "only a store or a file can be repaired; to mend an archive, archive its segments again, or repair them one by one",
    );
  }
  const from = flags.from === undefined
    ? undefined
    : await openTarget(String(flags.from), flags, { waitMs: options.waitMs });
  let progress = new Progress("Checking");
  let shown: RepairPlan | undefined;
  const report = await repair(realDisk, path, {
    ...options,
    dryRun,
    truncate: flags.truncate === true,
    from,
    maxLoss,
    onProgress: (done, total) => progress.update(done, total),
    onPlan(plan) {
      progress.done();
      progress = new Progress("Repairing");
      shown = plan;
      if (!json) printPlan(plan);
    },
    consent(plan) {
      if (json && !yes) {
        lossLines(plan).slice(0, 20).forEach((line) => say(`loses ${escapeControls(line)}`));
      }
      return requireConsent(`Repair ${path}, losing ${describeLoss(plan)}?`, yes === true);
    },
  }).catch((error) => {
    // A script that is refused still learns what the repair would have cost.
    const isRefusal = error instanceof WalError &&
      (error.code === "max-loss" || error.kind === "invalid");
    if (json && shown && isRefusal) printJson(planJson(shown, { changed: false, written: [] }));
    throw error;
  });
  progress.done();
  if (json) printJson(planJson(report, report));
  else {
    if (!shown) printPlan(report);
    printOutcome(path, report, dryRun);
  }
  if (dryRun && report.damaged) throw stillDamaged(path, report, flags);
}

export const commands: Command[] = [{
  name: "repair",
  operands: "<STORE>",
  summary: "Mend a damaged store, keeping every intact record",
  description: "It prints a plan, then carries it out. What loses nothing is simply done. What " +
    "loses data needs a yes at the prompt, or --yes: every intact record is kept, a gap stands for " +
    "the lost LSNs, and a batch or transaction with a lost part goes whole. The files that it " +
    "replaces go to STORE/quarantine with a report. If it is interrupted, run it again.\n\n" +
    "Given a segment or a page file, it writes FILE.repaired and leaves the original alone. The " +
    "log of an encrypted store can be repaired without the key.",
  flags: [
    { flags: "--dry-run", help: "print the plan and change nothing; exit 3 if there is damage" },
    { flags: "--from <COPY>", help: "take what is damaged from this backup, archive, URL or copy" },
    { flags: "--truncate", help: "keep only what comes before the first loss" },
    { flags: "--max-loss <N>", help: "change nothing and exit 3 if more records would be lost" },
    yesFlag,
    jsonFlag,
    ...storeFlags,
    ...remoteFlags,
  ],
  examples: [
    "walctl append events one two",
    "cp -r events copy",
    "truncate -s -1 events/wal/*.wal",
    "walctl repair events --from copy",
    "walctl repair events --yes --max-loss 100",
  ],
  run,
}];
