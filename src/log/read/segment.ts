import {
  decodeFrameHeader,
  type Frame,
  FRAME_HEADER_BYTES,
  FRAME_MARKER,
  impliedSalt,
  pointAfter,
  SEAL,
} from "../format/frame.ts";
import type { Point } from "../format/position.ts";
import { crc32, type DiskFile, nameOf, viewOf } from "../../io/mod.ts";
import { KIB } from "../../limits.ts";
import {
  decodeSegmentHeader,
  isPrefix,
  prefixOf,
  SEGMENT_HEADER_BYTES,
  type SegmentHeader,
} from "../format/segment_header.ts";

/** Reads start small, for a seek, and double while they run on, up to what a CPU cache holds. */
const FIRST_READ_BYTES = 4 * KIB;
const LONGEST_READ_BYTES = 256 * KIB;
const SEARCH_BYTES = 64 * KIB;

/** The largest window not in use. Fresh memory costs a page fault for every 4 KiB read into it. */
let spareWindow: Buffer | undefined;
const NO_WINDOW = Buffer.alloc(0);

/** An open segment file that finds and checks frames. It knows nothing of their order. */
export class Segment {
  readonly path: string;
  /** The size when it was opened. */
  readonly size: number;
  /** Undefined if both copies are damaged. */
  readonly header: SegmentHeader | undefined;
  readonly headerIntact: boolean;
  /** From the header or, without one, from a frame. Undefined if no frame can be recognised. */
  salt: number | undefined;

  private window: Buffer = NO_WINDOW;
  private view = viewOf(NO_WINDOW);
  private windowStart = 0;
  private windowEnd = 0;
  private readBytes = FIRST_READ_BYTES;

  /** Takes over `file`. */
  constructor(readonly file: DiskFile) {
    this.path = file.path;
    try {
      this.size = file.size();
      const bytes = Buffer.allocUnsafe(SEGMENT_HEADER_BYTES);
      const decoded = decodeSegmentHeader(bytes.subarray(0, file.read(bytes, 0)), file.path);
      const prefix = prefixOf(nameOf(file.path));
      this.header = decoded && isPrefix(prefix) ? { ...decoded.header, prefix } : decoded?.header;
      this.headerIntact = decoded?.intact ?? false;
      this.salt = this.header?.salt ?? this.saltFrom(SEGMENT_HEADER_BYTES) ??
        this.saltFrom(this.size - FRAME_HEADER_BYTES);
    } catch (error) {
      file.close();
      throw error;
    }
  }

  /** A frame whose place is known, the first or the seal, gives the salt away. */
  private saltFrom(offset: number): number | undefined {
    if (offset < SEGMENT_HEADER_BYTES) return undefined;
    const at = this.load(offset, FRAME_HEADER_BYTES, this.size);
    if (at < 0) return undefined;
    this.salt = impliedSalt(this.window.subarray(at), offset);
    const frame = this.frameAt(offset, this.size);
    // Any bytes imply some salt, so ask the next frame to agree where there is one.
    const after = frame ? offset + frame.length : 0;
    const agreed = frame && (this.frameAt(after, this.size) || this.isZero(after, this.size));
    return agreed ? this.salt : undefined;
  }

  /** Where `length` bytes from `offset` lie in the window, or -1 if they end past `limit`. */
  private load(offset: number, length: number, limit: number): number {
    if (offset + length > limit) return -1;
    if (offset < this.windowStart || offset + length > this.windowEnd) {
      const wanted = Math.min(Math.max(length, this.readBytes), limit - offset);
      this.readBytes = Math.min(2 * Math.max(length, this.readBytes), LONGEST_READ_BYTES);
      if (wanted > this.window.length) this.growWindow(wanted);
      // What the window holds of a frame that its end cut is moved, not read again.
      const inside = offset >= this.windowStart && offset < this.windowEnd;
      const kept = inside ? this.windowEnd - offset : 0;
      if (inside) {
        this.window.copyWithin(0, offset - this.windowStart, this.windowEnd - this.windowStart);
      }
      this.forget();
      const count = kept + this.file.read(this.window.subarray(kept, wanted), offset + kept);
      this.windowStart = offset;
      this.windowEnd = offset + count;
      if (count < length) return -1;
    }
    return offset - this.windowStart;
  }

  private growWindow(length: number): void {
    if (spareWindow && spareWindow.length >= length) {
      this.window = spareWindow;
      spareWindow = undefined;
    } else {
      this.window = Buffer.allocUnsafeSlow(length > FIRST_READ_BYTES ? LONGEST_READ_BYTES : length);
    }
    this.view = viewOf(this.window);
    this.forget();
  }

  /** Makes the next call read the disk again. */
  forget(): void {
    this.windowStart = this.windowEnd = 0;
  }

  /** The frame at `offset`, if it ends by `limit` and both its checksums hold. */
  frameAt(offset: number, limit: number): Frame | undefined {
    let at = this.load(offset, FRAME_HEADER_BYTES, limit);
    if (at < 0 || this.salt === undefined) return undefined;
    const frame = decodeFrameHeader(this.window, this.view, at, this.salt, offset);
    if (!frame || (at = this.load(offset, frame.length, limit)) < 0) return undefined;
    frame.body = this.window.subarray(at + FRAME_HEADER_BYTES, at + frame.length);
    return crc32(frame.body) === frame.bodyChecksum ? frame as Frame : undefined;
  }

  /** The first good frame at or after `from`. */
  findFrame(from: number, limit: number): Frame | undefined {
    limit = Math.min(limit, this.size);
    for (let offset = from; offset + FRAME_HEADER_BYTES <= limit;) {
      const length = Math.min(SEARCH_BYTES, limit - offset);
      const at = this.load(offset, length, limit);
      if (at < 0) return undefined;
      const found = this.window.subarray(at, at + length).indexOf(FRAME_MARKER);
      const frame = found < 0 ? undefined : this.frameAt(offset + found, limit);
      if (frame) return frame;
      offset += found < 0 ? length - FRAME_MARKER.length + 1 : found + 1;
    }
    return undefined;
  }

  isZero(from: number, limit: number): boolean {
    for (let offset = from; offset < limit; offset += SEARCH_BYTES) {
      const length = Math.min(SEARCH_BYTES, limit - offset);
      const at = this.load(offset, length, limit);
      if (at < 0) return true;
      // Bytes that equal themselves shifted by one are all the same.
      const bytes = this.window.subarray(at, at + length);
      if (bytes[0] !== 0 || !bytes.subarray(1).equals(bytes.subarray(0, -1))) return false;
    }
    return true;
  }

  /** Whether this is what a crash leaves of a segment that was still being created. */
  isBlank(): boolean {
    if (this.size <= SEGMENT_HEADER_BYTES) return !this.headerIntact;
    return !this.header && this.isZero(0, this.size);
  }

  /** Ends the life of every frame body that came from this segment. */
  close(): void {
    if (this.window.length > (spareWindow?.length ?? 0)) spareWindow = this.window;
    this.window = NO_WINDOW;
    this.forget();
    this.file.close();
  }
}

/** Where a sealed segment ends; undefined if its last frame is no seal. It closes the segment. */
export function sealedEnd(segment: Segment): Point | undefined {
  try {
    const offset = segment.size - FRAME_HEADER_BYTES;
    const last = offset >= SEGMENT_HEADER_BYTES ? segment.frameAt(offset, segment.size) : undefined;
    return last?.kind === SEAL ? pointAfter(last) : undefined;
  } finally {
    segment.close();
  }
}
