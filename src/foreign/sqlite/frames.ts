// SQLite's log. Its header is eight u32 BE: magic, version, page size, checkpoint count, two salts
// and two sums. A frame is six more (page number; the database's size in pages on a commit, else 0;
// the salts; the sums) and then the page.
//
// The sums cover a frame's first 8 bytes and its page, and start from the sums that are stored
// before it. For each two words x and y: a += x + b, then b += y + a. The magic's lowest bit says
// whether those words are big-endian.
import type { LogFile } from "../files/log_file.ts";

export const HEADER_BYTES = 32;
export const FRAME_HEADER_BYTES = 24;
export const SALTS_AT = 8;
export const SUMS_AT = 16;
export const VERSION = 3007000;
const MAGIC = 0x377f0682;

export type Sums = [a: number, b: number];

export interface WalHeader {
  version: number;
  pageBytes: number;
  frameBytes: number;
  checkpoints: number;
  isLittleEndian: boolean;
  salts: Buffer;
}

export interface Frame {
  /** From 1. */
  number: number;
  offset: number;
  page: number;
  /** The database's size in pages after this commit, or 0 if the frame is not a commit. */
  pagesAfter: number;
  /** False if the frame has the salts of an earlier use of the file. */
  isCurrent: boolean;
  stored: Sums;
  computed: Sums;
}

export function hasMagic(head: Buffer): boolean {
  return head.length >= 4 && (head.readUInt32BE(0) | 1) === (MAGIC | 1);
}

export function addSums(bytes: Buffer, [a, b]: Sums, isLittleEndian: boolean): Sums {
  const words = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  for (let at = 0; at < bytes.length; at += 8) {
    a = (a + words.getInt32(at, isLittleEndian) + b) | 0;
    b = (b + words.getInt32(at + 4, isLittleEndian) + a) | 0;
  }
  return [a, b];
}

export function sumsIn(bytes: Buffer, at: number): Sums {
  return [bytes.readInt32BE(at), bytes.readInt32BE(at + 4)];
}

export function encodeSums([a, b]: Sums): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeInt32BE(a, 0);
  bytes.writeInt32BE(b, 4);
  return bytes;
}

export function areEqual(first: Sums, second: Sums): boolean {
  return first[0] === second[0] && first[1] === second[1];
}

export function isPageSize(bytes: number): boolean {
  return bytes >= 512 && bytes <= 65536 && (bytes & (bytes - 1)) === 0;
}

/** Undefined if the header is cut short or damaged. */
export function readHeader(file: LogFile): WalHeader | undefined {
  const bytes = file.bytes(0, HEADER_BYTES);
  if (bytes.length < HEADER_BYTES || !hasMagic(bytes)) return undefined;
  const isLittleEndian = (bytes[3] & 1) === 0;
  const pageBytes = bytes.readUInt32BE(8);
  const sums = addSums(bytes.subarray(0, 24), [0, 0], isLittleEndian);
  if (!areEqual(sums, sumsIn(bytes, 24)) || !isPageSize(pageBytes)) return undefined;
  return {
    version: bytes.readUInt32BE(4),
    pageBytes,
    frameBytes: FRAME_HEADER_BYTES + pageBytes,
    checkpoints: bytes.readUInt32BE(12),
    isLittleEndian,
    salts: Buffer.from(bytes.subarray(16, 24)),
  };
}

export function frameOffset({ frameBytes }: WalHeader, number: number): number {
  return HEADER_BYTES + (number - 1) * frameBytes;
}

export function frameSums(header: WalHeader, frame: Buffer, before: Sums): Sums {
  const start = addSums(frame.subarray(0, SALTS_AT), before, header.isLittleEndian);
  return addSums(frame.subarray(FRAME_HEADER_BYTES), start, header.isLittleEndian);
}

/** Undefined if the file ends before this frame does. */
export function readFrame(
  file: LogFile,
  header: WalHeader,
  number: number,
  before?: Sums,
): Frame | undefined {
  const offset = frameOffset(header, number);
  if (offset + header.frameBytes > file.size) return undefined;
  before ??= sumsIn(file.bytes(number === 1 ? 24 : offset - header.frameBytes + SUMS_AT, 8), 0);
  const bytes = file.bytes(offset, header.frameBytes);
  if (bytes.length < header.frameBytes) return undefined;
  return {
    number,
    offset,
    page: bytes.readUInt32BE(0),
    pagesAfter: bytes.readUInt32BE(4),
    isCurrent: header.salts.equals(bytes.subarray(SALTS_AT, SUMS_AT)),
    stored: sumsIn(bytes, SUMS_AT),
    computed: frameSums(header, bytes, before),
  };
}

export function isSound(frame: Frame | undefined): boolean {
  return !!frame && frame.isCurrent && frame.page > 0 && areEqual(frame.stored, frame.computed);
}

/** The whole frames from `number` on, sound or not. */
export function* framesFrom(file: LogFile, header: WalHeader, number: number): Generator<Frame> {
  for (let frame: Frame | undefined; (frame = readFrame(file, header, number++, frame?.stored));) {
    yield frame;
  }
}

export function pageOf(file: LogFile, header: WalHeader, number: number): Buffer {
  return file.bytes(frameOffset(header, number) + FRAME_HEADER_BYTES, header.pageBytes);
}
