// Checks one record of PostgreSQL's log, across pages and segments. Integers are in the writer's order.
//
//   page     u16 magic, u16 flags, u32 timeline, u64 its own LSN, u32 bytes left of a continued
//            record, padding. A segment's first adds u64 system id, u32 segment size, u32 page size
//   record   u32 total length, u32 xid, u64 previous record's LSN, u8 info, u8 manager, two zeros,
//            u32 CRC-32C of the body and then of the 20 bytes before it. It starts at a multiple of 8
//
// No checksum covers a page's header, but all of its fields can be predicted.
import { crc32c } from "../decode/crc32c.ts";
import { type Patch, patchOf } from "../files/log_file.ts";
import {
  LONG_HEADER,
  readU16,
  readU32,
  readU64,
  type Segments,
  SHORT_HEADER,
  timelineOf,
} from "./segments.ts";

export const RECORD_HEADER = 24;
export const SUMMED_HEADER = 20;
const FLAG = { continues: 1, long: 2, removable: 4, abandons: 8 };
/** Enough of a record for the list of the blocks that it changes. */
const KEPT_BYTES = 1024;
const LONGEST_RECORD = 2 ** 30;

/**
 * - `end`: nothing has been written here, or the page is from an earlier use of the file.
 * - `page`: a page's header is damaged.
 * - `abandoned`: a crash cut the record short, and the server went on at `failedAt`.
 */
export type Failure = "end" | "page" | "header" | "checksum" | "abandoned";

export class Walker {
  /** After a success: where the record starts and ends, and the first of its bytes. */
  start = 0;
  end = 0;
  length = 0;
  bytes: Buffer = Buffer.alloc(0);
  at = 0;
  available = 0;
  /** After a failure: the LSN of the page or record that failed. */
  failedAt = 0;
  storedSum = 0;
  computedSum = 0;
  /** While this is set, one damaged page header is mended on paper, and the patch is put here. */
  predictions: Patch[] | undefined;
  readonly #kept = Buffer.alloc(KEPT_BYTES);
  #timeline = 1;

  constructor(readonly segments: Segments) {}

  headerBytesAt(pageLsn: number): number {
    return pageLsn % this.segments.geometry.segmentBytes === 0 ? LONG_HEADER : SHORT_HEADER;
  }

  /** The LSN of the byte that lies `count` bytes of record after `lsn`. */
  advance(lsn: number, count: number): number {
    const { pageBytes } = this.segments.geometry;
    for (let room; count >= (room = pageBytes - lsn % pageBytes); count -= room) {
      lsn += room + this.headerBytesAt(lsn + room);
    }
    return lsn + count;
  }

  /** The header of the page at `lsn`, if that page was written for this place. */
  pageHeader(lsn: number): Buffer | undefined {
    const { segmentBytes, isLittleEndian } = this.segments.geometry;
    const header = this.segments.fileAt(lsn)?.bytes(lsn % segmentBytes, LONG_HEADER);
    return header?.length === LONG_HEADER && readU64(header, 8, isLittleEndian) === lsn
      ? header
      : undefined;
  }

  /** The bytes of a continued record that the page at `lsn` says are left. */
  bytesLeftAt(lsn: number): number {
    const { isLittleEndian } = this.segments.geometry;
    const header = this.pageHeader(lsn);
    const continues = header && readU16(header, 2, isLittleEndian) & FLAG.continues;
    return continues ? readU32(header, 16, isLittleEndian) : 0;
  }

