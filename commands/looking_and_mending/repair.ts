import { isArchive, isUrl } from "../../src/log/archive_names.ts";
import {
  describeCost,
  describeDoubt,
  describeLsns,
  describeOutcome,
  isLossy,
  lostRecords,
  type RepairPlan,
} from "../../src/repair/plan.ts";
import { repair, type RepairReport } from "../../src/repair/repair.ts";
import type { Subject } from "../../src/source/subject.ts";
import { hasCode, isKind } from "../cli/failures.ts";
import { parseCount, shellPath } from "../../src/text.ts";
import { WalError } from "../../src/mod.ts";
import { realDisk } from "../../src/io/real/real_disk.ts";
import { paint } from "../terminal/colour.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, say, stdout } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import { requireConsent } from "../terminal/prompt.ts";
import { remoteFlags } from "../flags/archive.ts";
import type { Command, Flags } from "../cli/command.ts";
import {
  MOST_SHOWN,
  printFindings,
  printLabelled,
  printSome,
  problemJson,
} from "../views/findings.ts";
import { openTarget, subjectOptionsOf } from "../flags/target.ts";
import { flagValue, jsonFlag, storeFlags, yesFlag } from "../flags/store.ts";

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
    doubts: plan.doubts.map(({ records = null, firstLsn, lastLsn, description, keys }) => (
      { records, first_lsn: firstLsn, last_lsn: lastLsn, description, keys }
    )),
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
  printSome("doubt", "red", plan.doubts.map(describeDoubt));
  printSome("note", "yellow", plan.notes);
  stdout.flush();
}

function tryCopyFirst(path: string): string {
  return "a backup, an archive or a copy may make this lossless: " +
    `\`walctl repair ${shellPath(path)} --from COPY\``;
}

function verdictOf(report: RepairReport, dryRun: boolean): string {
  if (report.actions.length === 0 && !report.damaged) return "nothing to repair";
  if (report.actions.length === 0) return "this needs the key; nothing was changed";
  if (dryRun) {
    return `a repair would ${describeCost(report) || "lose nothing"}; nothing was changed`;
  }
  const copy = report.actions.find(({ kind }) => kind === "write-copy")?.file;
  const done = paint("green", "repaired") + (copy ? ` into ${escapeControls(copy)}` : "");
  return `${done}; ${isLossy(report) ? paint("red", describeOutcome(report)) : "nothing was lost"}`;
}

function printOutcome(path: string, report: RepairReport, dryRun: boolean): void {
  for (const file of report.written) {
    if (file.endsWith(".txt")) printLabelled("report", "dim", file);
  }
  stdout.write(`${escapeControls(path)}: ${verdictOf(report, dryRun)}\n`);
}

function stillDamaged(path: string, report: RepairReport, flags: Flags): WalError {
  const hasChoice = isLossy(report) && flags.from === undefined;
  const advice = hasChoice
    ? "try --from with a backup, or run it without --dry-run to accept the loss"
    : report.actions.length === 0
    ? "give its key, or a backup with --from"
    : "run it without --dry-run to carry out the plan";
  return new WalError("damaged", `${path} is damaged; ${advice}`, { file: path });
}

function refuseArchive(path: string): void {
  if (!isArchive(realDisk, path) || realDisk.stat(path)?.kind === "file") return;
  const message = "only a store or a file can be repaired, not an archive or a directory of " +
    "segments; name the store, or one segment";
  throw new WalError("invalid", message);
}

async function openCopy(flags: Flags, waitMs: number | undefined): Promise<Subject | undefined> {
  if (flags.from === undefined) return undefined;
  const file = String(flags.from);
  if (isUrl(file) || realDisk.stat(file)) return await openTarget(file, flags, { waitMs });
  throw new WalError("not-a-store", `there is no backup, archive or copy at ${file}`, { file });
}

/** Shows the plan and the progress, and asks. */
class Dialogue {
  progress = new Progress("Checking");
  shown: RepairPlan | undefined;

  constructor(private readonly path: string, private readonly flags: Flags) {}

  show(plan: RepairPlan): void {
    this.progress.done();
    this.progress = new Progress("Repairing");
    this.shown = plan;
    if (this.flags.json) return;
    printPlan(plan);
    if (!isLossy(plan) || this.flags.from !== undefined) return;
    printLabelled("note", "yellow", tryCopyFirst(this.path));
    stdout.flush();
  }

  ask(plan: RepairPlan): Promise<void> {
    const { json, yes } = this.flags;
    const lines = [
      ...lossLines(plan).map((line) => `loses ${line}`),
      ...plan.doubts.map((doubt) => `doubt ${describeDoubt(doubt)}`),
    ];
    if (json && !yes) {
      for (const line of lines.slice(0, MOST_SHOWN)) say(line);
      if (this.flags.from === undefined) say(tryCopyFirst(this.path));
    }
    const cost = describeCost(plan, ["losing", "leaving"]);
    return requireConsent(`Repair ${this.path}, ${cost}?`, yes === true);
  }

  /** A script that is refused still learns what the repair would have cost. */
  fail(error: unknown): never {
    const isRefusal = hasCode(error, "max-loss") || isKind(error, "invalid");
    if (this.flags.json && this.shown && isRefusal) {
      printJson(planJson(this.shown, { changed: false, written: [] }));
    }
    throw error;
  }
}

async function run([path]: string[], flags: Flags): Promise<void> {
  const maxLoss = flagValue(flags, "max-loss", parseCount);
  const dryRun = flags.dryRun === true;
  const options = await subjectOptionsOf(flags);
  refuseArchive(path);
  const dialogue = new Dialogue(path, flags);
  const report = await repair(realDisk, path, {
    ...options,
    dryRun,
    maxLoss,
    truncate: flags.truncate === true,
    keepPartial: flags.keepPartial === true,
    from: await openCopy(flags, options.waitMs),
    onProgress: (done, total) => dialogue.progress.update(done, total),
    onPlan: (plan) => dialogue.show(plan),
    consent: (plan) => dialogue.ask(plan),
  }).catch((error) => dialogue.fail(error));
  dialogue.progress.done();
  if (flags.json) printJson(planJson(report, report));
  else {
    if (!dialogue.shown) printPlan(report);
    printOutcome(path, report, dryRun);
  }
  if (dryRun && report.damaged) throw stillDamaged(path, report, flags);
}

export const commands: Command[] = [{
  name: "repair",
  operands: "<STORE>",
  summary: "Mend a damaged store, keeping every intact record",
  description: "It prints a plan, then carries it out. What loses nothing is simply done. Give " +
    "--from if you have a backup or a copy; it also fills the gaps of earlier repairs. What loses " +
    "data, or leaves it in doubt, needs a yes at the prompt, or --yes: a single flipped bit is " +
    "corrected, every intact record is kept, a gap stands for the lost LSNs, and a batch or " +
    "transaction with a lost part goes whole. The files that it replaces go to STORE/quarantine " +
    "with a report, and it verifies the result. If it is interrupted, run it again.\n\n" +
    "Given a segment or a page file, it writes FILE.repaired and leaves the original alone. The " +
    "log of an encrypted store can be repaired without the key.",
  flags: [
    { flags: "--dry-run", help: "print the plan and change nothing; exit 3 if there is damage" },
    { flags: "--from <COPY>", help: "take what is damaged from this backup, archive, URL or copy" },
    { flags: "--truncate", help: "keep only what comes before the first loss" },
    { flags: "--keep-partial", help: "keep the intact entries of a damaged batch or import" },
    {
      flags: "--max-loss <N>",
      help: "change nothing and exit 3 if more would be lost or in doubt",
    },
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
