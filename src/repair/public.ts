// The library's `repair`. It fixes its paths and options at the moment of the call.
import { copyOptions, resolvePath } from "../engine/mod.ts";
import { realDisk } from "../io/mod.ts";
import { repair as repairOn, type RepairOptions, type RepairReport } from "./repair.ts";

/**
 * Mends a store, keeping every intact record and putting the originals in its quarantine. A repair
 * that would lose data, or leave some in doubt, fails unless `consent` agrees to it. A lone segment
 * or page file is repaired into `FILE.repaired`.
 *
 * ```ts
 * import { repair, Store } from "walctl";
 *
 * await (await Store.open("orders")).close();
 * const { lostRecords } = await repair("orders", { maxLoss: 1000, consent: () => true });
 * console.log(lostRecords === 0 ? "nothing was lost" : lostRecords);
 * ```
 */
export async function repair(
  path: string | URL,
  options: RepairOptions = {},
): Promise<RepairReport> {
  const fixed = { ...copyOptions(options), from: resolvePath(options.from, options) };
  return await repairOn(options.disk ?? realDisk, resolvePath(path, options), fixed);
}
