// Page 0, which is plaintext. The shadow file and the start of the staging file hold copies of it.
//
//      0  "walpages"                         96  position: where in the log the pages stand
//      8  u32  format version               136  u64  open transaction, or 0
//     12  u32  page size                    144  position of that transaction's first record
//     16  store id (16 bytes)               184  u64  LSN of the last table change applied
//     32  u8   cipher, or 0                 192  u8   1 while a checkpoint is in progress
//     36  u32  epoch                        196  u32  pages in the staging file
//     40  u32  page count                   200  u32  CRC-32 of the staging directory
//     44  u32  freelist head, or 0          208  nonce and tag over bytes 0 to 191 (40 bytes)
//     48  u32  free pages                  4092  u32  CRC-32 of bytes 0 to 4091
//     52  u32  root page, or 0
//     56  u32  root's epoch                 A position is five u64: sequence, salt, offset,
//     60  u8   root's level                 next LSN, next serial. The upper halves of the salt
//     64  u64  rows                         and the offset may hold a stamp.
//     72  u64  earliest expiry
//     80  u64  checkpoint LSN
import { type Encryption, ENCRYPTION_OVERHEAD } from "../crypto/mod.ts";
import { crc32 } from "../io/mod.ts";
import { checkVersion, FORMAT_VERSION } from "../limits.ts";
import type { Position } from "../log/mod.ts";
import { setU32, setU64, u32, u64 } from "./fields.ts";
import { PAGE_BYTES, type PageLink } from "./page.ts";

/** The expiry of what never expires: the largest number that its six bytes hold. */
export const NEVER = 2 ** 48 - 1;

/** A tree or a part of one, as its parent sums it up. */
export interface Subtree extends PageLink {
  level: number;
  rows: number;
  earliestExpiry: number;
}

export const EMPTY_TREE: Subtree = { id: 0, epoch: 0, level: 0, rows: 0, earliestExpiry: NEVER };

export interface OpenTransaction {
  /** The LSN of its begin record. */
  id: number;
  from: Position;
}

/** Each part of a stamp is below this, so that the field that it shares stays a safe integer. */
export const STAMP_LIMIT = 2 ** 21;
const LOWER_HALF = 2 ** 32;

export interface PagePosition extends Position {
  /** Digests of what the log held at this place; see lineage/pages.ts. */
  stamp?: { link: number; time: number };
}

/** What the pages mean: the state of the tables at one place in the log. */
export interface PageState {
  root: Subtree;
  /** The pages hold every record before this position and none after it. */
  position: PagePosition;
  /** Set when some of those records belong to a transaction that had not ended. */
  openTransaction?: OpenTransaction;
  lastChangeLsn: number;
}

export interface PageHeader extends PageState {
  storeId: Uint8Array;
  cipher: number;
  epoch: number;
  pageCount: number;
  freeHead: number;
  freeCount: number;
  /** Set while a checkpoint is in progress: these pages are to be read from the staging file. */
  staged?: { count: number; checksum: number };
  tag: Uint8Array;
}

const MAGIC = "walpages";
const AT = {
  version: 8,
  pageSize: 12,
  storeId: 16,
  cipher: 32,
  epoch: 36,
  pageCount: 40,
  freeHead: 44,
  freeCount: 48,
  root: 52,
  rootEpoch: 56,
  rootLevel: 60,
  rows: 64,
  earliestExpiry: 72,
  checkpointLsn: 80,
  position: 96,
  openId: 136,
  openFrom: 144,
  lastChangeLsn: 184,
  inProgress: 192,
  stagedCount: 196,
  stagedChecksum: 200,
  tag: 208,
  checksum: PAGE_BYTES - 4,
} as const;
const POSITION_FIELDS = ["sequence", "salt", "offset", "lsn", "serial"] as const;

/** The header of a file with no rows. */
export function emptyHeader(storeId: Uint8Array, cipher: number, position: Position): PageHeader {
  const space = { epoch: 0, pageCount: 1, freeHead: 0, freeCount: 0 };
  const tag = new Uint8Array(ENCRYPTION_OVERHEAD);
  return { storeId, cipher, ...space, root: EMPTY_TREE, position, lastChangeLsn: 0, tag };
}

/** The last LSN that the pages account for. */
export function checkpointLsn(state: PageState): number {
  return Math.max(0, state.position.lsn - 1);
}

export function hasPageMagic(bytes: Uint8Array): boolean {
  return String.fromCharCode(...bytes.subarray(0, MAGIC.length)) === MAGIC;
}

