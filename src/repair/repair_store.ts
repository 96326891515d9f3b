// Carries out the repair of a store, in two commits of a `Rewrite`: the log, then the page file.
// Each leaves a store from which a new repair plans the rest, so an interrupted one is run again.
// What it had cost by then is kept for that run; see unreported_loss.ts.
import { Engine, lostRanges } from "../engine/mod.ts";
import { forgetLostEntries } from "./lost_entry_rows.ts";
import { ANY_SERIAL, markJobsLost, rewindCursors } from "./lost_jobs.ts";
import {
  emptyPlan,
  hasCertainLoss,
  isLossy,
  joinPlans,
  lostRecords,
  type RepairAction,
  type RepairPlan,
} from "./plan.ts";
import { amended, isDiskFull, shellPath, WalError } from "../errors.ts";
import { randomU32 } from "../io/mod.ts";
import { branchOff } from "../lineage/mod.ts";
import {
  cipherOf,
  HEAD,
  indexNameOf,
  Log,
  QUARANTINE,
  rebuildIndex,
  untilSettled,
  WAL,
  writeControl,
} from "../log/mod.ts";
import { type Rewrite, rewriteStore } from "../log/mod_rewrite.ts";
import { createPageFile, PAGE_FILES } from "../pages/mod_header.ts";
import { Tables } from "../tables/mod.ts";
import { segmentBytes } from "../inspect/mod.ts";
import { checkRepairedStore } from "./check_result.ts";
import { keepOriginals, originalsOf, requireKeyForQuarantine } from "./keep_originals.ts";
import { keepControls } from "./kept_controls.ts";
import { type PagePlan, type PagePlanOptions, planPages } from "./pages/plan_pages.ts";
import {
  planStore,
  stateFingerprint,
  type StorePlan,
  type StorePlanOptions,
} from "./plan_store.ts";
import { rebuildLog } from "./log/rebuild_log.ts";
import { type AmendedLayout, type CheckTarget, withPages } from "../source/mod.ts";
import {
  type Cost,
  readUnreportedLoss,
  stageUnreportedLoss,
  stillLost,
  withCost,
  writeUnreportedLoss,
} from "./unreported_loss.ts";

export interface StoreRepairOptions extends StorePlanOptions {
  dryRun?: boolean;
  /** Shown each plan before it is carried out. It throws to stop the repair. */
  approve(plan: RepairPlan): Promise<void>;
}

export interface Outcome extends RepairPlan {
  /** The reports and repaired copies that were written. */
  written: string[];
}

function losesMore(actual: RepairPlan, approved: RepairPlan): boolean {
  return isLossy(actual) && (!isLossy(approved) || lostRecords(actual) > lostRecords(approved));
}

function requireApproved(actual: RepairPlan, approved: RepairPlan, file: string): void {
  if (!losesMore(actual, approved)) return;
  const message = `more of ${file} is damaged than when the plan was made; run the repair again`;
  throw new WalError("damaged", message, { file, code: "plan-changed" });
}

/** Recovery under the lock removes the cause of some doubts, so a second plan does not see them. */
function withEarlierDoubts(actual: RepairPlan, approved: RepairPlan): RepairPlan {
  return actual.doubts.length > 0 ? actual : { ...actual, doubts: approved.doubts };
}

function stageLog(rewrite: Rewrite, planned: StorePlan, options: StorePlanOptions): void {
  const { log } = rewrite;
  const { repair, end, replaced, strayNames } = planned;
  const branches = repair.omissions.some(({ cause }) => cause !== "old-gap") ||
    hasCertainLoss(planned.plan);
  if (branches) {
    // No LSN is handed out again, so the histories part only at the end.
    const at = {
      branch: randomU32(log.disk),
      sequence: repair.spans[0].firstSequence,
      lsn: repair.end.lsn,
      keptRecords: planned.keepsRecords,
    };
    rewrite.control = { ...rewrite.control, ...branchOff(rewrite.control, at) };
  }
  if (planned.plan.lostRows.length > 0 || planned.outdatesPages) {
    rewrite.control.rowsLostAt = rewrite.control.generations.rewrite;
  } else if (planned.resetsPages && repair.omissions.length === 0) {
    // The tables are made again from a log that is whole, so they lack nothing.
    rewrite.control.rowsLostAt = undefined;
  }
  if (planned.raisesFormat) rewrite.control.format = 2;
  if (planned.jobsLostFrom !== undefined) markJobsLost(rewrite.control, planned.jobsLostFrom);
  const total = replaced.reduce((sum, name) => sum + segmentBytes(log, name), 0);
  let done = 0;
  rebuildLog({
    log,
    plan: repair,
    end,
    copy: planned.supply,
    startSegment(start, old) {
      // A segment keeps the history in which it was written, unless this repair starts a new one.
      const { generations } = rewrite.control;
      const { history, branch } = (!branches && old?.generations) || generations;
      return rewrite.segment(start, old?.createdUs, { ...generations, history, branch });
    },
    onBytes: (bytes) => options.onProgress?.(done += bytes, Math.max(total, done)),
  });
  for (const name of [...strayNames, ...replaced.map(({ name }) => name)]) {
    rewrite.remove(`${WAL}/${name}`);
  }
  if (!planned.resetsPages) return;
  const start = { ...log.control.start, salt: 0, offset: 0 };
  createPageFile(log.disk, rewrite.stage, log.storeId, cipherOf(log.control), start);
}

