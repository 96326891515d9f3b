// The library's functions that work on a path, without a handle. Each resolves its paths and copies
// its options when it is called.
import {
  backup as backupStore,
  type BackupOptions,
  type BackupReport,
  restore as restoreStore,
  type RestoreOptions,
  type RestoreReport,
} from "../backup/mod.ts";
import { repair as repairStore, type RepairOptions, type RepairReport } from "../repair/mod.ts";
import { type Verification, verify as verifyStore, type VerifyOptions } from "../inspect/mod.ts";
import { realDisk } from "../io/mod.ts";
import { copyOptions, type PathOptions, resolvePath } from "../engine/mod.ts";

/**
 * Makes `destination` a verified copy of a store, which may be in use. Run again, it copies only
 * what has changed; if it is interrupted, the earlier backup stands. It needs no key. It refuses
 * a directory that holds anything but a backup of this store and, without `overwrite`, a backup
 * that holds what the store has lost.
 *
 * ```ts
 * import { backup, Store } from "walctl";
 *
 * const store = await Store.open("journal");
 * await store.append("first");
 * const { lastLsn } = await backup("journal", "journal.backup");
 * console.log(lastLsn); // 1
 * await store.close();
 * ```
 */
export async function backup(
  store: string,
  destination: string,
  options: BackupOptions & PathOptions = {},
): Promise<BackupReport> {
  const [from, to] = [store, destination].map((path) => resolvePath(path, options));
  return await backupStore(from, to, copyOptions(options));
}

/**
 * Builds a new store from a backup and, if one is given, the archive that carries on from it: up
 * to the end, or to the last transaction boundary within `to` or `until`. `lacks` in the report
 * says where the result differs from a state that the store was in.
 *
 * ```ts
 * import { backup, restore, Store } from "walctl";
 *
 * const store = await Store.open("ledger");
 * await store.append("right");
 * await store.append("wrong");
 * await store.close();
 * await backup("ledger", "ledger.backup");
 * const { lastLsn } = await restore("ledger.backup", "ledger.restored", { to: 1 });
 * console.log(lastLsn); // 1
 * ```
 */
export async function restore(
  source: string,
  destination: string,
  options: RestoreOptions & PathOptions = {},
): Promise<RestoreReport> {
  const [from, to] = [source, destination].map((path) => resolvePath(path, options));
  const archive = resolvePath(options.archive, options);
  const remote = options.remote && copyOptions(options.remote);
  return await restoreStore(from, to, { ...copyOptions(options), archive, remote });
}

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
