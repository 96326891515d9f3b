// The frozen stores of format 1, and what is too long to spell out where they are made and checked.
import { createHash } from "node:crypto";
import { join } from "node:path";
import type { StoreOptions } from "../../src/mod.ts";
import { ROOT } from "./paths.ts";

export const FORMAT_1 = join(ROOT, "tests/fixtures/format_1");

const key = Buffer.from("a public key, for fixtures alone");

/** Each has the same content. The last was written in plaintext, and encrypted near its end. */
export const FROZEN_STORES: Record<string, StoreOptions> = {
  plain: {},
  compressed: { settings: { compress: "zstd" } },
  xchacha: { secret: { key }, cipher: "xchacha20-poly1305" },
  xaes: { secret: { key }, cipher: "xaes-256-gcm" },
  passphrase: { secret: { passphrase: "frozen fïxture" }, settings: { compress: "zstd" } },
};

export const START_MS = Date.UTC(2025, 0, 1);
export const CENTURY_MS = 36_500 * 86_400_000;
export const EVERY_BYTE = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
/** More than one frame holds. */
export const LONG_ENTRY = "a long entry ".repeat(5200);
/** More than one page holds. */
export const BLOCK = createHash("shake256", { outputLength: 5000 }).update("block").digest();
/** Enough for a tree of two levels. */
export const ROWS = Array.from(
  { length: 60 },
  (_, row) => [`user ${String(row).padStart(2, "0")}`, `profile ${row} `.repeat(12)],
);