function needsCommit({ repair, strayNames, raisesFormat }: StorePlan): boolean {
  return repair.spans.length + strayNames.length > 0 || raisesFormat;
}

/** What is left of an earlier cost once this plan has been carried out. */
function costAfterLog(earlier: Cost, { repair, resetsPages }: StorePlan): Cost {
  const rows = resetsPages && repair.omissions.length === 0;
  return stillLost(earlier, { lsns: repair.copied, rows });
}

function costAfterPages(earlier: Cost, { rowsLostAt }: PagePlan): Cost {
  return stillLost(earlier, { lsns: [], rows: rowsLostAt !== undefined });
}

/** The caller's recovery has already cut a torn tail and written the head. */
function applyToLog(
  rewrite: Rewrite,
  planned: StorePlan,
  options: StorePlanOptions,
  cost: Cost,
): string[] {
  const { log, log: { disk } } = rewrite;
  const written: string[] = [];
  if (planned.overwritten.some((name) => name !== HEAD)) writeControl(disk, log.path, log.control);
  if (needsCommit(planned)) {
    stageLog(rewrite, planned, options);
    written.push(keepOriginals(rewrite, planned.originals, planned.plan));
    stageUnreportedLoss(rewrite, cost);
    (log.layout as AmendedLayout).forgetAmendments();
    log.layout.corrected = undefined;
    rewrite.commit();
  }
  for (const { name } of planned.badIndexes) {
    if (log.encryption.usable) rebuildIndex(log, name);
    else disk.remove(indexNameOf(log.segmentPath(name)));
  }
  if (planned.badIndexes.length > 0) disk.syncDirectory(log.layout.pathOf(WAL));
  return written;
}

class StoreRepair {
  private readonly written: string[] = [];
  /** What interrupted repairs have cost, less what this one has brought back so far. */
  private earlier: Cost = emptyPlan();
  /** The same store, on a log that may make lock files. */
  private readonly writable: CheckTarget & { log: Log };

  constructor(private readonly subject: CheckTarget, private readonly options: StoreRepairOptions) {
    const { layout, waitMs, encryption, control } = subject.log!;
    const log = new Log(layout, { waitMs }, control);
    log.unlock(encryption);
    this.writable = { ...subject, log };
  }

  async run(): Promise<Outcome> {
    const { subject, options, written } = this;
    const reader = subject.log!;
    const logPlan = untilSettled(reader, () => planStore(subject, options));
    const { spans, omissions } = logPlan.repair;
    const forPages = { copy: options.copy, isOutdated: logPlan.outdatesPages };
    const foreseen: PagePlan = logPlan.resetsPages ? { plan: emptyPlan() } : await withPages(
      subject,
      () =>
        planPages(subject, {
          ...forPages,
          isLogMended: spans.length > 0 && omissions.length === 0,
        }),
    );
    if (foreseen.write) requireKeyForQuarantine(reader, originalsOf(reader, PAGE_FILES));
    const whole = joinPlans(logPlan.plan, foreseen.plan);
    if (logPlan.originals.length > 0 || foreseen.write) {
      whole.notes.push(`the files that are replaced go to ${reader.layout.pathOf(QUARANTINE)}`);
    }
    const unreported = readUnreportedLoss(reader);
    const resumed = emptyPlan();
    if (unreported) {
      this.earlier = unreported;
      const message = "finish an interrupted repair, and count what it has already cost";
      resumed.actions.push({ kind: "finish-repair", message });
    }
    const foreseenCost = costAfterPages(costAfterLog(this.earlier, logPlan), foreseen);
    const shown = withCost(joinPlans(resumed, whole), foreseenCost);
    if (options.dryRun) return { ...shown, written };
    if (foreseen.needsKey && logPlan.plan.actions.length === 0) throw foreseen.needsKey;
    await options.approve(shown);

    const logDone = logPlan.plan.actions.length > 0 ? await this.repairLog(logPlan) : logPlan.plan;
    // Mending the log may change what the page file needs, and what that costs.
    const pages = spans.length > 0 || logPlan.raisesFormat
      ? await this.planPagesAgain(logDone, whole, forPages)
      : foreseen;
    if (pages.needsKey) throw amended(pages.needsKey, "the rest of the store has been repaired");
    const pagesDone = pages.write
      ? await this.repairPages(pages.plan, logDone, forPages)
      : pages.plan;
    const needsCheckpoint = Boolean(pages.write || pages.wantsCheckpoint || logPlan.resetsPages);
    const moves = await this.finishTables(needsCheckpoint);
    if (shown.actions.length + whole.problems.length > 0) {
      await checkRepairedStore(this.writable, options.onProgress);
    }
    const { problems, warnings } = whole;
    const done = withCost([resumed, logDone, pagesDone].reduce(joinPlans), this.earlier);
    return { ...done, actions: [...done.actions, ...moves], problems, warnings, written };
  }

