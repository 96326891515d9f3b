// The control file holds what a store knows about itself. It is kept twice, as `control` and
// `control.copy`, and each is overwritten in place, so that changing it needs no free space.
//
//    0  8 bytes  "WALCTLCT"
//    8  u32      CRC-32 of bytes 12 to the end of the text
//   12  u32      format version
//   16  u32      length of the text
//   20           the text: `Control` as JSON, then zeros to a multiple of 4096
//
// 1. The good copy with the higher revision counts, unless it came from elsewhere.
// 2. A copy is overwritten only while the other is good and synced.
import { CIPHERS, type WrappedKey } from "../../crypto/mod.ts";
import {
  closing,
  crc32,
  type Disk,
  findFlippedBit,
  openIfPresent,
  readSmallFile,
} from "../../io/mod.ts";
import { checkVersion, FORMAT_VERSION, MIB } from "../../limits.ts";
import { findIntruder } from "./control_choice.ts";
import { type Generations, isPrefix } from "./segment_header.ts";
import { SETTINGS, type Settings } from "./settings.ts";
import { type Versions, versionsAreSound } from "./versions.ts";

export const CONTROL_FILES = ["control", "control.copy"] as const;
export const CONTROL_MAGIC = "WALCTLCT";
const CHECKSUM = 8;
const VERSION = 12;
const LENGTH = 16;
const TEXT = 20;
const BLOCK_BYTES = 4096;
export const LONGEST_CONTROL_BYTES = 4 * MIB;

/** Where one history left the one before. */
export interface Branch {
  history: number;
  branch: number;
  /** The first segment that may differ from the earlier history. */
  sequence: number;
  /** The first LSN that may name another record than it did before. */
  lsn: number;
  /** Set if this change of history left in the log every record that the page file may hold. */
  keptRecords?: boolean;
}

/** Changes of history `first` to `last` in one: the tag of the last, and the lowest place of any. */
export type BranchSpan = [
  first: number,
  last: number,
  branch: number,
  sequence: number,
  lsn: number,
];

/** How far the store has filled an archive; see backup/archive/marks.ts. */
export interface ArchiveMark {
  place: number;
  changes: number;
  sequence: number;
  link: number;
  inherited?: boolean;
  /** When the archive last changed, in milliseconds since 1970. */
  timeMs?: number;
}

export interface Control {
  /** Rises with every change. */
  revision: number;
  /** Set once the store holds something that a reader of format 1 would get wrong. */
  format?: 2;
  /** Starts the names of new segments. It needs format 2. */
  prefix?: string;
  /** 16 random bytes, in hex. */
  storeId: string;
  createdUs: number;
  generations: Generations;
  /** The latest changes of history, oldest first. */
  branches: Branch[];
  /** A bounded summary of the changes of history that `branches` has dropped, oldest first. */
  earlierBranches?: BranchSpan[];
  /** The archives that the store wrote to last, the latest first. */
  archives?: ArchiveMark[];
  /** The rewrite generation of the latest repair that lost rows or cursors, or left them in doubt. */
  rowsLostAt?: number;
  /** How often the data key has been wrapped under a new secret. The first release does not count. */
  rekeys?: number;
  /** Names the ends of the backups that the store was restored from, the latest first. */
  restoredFrom?: number[];
  /** Set by a repair that may have lost job rows from this serial on, until it has moved the cursors back. */
  jobsLostFrom?: number;
  settings: Settings;
  key?: WrappedKey;
  /** Where the log starts. `absent` is set while that segment is still to be created. */
  start: { sequence: number; lsn: number; serial: number; absent?: boolean };
  /** Entries below this LSN are hidden. */
  trimBefore: number;
  /** The highest LSN of a live entry that retention or a trim has taken away, or 0. */
  releasedLsn: number;
  /** The highest serial of a frame of records that has left the log, or 0. */
  releasedSerial: number;
  /** Segments up to this sequence have been archived. */
  archivedSequence: number;
  /** The rewrite generation of the latest erasure. Older copies may hold what it removed. */
  erasedAt?: number;
  /** Which version of each rewritten segment is current. */
  versions?: Versions;
  /** A rewrite that is committed: the files in `stage/` count, and are still to be moved. */
  rewrite?: { lastSequence: number; remove: string[] };
}

