import { KIB } from "../../limits.ts";

const NEWLINE = 10;
const FIRST_BYTES = KIB;
const MOST_BYTES = 256 * KIB;

/** Items as they lie in a body: one after another, each followed by a newline. */
export interface JoinedItems {
  bytes: Buffer;
  lengths: number[];
}

/** Copies each item as it comes into a few buffers, which costs far less than a buffer for each. */
export function joinItems<T>(items: Iterable<T>, bytesOf: (item: T) => Uint8Array): JoinedItems[] {
  const parts: JoinedItems[] = [];
  let part: JoinedItems | undefined;
  let used = 0;
  for (const item of items) {
    const data = bytesOf(item);
    const { length } = data;
    if (!part || used + length >= part.bytes.length) {
      const size = Math.min(4 * (part?.bytes.length ?? 0) || FIRST_BYTES, MOST_BYTES);
      parts.push(part = { bytes: Buffer.allocUnsafe(Math.max(size, length + 1)), lengths: [] });
      used = 0;
    }
    part.bytes.set(data, used);
    used += length;
    part.bytes[used++] = NEWLINE;
    part.lengths.push(length);
  }
  return parts;
}
