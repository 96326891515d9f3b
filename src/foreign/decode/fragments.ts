// The framing that LevelDB began and Prometheus took over. A file is blocks of 32 KiB, and a record
// is one whole fragment, or a first, any middles and a last. A fragment never crosses a block, and
// a first or middle one fills its block. Each system lays out a fragment's header in its own way.
import { CRC32C_POLYNOMIAL, findFlippedBit } from "../../io/mod.ts";
import type { LogFile, OpenFiles } from "../files/log_file.ts";
import type { Correction, Step } from "../format.ts";
import { type Bit, bitsOf, flipsThatMend } from "./bit_flips.ts";
import { crc32c } from "./crc32c.ts";

export const BLOCK_BYTES = 32 * 1024;
export const [WHOLE, FIRST, MIDDLE, LAST] = [1, 2, 3, 4];

export interface FragmentHeader {
  /** One of the four above; 0 for padding; or -1 if the header makes no sense. */
  part: number;
  /** What else the header says about the record. It is the same in all of its fragments. */
  flags: number;
  headerBytes: number;
  dataBytes: number;
  /** How many of the header's last bytes the checksum covers, beside the data. */
  summedHeaderBytes: number;
  storedSum: number;
}

export function newFragmentHeader(): FragmentHeader {
  return { part: 0, flags: 0, headerBytes: 0, dataBytes: 0, summedHeaderBytes: 0, storedSum: 0 };
}

export interface Framing {
  /** Fewer bytes than this at the end of a block are padding. */
  shortestHeader: number;
  /** Whether the owner refuses padding that is not all zeros. */
  checksPadding: boolean;
  /** Fills `into` from the header at `at`. Bytes from `end` on are not there. */
  readHeader(bytes: Buffer, at: number, end: number, into: FragmentHeader): void;
  /** A fragment as it is stored. */
  encode(part: number, flags: number, data: Buffer): Buffer;
  headerBytesFor(flags: number): number;
}

/** Why a record could not be read. `zeros` means that there is no header at all. */
export type Failure = "zeros" | "cut" | "header" | "checksum" | "order" | "padding";

export const REASONS: Record<Failure, string> = {
  zeros: "there are zeros where a record should be",
  cut: "a record is cut short",
  header: "a record has a damaged header",
  checksum: "a record fails its checksum",
  order: "a record lacks one of its fragments",
  padding: "the padding of a page is not zeros",
};

/** Reads the records of one file. The fields describe the last call of `read`. */
export class Fragments {
  /** Where the record's first fragment starts, and where its last ends. */
  start = 0;
  end = 0;
  flags = 0;
  /** The record is the bytes of `data` from `dataStart` to `dataEnd`, until the next read. */
  data: Buffer = Buffer.alloc(0);
  dataStart = 0;
  dataEnd = 0;
  /** Where the fragment that failed starts. */
  failedAt = 0;
  readonly header: FragmentHeader = newFragmentHeader();
  #computedSum = 0;

  constructor(readonly file: LogFile, readonly framing: Framing) {}

  get payload(): Buffer {
    return this.data.subarray(this.dataStart, this.dataEnd);
  }

  /** Reads the record at `offset`, or after the padding there. Undefined means success. */
  read(offset: number): Failure | undefined {
    const { file, header } = this;
    let parts: Buffer[] | undefined;
    this.start = offset;
    for (;;) {
      const next = this.#afterPadding(offset, parts !== undefined);
      if (next < 0) return this.failedAt = offset, "padding";
      offset = next;
      if (!parts) this.start = offset;
      const failure = this.check(offset);
      if (failure) return parts && failure === "zeros" ? "order" : failure;
      const continues = header.part >= MIDDLE;
      if (continues !== (parts !== undefined)) return "order";
      if (continues && header.flags !== this.flags) return "header";
      this.flags = header.flags;
      const dataStart = offset - file.start + header.headerBytes;
      offset = this.end = offset + header.headerBytes + header.dataBytes;
      if (header.part === WHOLE) {
        this.data = file.buffer;
        this.dataStart = dataStart;
        this.dataEnd = dataStart + header.dataBytes;
        return undefined;
      }
      (parts ??= []).push(Buffer.from(file.buffer.subarray(dataStart, offset - file.start)));
      if (header.part === LAST) break;
    }
    this.data = Buffer.concat(parts);
    this.dataStart = 0;
    this.dataEnd = this.data.length;
    return undefined;
  }

  /** Checks the one fragment at `offset`, and leaves its header in `header`. */
  check(offset: number): Failure | undefined {
    const { file, header } = this;
    const room = BLOCK_BYTES - offset % BLOCK_BYTES;
    const at = file.load(offset, room);
    const available = Math.min(room, file.end - offset);
    this.failedAt = offset;
    if (available < this.framing.shortestHeader) {
      header.part = -1;
      return file.skipZeros(offset) >= file.size ? "zeros" : "cut";
    }
    this.framing.readHeader(file.buffer, at, at + available, header);
    if (header.part <= 0) return header.part === 0 ? "zeros" : "header";
    const length = header.headerBytes + header.dataBytes;
    const mustFill = header.part === FIRST || header.part === MIDDLE;
    if (mustFill ? length !== room : length > room) return "header";
    if (length > available) return "cut";
    const summedFrom = at + header.headerBytes - header.summedHeaderBytes;
    this.#computedSum = crc32c(file.buffer, summedFrom, at + length);
    return this.#computedSum === header.storedSum ? undefined : "checksum";
  }