export interface ControlRead {
  control: Control | undefined;
  /** The revision in each of `CONTROL_FILES`; undefined where it is damaged, missing or foreign. */
  revisions: (number | undefined)[];
}

export function formatOf(control: Control): number {
  return control.format ?? FORMAT_VERSION;
}

export function cipherOf(control: Control): number {
  return control.key ? CIPHERS.indexOf(control.key.cipher) + 1 : 0;
}

/** Changes whenever files are replaced, and differs between stores. */
export function filesTag({ storeId, generations }: Control): number {
  const { history, branch, rewrite, key } = generations;
  return crc32(Buffer.from(`${storeId} ${history} ${branch} ${rewrite} ${key}`, "latin1"));
}

export function encodeControl(control: Control): Buffer {
  const text = Buffer.from(JSON.stringify(control));
  const bytes = Buffer.alloc(Math.ceil((TEXT + text.length) / BLOCK_BYTES) * BLOCK_BYTES);
  bytes.write(CONTROL_MAGIC, "latin1");
  bytes.writeUInt32LE(formatOf(control), VERSION);
  bytes.writeUInt32LE(text.length, LENGTH);
  bytes.set(text, TEXT);
  bytes.writeUInt32LE(crc32(bytes.subarray(VERSION, TEXT + text.length)), CHECKSUM);
  return bytes;
}

function areCounts(least: number, ...values: unknown[]): boolean {
  return values.every((value) => Number.isSafeInteger(value) && (value as number) >= least);
}

/** A store is data: a removal list must not be able to name anything but the store's own files. */
export function isRemovable(name: string): boolean {
  return /^(pages\.[\w.-]+|(wal|quarantine)\/\w[\w.@-]*)$/.test(name);
}

/** Throws, as well as returning false, where a whole part is missing. */
function isSound(control: Control): boolean {
  const { start, key, rewrite, generations } = control;
  const counters = [generations.history, generations.branch, generations.rewrite, generations.key];
  return /^[0-9a-f]{32}$/.test(control.storeId) && Number.isSafeInteger(control.createdUs) &&
    areCounts(1, control.revision, start.sequence, start.lsn, start.serial) &&
    areCounts(0, control.trimBefore, control.releasedLsn, control.releasedSerial) &&
    areCounts(0, control.archivedSequence, control.erasedAt ?? 0, ...counters) &&
    Math.max(...counters) < 2 ** 32 &&
    control.branches.every((at) => areCounts(0, at.history, at.branch, at.sequence, at.lsn)) &&
    (control.earlierBranches ?? []).every((span) => span.length === 5 && areCounts(0, ...span)) &&
    (control.archives ?? []).every((at) =>
      areCounts(0, at.place, at.changes, at.sequence, at.link)
    ) &&
    areCounts(0, control.rowsLostAt ?? 0, control.rekeys ?? 0, ...control.restoredFrom ?? []) &&
    areCounts(0, control.jobsLostFrom ?? 0) && (control.format ?? 2) === 2 &&
    (control.prefix === undefined || isPrefix(control.prefix)) &&
    (control.versions === undefined || versionsAreSound(control.versions)) &&
    SETTINGS.every((setting) => setting.accepts(control.settings[setting.key])) &&
    (key === undefined || (CIPHERS.includes(key.cipher) && typeof key.wrapped === "string")) &&
    (rewrite === undefined ||
      (areCounts(0, rewrite.lastSequence) && rewrite.remove.every(isRemovable)));
}

