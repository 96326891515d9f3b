// Repairs another system's log: never beside its owner, and never without keeping the originals.
import { setTimeout as sleep } from "node:timers/promises";
import {
  checkMaxLoss,
  describeCost,
  isLossy,
  lostRecords,
  type RepairPlan,
} from "../../repair/mod.ts";
import { WalError } from "../../errors.ts";
import { findLog, type ForeignOptions, type FoundLog } from "../detect.ts";
import { statOf } from "../files/listing.ts";
import { describeOwner, findOwner } from "../files/owner.ts";
import { inTurn } from "../files/turn.ts";
import type { ForeignFormat } from "../formats.ts";
import { examine, type ProgressOptions } from "../verify.ts";
import { applyRepair } from "./apply.ts";
import { Repair } from "./plan.ts";

const POLL_MS = 100;

export interface ForeignRepairOptions extends ForeignOptions, ProgressOptions {
  /** Another copy of the same log, from which the damaged parts are taken. */
  from?: string;
  /** Only make the plan. */
  dryRun?: boolean;
  /** Keep only what comes before the first damage that cannot be corrected. */
  truncate?: boolean;
  /** Go past damage in a log that has no checksums. */
  skipDamaged?: boolean;
  /** Change nothing if more records than this would be lost or left in doubt. */
  maxLoss?: number;
  /** How long to wait for the owner to stop. By default it is not waited for. */
  waitMs?: number;
  /** Shown the plan before anything is changed. */
  onPlan?(plan: RepairPlan): void;
  /** Asked before anything is lost or left in doubt. Without it, or if it gives false, we refuse. */
  consent?(plan: RepairPlan): boolean | void | Promise<boolean | void>;
}

export interface ForeignRepairReport extends RepairPlan {
  format: ForeignFormat;
  system: string;
  /** Whether the log was damaged, and not only torn. */
  damaged: boolean;
  /** Records that are lost or in doubt; Infinity if some cannot be counted. */
  lostRecords: number;
  changed: boolean;
  /** The files that were replaced, their originals in the quarantine, and the report. */
  written: string[];
}

function ownerError({ path, location }: FoundLog): WalError | undefined {
  const owner = findOwner(location);
  const message = owner &&
    `${path} is in use: ${
      describeOwner(owner)
    }; stop ${location.system}, and repair its log before it is started again`;
  return message ? new WalError("locked", message, { file: owner.file }) : undefined;
}

function versionOf(path: string): string {
  const stat = statOf(path);
  return `${stat?.ino} ${stat?.size} ${stat?.mtimeMs}`;
}

/** Gives a check that the owner is still away, and has not been there since this call. */
function watchFor(log: FoundLog): (path: string) => void {
  const versions = new Map(log.location.members.map(({ path }) => [path, versionOf(path)]));
  return (path) => {
    const error = ownerError(log);
    if (error) throw error;
    if ((versions.get(path) ?? versionOf(path)) === versionOf(path)) return;
    throw new WalError(
      "locked",
      `${path} changed during the repair, and was left alone; run the repair again`,
      { file: path },
    );
  };
}

async function waitForOwner(path: string, options: ForeignRepairOptions): Promise<FoundLog> {
  const deadline = performance.now() + (options.waitMs ?? 0);
  for (;;) {
    const log = findLog(path, options);
    const error = options.dryRun ? undefined : ownerError(log);
    if (!error) return log;
    if (performance.now() >= deadline) throw error;
    await sleep(POLL_MS);
  }
}

export async function repairLog(
  path: string,
  options: ForeignRepairOptions,
): Promise<ForeignRepairReport> {
  const { root } = (await waitForOwner(path, options)).location;
  const work = (): Promise<ForeignRepairReport> => planAndRepair(path, options);
  return await (options.dryRun ? work() : inTurn(root, options.waitMs, work));
}

async function planAndRepair(
  path: string,
  options: ForeignRepairOptions,
): Promise<ForeignRepairReport> {
  let repair: Repair | undefined;
  try {
    const log = await waitForOwner(path, options);
    const checkUnchanged = watchFor(log);
    const copy = options.from === undefined
      ? undefined
      : findLog(options.from, { format: log.name });
    const { plan, refusal, changes } = repair = new Repair(log, { ...options, copy });
    const report = {
      format: log.name,
      system: log.location.system,
      damaged: plan.problems.length > 0,
      lostRecords: lostRecords(plan),
    };
    if (refusal) Object.assign(plan, { actions: [], lostRows: [], doubts: [] });
    options.onPlan?.({ ...plan, ...report });
    if (refusal) {
      throw new WalError("damaged", `no safe repair exists, so nothing was changed: ${refusal}`, {
        file: path,
        code: "no-safe-repair",
      });
    }
    checkMaxLoss(plan, path, options.maxLoss);
    if (options.dryRun || changes.size === 0) {
      return { ...plan, ...report, changed: false, written: [] };
    }
    if (isLossy(plan) && (!options.consent || await options.consent(plan) === false)) {
      const message = `repairing ${path} would ${describeCost(plan)}, and nobody has agreed to ` +
        "that; give a copy with `{ from }`, or `{ consent }`";
      throw new WalError("invalid", message, { file: path, code: "no-consent" });
    }
    for (const file of changes.keys()) checkUnchanged(file);
    const written = applyRepair(repair, checkUnchanged);
    const [left] = examine(findLog(path, { format: log.name }), options).problems;
    if (left) {
      const message =
        `the repair did not mend everything (${left.message}); run it again. The originals are beside ${
          written.at(-1)
        }`;
      throw new WalError("damaged", message, left);
    }
    return { ...plan, ...report, changed: true, written };
  } finally {
    repair?.close();
  }
}
