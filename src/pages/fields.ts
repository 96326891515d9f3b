// Little-endian fields and byte ranges, read in place. These run once a row or more, so they take
// offsets where the standard calls would need a view allocated for them.

const WORD = 2 ** 32;

export const NO_BYTES: Buffer = Buffer.alloc(0);

export function u16(bytes: Uint8Array, at: number): number {
  return bytes[at] | bytes[at + 1] << 8;
}

export function u32(bytes: Uint8Array, at: number): number {
  return (bytes[at] | bytes[at + 1] << 8 | bytes[at + 2] << 16 | bytes[at + 3] << 24) >>> 0;
}

export function u48(bytes: Uint8Array, at: number): number {
  return u32(bytes, at) + u16(bytes, at + 4) * WORD;
}

export function u64(bytes: Uint8Array, at: number): number {
  return u32(bytes, at) + u32(bytes, at + 4) * WORD;
}

export function setU16(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value;
  bytes[at + 1] = value >>> 8;
}

export function setU32(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value;
  bytes[at + 1] = value >>> 8;
  bytes[at + 2] = value >>> 16;
  bytes[at + 3] = value >>> 24;
}

export function setU48(bytes: Uint8Array, at: number, value: number): void {
  setU32(bytes, at, value >>> 0);
  setU16(bytes, at + 4, Math.floor(value / WORD));
}

export function setU64(bytes: Uint8Array, at: number, value: number): void {
  setU32(bytes, at, value >>> 0);
  setU32(bytes, at + 4, Math.floor(value / WORD));
}

/** Orders two byte ranges: negative, zero or positive. */
export function compareRanges(
  a: Uint8Array,
  aStart: number,
  aEnd: number,
  b: Uint8Array,
  bStart: number,
  bEnd: number,
): number {
  const shared = Math.min(aEnd - aStart, bEnd - bStart);
  for (let i = 0; i < shared; i++) {
    const order = a[aStart + i] - b[bStart + i];
    if (order !== 0) return order;
  }
  return (aEnd - aStart) - (bEnd - bStart);
}

export function compareBytes(a: Uint8Array, b: Uint8Array): number {
  return compareRanges(a, 0, a.length, b, 0, b.length);
}

/** Copies `[start, end)` of `from` to `at` in `to`, and returns the offset after the copy. */
export function copyBytes(
  from: Buffer,
  start: number,
  end: number,
  to: Buffer,
  at: number,
): number {
  if (end - start > 32) return at + from.copy(to, at, start, end);
  while (start < end) to[at++] = from[start++];
  return at;
}

/** A copy that shares nothing with its source. */
export function cloneRange(from: Buffer, start: number, end: number): Buffer {
  const copy = Buffer.allocUnsafe(end - start);
  copyBytes(from, start, end, copy, 0);
  return copy;
}

/** `bytes` if it has room for `needed`, or else a larger buffer with the first `kept` bytes. */
export function withRoom(bytes: Buffer, kept: number, needed: number): Buffer {
  if (needed <= bytes.length) return bytes;
  const larger = Buffer.allocUnsafe(Math.max(needed, Math.min(bytes.length * 2, needed + 2 ** 23)));
  copyBytes(bytes, 0, kept, larger, 0);
  return larger;
}