/** The bytes, if one flipped bit is all that keeps them from passing their checksum. */
export function correctControl(
  bytes: Buffer,
): { bytes: Buffer; offset: number; checkedBytes: number } | undefined {
  if (bytes.length < TEXT) return undefined;
  const flipped = (bit: number): Buffer => {
    const copy = Buffer.from(bytes);
    copy[bit >> 3] ^= 1 << (bit & 7);
    return copy;
  };
  const endOf = (copy: Buffer): number => Math.min(copy.length, TEXT + copy.readUInt32LE(LENGTH));
  const sumOf = (copy: Buffer): number => crc32(copy.subarray(VERSION, endOf(copy)));
  // The checksum cannot locate a bit of the magic, nor of the length, which says what it covers.
  const bits = Array.from({ length: 8 * TEXT }, (_, bit) => bit);
  const found = findFlippedBit(bytes.readUInt32LE(CHECKSUM), sumOf(bytes), endOf(bytes) - VERSION);
  if (found?.place === "data") bits.push(8 * (VERSION + found.byte) + found.bit);
  for (const bit of bits) {
    const copy = flipped(bit);
    const passes = copy.toString("latin1", 0, CHECKSUM) === CONTROL_MAGIC &&
      copy.readUInt32LE(CHECKSUM) === sumOf(copy);
    if (passes) return { bytes: copy, offset: bit >> 3, checkedBytes: endOf(copy) - VERSION };
  }
}

export function decodeControl(bytes: Buffer, file: string): Control | undefined {
  if (bytes.length < TEXT || bytes.toString("latin1", 0, CHECKSUM) !== CONTROL_MAGIC) return;
  const end = TEXT + bytes.readUInt32LE(LENGTH);
  if (end > bytes.length) return;
  if (bytes.readUInt32LE(CHECKSUM) !== crc32(bytes.subarray(VERSION, end))) return;
  checkVersion(file, bytes.readUInt32LE(VERSION));
  try {
    const control = JSON.parse(bytes.toString("utf8", TEXT, end));
    return isSound(control) ? control : undefined;
  } catch {
    return undefined;
  }
}

export function readControl(disk: Disk, store: string): ControlRead {
  const copies = CONTROL_FILES.map((name) => {
    const path = `${store}/${name}`;
    const bytes = readSmallFile(disk, path, LONGEST_CONTROL_BYTES);
    return bytes && decodeControl(bytes, path);
  });
  const [first, second] = copies;
  if (
    first && second && (first.revision !== second.revision || filesTag(first) !== filesTag(second))
  ) {
    const candidates = [first, second].map((control) => ({ control, filesTag: filesTag(control) }));
    const intruder = findIntruder(disk, store, candidates);
    if (intruder !== undefined) copies[intruder] = undefined;
  }
  const revisions = copies.map((copy) => copy?.revision);
  return { control: copies[(revisions[1] ?? 0) > (revisions[0] ?? 0) ? 1 : 0], revisions };
}

function writeCopy(disk: Disk, store: string, name: string, bytes: Buffer): void {
  const existing = openIfPresent(disk, `${store}/${name}`, "update");
  closing(existing ?? disk.open(`${store}/${name}`, "create"), (file) => {
    file.write(bytes, 0);
    // What is left of a longer text could hold an old wrapped key.
    if (file.size() > bytes.length) file.truncate(bytes.length);
    file.sync();
  });
  if (!existing) disk.syncDirectory(store);
}

/** Makes `control` durable in both copies. The caller holds the write lock. */
export function writeControl(disk: Disk, store: string, control: Control): void {
  const [first = 0, second = 0] = readControl(disk, store).revisions;
  const [good, stale] = second > first ? [...CONTROL_FILES].reverse() : CONTROL_FILES;
  if (first + second > 0) {
    // A dead writer may have left the good copy unsynced.
    closing(disk.open(`${store}/${good}`, "update"), (file) => file.sync());
    disk.syncDirectory(store);
  }
  const bytes = encodeControl(control);
  writeCopy(disk, store, stale, bytes);
  writeCopy(disk, store, good, bytes);
}
