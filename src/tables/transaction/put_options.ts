import { WalError } from "../../errors.ts";
import { NEVER } from "../../pages/mod_header.ts";
import { type Bytes, describeKey, toBuffer } from "../tree/keys.ts";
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

export interface RawPutOptions extends PutOptions {
  /** The expiry as it is stored, in place of `ttlMs`. */
  expires?: number;
}

export function expiryOf({ ttlMs, expires = NEVER }: RawPutOptions, clock: Clock): number {
  if (ttlMs !== undefined) return expiryAfter(clock.now(), ttlMs);
  if (Number.isInteger(expires) && expires >= 0 && expires <= NEVER) return expires;
  throw new WalError("invalid", `${expires} is not a time at which a row can expire`);
}

export function isConditional({ ifAbsent, ifValue }: PutOptions): boolean {
  if (ifAbsent && ifValue !== undefined) {
    throw new WalError(
      "invalid",
      "a put can require that a key is absent or has a value, not both",
    );
  }
  return Boolean(ifAbsent) || ifValue !== undefined;
}

/** Throws unless the row that is there, if any, lets a conditional put go ahead. */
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
