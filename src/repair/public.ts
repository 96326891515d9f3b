// The public face of verify and repair.
import { WalError } from "../errors.ts";
import { type Disk, realDisk } from "../io/mod.ts";
import {
  repair as repairOn,
  type RepairOptions as OwnOptions,
  type RepairReport,
} from "./repair.ts";
import type { RemoteOptions, SubjectOptions } from "../source/mod.ts";
import { type Verification, verify as verifyOn } from "../inspect/mod.ts";

export type { Doubt, LostLsns, LostRows, RepairAction, RepairPlan } from "./plan.ts";
export type { Problem } from "../inspect/mod.ts";
export type { RepairReport, Verification };

/** Options of {@link verify}. */
export interface VerifyOptions extends Pick<SubjectOptions, "secret" | "waitMs"> {
  /** Told the bytes done so far and the total. */
  onProgress?: (doneBytes: number, totalBytes: number) => void;
  disk?: Disk;
}

/** Options of {@link repair}. */
export interface RepairOptions
  extends
    VerifyOptions,
    Pick<OwnOptions, "dryRun" | "truncate" | "keepPartial" | "maxLoss" | "onPlan" | "consent"> {
  /** A backup, archive, URL, plain copy or segment of the store, to take what is damaged from. */
  from?: string;
  /** How to read `from`, if it is a URL. */
  remote?: RemoteOptions;
}

/** The public `verify` in store/tools.ts loads this when it is first called. */
export function verify(path: string, options: VerifyOptions = {}): Promise<Verification> {
  return verifyOn(options.disk ?? realDisk, path, options);
}

/** The public `repair` in store/tools.ts loads this when it is first called. */
export async function repair(path: string, options: RepairOptions = {}): Promise<RepairReport> {
  if (!((options.maxLoss ?? 0) >= 0)) {
    throw new WalError("invalid", "maxLoss must be a number, 0 or more");
  }
  return await repairOn(options.disk ?? realDisk, path, options);
}
