// Chooses how to mend the page file: by itself if that loses nothing, and otherwise from the copy.
import { isKind, type WalError } from "../errors.ts";
import { closing } from "../io/files.ts";
import { holdsData } from "../log/frame.ts";
import type { Log } from "../log/log.ts";
import type { Position } from "../log/position.ts";
import { copyPageFile } from "../pages/copy.ts";
import type { PageHeader } from "../pages/header.ts";
import { PAGE_BYTES } from "../pages/page.ts";
import { checkPageFile, type PageCheck } from "../tables/check.ts";
import { mismatch, pageTargetOf } from "../tables/location.ts";
import { historyBefore } from "../tables/rebuild.ts";
import { type PageRepair, repairPageFile } from "../tables/repair.ts";
import type { PageTarget } from "../tables/survey.ts";
import { checkPages } from "./check_pages.ts";
import type { CopySource } from "./copy_source.ts";
import { patchedDisk } from "./patched_disk.ts";
import { emptyPlan, isLossy, type RepairPlan } from "./plan.ts";
import { Findings } from "./problem.ts";
import type { Subject } from "./subject.ts";
import { walkLog } from "./walk.ts";

export interface PagePlan {
  plan: RepairPlan;
  /** Writes the three page files into a directory. Undefined if they stay as they are. */
  write?(directory: string): void;
  /** Set if they are damaged and only the key's holder can mend them. */
  needsKey?: WalError;
  /** Set if they are sound, and a checkpoint is all that they need. */
  wantsCheckpoint?: boolean;
}

/** Mending a branch may show damage below it, once for each level of the tree. */
const PATCH_ROUNDS = 8;

export function planOf({ actions, lost }: PageRepair, file: string): RepairPlan {
  return {
    ...emptyPlan(),
    actions: actions.map((message) => ({ kind: "repair-pages", file, message })),
    lostRows: lost.map(({ rows, description }) => ({ rows, description })),
  };
}

function byItself(target: PageTarget, log: Log): PagePlan {
  try {
    const plan = planOf(repairPageFile(target, log), target.paths.pages);
    if (plan.actions.length === 0) return { plan };
    return { plan, write: (directory) => repairPageFile(target, log, directory) };
  } catch (error) {
    if (!isKind(error, "key")) throw error;
    return { plan: { ...emptyPlan(), notes: [error.message] }, needsKey: error };
  }
}

function unfinished({ warnings }: PageCheck, log: Log): PagePlan {
  if (warnings.length === 0 || !log.sealer.usable) return { plan: emptyPlan() };
  const message = "finish the interrupted checkpoint from the double-write file";
  const actions = [{ kind: "finish-checkpoint", file: warnings[0].file, message }];
  return { plan: { ...emptyPlan(), actions }, wantsCheckpoint: true };
}

function fromCopy(file: string, message: string, write: PagePlan["write"]): PagePlan {
  return { plan: { ...emptyPlan(), actions: [{ kind: "copy-pages", file, message }] }, write };
}

/** When the last frame before `position` was written, if the log still has it. */
function timeBefore(log: Log, { sequence, serial }: Position): number | undefined {
  const from = { sequence: sequence - 1, salt: 0, offset: 0, lsn: 0, serial: 0 };
  for (const step of walkLog(log, { from, skip: (zone) => zone.nextSerial < serial })) {
    if ("damage" in step || !holdsData(step.frame) || step.frame.serial < serial - 1) continue;
    return step.frame.serial === serial - 1 ? step.frame.timeUs : undefined;
  }
}

/** Whether the copy's page file is one that this store once had. */
function isOurPast(log: Log, copy: CopySource, { position }: PageHeader): boolean {
  if (position.lsn > copy.fork || position.serial > log.end.serial) return false;
  const times = [log, copy.log].map((one) => timeBefore(one, position));
  return times.includes(undefined) || times[0] === times[1];
}

/** An older page file will do if the log has every change from there to where ours stands. */
function wholeFile(
  log: Log,
  theirs: PageTarget,
  old: PageHeader,
  own: PageCheck,
  isLogMended: boolean,
): boolean {
  if (mismatch(log, old) || (!theirs.sealer?.usable && old.openTransaction)) return false;
  if (isLogMended) return true;
  const { from } = historyBefore(log, own.header?.position.lsn ?? Infinity);
  const needed = old.openTransaction?.from ?? old.position;
  return from.serial <= Math.max(needed.serial, log.control.start.serial);
}

/** A page that has not changed since the copy was made is the one that its link describes. */
function patchedFromCopy(
  target: PageTarget,
  own: PageCheck,
  theirs: PageTarget,
): PageTarget | undefined {
  const patches = new Map<number, Buffer>();
  let patched = target;
  for (let round = 0, check = own; round < PATCH_ROUNDS && check.contentChecked; round++) {
    if (check.remedy !== "rebuild") return patched;
    const before = patches.size;
    closing(theirs.disk.open(theirs.paths.pages, "read"), (file) => {
      for (const { page = 0 } of check.problems) {
        const bytes = Buffer.alloc(PAGE_BYTES);
        const offset = page * PAGE_BYTES;
        if (page > 0 && file.read(bytes, offset) === PAGE_BYTES) patches.set(offset, bytes);
      }
    });
    if (patches.size === before) return undefined;
    patched = { ...target, disk: patchedDisk(target.disk, target.paths.pages, patches) };
    check = checkPageFile(patched);
  }
}

function withCopy(
  log: Log,
  own: PageCheck,
  copy: CopySource,
  isLogMended: boolean,
): PagePlan | undefined {
  if (copy.subject.kind !== "store") return undefined;
  const theirs = pageTargetOf(copy.log);
  const source = theirs.paths.pages;
  const { header, remedy } = checkPageFile(theirs);
  if (!header || !isOurPast(log, copy, header)) return undefined;
  if (remedy === "none" && wholeFile(log, theirs, header, own, isLogMended)) {
    const message =
      `take the page file from ${copy.log.path}, and bring it up to date from the log`;
    return fromCopy(
      source,
      message,
      (directory) => copyPageFile(theirs.disk, theirs.paths, directory),
    );
  }
  if (own.remedy !== "rebuild" || !own.header || mismatch(log, own.header)) return undefined;
  const patched = patchedFromCopy(pageTargetOf(log), own, theirs);
  return patched &&
    fromCopy(source, `take the damaged pages from ${copy.log.path}`, (directory) => {
      if (repairPageFile(patched, log, directory).actions.length > 0) return;
      copyPageFile(patched.disk, patched.paths, directory);
    });
}

/**
 * The caller holds the pages lock. `isLogMended` says that the log is damaged now, but that a repair
 * which loses nothing comes first.
 */
export function planPages(subject: Subject, copy?: CopySource, isLogMended = false): PagePlan {
  const log = subject.log!;
  const target = pageTargetOf(log);
  const findings = new Findings();
  const check = checkPages(subject, target, findings);
  let chosen: PagePlan = check.problems.length > 0 ? byItself(target, log) : unfinished(check, log);
  if (copy && (chosen.needsKey || isLossy(chosen.plan))) {
    const better = withCopy(log, check, copy, isLogMended);
    if (better) chosen = better;
    else chosen.plan.notes.push(`${copy.log.path} has no page file that can stand in for this one`);
  }
  return {
    ...chosen,
    plan: { ...chosen.plan, problems: findings.problems, warnings: findings.warnings },
  };
}
