import { hasCode, WalError } from "../errors.ts";
import type { Disk } from "../io/mod.ts";
import { isArchive, isUrl, type Log } from "../log/mod.ts";
import type { OnProgress } from "../inspect/mod.ts";
import {
  closeArchiveLayout,
  openArchiveLayout,
  openSubject,
  openToRead,
  type RemoteOptions,
  type Subject,
  type SubjectOptions,
} from "../source/mod.ts";
import { CopySource } from "./log/copy_source.ts";
import { checkMaxLoss, describeCost, isLossy, lostRecords, type RepairPlan } from "./plan.ts";
import { repairLonePages, repairSegment, withHeaderRestored } from "./repair_file.ts";
import { type Outcome, repairStore } from "./repair_store.ts";

export interface RepairOptions extends Omit<SubjectOptions, "donor"> {
  /** Only plan. */
  dryRun?: boolean;
  /** Keep only what comes before the first loss, where the default keeps all that is intact. */
  truncate?: boolean;
  /** Keep the intact entries of a damaged batch or import, where the default drops it whole. */
  keepPartial?: boolean;
  /** A backup or a plain copy of the same store, by its path or already open. */
  from?: string | Subject;
  remote?: RemoteOptions;
  /** Refuse, changing nothing, to lose more records than this. */
  maxLoss?: number;
  /** Shown the plan before anything is changed. */
  onPlan?: (plan: RepairPlan) => void;
  /** Called if the plan loses data from a store. It refuses by throwing or by returning false. */
  consent?: (plan: RepairPlan) => boolean | void | Promise<boolean | void>;
  onProgress?: OnProgress;
}

export interface RepairReport extends Outcome {
  /** LSNs and rows that are lost or in doubt; Infinity if some cannot be counted. */
  lostRecords: number;
  /** Whether there was damage, as `verify` counts it. */
  damaged: boolean;
  changed: boolean;
}

async function openDamaged(disk: Disk, path: string, options: SubjectOptions): Promise<Subject> {
  try {
    return await openSubject(disk, path, options);
  } catch (error) {
    if (hasCode(error, "bad-segment-header")) {
      return await openSubject(withHeaderRestored(disk, path), path, options);
    }
    if (!hasCode(error, "bad-control")) throw error;
    const message =
      `${path} has neither a control file nor a segment header to be repaired from; ` +
      "bring back a backup with `walctl restore`";
    throw new WalError("damaged", message, { file: path, code: "bad-control" });
  }
}

function refuseArchive(disk: Disk, path: string): void {
  if (!isArchive(disk, path) || disk.stat(path)?.kind === "file") return;
  const message = "only a store or a file can be repaired, not an archive or a directory of " +
    "segments; name the store, or one segment";
  throw new WalError("invalid", message);
}

async function openCopy(disk: Disk, file: string, options: RepairOptions): Promise<Subject> {
  const { waitMs, remote } = options;
  if (!isUrl(file) && !disk.stat(file)) {
    throw new WalError("not-a-store", `there is no backup, archive or copy at ${file}`, { file });
  }
  if (!isArchive(disk, file)) return await openSubject(disk, file, { waitMs });
  const layout = await openArchiveLayout(file, remote, disk);
  try {
    const log = await openToRead(layout, { waitMs });
    return { kind: "archive", disk: log.disk, path: log.path, log };
  } catch (error) {
    await closeArchiveLayout(layout);
    throw error;
  }
}

function logOfCopy({ kind, log, path }: Subject): Log {
  if (kind !== "pages") return log!;
  const message =
    `${path} is a page file; give \`{ from }\` the whole backup or copy that it lies in`;
  throw new WalError("invalid", message, { file: path });
}

async function approve(
  { kind, path }: Subject,
  plan: RepairPlan,
  options: RepairOptions,
): Promise<void> {
  options.onPlan?.(plan);
  checkMaxLoss(plan, path, options.maxLoss);
  // A lone file is repaired into a copy, which destroys nothing.
  if (kind !== "store" || !isLossy(plan)) return;
  if (options.consent && await options.consent(plan) !== false) return;
  const message = `repairing ${path} would ${describeCost(plan)}, and nobody has agreed to ` +
    "that; give a copy with `{ from }`, or `{ consent }`";
  throw new WalError("invalid", message, { file: path, code: "no-consent" });
}

function repairOpen(
  subject: Subject,
  from: Subject | undefined,
  options: RepairOptions,
): Promise<Outcome> {
  const { kind, log, path } = subject;
  const { dryRun, truncate, keepPartial, onProgress, secret } = options;
  if (kind === "store" && secret && !log!.control.key && !dryRun) {
    const message =
      `a key was given, but ${path} is not encrypted, so nothing was changed; leave the key out`;
    throw new WalError("key", message, { file: path });
  }
  if (kind === "pages" && (from || truncate)) {
    throw new WalError(
      "invalid",
      "`{ from }` and `{ truncate }` apply to a store or a segment, not to a page file",
    );
  }
  if (keepPartial && log && !log.sealer.usable) {
    const message =
      `${path} is encrypted, and \`{ keepPartial }\` has to encrypt frames again; give the key`;
    throw new WalError("key", message, { file: path });
  }
  const copy = from && new CopySource(log!, from);
  const job = {
    dryRun,
    truncate,
    keepPartial,
    onProgress,
    copy,
    approve: (plan: RepairPlan) => approve(subject, plan, options),
  };
  return (kind === "store" ? repairStore : kind === "segment" ? repairSegment : repairLonePages)(
    subject,
    job,
  );
}

/**
 * Repairs a store in place, keeping the originals in its quarantine, or a lone segment or page file
 * into `FILE.repaired`. If it is interrupted, running it again finishes it.
 */
export async function repair(
  disk: Disk,
  path: string,
  options: RepairOptions = {},
): Promise<RepairReport> {
  const { from, dryRun } = options;
  refuseArchive(disk, path);
  const copy = typeof from === "string" ? await openCopy(disk, from, options) : from;
  let subject;
  try {
    subject = await openDamaged(disk, path, { ...options, donor: copy && logOfCopy(copy) });
    const outcome = await repairOpen(subject, copy, options);
    return {
      ...outcome,
      lostRecords: lostRecords(outcome),
      damaged: outcome.problems.length > 0,
      changed: !dryRun && outcome.actions.length > 0,
    };
  } finally {
    subject?.log?.close();
    if (copy !== from && copy?.log) {
      copy.log.close();
      await closeArchiveLayout(copy.log.layout);
    }
  }
}