  close(): void {
    this.writable.log.close();
  }

  private repairLog(approved: StorePlan): Promise<RepairPlan> {
    const { writable, writable: { log }, options } = this;
    const early = needsCommit(approved)
      ? { ...emptyPlan(), doubts: approved.earlyDoubts }
      : approved.plan;
    try {
      if (isLossy(early)) writeUnreportedLoss(log, withCost(early, this.earlier));
      keepControls(log, approved.overwritten);
    } catch (error) {
      // While one control file is sound, the other holds nothing that a full disk need wait for.
      if (writable.recovered || !isDiskFull(error)) throw error;
    }
    return rewriteStore(log, (rewrite) => {
      const isCurrent = stateFingerprint(log) === approved.fingerprint;
      const planned = isCurrent ? approved : planStore(writable, options, true);
      requireApproved(planned.plan, approved.plan, log.path);
      // A second plan lacks what the recovery under the lock has already done.
      const done = planned.repair.spans.length > 0
        ? withEarlierDoubts(planned.plan, approved.plan)
        : approved.plan;
      this.earlier = costAfterLog(this.earlier, planned);
      this.written.push(...applyToLog(rewrite, planned, options, withCost(done, this.earlier)));
      return done;
    }, { allowDamage: true });
  }

  private async planPagesAgain(
    logDone: RepairPlan,
    approved: RepairPlan,
    forPages: PagePlanOptions,
  ): Promise<PagePlan> {
    const { subject, options } = this;
    const pages = await withPages(subject, () => planPages(subject, forPages));
    const whole = joinPlans(logDone, pages.plan);
    if (!losesMore(whole, approved)) return pages;
    try {
      await options.approve({
        ...withCost(whole, costAfterPages(this.earlier, pages)),
        actions: pages.plan.actions,
        problems: pages.plan.problems,
        warnings: [],
      });
    } catch (error) {
      if (!(error instanceof WalError)) throw error;
      const message =
        `the log of ${subject.path} has been repaired, but mending its page file would ` +
        `lose more than was agreed; \`walctl repair ${shellPath(subject.path)} --dry-run\` ` +
        "shows what, and `{ from }` may avoid it";
      throw new WalError(error.kind, message, {
        file: subject.path,
        code: error.code,
        cause: error,
      });
    }
    return pages;
  }

  private repairPages(
    approved: RepairPlan,
    logDone: RepairPlan,
    forPages: PagePlanOptions,
  ): Promise<RepairPlan> {
    const { writable, writable: { log } } = this;
    return rewriteStore(log, (rewrite) => {
      const { plan, write, rowsLostAt, losesJobs } = planPages(writable, forPages);
      requireApproved(plan, approved, log.path);
      if (!write) return plan;
      write(rewrite.stage);
      if (losesJobs) markJobsLost(rewrite.control, ANY_SERIAL);
      const takesPages = plan.actions.some(({ kind }) => kind === "copy-pages");
      if (takesPages) rewrite.control.format ??= forPages.copy?.log.control.format;
      if (isLossy(plan)) rewrite.control.rowsLostAt = rewrite.control.generations.rewrite;
      else if (rowsLostAt !== undefined) rewrite.control.rowsLostAt = rowsLostAt || undefined;
      this.written.push(keepOriginals(rewrite, originalsOf(log, PAGE_FILES), plan));
      this.earlier = costAfterPages(this.earlier, { plan, rowsLostAt });
      stageUnreportedLoss(rewrite, withCost(joinPlans(logDone, plan), this.earlier));
      rewrite.commit();
      return plan;
    });
  }

  /** The steps that need the key and a sound store. Returns the moves of cursors. */
  private async finishTables(needsCheckpoint: boolean): Promise<RepairAction[]> {
    const { log } = this.writable;
    const hasLostJobs = log.control.jobsLostFrom !== undefined;
    if (!log.encryption.usable) return [];
    log.refresh();
    const hasLostEntries = lostRanges(log).length > 0;
    if (!(needsCheckpoint || hasLostJobs || hasLostEntries)) return [];
    const engine = new Engine(log);
    try {
      // A page file from far back in the log would make every later read replay all that follows.
      if (needsCheckpoint) await engine.component(Tables).checkpoint();
      if (hasLostEntries) await forgetLostEntries(engine);
      return hasLostJobs ? await rewindCursors(engine) : [];
    } finally {
      await engine.close();
    }
  }
}

export async function repairStore(
  subject: CheckTarget,
  options: StoreRepairOptions,
): Promise<Outcome> {
  const job = new StoreRepair(subject, options);
  try {
    return await job.run();
  } finally {
    job.close();
  }
}
