// CRC-32C, which neither runtime offers. It takes 16 bytes a step, with a table for each.
import { CRC32C_POLYNOMIAL } from "../../io/mod.ts";

const TABLE = new Int32Array(16 * 256);
for (let byte = 0; byte < 256; byte++) {
  let sum = byte;
  for (let bit = 0; bit < 8; bit++) sum = (sum >>> 1) ^ (-(sum & 1) & CRC32C_POLYNOMIAL);
  TABLE[byte] = sum;
}
for (let at = 256; at < TABLE.length; at++) {
  TABLE[at] = (TABLE[at - 256] >>> 8) ^ TABLE[TABLE[at - 256] & 255];
}

let viewed: Uint8Array | undefined;
let view: DataView;

/** The sum of `bytes` from `start` to `end`, going on from the sum of what came before. */
export function crc32c(bytes: Uint8Array, start: number, end: number, before = 0): number {
  // Making a view costs as much as summing a short record, and most calls share one buffer.
  if (bytes !== viewed) {
    view = new DataView((viewed = bytes).buffer, bytes.byteOffset, bytes.length);
  }
  const [words, table] = [view, TABLE];
  let sum = ~before;
  let at = start;
  for (; at + 16 <= end; at += 16) {
    const a = words.getInt32(at, true) ^ sum;
    const b = words.getInt32(at + 4, true);
    const c = words.getInt32(at + 8, true);
    const d = words.getInt32(at + 12, true);
    sum = table[3840 + (a & 255)] ^ table[3584 + (a >>> 8 & 255)] ^
      table[3328 + (a >>> 16 & 255)] ^ table[3072 + (a >>> 24)] ^
      table[2816 + (b & 255)] ^ table[2560 + (b >>> 8 & 255)] ^
      table[2304 + (b >>> 16 & 255)] ^ table[2048 + (b >>> 24)] ^
      table[1792 + (c & 255)] ^ table[1536 + (c >>> 8 & 255)] ^
      table[1280 + (c >>> 16 & 255)] ^ table[1024 + (c >>> 24)] ^
      table[768 + (d & 255)] ^ table[512 + (d >>> 8 & 255)] ^
      table[256 + (d >>> 16 & 255)] ^ table[d >>> 24];
  }
  for (; at + 4 <= end; at += 4) {
    const a = words.getInt32(at, true) ^ sum;
    sum = table[768 + (a & 255)] ^ table[512 + (a >>> 8 & 255)] ^
      table[256 + (a >>> 16 & 255)] ^ table[a >>> 24];
  }
  for (; at < end; at++) sum = (sum >>> 8) ^ table[(sum ^ bytes[at]) & 255];
  return ~sum >>> 0;
}
