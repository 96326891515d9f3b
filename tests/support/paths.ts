// The checkout, its toolchain and the binary under test. The benchmarks use these too.
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";

export const ROOT = resolve(fileURLToPath(new URL("../..", import.meta.url)));
export const WALCTL = resolve(process.env.WALCTL_BIN ?? join(ROOT, "dist/walctl"));
export const BUN = join(ROOT, "node_modules/.bin/bun");
export const DENO = join(ROOT, "node_modules/.bin/deno");
