// A frame is a 64-byte plaintext header and a body. Integers are little-endian.
//
//    0  u32  marker: F7 57 4C 46
//    4  u32  CRC-32 of bytes 8 to 63, XOR the segment's salt, XOR the frame's offset
//    8  u32  CRC-32 of the stored body
//   12  u32  link: the checksum at byte 4 of the frame before, or 0
//   16  u64  the offset up to which this segment was durable when the frame was written
//   24  u16  kind + 16 * flags         Bytes 24 to 63 are the associated data when encrypted.
//   26  u16  entries that end here     They hold no offset or checksum, so a frame can be moved
//   28  u32  LSNs taken                to a rewritten segment without the key.
//   32  u64  first LSN
//   40  u64  serial
//   48  i64  time of writing, in microseconds
//   56  u32  length of the plain body
//   60  u32  length of the stored body
//
// 1. No field is trusted before the header's checksum holds.
// 2. A frame of entries or records takes one serial. Other frames carry the next one.
// 3. Only a gap may skip serials.
// 4. The frames of a group are visible all or none, and lie in one segment.
import { ENCRYPTION_OVERHEAD } from "../../crypto/mod.ts";
import { crc32, getI64, getU64, set64 } from "../../io/mod.ts";
import type { Point } from "./position.ts";

export const FRAME_HEADER_BYTES = 64;
export const MAX_BODY_BYTES = 65536;
export const MAX_FRAME_BYTES = FRAME_HEADER_BYTES + MAX_BODY_BYTES + ENCRYPTION_OVERHEAD;
export const MAX_FRAME_COUNT = 0xffff_ffff;
export const FRAME_MARKER: Uint8Array = Uint8Array.of(0xf7, 0x57, 0x4c, 0x46);
const MARKER_WORD = 0x464c57f7;

const CHECKSUM = 4;
const BODY_CHECKSUM = 8;
const LINK = 12;
const DURABLE = 16;
const KIND = 24;
const KIND_BITS = 4;
const ENTRY_COUNT = 26;
const COUNT = 28;
const FIRST_LSN = 32;
const SERIAL = 40;
const TIME = 48;
const PLAIN_LENGTH = 56;
const STORED_LENGTH = 60;

/** The length of the part of a header that says what the frame is, whatever its place. */
export const IDENTITY_BYTES = FRAME_HEADER_BYTES - KIND;

export const ENTRIES = 1;
/** Transaction records and system rows, which are opaque to the log. */
export const RECORDS = 2;
/** A checkpoint mark. Its plaintext body is the id of the open transaction, or 0. */
export const MARK = 3;
/** Stands for LSNs and serials that a repair or a truncation took out. */
export const GAP = 4;
/** The last frame of a full segment. */
export const SEAL = 5;
export const KIND_NAMES: readonly string[] = ["", "entries", "records", "mark", "gap", "seal"];

/** The group goes on in the next frame. */
export const MORE = 1;
/** The group began in an earlier frame. */
export const JOINED = 2;
/** The frame's one item goes on in the next frame. */
export const SPLIT = 4;
/** The frame's one item began in an earlier frame. */
export const REST = 8;
export const ZSTD = 16;
/** The group belongs to a transaction. */
export const TRANSACTION = 32;
/** The transaction is still open after this frame. */
export const OPEN = 64;
/** The transaction began in an earlier group. */
export const RESUMED = 128;
/** The group was written as a batch. Otherwise the entries of one frame merely came together. */
export const BATCH = 256;

/** What a frame is, apart from where it lies and how it is stored. */
export interface FrameLabel {
  kind: number;
  flags: number;
  entries: number;
  count: number;
  firstLsn: number;
  serial: number;
  timeUs: number;
}

export interface FrameHeader extends FrameLabel {
  offset: number;
  /** Header and body. */
  length: number;
  checksum: number;
  bodyChecksum: number;
  link: number;
  durable: number;
  plainLength: number;
}

export interface Frame extends FrameHeader {
  /** The stored body: a view that the segment's next read may overwrite. */
  body: Buffer;
}

/** A body as it is stored, with the label that goes with it. */
export interface StoredBody {
  label: FrameLabel;
  plainLength: number;
  body: Uint8Array;
}

/** The label of a frame at `point` that takes no LSN. */
export function bareLabel(kind: number, point: Point, timeUs: number): FrameLabel {
  const { lsn: firstLsn, serial } = point;
  return { kind, flags: 0, entries: 0, count: 0, firstLsn, serial, timeUs };
}

export function holdsData(frame: FrameLabel): boolean {
  return frame.kind <= RECORDS;
}

export function serialAfter(frame: FrameLabel): number {
  return holdsData(frame) ? frame.serial + 1 : frame.serial;
}

export function pointBefore(frame: FrameHeader): Point {
  const { offset, serial, link } = frame;
  return { offset, lsn: frame.firstLsn, serial, previous: 0, link };
}

