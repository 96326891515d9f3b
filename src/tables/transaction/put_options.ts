import { WalError } from "../../errors.ts";
import { NEVER } from "../../pages/mod_header.ts";
import { type Bytes, describeKey, KeyPacker, tableSpace, toBuffer } from "../tree/keys.ts";
import { type Clock, expiryAfter } from "../tree/row.ts";

/** How to put a row. A condition that does not hold throws a `WalError` of kind `condition`. */
export interface PutOptions {
  /** The row is gone this many milliseconds from now. Without it, the row never expires. */
  ttlMs?: number;
  /** Only if there is no row with this key. */
  ifAbsent?: boolean;
  /** Only if the row exists and has exactly this value. */
  ifValue?: Bytes;
}

/** How to delete a row. A condition that does not hold throws a `WalError` of kind `condition`. */
export interface DeleteOptions {
  /** Only if the row exists and has exactly this value. */
  ifValue?: Bytes;
}

export interface RawPutOptions extends PutOptions {
  /** The expiry as it is stored, in place of `ttlMs`. */
  expires?: number;
}

export function expiryOf({ ttlMs, expires = NEVER }: RawPutOptions, clock: Clock): number {
  if (ttlMs !== undefined) return expiryAfter(clock.now(), ttlMs);
  if (Number.isInteger(expires) && expires >= 0 && expires <= NEVER) return expires;
  throw new WalError("invalid", `${expires} is not a time at which a row can expire`);
}

/** A copy of the condition among the options, if they have one. */
export function conditionOf({ ifAbsent, ifValue }: PutOptions): PutOptions | undefined {
  if (ifValue === undefined) return ifAbsent ? { ifAbsent } : undefined;
  if (!ifAbsent) return { ifValue: ifValue instanceof Uint8Array ? Buffer.from(ifValue) : ifValue };
  throw new WalError("invalid", "a put can require that a key is absent or has a value, not both");
}

/**
 * Throws if `put` would refuse this table's name, key or options. It needs no store, so a program
 * can check its input before it makes one.
 *
 * ```ts
 * import { checkRow } from "walctl";
 *
 * checkRow("sessions", "user:ada", { ttlMs: 60_000 });
 * ```
 */
export function checkRow(table: string, key: Bytes = "", options: PutOptions = {}): void {
  new KeyPacker().pack(tableSpace(table), key);
  conditionOf(options);
  expiryOf(options, Date);
}

/** Throws unless the row that is there, if any, lets a conditional write go ahead. */
export function requireCondition(
  { ifValue }: PutOptions,
  treeKey: Buffer,
  current: Buffer | undefined,
): void {
  let fault;
  if (ifValue === undefined) fault = current && "exists already";
  else if (!current) fault = "does not exist";
  else if (!current.equals(toBuffer("a value", ifValue))) fault = "has another value";
  if (fault) throw new WalError("condition", `${describeKey(treeKey)} ${fault}`);
}
