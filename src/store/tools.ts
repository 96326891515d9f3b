// The public `verify`, which resolves its path and copies its options when it is called.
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
  path: string | URL,
  options: VerifyOptions & PathOptions = {},
): Promise<Verification> {
  return await verifyStore(
    options.disk ?? realDisk,
    resolvePath(path, options),
    copyOptions(options),
  );
}
