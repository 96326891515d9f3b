// A repair as the terminal shows it: the plan, the question, the progress and the outcome.
import {
  type RepairOptions,
  type RepairPlan,
  type RepairReport,
  summarizeRepair,
  WalError,
} from "../../src/mod.ts";
import { parseCount, shellPath } from "../../src/text.ts";
import type { Flags } from "../cli/command.ts";
import { hasCode, isKind } from "../cli/failures.ts";
import { flagValue } from "../flags/store.ts";
import { paint } from "../terminal/colour.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, say, stdout } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import { requireConsent } from "../terminal/prompt.ts";
import { MOST_SHOWN, printFindings, printLabelled, printSome, problemJson } from "./findings.ts";

/** The options that every kind of repair takes. */
export type SharedRepairOptions = Pick<
  RepairOptions,
  "dryRun" | "truncate" | "maxLoss" | "onProgress" | "onPlan" | "consent" | "onReport"
>;

function planJson(plan: RepairPlan, outcome: Pick<RepairReport, "changed" | "written">): object {
  const count = summarizeRepair(plan).lostRecords;
  const isForeign = "format" in plan;
  return {
    format: isForeign ? plan.format : undefined,
    changed: outcome.changed,
    problems: plan.problems.map(problemJson),
    warnings: plan.warnings.map(problemJson),
    actions: plan.actions,
    // Another system's records have no LSNs, so all that is lost of them is in the second list.
    lost: isForeign
      ? plan.lostRows.map(({ rows = null, description }) => ({
        records: rows,
        reason: description,
      }))
      : plan.lost.map(({ firstLsn, lastLsn = null, reason }) => ({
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

function isLossy(plan: RepairPlan): boolean {
  return summarizeRepair(plan).cost !== "";
}

function printPlan(plan: RepairPlan): void {
  const { losses, doubts } = summarizeRepair(plan);
  printFindings(plan);
  printSome("plan", "cyan", plan.actions.map(({ message }) => message));
  printSome("loses", "red", losses);
  printSome("doubt", "red", doubts);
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
  const { cost, outcome } = summarizeRepair(report);
  if (dryRun) {
    return `a repair would ${cost || "lose nothing"}; nothing was changed`;
  }
  const copy = report.actions.find(({ kind }) => kind === "write-copy")?.file;
  const done = paint("green", "repaired") + (copy ? ` into ${escapeControls(copy)}` : "");
  return `${done}; ${outcome ? paint("red", outcome) : "nothing was lost"}`;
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

/** Shows the plan and the progress, and asks. */
class Dialogue {
  progress = new Progress("Checking");
  shown: RepairPlan | undefined;
  private hasReported = false;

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
    const { losses, doubts, cost } = summarizeRepair(plan);
    const lines = [
      ...losses.map((line) => `loses ${line}`),
      ...doubts.map((line) => `doubt ${line}`),
    ];
    if (json && !yes) {
      for (const line of lines.slice(0, MOST_SHOWN)) say(line);
      if (this.flags.from === undefined) say(tryCopyFirst(this.path));
    }
    const costing = cost.replace("lose", "losing").replace("leave", "leaving");
    return requireConsent(`Repair ${this.path}, ${costing}?`, yes === true);
  }

  report(report: RepairReport): void {
    if (this.hasReported) return;
    this.hasReported = true;
    this.progress.done();
    if (this.flags.json) printJson(planJson(report, report));
    else {
      if (!this.shown) printPlan(report);
      printOutcome(this.path, report, this.flags.dryRun === true);
    }
    stdout.flush();
  }

  /** A script that is refused still learns what the repair would have cost. */
  fail(error: unknown): never {
    const isRefusal = hasCode(error, "max-loss", "no-safe-repair") || isKind(error, "invalid");
    if (this.flags.json && this.shown && isRefusal) {
      printJson(planJson(this.shown, { changed: false, written: [] }));
    }
    throw error;
  }
}

/** Runs `repair` with the options that the flags give, and shows what it plans and what it did. */
export async function runRepair(
  path: string,
  flags: Flags,
  repair: (shared: SharedRepairOptions) => Promise<RepairReport>,
): Promise<void> {
  const dryRun = flags.dryRun === true;
  const dialogue = new Dialogue(path, flags);
  const report = await repair({
    dryRun,
    maxLoss: flagValue(flags, "max-loss", parseCount),
    truncate: flags.truncate === true,
    onProgress: (done, total) => dialogue.progress.update(done, total),
    onPlan: (plan) => dialogue.show(plan),
    consent: (plan) => dialogue.ask(plan),
    onReport: (report) => dialogue.report(report),
  }).catch((error) => dialogue.fail(error));
  // The repair of another system's log only returns its report.
  dialogue.report(report);
  if (dryRun && report.damaged) throw stillDamaged(path, report, flags);
}
