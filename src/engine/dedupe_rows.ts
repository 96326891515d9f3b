// A dedupe key is two system rows. They hold only the key's SHA-256, so that a key may be of any
// length, and one that is made from an entry's data does not outlive the erasure of that entry.
//
//   dedupe/k<digest>          u64 first LSN, u64 last LSN, u64 expiry in ms, u32 history generation
//   dedupe/t<expiry><digest>  empty; it finds the keys that have expired
//
// All integers are big-endian.
//
// 1. The rows are logged in one group with their entries, so no crash keeps one without the other.
// 2. A key counts only while its LSNs have not been handed out again. So an append that a truncation,
//    a repair or a restore has dropped can be repeated, whatever became of the rows.
// 3. Nor does it count once a repair has recorded any of its entries as lost.
import { firstReusedLsn, type Log } from "../log/mod.ts";
import type { SystemRows } from "../tables/mod.ts";
import { isAnyLost } from "./lost_entries.ts";

export const DEDUPE_PREFIX = "dedupe/";
export const DEDUPE_KEY_PREFIX = `${DEDUPE_PREFIX}k`;
const EXPIRY_PREFIX = `${DEDUPE_PREFIX}t`;
export const DIGEST_BYTES = 32;

const FIRST_LSN = 0;
const LAST_LSN = 8;
const EXPIRY = 16;
const HISTORY = 24;
const VALUE_BYTES = 28;
/** Each new key removes this many expired ones, so they go faster than they come. */
const SWEPT_AT_ONCE = 4;

/** An append that has used a key. */
export interface KeyUse {
  digest: Buffer;
  firstLsn: number;
  lastLsn: number;
  expiresMs: number;
}

function u64(value: number): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(BigInt(value));
  return bytes;
}

function rowKey(digest: Buffer): Buffer {
  return Buffer.concat([Buffer.from(DEDUPE_KEY_PREFIX), digest]);
}

function expiryKey(expiresMs: number, digest: Buffer): Buffer {
  return Buffer.concat([Buffer.from(EXPIRY_PREFIX), u64(expiresMs), digest]);
}

/** Undefined if the key has expired, or its append has been dropped or lost. */
export function decodeKeyUse(log: Log, row: { key: Buffer; value: Buffer }): KeyUse | undefined {
  const { key, value } = row;
  if (value.length < VALUE_BYTES) return undefined;
  const [firstLsn, lastLsn, expiresMs] = [FIRST_LSN, LAST_LSN, EXPIRY]
    .map((at) => Number(value.readBigUInt64BE(at)));
  const isKept = lastLsn < firstReusedLsn(log.control, value.readUInt32BE(HISTORY));
  const digest = key.subarray(DEDUPE_KEY_PREFIX.length);
  return isKept && expiresMs > log.disk.now() && !isAnyLost(log, firstLsn, lastLsn)
    ? { digest, firstLsn, lastLsn, expiresMs }
    : undefined;
}

export function findKeyUse(log: Log, rows: SystemRows, digest: Buffer): KeyUse | undefined {
  const key = rowKey(digest);
  const value = rows.get(key);
  return value && decodeKeyUse(log, { key, value });
}

export function writeKeyUse(log: Log, rows: SystemRows, use: KeyUse): void {
  const value = Buffer.concat([use.firstLsn, use.lastLsn, use.expiresMs].map(u64), VALUE_BYTES);
  value.writeUInt32BE(log.control.generations.history, HISTORY);
  rows.put(rowKey(use.digest), value);
  rows.put(expiryKey(use.expiresMs, use.digest), "");
}

/** A repair deletes these, since the record of the loss goes when retention takes its segment. */
export function keyRowsOfLostEntries(log: Log, rows: SystemRows): Buffer[] {
  return rows.range({ prefix: DEDUPE_KEY_PREFIX }).filter(({ value }) => {
    if (value.length < VALUE_BYTES) return false;
    const [first, last] = [FIRST_LSN, LAST_LSN].map((at) => Number(value.readBigUInt64BE(at)));
    return isAnyLost(log, first, last);
  }).map(({ key }) => Buffer.from(key)).toArray();
}

/** The rows of a few keys that have expired. A key that has been used again since keeps its row. */
export function expiredKeyRows(log: Log, rows: SystemRows): Buffer[] {
  const end = expiryKey(Math.max(0, Math.floor(log.disk.now())), Buffer.alloc(0));
  const due = [];
  for (const { key } of rows.range({ prefix: EXPIRY_PREFIX })) {
    if (due.length === SWEPT_AT_ONCE || Buffer.compare(key, end) >= 0) break;
    due.push(Buffer.from(key));
  }
  return due.flatMap((key) => {
    const digest = key.subarray(-DIGEST_BYTES);
    return findKeyUse(log, rows, digest) ? [key] : [key, rowKey(digest)];
  });
}
