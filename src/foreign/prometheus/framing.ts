// A fragment's header in Prometheus:
//
//   0  u8      the part in the low three bits, or 0 for zeros to the page's end; 8 snappy, 16 zstd
//   1  u16 BE  length of the data
//   3  u32 BE  CRC-32C of the data alone
//
// No checksum covers the first byte, so a flip there shows only when the record is put together.
import snappy from "snappyjs";
import { MIB } from "../../limits.ts";
import { crc32c } from "../decode/crc32c.ts";
import { type Framing, LAST } from "../decode/fragments.ts";
import { expandZstd } from "../files/compression.ts";

const HEADER_BYTES = 7;
export const [SNAPPY, ZSTD] = [8, 16];
/** Snappy's longest copy is 64 bytes, and takes three. */
export const SNAPPY_BEST_RATIO = 22;
const MOST_RECORD_BYTES = 1024 * MIB;

export const framing: Framing = {
  shortestHeader: HEADER_BYTES,
  checksPadding: true,
  headerBytesFor: () => HEADER_BYTES,

  readHeader(bytes, at, _end, into): void {
    const type = bytes[at];
    into.flags = type & ~7;
    const isKnown = (type & 7) > 0 && (type & 7) <= LAST && into.flags <= ZSTD;
    into.part = type === 0 ? 0 : isKnown ? type & 7 : -1;
    into.headerBytes = HEADER_BYTES;
    into.summedHeaderBytes = 0;
    into.dataBytes = bytes.readUInt16BE(at + 1);
    into.storedSum = bytes.readUInt32BE(at + 3);
  },

  encode(part, flags, data): Buffer {
    const header = Buffer.alloc(HEADER_BYTES, part | flags);
    header.writeUInt16BE(data.length, 1);
    header.writeUInt32BE(crc32c(data, 0, data.length), 3);
    return Buffer.concat([header, data]);
  },
};

/** The record that these joined fragments hold, or undefined if they do not expand. */
export function expand(stored: Buffer, flags: number): Buffer | undefined {
  try {
    if (flags === ZSTD) return expandZstd(stored, MOST_RECORD_BYTES);
    if (flags !== SNAPPY) return stored;
    const { buffer, byteOffset, length } = snappy.uncompress(
      stored,
      SNAPPY_BEST_RATIO * stored.length,
    );
    return Buffer.from(buffer, byteOffset, length);
  } catch {
    return undefined;
  }
}
