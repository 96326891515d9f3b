// Chooses how to mend the page file. It takes the first of these ways that costs nothing, or else the
// one that costs least:
//
//     1  by itself and from the log
//     2  with the whole page file of the copy, if that is shown to be from this store's past
//     3  with single pages from the copy, or with flipped bits corrected, and then by itself
//     4  with the whole page file of a copy that nothing vouches for, if ours is of no use
import { ANY_SERIAL, mayLoseJobRows, planCursorMoves } from "../lost_jobs.ts";
import {
  compareStores,
  holdsSameTree,
  pageRelater,
  type PagesOfStore,
  relateCopyToLog,
  soundPage,
} from "../../lineage/mod.ts";
import { isKind, type WalError } from "../../errors.ts";
import { leadsTo, type Log } from "../../log/mod.ts";
import { cellCount, CHECKED_BYTES, copyPageFile, readShadow } from "../../pages/mod.ts";
import { LEAF, PAGE_BYTES, type PageHeader, TYPE_AT } from "../../pages/mod_header.ts";
import { checkPageFile, checkPages, Findings, type PageCheck } from "../../inspect/mod.ts";
import {
  findBreaks,
  mismatch,
  mismatchKind,
  type PageTarget,
  pageTargetOf,
  withSurvey,
} from "../../tables/mod.ts";
import { correctionsOf, patchPages, type PatchSource } from "./patch.ts";
import { type LostRange, type PageRepair, repairPageFile } from "./repair.ts";
import type { CopySource } from "../log/copy_source.ts";
import { patchedDisk } from "../patched_disk.ts";
import {
  addCorrectedBit,
  certainLoss,
  emptyPlan,
  isLossy,
  joinPlans,
  type RepairPlan,
} from "../plan.ts";
import type { CheckTarget } from "../../source/mod.ts";

export interface PagePlan {
  plan: RepairPlan;
  /** Writes the three page files into a directory. Undefined if they stay as they are. */
  write?(directory: string): void;
  /** Set if they are a copy's, which has been through no loss of rows after this generation. */
  rowsLostAt?: number;
  /** Set if the new files may lack job rows. */
  losesJobs?: boolean;
  /** Set if they are damaged and only the key's holder can mend them. */
  needsKey?: WalError;
  /** Set if they are sound, and a checkpoint is all that they need. */
  wantsCheckpoint?: boolean;
}

function boundsOf({ from, to }: Partial<LostRange>): { from?: string; to?: string } {
  return { ...from && { from: from.toString("hex") }, ...to && { to: to.toString("hex") } };
}

export function planOf({ actions, lost, doubts }: PageRepair, file: string): RepairPlan {
  return {
    ...emptyPlan(),
    actions: actions.map((message) => ({ kind: "repair-pages", file, message })),
    lostRows: lost.map((one) => ({
      rows: one.rows,
      description: one.description,
      ...boundsOf(one),
    })),
    doubts: doubts.map(({ description, range }) => ({
      records: range?.rows,
      description,
      ...range && { keys: range.description, ...boundsOf(range) },
    })),
  };
}

function byItself(target: PageTarget, log: Log | undefined): PagePlan {
  try {
    const plan = planOf(repairPageFile(target, log), target.paths.pages);
    if (plan.actions.length === 0) return { plan };
    return { plan, write: (directory) => repairPageFile(target, log, directory) };
  } catch (error) {
    if (!isKind(error, "key")) throw error;
    return { plan: { ...emptyPlan(), notes: [error.message] }, needsKey: error };
  }
}

function isCostly({ plan, needsKey }: PagePlan): boolean {
  return needsKey !== undefined || isLossy(plan);
}

function unfinished({ warnings }: PageCheck, log: Log): PagePlan {
  if (warnings.length === 0 || !log.encryption.usable) return { plan: emptyPlan() };
  const message = "finish the interrupted checkpoint from the double-write file";
  const actions = [{ kind: "finish-checkpoint", file: warnings[0].file, message }];
  return { plan: { ...emptyPlan(), actions }, wantsCheckpoint: true };
}

