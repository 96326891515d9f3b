// The rows of the table cases: random 16-byte keys and 100-byte values, the same on every run.
export const ROWS = 1_000_000;
export const READS = 500_000;
/** Enough for each side to pay for its checkpoints. */
export const PUTS = 20_000;

const key = Buffer.alloc(16);
const value = Buffer.alloc(100);

/** One to one, so no two rows share a key. */
function mix(word: number): number {
  word = Math.imul(word ^ word >>> 16, 0x7feb352d);
  word = Math.imul(word ^ word >>> 15, 0x846ca68b);
  return word ^ word >>> 16;
}

function fill(bytes: Buffer, seed: number): Buffer {
  for (let at = 0; at < bytes.length; at += 4) bytes.writeInt32LE(seed = mix(seed + 1), at);
  return bytes;
}

/** Valid until the next call. */
export function keyOf(row: number): Buffer {
  return fill(key, row);
}

/** Valid until the next call. */
export function valueOf(row: number): Buffer {
  return fill(value, ~row);
}

/** A row that no earlier read makes likely. */
export function rowToRead(read: number): number {
  return read * 7919 % ROWS;
}
