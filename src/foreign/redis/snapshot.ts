// The snapshot (RDB) that is the base of a log, or the start of a single file: a magic and a
// version, data, 0xFF, and a CRC-64 of all that, which is 0 if checksums are off. We check it, and
// do not decode its keys.
import { flipOf } from "../decode/bit_flips.ts";
import { ByteReader, Malformed, unlessMalformed } from "../decode/byte_reader.ts";
import type { LogFile } from "../files/log_file.ts";
import type { Correction } from "../format.ts";
import { HASH, STAR } from "./commands.ts";

const END = 0xff;
const PROPERTY = 0xfa;
const MAGIC_BYTES = 9;

/** The reflected polynomial 0x95AC9329AC4BC9B5. A sum is kept as two 32-bit halves. */
const POLYNOMIAL = { high: 0x95ac9329, low: 0xac4bc9b5 };
const HIGH = new Int32Array(256);
const LOW = new Int32Array(256);
/** Each entry of the table has a top byte of its own, which lets a step be undone. */
const BY_TOP_BYTE = new Uint8Array(256);
for (let byte = 0; byte < 256; byte++) {
  let [high, low] = [0, byte];
  for (let bit = 0; bit < 8; bit++) {
    const mask = -(low & 1);
    low = (low >>> 1 | high << 31) ^ (mask & POLYNOMIAL.low);
    high = (high >>> 1) ^ (mask & POLYNOMIAL.high);
  }
  [HIGH[byte], LOW[byte], BY_TOP_BYTE[high >>> 24]] = [high, low, byte];
}

export function startsSnapshot(head: Buffer): boolean {
  return /^(REDIS\d{4}|VALKEY\d{3})/.test(head.toString("latin1", 0, MAGIC_BYTES));
}

/** Sums the bytes before `limit`, and stops early after an end mark that its own sum follows. */
function sumUpTo(file: LogFile, limit: number): { high: number; low: number; end?: number } {
  let [high, low] = [0, 0];
  for (let offset = 0; offset < limit;) {
    const bytes = file.bytes(offset, 65536 + 8);
    const count = Math.min(bytes.length, 65536, limit - offset);
    if (count === 0) break;
    for (let at = 0; at < count; at++) {
      const byte = bytes[at];
      const index = (low ^ byte) & 255;
      low = (low >>> 8 | high << 24) ^ LOW[index];
      high = (high >>> 8) ^ HIGH[index];
      if (byte !== END || at + 9 > bytes.length || bytes.readInt32LE(at + 1) !== low) continue;
      if (bytes.readInt32LE(at + 5) === high) return { high, low, end: offset + at + 9 };
    }
    offset += count;
  }
  return { high, low };
}

/** A snapshot has no length, so its end is found by its sum. Undefined if it is damaged. */
export function endOfSnapshot(file: LogFile, isWholeFile: boolean): number | undefined {
  const { end } = sumUpTo(file, file.size);
  if (end !== undefined) return end;
  const unsummed = Buffer.from([END, 0, 0, 0, 0, 0, 0, 0, 0]);
  for (let offset = isWholeFile ? Math.max(0, file.size - 9) : 0; offset < file.size;) {
    const bytes = file.bytes(offset, 65536);
    const at = bytes.indexOf(unsummed);
    const after = offset + at + unsummed.length;
    if (at >= 0 && [undefined, STAR, HASH].includes(file.bytes(after, 1)[0])) return after;
    offset += at >= 0 ? at + 1 : Math.max(1, bytes.length - unsummed.length);
  }
  return undefined;
}

/** The one flipped bit that would explain why the snapshot that ends at `end` fails its sum. */
export function snapshotCorrections(file: LogFile, end: number): Correction[] {
  const length = end - 8;
  if (length < MAGIC_BYTES) return [];
  let { high, low } = sumUpTo(file, length);
  const stored = file.bytes(length, 8);
  low ^= stored.readInt32LE(0);
  high ^= stored.readInt32LE(4);
  const odds = Math.floor(2 ** 53 / length);
  const bits = high | low;
  if (bits !== 0 && (high === 0 || low === 0) && (bits & (bits - 1)) === 0) {
    const place = 31 - Math.clz32(bits) + (high === 0 ? 0 : 32);
    return [flipOf({ file, offset: length + (place >> 3), bit: place & 7 }, odds)];
  }
  for (let offset = length - 1; offset >= 0; offset--) {
    const index = BY_TOP_BYTE[high >>> 24];
    low ^= LOW[index];
    high = (high ^ HIGH[index]) << 8 | low >>> 24;
    low = low << 8 | index;
    if (high === 0 && low > 0 && low < 256 && (low & (low - 1)) === 0) {
      return [flipOf({ file, offset, bit: 31 - Math.clz32(low) }, odds)];
    }
  }
  return [];
}

/** A string of the snapshot's opening properties: a short text, or an integer of 1, 2 or 4 bytes. */
function readProperty(reader: ByteReader): string {
  const first = reader.byte();
  if (first < 64) return reader.bytes.toString("latin1", reader.skip(first), reader.at);
  if (first < 0xc0 || first > 0xc2) throw new Malformed("a property is not short");
  const length = 1 << (first & 3);
  return String(reader.bytes.readIntLE(reader.skip(length), length));
}

/** Which server wrote a snapshot, and whether it holds any data. */
export function describeSnapshot(head: Buffer): { server?: string; isEmpty: boolean } {
  const properties = new Map<string, string>();
  const isEmpty = unlessMalformed(() => {
    const reader = new ByteReader(head, MAGIC_BYTES);
    let code;
    while ((code = reader.byte()) === PROPERTY) {
      properties.set(readProperty(reader), readProperty(reader));
    }
    return code === END;
  });
  const [valkey, redis] = [properties.get("valkey-ver"), properties.get("redis-ver")];
  const server = valkey ? `Valkey ${valkey}` : redis && `Redis ${redis}`;
  return { server, isEmpty: isEmpty ?? false };
}
