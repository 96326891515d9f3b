import { WalError } from "../../errors.ts";
import { checkName } from "../../limits.ts";
import type { Origin, RunLabel } from "./body.ts";

export const DEFAULT_TOPIC = "default";

/** What is stored with an entry beside its data. */
export interface EntryOptions {
  /** Up to 255 bytes of UTF-8. The default is `default`. */
  topic?: string;
  /** Milliseconds since 1970, kept to the microsecond. The default is the time of the commit. */
  time?: number;
  /** The entry expires this long after its time. */
  ttlMs?: number;
}

/** Refuses what could not be stored, before anything waits for the lock. */
export function checkEntryOptions({ topic, time = 0, ttlMs }: EntryOptions): void {
  if (topic !== undefined) checkName("topic name", topic);
  if (typeof time !== "number" || !Number.isSafeInteger(Math.round(time * 1000))) {
    throw new WalError("invalid", "a time must be milliseconds since 1970, within 285 years of it");
  }
  if (ttlMs !== undefined && !(typeof ttlMs === "number" && ttlMs > 0)) {
    throw new WalError("invalid", "a time to live must be more than 0");
  }
}

export function entryLabel(
  { topic = DEFAULT_TOPIC, time, ttlMs = Infinity }: EntryOptions,
  nowUs: number,
  origin: Origin | undefined,
): RunLabel {
  const timeUs = time === undefined ? nowUs : Math.round(time * 1000);
  const expiry = timeUs + Math.round(ttlMs * 1000);
  const expiresUs = expiry < Number.MAX_SAFE_INTEGER ? expiry : Infinity;
  return { topic, timeUs, expiresUs, origin, takesLsn: true };
}
