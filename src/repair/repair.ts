import {
  type CheckTarget,
  type CheckTargetOptions,
  closeAny,
  openAny,
  openCheckTarget,
  type SourceOptions,
} from "../source/mod.ts";
import { hasCode, WalError } from "../errors.ts";
import type { Disk } from "../io/mod.ts";
import { isArchive, isUrl, type Log } from "../log/mod.ts";
import { CopySource } from "./log/copy_source.ts";
import { checkMaxLoss, describeCost, isLossy, lostRecords, type RepairPlan } from "./plan.ts";
import { repairLonePages, repairSegment, withHeaderRestored } from "./repair_file.ts";
import { type Outcome, repairStore } from "./repair_store.ts";
import { forgetReportedLoss } from "./unreported_loss.ts";

/** Options of {@link repair}. */
export interface RepairOptions extends SourceOptions {
  /** Only make the plan. */
  dryRun?: boolean;
  /** Keep only what comes before the first loss. By default, all that is intact is kept. */
  truncate?: boolean;
  /** Keep the intact entries of a damaged batch or import. By default, it is dropped whole. */
  keepPartial?: boolean;
  /** A backup, archive, URL, plain copy or segment of the store, to take what is damaged from. */
  from?: string | URL;
  /** Refuse, changing nothing, if more records than this would be lost or in doubt. */
  maxLoss?: number;
  /** Is shown the plan before anything is changed. */
  onPlan?: (plan: RepairPlan) => void;
  /** Is called if the plan costs a store some data. It refuses by throwing or by returning false. */
  consent?: (plan: RepairPlan) => boolean | void | Promise<boolean | void>;
  /** Is given the report. Until it has returned, a second run would report the same losses. */
  onReport?: (report: RepairReport) => void;
  /** Is told the bytes done so far and the total. */
  onProgress?: (doneBytes: number, totalBytes: number) => void;
}

/** What a repair found, did and cost. */
export interface RepairReport extends Outcome {
  /** LSNs and rows that are lost or in doubt; Infinity if some cannot be counted. */
  lostRecords: number;
  /** Whether there was damage, as `verify` counts it. */
  damaged: boolean;
  changed: boolean;
}

async function openDamaged(
  disk: Disk,
  path: string,
  options: CheckTargetOptions,
): Promise<CheckTarget> {
  try {
    return await openCheckTarget(disk, path, options);
  } catch (error) {
    if (hasCode(error, "bad-segment-header")) {
      return await openCheckTarget(withHeaderRestored(disk, path), path, options);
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

async function openCopy(disk: Disk, file: string, options: RepairOptions): Promise<CheckTarget> {
  const { waitMs, remote } = options;
  if (!isUrl(file) && !disk.stat(file)) {
    throw new WalError("not-a-store", `there is no backup, archive or copy at ${file}`, { file });
  }
  return await openAny(file, { disk, waitMs, remote, relativePaths: true });
}

function logOfCopy({ kind, log, path }: CheckTarget): Log {
  if (kind !== "pages") return log!;
  const message =
    `${path} is a page file; give \`{ from }\` the whole backup or copy that it lies in`;
  throw new WalError("invalid", message, { file: path });
}

async function approve(
  { kind, path }: CheckTarget,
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
  subject: CheckTarget,
  from: CheckTarget | undefined,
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
  if (keepPartial && log && !log.encryption.usable) {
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

/** The public `repair`, on a given disk and with its paths as they are. */
export async function repair(
  disk: Disk,
  path: string,
  options: RepairOptions = {},
): Promise<RepairReport> {
  const { from, dryRun, maxLoss = 0 } = options;
  if (!(maxLoss >= 0)) throw new WalError("invalid", "maxLoss must be a number, 0 or more");
  refuseArchive(disk, path);
  const copy = from === undefined ? undefined : await openCopy(disk, String(from), options);
  let subject;
  try {
    subject = await openDamaged(disk, path, { ...options, donor: copy && logOfCopy(copy) });
    const outcome = await repairOpen(subject, copy, options);
    const report = {
      ...outcome,
      lostRecords: lostRecords(outcome),
      damaged: outcome.problems.length > 0,
      changed: !dryRun && outcome.actions.length > 0,
    };
    options.onReport?.(report);
    if (subject.kind === "store" && report.changed) forgetReportedLoss(subject.log!);
    return report;
  } finally {
    subject?.log?.close();
    if (copy) await closeAny(copy);
  }
}
