// A counter is a row whose value is a whole number in decimal.
import { WalError } from "../../errors.ts";
import { NEVER } from "../../pages/mod_header.ts";
import { describeKey } from "../tree/keys.ts";
import { STAMPED } from "../tree/row.ts";

/** How to add to a counter. */
export interface IncrementOptions {
  /** The TTL for a counter that does not exist yet. One that does keeps its expiry. */
  ttlMs?: number;
}

/** Parsing a longer number would be slow, and it happens under the write lock. */
const MOST_DIGITS = 1000;
/** White space is allowed around it, since `echo` leaves a newline. */
const WHOLE_NUMBER = /^[ \t\r\n]*[+-]?\d+[ \t\r\n]*$/;

export function checkAmount(by: number | bigint): void {
  if (typeof by === "bigint" || Number.isSafeInteger(by)) return;
  throw new WalError("invalid", "the amount to add must be a safe integer or a bigint");
}

/** A counter keeps its TTL, but not the time at which an imported row was written. */
export function keptExpiry(expiry: number): number {
  return expiry < STAMPED ? expiry : NEVER;
}

/** The value plus `by`, of the same type as `by`. An absent row counts as 0. */
export function sumOf(
  treeKey: Buffer,
  value: Buffer | undefined,
  by: number | bigint,
): number | bigint {
  const text = value?.toString("latin1", 0, 2 * MOST_DIGITS + 1) ?? "0";
  if (text.length > 2 * MOST_DIGITS || !WHOLE_NUMBER.test(text)) {
    const message = `${describeKey(treeKey)} does not hold a whole number, so nothing was added`;
    throw new WalError("invalid", message, { code: "not-a-number" });
  }
  const sum = BigInt(text) + BigInt(by);
  const fits = typeof by === "bigint"
    ? String(sum).length <= MOST_DIGITS
    : Number.isSafeInteger(Number(sum));
  if (fits) return typeof by === "bigint" ? sum : Number(sum);
  const limit = typeof by === "bigint" ? "have over 1,000 digits" : "need a bigint as the amount";
  throw new WalError("limit", `the sum for ${describeKey(treeKey)} would ${limit}`);
}