  /** Checks the header of a page at which `left` bytes of a record are still to come. */
  checkPage(lsn: number, left: number): Failure | undefined {
    const { magic, isLittleEndian, segmentBytes, pageBytes, systemId } = this.segments.geometry;
    const file = this.segments.fileAt(lsn);
    const header = file?.bytes(lsn % segmentBytes, LONG_HEADER);
    this.failedAt = lsn;
    if (!file || header?.length !== LONG_HEADER) return "end";
    const isLong = lsn % segmentBytes === 0;
    const flags = readU16(header, 2, isLittleEndian);
    const timeline = readU32(header, 4, isLittleEndian);
    const isPlaced = readU64(header, 8, isLittleEndian) === lsn;
    const isOurs = isPlaced && readU16(header, 0, isLittleEndian) === magic &&
      timeline > 0 && (timeline === this.#timeline || timeline <= timelineOf(file.path)) &&
      (flags & ~(FLAG.continues | FLAG.removable | FLAG.abandons)) === (isLong ? FLAG.long : 0) &&
      (!isLong || (header.toString("hex", 24, 32) === systemId &&
        readU32(header, 32, isLittleEndian) === segmentBytes &&
        readU32(header, 36, isLittleEndian) === pageBytes));
    const stated = flags & FLAG.continues ? readU32(header, 16, isLittleEndian) || -1 : 0;
    if (isOurs && flags & FLAG.abandons && stated === 0 && left > 0) return "abandoned";
    if (isOurs && stated === left && !(flags & FLAG.abandons && left > 0)) {
      this.#timeline = timeline;
      return undefined;
    }
    if (this.predictions?.length !== 0) return isPlaced ? "page" : "end";
    this.predictions.push(
      patchOf(file.path, lsn % segmentBytes, this.#predict(lsn, left, flags, file.path)),
    );
    return undefined;
  }

  #predict(lsn: number, left: number, storedFlags: number, path: string): Buffer {
    const { magic, isLittleEndian, segmentBytes, pageBytes, systemId } = this.segments.geometry;
    const header = Buffer.alloc(this.headerBytesAt(lsn));
    const fields = new DataView(header.buffer, header.byteOffset, header.length);
    const isLong = header.length === LONG_HEADER;
    const flags = (left > 0 ? FLAG.continues : 0) | (isLong ? FLAG.long : 0) |
      (storedFlags & FLAG.removable);
    const next = this.pageHeader(lsn + pageBytes);
    const timeline = next ? readU32(next, 4, isLittleEndian) : this.#timeline;
    fields.setUint16(0, magic, isLittleEndian);
    fields.setUint16(2, flags, isLittleEndian);
    fields.setUint32(4, Math.min(timeline, timelineOf(path)), isLittleEndian);
    fields.setBigUint64(8, BigInt(lsn), isLittleEndian);
    fields.setUint32(16, left, isLittleEndian);
    if (!isLong) return header;
    header.write(systemId, 24, "hex");
    fields.setUint32(32, segmentBytes, isLittleEndian);
    fields.setUint32(36, pageBytes, isLittleEndian);
    return header;
  }

  /** Reads the record at `lsn`, or after the page header there. Undefined means success. */
  read(lsn: number, previous: number | undefined): Failure | undefined {
    const { segmentBytes, pageBytes, isLittleEndian } = this.segments.geometry;
    this.start = lsn;
    if (lsn % pageBytes === 0) {
      const failure = this.checkPage(lsn, 0);
      if (failure) return failure;
      this.start = lsn += this.headerBytesAt(lsn);
    }
    this.failedAt = lsn;
    const file = this.segments.fileAt(lsn);
    if (!file) return "end";
    const offset = lsn % segmentBytes;
    const room = pageBytes - offset % pageBytes;
    const at = file.load(offset, room);
    const bytes = file.buffer;
    if (offset + 4 > file.end) return "end";
    const length = this.length = readU32(bytes, at, isLittleEndian);
    if (length === 0) return "end";
    if (length < RECORD_HEADER || length > LONGEST_RECORD) return "header";
    if (length > room || offset + length > file.end) {
      return this.#readAcrossPages(lsn, length, previous);
    }
    this.bytes = bytes;
    this.at = at;
    this.available = length;
    this.end = lsn + length;
    if (!this.#follows(previous)) return "header";
    return this.#checkSum(crc32c(bytes, at + RECORD_HEADER, at + length));
  }

  #follows(previous: number | undefined): boolean {
    const { bytes, at } = this;
    const stated = readU64(bytes, at + 8, this.segments.geometry.isLittleEndian);
    const isPlausible = stated < this.start && stated % 8 === 0 &&
      (stated > 0 || this.start % 8192 === LONG_HEADER);
    return bytes[at + 18] === 0 && bytes[at + 19] === 0 &&
      (previous === undefined ? isPlausible : stated === previous);
  }

  #checkSum(bodySum: number): Failure | undefined {
    const { bytes, at } = this;
    this.failedAt = this.start;
    this.computedSum = crc32c(bytes, at, at + SUMMED_HEADER, bodySum);
    this.storedSum = readU32(bytes, at + SUMMED_HEADER, this.segments.geometry.isLittleEndian);
    return this.computedSum === this.storedSum ? undefined : "checksum";
  }

  /** Sums the record page by page, so that a damaged length never decides an allocation. */
  #readAcrossPages(lsn: number, length: number, previous: number | undefined): Failure | undefined {
    const { segmentBytes, pageBytes } = this.segments.geometry;
    [this.bytes, this.at, this.available] = [this.#kept, 0, Math.min(length, KEPT_BYTES)];
    let sum = 0;
    for (let done = 0; done < length;) {
      if (done > 0) {
        const failure = this.checkPage(lsn, length - done);
        if (failure) return failure;
        lsn += this.headerBytesAt(lsn);
      }
      const file = this.segments.fileAt(lsn)!;
      const count = Math.min(length - done, pageBytes - lsn % pageBytes);
      const at = file.load(lsn % segmentBytes, count);
      if (lsn % segmentBytes + count > file.end) return "end";
      if (done < KEPT_BYTES) file.buffer.copy(this.#kept, done, at, at + count);
      const headerLeft = Math.max(0, RECORD_HEADER - done);
      if (headerLeft <= count) sum = crc32c(file.buffer, at + headerLeft, at + count, sum);
      if (headerLeft > 0 && headerLeft <= count && !this.#follows(previous)) {
        this.failedAt = this.start;
        return "header";
      }
      done += count;
      lsn += count;
    }
    this.end = lsn;
    return this.#checkSum(sum);
  }
}