/** Undefined if no page can be mended. */
function withPatches(
  target: PageTarget,
  log: Log | undefined,
  check: PageCheck,
  copy?: { path: string; source: PatchSource },
): PagePlan | undefined {
  const file = target.paths.pages;
  // The key would prove a correction, so none is made without it.
  if (target.encryption?.usable === false || !target.disk.stat(file)) return undefined;
  const sources = [...copy ? [copy.source] : [], correctionsOf(target)];
  const { patched, patches } = patchPages(check, sources, (pages) => ({
    ...target,
    disk: patchedDisk(target.disk, file, pages),
  }));
  const rest = patches.size > 0 ? byItself(patched, log) : undefined;
  if (!rest || rest.needsKey) return undefined;
  const plan = emptyPlan();
  if (patches.values().some(({ correctedAt }) => correctedAt === undefined)) {
    const message = `take the damaged pages from ${copy!.path}`;
    plan.actions.push({ kind: "copy-pages", file: `${copy!.path}/pages.db`, message });
  }
  // The key authenticates a corrected page.
  const proven = (target.encryption?.cipher ?? 0) !== 0;
  for (const [id, { page, correctedAt }] of patches) {
    if (correctedAt === undefined) continue;
    const place = { file, offset: id * PAGE_BYTES + correctedAt, what: `page ${id}` };
    const records = id > 0 && page[TYPE_AT] === LEAF ? cellCount(page) : 1;
    addCorrectedBit(plan, { ...place, checkedBytes: CHECKED_BYTES, proven, records });
  }
  return {
    plan: joinPlans(plan, rest.plan),
    write: rest.write ?? ((directory) => copyPageFile(patched.disk, patched.paths, directory)),
  };
}

/** An older page file will do if the log has every change from there to where ours stood. */
function canCatchUp(log: Log, old: PageHeader, own: PageHeader | undefined): boolean {
  const { serial } = old.openTransaction?.from ?? old.position;
  const reached = own?.position.serial ?? Infinity;
  return !findBreaks(log).some((one) =>
    one.to.serial > serial && (one.from.serial < reached || one.checkpointed)
  );
}

/** The plan that takes the copy's page file whole, with a doubt if its lineage cannot be shown. */
function withWholeFile(
  log: Log,
  check: PageCheck,
  copy: PagesOfStore,
  isLogMended: boolean,
  isOwnPast = false,
): PagePlan | undefined {
  const theirs = pageTargetOf(copy.log);
  const { header } = copy.file;
  const relation = relateCopyToLog(copy, log);
  if (relation === "diverged" || mismatch(log, header)) return undefined;
  if (!theirs.encryption?.usable && header.openTransaction) return undefined;
  const ours = [check.header, readShadow(log.disk, pageTargetOf(log).paths)]
    .filter((one) => one && mismatchKind(log, one) === undefined) as PageHeader[];
  if (!isLogMended && !canCatchUp(log, header, ours[0])) return undefined;
  if (checkPageFile(theirs).remedy !== "none") return undefined;
  const { path } = copy.log;
  const message = `take the page file from ${path}, and bring it up to date from the log`;
  const plan = emptyPlan();
  plan.actions.push({ kind: "copy-pages", file: theirs.paths.pages, message });
  // A log that is still to be mended cannot vouch for it yet. The plan is made again after that.
  const isVouchedFor = isLogMended || isOwnPast || leadsTo(relation);
  if (!isVouchedFor && !ours.some((one) => holdsSameTree(copy.file, one))) {
    // Our own tree, with its losses named, is worth more than one that may be another history's.
    if (check.header && ours[0] === check.header) return undefined;
    const description = `any row or cursor, because nothing shows that ${path} was not written ` +
      "to separately";
    plan.doubts.push({ records: undefined, description });
  }
  return { plan, write: (directory) => copyPageFile(theirs.disk, theirs.paths, directory) };
}

/** Once a page file's place has left the log, only the log that lies beside it can vouch for it. */
function isFromOwnPast(copy: CopySource, log: Log): boolean {
  return leadsTo(compareStores(copy.log, log).relation) ||
    (copy.isStoresOwn && copy.log.end.serial === log.control.start.serial);
}

/** Whether the copy's page file holds an earlier state of ours, though they may share no page. */
function holdsEarlierRows(
  copy: CopySource,
  theirs: PageHeader,
  log: Log,
  own?: PageHeader,
): boolean {
  if (!copy.sharedEnd || mismatch(copy.log, theirs)) return false;
  const [ours, other] = [own?.position, theirs.position];
  if (ours?.serial === other.serial && ours.stamp && other.stamp) {
    // Equal times alone prove nothing, but the same frame in the same segment does.
    if (ours.stamp.time && other.stamp.time && ours.stamp.time !== other.stamp.time) return false;
    const isSamePlace = ours.salt !== 0 && ours.salt === other.salt && ours.offset === other.offset;
    if (isSamePlace) return ours.stamp.link === other.stamp.link;
    if (ours.stamp.time && other.stamp.time) return isFromOwnPast(copy, log);
  }
  return leadsTo(compareStores(copy.log, log).relation);
}

