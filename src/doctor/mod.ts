// The public face of verify and repair.
import { WalError } from "../errors.ts";
import type { Disk } from "../io/disk.ts";
import { realDisk } from "../io/real_disk.ts";
import {
  repair as repairOn,
  type RepairOptions as OwnOptions,
  type RepairReport,
} from "./repair.ts";
import type { SubjectOptions } from "./subject.ts";
import { type Verification, verify as verifyOn } from "./verify.ts";

export type { Doubt, LostLsns, LostRows, RepairAction, RepairPlan } from "./plan.ts";
export type { Problem } from "./problem.ts";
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
    Pick<OwnOptions, "dryRun" | "truncate" | "keepPartial" | "maxLoss" | "consent"> {
  /** A backup, a plain copy or a segment file of the same store, to take what is damaged from. */
  from?: string;
}

/**
 * Checks every byte of a store, a segment file or a page file. It never writes, and damage is a
 * result, not an error.
 *
 * ```ts
 * import { Store, verify } from "walctl";
 *
 * await using store = await Store.open("orders");
 * await store.append("order 1 paid");
 * const { ok, problems } = await verify("orders");
 * console.log(ok ? "sound" : problems[0].message);
 * ```
 */
export function verify(path: string, options: VerifyOptions = {}): Promise<Verification> {
  return verifyOn(options.disk ?? realDisk, path, options);
}

/**
 * Mends a store, keeping every intact record and putting the originals in its quarantine. A repair
 * that would lose data, or leave some in doubt, fails unless `consent` agrees to it. A lone segment or page file is
 * repaired into `FILE.repaired`.
 *
 * ```ts
 * import { repair, Store } from "walctl";
 *
 * await (await Store.open("orders")).close();
 * const { lostRecords } = await repair("orders", { maxLoss: 1000, consent: () => true });
 * console.log(lostRecords === 0 ? "nothing was lost" : `${lostRecords} lost or in doubt`);
 * ```
 */
export async function repair(path: string, options: RepairOptions = {}): Promise<RepairReport> {
  if (!((options.maxLoss ?? 0) >= 0)) {
    throw new WalError("invalid", "maxLoss must be a number, 0 or more");
  }
  return await repairOn(options.disk ?? realDisk, path, options);
}
