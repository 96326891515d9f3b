import { WalError } from "./errors.ts";

export const KIB = 1024;
export const MIB = 1024 * KIB;

/** The format of a new store. It moves to format 2 when it first uses a feature that needs it. */
export const FORMAT_VERSION = 1;
export const NEWEST_FORMAT = 2;

/** The largest entry, value or block. */
export const MAX_DATA_BYTES = 64 * MIB;
export const MAX_KEY_BYTES = KIB;
export const MAX_NAME_BYTES = 255;

/** Refuses a topic, table, cursor or principal name that could not be stored. `what` is for the message. */
export function checkName(what: string, name: string): void {
  if (typeof name !== "string" || name === "") {
    throw new WalError("invalid", `a ${what} must be a string that is not empty`);
  }
  if (!name.isWellFormed()) throw new WalError("invalid", `a ${what} must be valid Unicode`);
  if (name.length * 3 > MAX_NAME_BYTES && Buffer.byteLength(name) > MAX_NAME_BYTES) {
    throw new WalError("limit", `a ${what} may be at most ${MAX_NAME_BYTES} bytes of UTF-8`);
  }
}

/** A time that an option was given, as milliseconds since 1970. An invalid `Date` gives NaN. */
export function millisecondsOf<Other>(time: Date | Other): number | Other {
  return time instanceof Date ? time.getTime() : time;
}

export function checkDataSize(what: string, bytes: number): void {
  if (bytes > MAX_DATA_BYTES) throw new WalError("limit", `${what} is over the limit of 64 MiB`);
}

export function checkVersion(file: string, version: number): void {
  if (version <= NEWEST_FORMAT) return;
  const message = `${file} has format version ${version}, and this walctl reads up to ` +
    `${NEWEST_FORMAT}; use a newer walctl`;
  throw new WalError("version", message, { file });
}