function withCopy(
  log: Log,
  check: PageCheck,
  copy: PagesOfStore,
  isLogMended: boolean,
  isOwnPast: () => boolean,
): PagePlan | undefined {
  const whole = withWholeFile(log, check, copy, isLogMended);
  if (whole && !isCostly(whole)) return whole;
  const target = pageTargetOf(log);
  const patched = withSurvey(target, ({ file }) => {
    // Only the links, which need the header and the key, say which version of a page is wanted.
    if (!check.contentChecked) return withPatches(target, log, check);
    const relate = pageRelater({ file: file!, log }, copy);
    const source: PatchSource = (id) => {
      const page = soundPage(copy.file, id);
      return page && relate(page) === "same" ? { page } : undefined;
    };
    return withPatches(target, log, check, { path: copy.log.path, source });
  });
  if ((!patched || isCostly(patched)) && isOwnPast()) {
    // After a vacuum, no page of the copy fits into our file.
    const earlier = withWholeFile(log, check, copy, isLogMended, true);
    if (earlier && !isCostly(earlier)) return earlier;
  }
  return patched && (!whole || certainLoss(patched.plan) === 0) ? patched : whole;
}

function improved(
  own: PagePlan,
  log: Log,
  check: PageCheck,
  copy: CopySource | undefined,
  isLogMended: boolean,
): PagePlan {
  const corrected = () => withPatches(pageTargetOf(log), log, check);
  const other = copy?.subject.kind !== "store" ? corrected() : withSurvey(
    pageTargetOf(copy.log),
    ({ file, header }) =>
      header
        ? withCopy(
          log,
          check,
          { file: file!, log: copy.log },
          isLogMended,
          () => holdsEarlierRows(copy, header, log, check.header),
        )
        : corrected(),
  );
  const chosen = other ?? own;
  const usesCopy = chosen.plan.actions.some(({ kind }) => kind === "copy-pages");
  if (copy && !usesCopy && isCostly(chosen)) {
    chosen.plan.notes.push(`${copy.log.path} has no page file that can stand in for this one`);
  }
  return chosen;
}

/** For a page file that is repaired without its store. */
export function planLonePages(target: PageTarget): PagePlan {
  const own = byItself(target, undefined);
  const chosen = isCostly(own) && withPatches(target, undefined, checkPageFile(target)) || own;
  if (chosen.needsKey) throw chosen.needsKey;
  return chosen;
}

export interface PagePlanOptions {
  copy?: CopySource;
  /** The log is damaged now, but a repair that loses nothing comes first. */
  isLogMended?: boolean;
  /** Table changes come back into the log at places that the page file has already passed. */
  isOutdated?: boolean;
}

/** For a page file that is sound but lacks rows: the copy's, if the log can bring it up to date. */
function withRowsOf(
  copy: CopySource,
  log: Log,
  check: PageCheck,
  isLogMended: boolean,
): PagePlan | undefined {
  if (copy.subject.kind !== "store" || !log.encryption.usable) return undefined;
  const isOwnPast = isFromOwnPast(copy, log);
  const whole = withSurvey(
    pageTargetOf(copy.log),
    ({ file, header }) =>
      header && withWholeFile(log, check, { file: file!, log: copy.log }, isLogMended, isOwnPast),
  );
  if (!whole || isCostly(whole)) return undefined;
  return { ...whole, rowsLostAt: copy.log.control.rowsLostAt ?? 0 };
}

/** Brings back the rows that an earlier repair lost, or says that it cannot. */
function withLostRows(
  own: PagePlan,
  log: Log,
  check: PageCheck,
  options: PagePlanOptions,
): PagePlan {
  const { copy, isLogMended = false, isOutdated } = options;
  if (!copy) return own;
  const predatesLoss = copy.log.control.generations.rewrite < (log.control.rowsLostAt ?? 0);
  if (!predatesLoss && !isOutdated) return own;
  const restored = predatesLoss || copy.fork < Infinity
    ? withRowsOf(copy, log, check, isLogMended)
    : undefined;
  if (restored) return restored;
  if (isOutdated) {
    const description = "rows and cursors whose changes come back into the log: the tables stay " +
      "as they are, because the log cannot rebuild them; `walctl inspect --records` lists the changes";
    own.plan.doubts.push({ records: undefined, description });
  } else {
    own.plan.notes.push(
      `${copy.log.path} cannot bring back the rows or cursors that an earlier repair lost, because ` +
        "it has no page file that the log can bring up to date; restore it elsewhere to read them",
    );
  }
  return own;
}

/** The caller holds the pages lock. */
export function planPages(subject: CheckTarget, options: PagePlanOptions): PagePlan {
  const { copy, isLogMended = false } = options;
  const log = subject.log!;
  const target = pageTargetOf(log);
  const findings = new Findings();
  const check = checkPages(subject, target, findings);
  const own = check.problems.length > 0 ? byItself(target, log) : unfinished(check, log);
  const chosen = isCostly(own)
    ? improved(own, log, check, copy, isLogMended)
    : withLostRows(own, log, check, options);
  const losesJobs = log.control.format === 2 && chosen.write && mayLoseJobRows(chosen.plan);
  if (losesJobs) planCursorMoves(chosen.plan, ANY_SERIAL);
  return {
    ...chosen,
    losesJobs,
    plan: { ...chosen.plan, problems: findings.problems, warnings: findings.warnings },
  };
}
