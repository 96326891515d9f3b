import { WalError } from "../../errors.ts";
import { NEVER, NO_BYTES } from "../../pages/mod_header.ts";

/** A row of a table. The bytes are the caller's to keep. */
export interface Row {
  key: Buffer;
  value: Buffer;
  /** When it expires, in milliseconds since 1970, if it has a TTL. */
  expires?: number;
  /** When it was written, in milliseconds since 1970, if it was imported with a time. */
  time?: number;
}

/** What a scan of keys alone gives. Its value is empty, and `size` is that value's real length. */
export interface SizedRow extends Row {
  size: number;
}

/** An imported row's time is stored as its expiry, plus this. That is some 4,000 years away. */
export const STAMPED = 2 ** 47;

/** It is read only when a row can expire, since reading the time costs a tenth of a lookup. */
export interface Clock {
  now(): number;
}

export function rowOf(key: Buffer, value: Buffer, expiry: number): Row {
  if (expiry === NEVER) return { key, value };
  return expiry < STAMPED
    ? { key, value, expires: expiry }
    : { key, value, time: expiry - STAMPED };
}

export function sizedRowOf(key: Buffer, size: number, expiry: number): SizedRow {
  return { key, value: NO_BYTES, size, expires: expiry < STAMPED ? expiry : undefined };
}

/** When something written at `now` with this TTL expires. */
export function expiryAfter(now: number, ttlMs: number): number {
  const expiry = Math.ceil(now + ttlMs);
  if (typeof ttlMs === "number" && ttlMs > 0 && expiry < STAMPED) return Math.max(0, expiry);
  throw new WalError("invalid", "a TTL must be a duration above zero and under 4,000 years");
}