  /** The start of the next block if there is padding at `offset`; -1 if that padding is spoilt. */
  #afterPadding(offset: number, isInRecord: boolean): number {
    const { file, framing } = this;
    const room = BLOCK_BYTES - offset % BLOCK_BYTES;
    if (offset + room > file.size) return offset;
    if (!framing.checksPadding) return room < framing.shortestHeader ? offset + room : offset;
    const mayBePadding = room < framing.shortestHeader ||
      (!isInRecord && room < BLOCK_BYTES && file.bytes(offset, 1)[0] === 0);
    if (!mayBePadding) return offset;
    return file.skipZeros(offset, offset + room) === offset + room ? offset + room : -1;
  }

  /**
   * After a failure, finds the next record that `accepts` takes. `isFollowed` is true if any sound
   * fragment follows the failure, even one of a record that cannot be read whole.
   */
  search(accepts: () => boolean): { offset: number | undefined; isFollowed: boolean } {
    const { file, header, start, failedAt } = this;
    // Trusting the stated length first keeps us from finding a record inside a stored value.
    const stated = header.part > 0 ? failedAt + header.headerBytes + header.dataBytes : undefined;
    if (stated !== undefined && stated - failedAt <= BLOCK_BYTES - failedAt % BLOCK_BYTES) {
      const isSound = !this.read(stated) && accepts();
      if (isSound && !this.#hasRecordBefore(failedAt, stated)) {
        return { offset: stated, isFollowed: true };
      }
    }
    let isFollowed = false;
    for (let offset = Math.max(start + 1, failedAt); offset < file.size; offset++) {
      const failure = this.check(offset);
      if (failure === "zeros") {
        offset = Math.max(offset, file.skipZeros(offset) - this.framing.shortestHeader);
      }
      // An empty fragment has a checksum that zeros can pass for.
      if (failure || (header.dataBytes === 0 && header.part !== FIRST)) continue;
      const end = offset + header.headerBytes + header.dataBytes;
      if (header.part <= FIRST && !this.read(offset) && accepts()) {
        return { offset, isFollowed: true };
      }
      isFollowed ||= offset > failedAt;
      offset = Math.max(offset, end - 1);
    }
    return { offset: undefined, isFollowed };
  }

  /** Whether a sound fragment ends exactly at `end`, which shows that a damaged length skipped it. */
  #hasRecordBefore(start: number, end: number): boolean {
    const { header } = this;
    for (let offset = start + this.framing.shortestHeader; offset < end; offset++) {
      if (this.check(offset) || header.dataBytes === 0) continue;
      if (offset + header.headerBytes + header.dataBytes === end) return true;
    }
    return false;
  }

  /** The single bits whose flip mends the record at `offset`, or at least its failing fragment. */
  corrections(files: OpenFiles, offset: number, accepts: () => boolean): Correction[] {
    const { file, header } = this;
    const failure = this.read(offset);
    const failedAt = failure ? this.failedAt : this.start;
    const headerBytes = Math.max(header.headerBytes, this.framing.headerBytesFor(this.flags));
    const bits: Bit[] = [];
    if (failure === "checksum") {
      const length = header.summedHeaderBytes + header.dataBytes;
      const found = findFlippedBit(header.storedSum, this.#computedSum, length, CRC32C_POLYNOMIAL);
      const summedFrom = failedAt + header.headerBytes - header.summedHeaderBytes;
      if (found?.place === "data") {
        bits.push({ file, offset: summedFrom + found.byte, bit: found.bit });
      }
    }
    bits.push(...bitsOf(file, failedAt, headerBytes), ...bitsOf(file, this.start, 1));
    // A bit in padding, or in its first byte, which then looks like a header.
    const blockEnd = failedAt - failedAt % BLOCK_BYTES + BLOCK_BYTES;
    if (failure === "padding") bits.push(...bitsOf(file, file.skipZeros(failedAt, blockEnd), 1));
    return flipsThatMend(files, bits, () => {
      const left = this.read(offset);
      const length = Math.max(1, Math.min(this.end - offset, BLOCK_BYTES));
      if (!left) return accepts() ? length : undefined;
      if (left === "zeros") return file.skipZeros(failedAt) === file.size ? 1 : undefined;
      // A second flip may lie in a later fragment of the same record.
      return left === "checksum" && this.failedAt >= blockEnd ? length : undefined;
    });
  }
}

function* payloadsOf(steps: Iterable<Step>): Generator<{ bytes: Buffer; flags: number }> {
  for (const step of steps) if (!step.severity) yield* step.payloads!();
}

/** Frames the sound records afresh from the start of a file, and gives the file's new size. */
export function reframe(
  framing: Framing,
  steps: Iterable<Step>,
  write: (bytes: Uint8Array) => void,
): number {
  let size = 0;
  for (const { bytes, flags } of payloadsOf(steps)) {
    const headerBytes = framing.headerBytesFor(flags);
    for (let at = 0, isFirst = true; isFirst || at < bytes.length; isFirst = false) {
      let room = BLOCK_BYTES - size % BLOCK_BYTES;
      if (room < headerBytes) {
        write(Buffer.alloc(room));
        size += room;
        room = BLOCK_BYTES;
      }
      const data = bytes.subarray(at, at + room - headerBytes);
      const isLast = (at += data.length) === bytes.length;
      write(
        framing.encode(isFirst ? (isLast ? WHOLE : FIRST) : (isLast ? LAST : MIDDLE), flags, data),
      );
      size += headerBytes + data.length;
    }
  }
  return size;
}