export function encodeHeader(header: PageHeader): Buffer {
  const page = Buffer.alloc(PAGE_BYTES);
  page.write(MAGIC, "latin1");
  setU32(page, AT.version, FORMAT_VERSION);
  setU32(page, AT.pageSize, PAGE_BYTES);
  page.set(header.storeId, AT.storeId);
  page[AT.cipher] = header.cipher;
  setU32(page, AT.epoch, header.epoch);
  setU32(page, AT.pageCount, header.pageCount);
  setU32(page, AT.freeHead, header.freeHead);
  setU32(page, AT.freeCount, header.freeCount);
  setU32(page, AT.root, header.root.id);
  setU32(page, AT.rootEpoch, header.root.epoch);
  page[AT.rootLevel] = header.root.level;
  setU64(page, AT.rows, header.root.rows);
  setU64(page, AT.earliestExpiry, header.root.earliestExpiry);
  setU64(page, AT.checkpointLsn, checkpointLsn(header));
  setPosition(page, AT.position, header.position);
  if (header.openTransaction) {
    setU64(page, AT.openId, header.openTransaction.id);
    setPosition(page, AT.openFrom, header.openTransaction.from);
  }
  setU64(page, AT.lastChangeLsn, header.lastChangeLsn);
  if (header.staged) {
    page[AT.inProgress] = 1;
    setU32(page, AT.stagedCount, header.staged.count);
    setU32(page, AT.stagedChecksum, header.staged.checksum);
  }
  page.set(header.tag, AT.tag);
  setU32(page, AT.checksum, crc32(page.subarray(0, AT.checksum)));
  return page;
}

/** Undefined if the bytes are not a sound header. Throws only for a newer format. */
export function decodeHeader(page: Buffer, file: string): PageHeader | undefined {
  if (page.length !== PAGE_BYTES || !hasPageMagic(page)) return;
  if (u32(page, AT.checksum) !== crc32(page.subarray(0, AT.checksum))) return;
  checkVersion(file, u32(page, AT.version));
  const openId = u64(page, AT.openId);
  const header: PageHeader = {
    storeId: Uint8Array.from(page.subarray(AT.storeId, AT.cipher)),
    cipher: page[AT.cipher],
    epoch: u32(page, AT.epoch),
    pageCount: u32(page, AT.pageCount),
    freeHead: u32(page, AT.freeHead),
    freeCount: u32(page, AT.freeCount),
    root: {
      id: u32(page, AT.root),
      epoch: u32(page, AT.rootEpoch),
      level: page[AT.rootLevel],
      rows: u64(page, AT.rows),
      earliestExpiry: u64(page, AT.earliestExpiry),
    },
    position: positionAt(page, AT.position),
    openTransaction: openId === 0 ? undefined : { id: openId, from: positionAt(page, AT.openFrom) },
    lastChangeLsn: u64(page, AT.lastChangeLsn),
    staged: page[AT.inProgress] === 0
      ? undefined
      : { count: u32(page, AT.stagedCount), checksum: u32(page, AT.stagedChecksum) },
    tag: Uint8Array.from(page.subarray(AT.tag, AT.tag + ENCRYPTION_OVERHEAD)),
  };
  // Encoding it again also refuses a wrong page size and stray bytes in the unused parts.
  return isPlausible(header) && encodeHeader(header).equals(page) ? header : undefined;
}

function isPlausible(header: PageHeader): boolean {
  const { pageCount, root, position, openTransaction } = header;
  const numbers = [position, openTransaction?.from ?? position]
    .flatMap((place) => POSITION_FIELDS.map((field) => place[field]));
  return [root.id, header.freeHead, header.freeCount, header.staged?.count ?? 0]
    .every((value) => value < pageCount) &&
    (header.freeHead === 0) === (header.freeCount === 0) &&
    (root.id === 0) === (root.rows === 0) && root.earliestExpiry <= NEVER &&
    numbers.every(Number.isSafeInteger);
}

/** Adds the tag that ties the header of an encrypted store to its key. */
export function withHeaderTag(header: PageHeader, encryption: Encryption): PageHeader {
  if (encryption.cipher === 0) return { ...header, tag: new Uint8Array(ENCRYPTION_OVERHEAD) };
  return {
    ...header,
    tag: Uint8Array.from(encryption.encrypt(new Uint8Array(0), authenticatedPart(header))),
  };
}

/** A new file's header needs no tag, since it holds nothing. */
export function isAuthentic(header: PageHeader, encryption: Encryption): boolean {
  if (header.cipher !== encryption.cipher) return false;
  if (encryption.cipher === 0 || (header.epoch === 0 && header.pageCount === 1)) return true;
  return encryption.decrypt(header.tag, authenticatedPart(header)) !== undefined;
}

function authenticatedPart(header: PageHeader): Uint8Array {
  return encodeHeader(header).subarray(0, AT.inProgress);
}

/** A reader that knows of no stamps finds that the salt matches no segment, and ignores the offset. */
function setPosition(page: Buffer, at: number, position: PagePosition): void {
  const { stamp, salt, offset } = position;
  const stored = stamp && offset < LOWER_HALF
    ? {
      ...position,
      salt: salt + stamp.link * LOWER_HALF,
      offset: offset + stamp.time * LOWER_HALF,
    }
    : position;
  POSITION_FIELDS.forEach((field, index) => setU64(page, at + 8 * index, stored[field]));
}

function positionAt(page: Buffer, at: number): PagePosition {
  const [sequence, salt, offset, lsn, serial] = POSITION_FIELDS.map((_, i) =>
    u64(page, at + 8 * i)
  );
  const stamp = { link: Math.floor(salt / LOWER_HALF), time: Math.floor(offset / LOWER_HALF) };
  if (stamp.link === 0) return { sequence, salt, offset, lsn, serial };
  return { sequence, salt: salt % LOWER_HALF, offset: offset % LOWER_HALF, lsn, serial, stamp };
}
