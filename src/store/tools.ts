// The public `verify` and `repair`. Each resolves its paths and copies its options when it is called.
import { repair as repairStore, type RepairOptions, type RepairReport } from "../repair/mod.ts";
import { type Verification, verify as verifyStore, type VerifyOptions } from "../inspect/mod.ts";
import { realDisk } from "../io/mod.ts";
import { copyOptions, type PathOptions, resolvePath } from "../engine/mod.ts";

/**
 * Checks every byte of a store, a segment file, a page file, an archive or a URL. It never writes, and damage is a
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
export async function verify(
  path: string,
  options: VerifyOptions & PathOptions = {},
): Promise<Verification> {
  return await verifyStore(
    options.disk ?? realDisk,
    resolvePath(path, options),
    copyOptions(options),
  );
}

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
  path: string,
  options: RepairOptions & PathOptions = {},
): Promise<RepairReport> {
  const from = resolvePath(options.from, options);
  return await repairStore(resolvePath(path, options), { ...copyOptions(options), from });
}