export function pointAfter(frame: FrameHeader): Point {
  return {
    offset: frame.offset + frame.length,
    lsn: frame.firstLsn + frame.count,
    serial: serialAfter(frame),
    previous: frame.length,
    link: frame.checksum,
  };
}

/** Whether the frame's numbers carry on from `point`. */
export function follows(frame: FrameLabel, point: { lsn: number; serial: number }): boolean {
  return frame.firstLsn === point.lsn &&
    (frame.kind === GAP ? frame.serial >= point.serial : frame.serial === point.serial);
}

/** Writes the `IDENTITY_BYTES` of a header at `at`. */
export function encodeIdentity(
  view: DataView,
  at: number,
  label: FrameLabel,
  plainLength: number,
  storedLength: number,
): void {
  const base = at - KIND;
  view.setUint16(base + KIND, label.kind | label.flags << KIND_BITS, true);
  view.setUint16(base + ENTRY_COUNT, label.entries, true);
  view.setUint32(base + COUNT, label.count, true);
  set64(view, base + FIRST_LSN, label.firstLsn);
  set64(view, base + SERIAL, label.serial);
  set64(view, base + TIME, label.timeUs);
  view.setUint32(base + PLAIN_LENGTH, plainLength, true);
  view.setUint32(base + STORED_LENGTH, storedLength, true);
}

function headerChecksum(bytes: Uint8Array, at: number, salt: number, offset: number): number {
  return (crc32(bytes.subarray(at + BODY_CHECKSUM, at + FRAME_HEADER_BYTES)) ^ salt ^ offset) >>> 0;
}

/** Writes a whole frame at `at`, to lie at `point` in its segment. Returns the point after it. */
export function encodeFrame(
  bytes: Uint8Array,
  view: DataView,
  at: number,
  { label, plainLength, body }: StoredBody,
  point: Point,
  salt: number,
  durable: number,
): Point {
  view.setUint32(at, MARKER_WORD, true);
  view.setUint32(at + BODY_CHECKSUM, crc32(body), true);
  view.setUint32(at + LINK, point.link, true);
  set64(view, at + DURABLE, durable);
  encodeIdentity(view, at + KIND, label, plainLength, body.length);
  const link = headerChecksum(bytes, at, salt, point.offset);
  view.setUint32(at + CHECKSUM, link, true);
  bytes.set(body, at + FRAME_HEADER_BYTES);
  const previous = FRAME_HEADER_BYTES + body.length;
  const lsn = label.firstLsn + label.count;
  return { offset: point.offset + previous, lsn, serial: serialAfter(label), previous, link };
}

function isPlausible(header: FrameHeader): boolean {
  const { kind, count, length } = header;
  if (kind < ENTRIES || kind > SEAL || header.flags >= 2 * BATCH) return false;
  if (length > MAX_FRAME_BYTES || header.plainLength > MAX_BODY_BYTES) return false;
  if (header.entries > (kind === ENTRIES ? count : 0)) return false;
  if (header.durable > header.offset) return false;
  if (holdsData(header) ? count > MAX_BODY_BYTES : header.flags !== 0) return false;
  if (kind === MARK && (count !== 0 || length !== FRAME_HEADER_BYTES + 8)) return false;
  if (kind === SEAL && (count !== 0 || length !== FRAME_HEADER_BYTES)) return false;
  return header.firstLsn >= 1 && Number.isSafeInteger(header.firstLsn + count) &&
    Number.isSafeInteger(header.serial + 1) && Number.isSafeInteger(header.timeUs);
}

/** The header at `at`, if one was written for this salt and offset. */
export function decodeFrameHeader(
  bytes: Uint8Array,
  view: DataView,
  at: number,
  salt: number,
  offset: number,
): (FrameHeader & { body?: Buffer }) | undefined {
  if (view.getUint32(at, true) !== MARKER_WORD) return undefined;
  const checksum = view.getUint32(at + CHECKSUM, true);
  if (checksum !== headerChecksum(bytes, at, salt, offset)) return undefined;
  const header = {
    kind: bytes[at + KIND] & (1 << KIND_BITS) - 1,
    flags: view.getUint16(at + KIND, true) >> KIND_BITS,
    entries: view.getUint16(at + ENTRY_COUNT, true),
    count: view.getUint32(at + COUNT, true),
    firstLsn: getU64(view, at + FIRST_LSN),
    serial: getU64(view, at + SERIAL),
    timeUs: getI64(view, at + TIME),
    offset,
    length: FRAME_HEADER_BYTES + view.getUint32(at + STORED_LENGTH, true),
    checksum,
    bodyChecksum: view.getUint32(at + BODY_CHECKSUM, true),
    link: view.getUint32(at + LINK, true),
    durable: getU64(view, at + DURABLE),
    plainLength: view.getUint32(at + PLAIN_LENGTH, true),
    body: undefined,
  };
  return isPlausible(header) ? header : undefined;
}

/** The one salt under which the header in `bytes` would pass at `offset`. */
export function impliedSalt(bytes: Buffer, offset: number): number {
  return headerChecksum(bytes, 0, bytes.readUInt32LE(CHECKSUM), offset);
}
