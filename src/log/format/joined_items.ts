import { KIB } from "../../limits.ts";

const NEWLINE = 10;
const FIRST_BYTES = KIB;
const MOST_BYTES = 256 * KIB;
const MOST_SPARES = 8;

/** Buffers that earlier batches are done with. Allocating one costs more than filling it. */
const spares: Buffer[] = [];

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
      const spare = length < (spares.at(-1)?.length ?? 0) ? spares.pop() : undefined;
      const bytes = spare ?? Buffer.allocUnsafe(Math.max(size, length + 1));
      parts.push(part = { bytes, lengths: [] });
      used = 0;
    }
    part.bytes.set(data, used);
    used += length;
    part.bytes[used++] = NEWLINE;
    part.lengths.push(length);
  }
  return parts;
}

/** Gives the buffers to later calls of `joinItems`. Nothing may read the parts afterwards. */
export function releaseItems(parts: JoinedItems[]): void {
  for (const { bytes } of parts) if (bytes.length <= MOST_BYTES) spares.push(bytes);
  if (spares.length < 2) return;
  // The largest are kept and are used first, so that a batch has few parts.
  spares.sort((a, b) => a.length - b.length);
  if (spares.length > MOST_SPARES) spares.splice(0, spares.length - MOST_SPARES);
}
