// A fragment's header in LevelDB and RocksDB:
//
//   0  u32 LE  CRC-32C of the rest of the header, from the type on, and of the data; masked
//   4  u16 LE  length of the data
//   6  u8      type
//   7  u32 LE  the log's number, only in the types that RocksDB writes into a recycled file
//
// Types 1 to 4 are the four parts of a record, and 5 to 8 the same in a recycled file. The others
// are RocksDB's notes on the log itself, each one whole fragment.
import { crc32c } from "../decode/crc32c.ts";
import { type FragmentHeader, type Framing, WHOLE } from "../decode/fragments.ts";

const SHORT_HEADER = 7;
const LONG_HEADER = 11;
const MASK = 0xa282ead8;
const RECYCLED_TYPES = 4;
/** Readers may skip a type from here up that they do not know. */
const FIRST_SKIPPABLE = 128;

/** The `flags` of a batch. Those of a note are its type. */
export const [BATCH, RECYCLED_BATCH] = [0, 5];
export const COMPRESSION_NOTE = 9;
export const KNOWN_NOTES = [COMPRESSION_NOTE, 10, 11, 130, 131];

export class LevelDbFraming implements Framing {
  shortestHeader = SHORT_HEADER;
  readonly checksPadding = false;
  /** Set by the first fragment that has one. A fragment with another number is old content. */
  logNumber: number | undefined;

  /** Call this with the first sound record that has the long header. */
  markRecycled(logNumber: number): void {
    this.logNumber = logNumber;
    this.shortestHeader = LONG_HEADER;
  }

  headerBytesFor(flags: number): number {
    const isLong = flags === RECYCLED_BATCH || flags === 11 ||
      (flags > FIRST_SKIPPABLE && flags % 2);
    return isLong ? LONG_HEADER : SHORT_HEADER;
  }

  readHeader(bytes: Buffer, at: number, end: number, into: FragmentHeader): void {
    const type = bytes[at + 6];
    const masked = bytes.readUInt32LE(at);
    const rotated = (masked - MASK) >>> 0;
    into.storedSum = (rotated >>> 17 | rotated << 15) >>> 0;
    into.dataBytes = bytes[at + 4] | bytes[at + 5] << 8;
    into.flags = type <= RECYCLED_TYPES ? BATCH : type < COMPRESSION_NOTE ? RECYCLED_BATCH : type;
    into.headerBytes = this.headerBytesFor(into.flags);
    into.summedHeaderBytes = into.headerBytes - 6;
    if (type === 0) into.part = masked === 0 && into.dataBytes === 0 ? 0 : -1;
    else if (type < COMPRESSION_NOTE) into.part = (type - 1) % RECYCLED_TYPES + 1;
    // Notes are short, and saying so spares a search most of its checksums.
    else into.part = into.dataBytes <= 1024 ? WHOLE : -1;
    if (this.logNumber === undefined || type === 0) return;
    const isOurs = into.headerBytes === LONG_HEADER
      ? at + LONG_HEADER <= end && bytes.readUInt32LE(at + SHORT_HEADER) === this.logNumber
      : into.flags !== BATCH;
    if (!isOurs) into.part = -1;
  }

  encode(part: number, flags: number, data: Buffer): Buffer {
    const headerBytes = this.headerBytesFor(flags);
    const bytes = Buffer.concat([Buffer.alloc(headerBytes), data]);
    bytes.writeUInt16LE(data.length, 4);
    bytes[6] = flags === BATCH ? part : flags === RECYCLED_BATCH ? part + RECYCLED_TYPES : flags;
    if (headerBytes === LONG_HEADER) bytes.writeUInt32LE(this.logNumber ?? 0, SHORT_HEADER);
    const sum = crc32c(bytes, 6, bytes.length);
    bytes.writeUInt32LE(((sum >>> 15 | sum << 17) + MASK) >>> 0, 0);
    return bytes;
  }
}
