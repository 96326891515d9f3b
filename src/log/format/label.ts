import { WalError } from "../../errors.ts";
import { checkName, millisecondsOf } from "../../limits.ts";
import type { Origin, RunLabel } from "./body.ts";

export const DEFAULT_TOPIC = "default";

/** What is stored with an entry beside its data. */
export interface EntryOptions {
  /** Up to 255 bytes of UTF-8. The default is `default`. */
  topic?: string;
  /** A `Date`, or milliseconds since 1970, kept to the microsecond. The default is the commit's. */
  time?: number | Date;
  /** The entry expires this long after its time. */
  ttlMs?: number;
  /** Consumers get the entry no sooner than this long after it is appended. Readers see it at once. */
  delayMs?: number;
  /** As `delayMs`, but as a time. */
  dueAt?: number | Date;
}

const LONGEST_DELAY_MS = 100 * 365 * 24 * 3600 * 1000;

function checkTime(given: number | Date): void {
  const time = millisecondsOf(given);
  if (typeof time === "number" && Number.isSafeInteger(Math.round(time * 1000))) return;
  throw new WalError("invalid", "a time must be milliseconds since 1970, within 285 years of it");
}

function checkDelay({ delayMs, dueAt, time, ttlMs = Infinity }: EntryOptions): void {
  if (delayMs !== undefined && dueAt !== undefined) {
    throw new WalError("invalid", "give either `{ delayMs }` or `{ dueAt }`, not both");
  }
  if (delayMs === undefined) return checkTime(dueAt!);
  if (!(typeof delayMs === "number" && delayMs >= 0 && delayMs <= LONGEST_DELAY_MS)) {
    throw new WalError("invalid", "`{ delayMs }` must be from 0 to 100 years");
  }
  if (time === undefined && ttlMs <= delayMs) {
    const message = "`{ ttlMs }` must be longer than `{ delayMs }`, or the entry expires unseen";
    throw new WalError("invalid", message);
  }
}

/** Refuses what could not be stored, before anything waits for the lock. */
export function checkEntryOptions(options: EntryOptions): void {
  const { topic, time = 0, ttlMs, delayMs, dueAt } = options;
  if (topic !== undefined) checkName("topic name", topic);
  checkTime(time);
  if (ttlMs !== undefined && !(typeof ttlMs === "number" && ttlMs > 0)) {
    throw new WalError("invalid", "a time to live must be more than 0");
  }
  if (delayMs !== undefined || dueAt !== undefined) checkDelay(options);
}

/** A copy for a call that writes later, by when the caller may have changed the object or a `Date`. */
export function fixedEntryOptions<Options extends EntryOptions>(options: Options): Options {
  return { ...options, time: millisecondsOf(options.time), dueAt: millisecondsOf(options.dueAt) };
}

export function entryLabel(
  { topic = DEFAULT_TOPIC, time, ttlMs = Infinity, delayMs, dueAt }: EntryOptions,
  nowUs: number,
  origin: Origin | undefined,
): RunLabel {
  const timeUs = time === undefined ? nowUs : Math.round(Number(time) * 1000);
  const expiry = timeUs + Math.round(ttlMs * 1000);
  const expiresUs = expiry < Number.MAX_SAFE_INTEGER ? expiry : Infinity;
  const due = Math.ceil(dueAt === undefined ? nowUs + (delayMs ?? 0) * 1000 : Number(dueAt) * 1000);
  // An entry that is due already is an ordinary one, and does not move the store to format 2.
  const dueUs = (delayMs || dueAt) && due > nowUs ? due : undefined;
  return { topic, timeUs, expiresUs, dueUs, origin, takesLsn: true };
}
