// A segment starts with two equal copies of a 96-byte header. Integers are little-endian.
//
//    0  8 bytes   "WALCTLSG"            48  u64  first serial
//    8  u16       format version        56  i64  creation time, in microseconds
//   10  u8        cipher, 0 if none     64  u32  history generation
//   11  u8        0                     68  u32  branch: a random tag of that history
//   12  u32       salt                  72  u32  rewrite generation
//   16  16 bytes  store id              76  u32  key generation
//   32  u64       sequence              80  u32  link to the seal before, or 0; then 8 zeros
//   40  u64       first LSN             92  u32  CRC-32 of bytes 0 to 91
import { CIPHERS } from "../../crypto/mod.ts";
import { crc32, getI64, getU64, set64, viewOf } from "../../io/mod.ts";
import { checkVersion, FORMAT_VERSION } from "../../limits.ts";
import type { Point } from "./position.ts";

const COPY_BYTES = 96;
export const SEGMENT_HEADER_BYTES = 2 * COPY_BYTES;
export const SEGMENT_MAGIC = "WALCTLSG";

const VERSION = 8;
const CIPHER = 10;
const SALT = 12;
const STORE_ID = 16;
const SEQUENCE = 32;
const FIRST_LSN = 40;
const FIRST_SERIAL = 48;
const CREATED = 56;
const HISTORY = 64;
const BRANCH = 68;
const REWRITE = 72;
const KEY = 76;
const LINK = 80;
const CHECKSUM = 92;

/** Store id and LSN alone do not name a record for ever; with these they do. */
export interface Generations {
  /** Raised by a truncation, a lossy repair and a restore. */
  history: number;
  /** Random, so that two copies which each raised `history` can be told apart. */
  branch: number;
  /** Raised by an erasure, and by a repair that replaces files. */
  rewrite: number;
  /** Raised when the data key or the cipher changes. */
  key: number;
}

export interface SegmentHeader {
  /** Set if the store had format 2 when the segment was made. */
  format?: 2;
  /** What its file's name starts with. It is not among the stored bytes. */
  prefix?: string;
  cipher: number;
  salt: number;
  /** In hex. */
  storeId: string;
  sequence: number;
  firstLsn: number;
  firstSerial: number;
  createdUs: number;
  generations: Generations;
  /** The checksum of the seal that a writer made this segment after. Absent where it is not known. */
  link?: number;
}

/** A segment as its file name describes it. */
export interface SegmentName {
  name: string;
  sequence: number;
  firstLsn: number;
}

/** No copy that a person makes of a segment has `@` before its number, so none is taken for one. */
const SEGMENT_FILE = /^(?:(\w[\w.-]{0,63})@)?(\d{10})-(\d{16})\.wal$/;

export function segmentName(sequence: number, firstLsn: number, prefix?: string): SegmentName {
  const name = `${String(sequence).padStart(10, "0")}-${String(firstLsn).padStart(16, "0")}.wal`;
  return { name: prefix === undefined ? name : `${prefix}@${name}`, sequence, firstLsn };
}

export function parseSegmentName(name: string): SegmentName | undefined {
  const match = SEGMENT_FILE.exec(name);
  return match ? { name, sequence: Number(match[2]), firstLsn: Number(match[3]) } : undefined;
}

export function prefixOf(segmentFile: string): string | undefined {
  const at = segmentFile.indexOf("@");
  return at > 0 ? segmentFile.slice(0, at) : undefined;
}

/** A prefix is stored data that becomes part of a path, so it must never hold more than a name. */
export function isPrefix(prefix: unknown): boolean {
  return typeof prefix === "string" && SEGMENT_FILE.test(segmentName(1, 1, prefix).name);
}

export function indexNameOf(segmentFile: string): string {
  return `${segmentFile.replace(/\.wal$/, "")}.idx`;
}

export function firstPoint(header: SegmentHeader): Point {
  const { firstLsn: lsn, firstSerial: serial } = header;
  return { offset: SEGMENT_HEADER_BYTES, lsn, serial, previous: 0, link: 0 };
}

export function encodeSegmentHeader(header: SegmentHeader): Buffer {
  const bytes = Buffer.alloc(SEGMENT_HEADER_BYTES);
  const view = viewOf(bytes);
  bytes.write(SEGMENT_MAGIC, "latin1");
  view.setUint16(VERSION, header.format ?? FORMAT_VERSION, true);
  view.setUint8(CIPHER, header.cipher);
  view.setUint32(SALT, header.salt, true);
  bytes.write(header.storeId, STORE_ID, "hex");
  set64(view, SEQUENCE, header.sequence);
  set64(view, FIRST_LSN, header.firstLsn);
  set64(view, FIRST_SERIAL, header.firstSerial);
  set64(view, CREATED, header.createdUs);
  view.setUint32(HISTORY, header.generations.history, true);
  view.setUint32(BRANCH, header.generations.branch, true);
  view.setUint32(REWRITE, header.generations.rewrite, true);
  view.setUint32(KEY, header.generations.key, true);
  view.setUint32(LINK, header.link ?? 0, true);
  view.setUint32(CHECKSUM, crc32(bytes.subarray(0, CHECKSUM)), true);
  bytes.copy(bytes, COPY_BYTES, 0, COPY_BYTES);
  return bytes;
}

function decodeCopy(bytes: Buffer, file: string): SegmentHeader | undefined {
  if (bytes.length < COPY_BYTES || bytes.toString("latin1", 0, VERSION) !== SEGMENT_MAGIC) return;
  const view = viewOf(bytes);
  if (view.getUint32(CHECKSUM, true) !== crc32(bytes.subarray(0, CHECKSUM))) return;
  checkVersion(file, view.getUint16(VERSION, true));
  const link = view.getUint32(LINK, true);
  const header = {
    cipher: bytes[CIPHER],
    salt: view.getUint32(SALT, true),
    storeId: bytes.toString("hex", STORE_ID, SEQUENCE),
    sequence: getU64(view, SEQUENCE),
    firstLsn: getU64(view, FIRST_LSN),
    firstSerial: getU64(view, FIRST_SERIAL),
    createdUs: getI64(view, CREATED),
    generations: {
      history: view.getUint32(HISTORY, true),
      branch: view.getUint32(BRANCH, true),
      rewrite: view.getUint32(REWRITE, true),
      key: view.getUint32(KEY, true),
    },
    ...link !== 0 && { link },
    ...view.getUint16(VERSION, true) === 2 && { format: 2 as const },
  };
  const counters = [header.sequence, header.firstLsn, header.firstSerial];
  const sound = counters.every((value) => value >= 1 && Number.isSafeInteger(value)) &&
    Number.isSafeInteger(header.createdUs) && header.cipher <= CIPHERS.length;
  return sound ? header : undefined;
}

/** The header from the first good copy, and whether both copies are good. */
export function decodeSegmentHeader(
  bytes: Buffer,
  file: string,
): { header: SegmentHeader; intact: boolean } | undefined {
  const first = bytes.subarray(0, COPY_BYTES);
  const second = bytes.subarray(COPY_BYTES, SEGMENT_HEADER_BYTES);
  const header = decodeCopy(first, file) ?? decodeCopy(second, file);
  return header && { header, intact: first.equals(second) };
}
