// What every append passes before it is logged: its dedupe key, its condition, and `when-full`.
import { type Engine, expiredKeyRows, findKeyUse, writeKeyUse } from "../../engine/mod.ts";
import { WalError } from "../../errors.ts";
import type { EntrySpool, LogWriter } from "../../log/mod.ts";
import { type Bytes, Tables, toBuffer } from "../../tables/mod.ts";

const DEFAULT_DEDUPE_MS = 24 * 60 * 60 * 1000;

/** Conditions on an append as a whole. */
export interface AppendConditions {
  /** Append only if this is still the last LSN, or 0 while there is none; else `condition`. */
  ifLast?: number;
  /**
   * Append only if no append has used this key lately. A repeat adds nothing, and gives the LSNs
   * of the first. All entries of an append that has a key are kept, or none.
   */
  dedupe?: Bytes;
  /** How long the key counts as used. The default is 24 hours. */
  dedupeForMs?: number;
}

/** The LSNs that a batch took. For an empty one, `lastLsn` is below `firstLsn`. */
export interface LsnRange {
  firstLsn: number;
  lastLsn: number;
  /** Present if nothing was added, because the append with these LSNs had the same `dedupe` key. */
  duplicate?: true;
}

export interface DedupeKey {
  digest: Buffer;
  forMs: number;
}

/** Checks the options, and fixes the key at the moment of the call. */
export function dedupeKeyOf({ dedupe, dedupeForMs }: AppendConditions): DedupeKey | undefined {
  if (dedupe === undefined) {
    if (dedupeForMs === undefined) return undefined;
    throw new WalError("invalid", "`{ dedupeForMs }` needs a key; give one with `{ dedupe }`");
  }
  const key = toBuffer("a dedupe key", dedupe);
  // An unset shell variable would otherwise make every append a repeat of the first.
  if (key.length === 0) throw new WalError("invalid", "the key of `{ dedupe }` must not be empty");
  const forMs = dedupeForMs ?? DEFAULT_DEDUPE_MS;
  if (!(typeof forMs === "number" && forMs > 0)) {
    throw new WalError("invalid", "`{ dedupeForMs }` must be more than 0");
  }
  const { createHash } = process.getBuiltinModule("node:crypto");
  return { digest: createHash("sha256").update(key).digest(), forMs };
}

/** A key belongs to a whole append, so one that is given for a part must not be ignored. */
export function refuseDedupe(options: object | undefined, advice: string): void {
  if ((options as AppendConditions | undefined)?.dedupe === undefined) return;
  throw new WalError(
    "invalid",
    `\`{ dedupe }\` cannot be given for one entry of several; ${advice}`,
  );
}

/** Entries that are all kept or none. */
export interface WholeAppend {
  ifLast: number | undefined;
  key: DedupeKey | undefined;
  count: number;
  /** About how much they take in the log. */
  bytes: number;
  isDelayed: boolean;
  /** Adds them to the open group. */
  add(): void;
  /** Whether `add` makes a group of its own if none is open. */
  makesGroup?: boolean;
}

/** Logs the entries as one group, with their key if they have one. */
export function appendWhole(engine: Engine, writer: LogWriter, whole: WholeAppend): LsnRange {
  const { log } = engine;
  const { key, count } = whole;
  const rows = key && engine.component(Tables).system(writer);
  // The key comes first: a repeat succeeds though its condition has failed since, or the store is full.
  const used = key && findKeyUse(log, rows!, key.digest);
  if (used) {
    // The first append may have had a laxer schedule than the one that this promises.
    if (log.settings.sync === "always" && log.durableLsn < used.lastLsn) writer.commit(true);
    return { firstLsn: used.firstLsn, lastLsn: used.lastLsn, duplicate: true };
  }
  if (count > 0) engine.requireRoom(writer);
  writer.requireLast(whole.ifLast);
  const range = { firstLsn: writer.nextLsn, lastLsn: writer.nextLsn + count - 1 };
  if (count === 0) return range;
  if (whole.isDelayed) writer.useFormat2();
  if (!key && whole.makesGroup) {
    whole.add();
    return range;
  }
  const expired = rows ? expiredKeyRows(log, rows) : [];
  writer.beginGroup(false, whole.bytes);
  whole.add();
  if (key && rows) {
    for (const row of expired) rows.delete(row);
    const expiresMs = Math.min(Math.ceil(log.disk.now() + key.forMs), Number.MAX_SAFE_INTEGER);
    writeKeyUse(log, rows, { ...range, digest: key.digest, expiresMs });
  }
  writer.endGroup();
  return range;
}

/** As `appendWhole`, for a spool that has been finished. */
export function appendSpooled(
  engine: Engine,
  writer: LogWriter,
  spool: EntrySpool,
  ifLast: number | undefined,
  key: DedupeKey | undefined,
): LsnRange {
  const { count, bytes, hasDelayed: isDelayed } = spool;
  const add = (): void => writer.addSpooled(spool);
  return appendWhole(engine, writer, {
    ifLast,
    key,
    count,
    bytes,
    isDelayed,
    add,
    makesGroup: true,
  });
}
