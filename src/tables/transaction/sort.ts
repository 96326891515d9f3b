// Sorts keys that lie in one buffer. Comparing them in JavaScript would take most of a bulk load,
// so four bytes of each key and its place are packed in a 64-bit word, which the runtime sorts
// natively; keys that tie are then sorted on their next four bytes.
import { compareRanges, u16 } from "../../pages/mod_header.ts";

const FEW = 12;
const INDEX_BITS = 29;
const INDEX_MASK = 2 ** INDEX_BITS - 1;
/** The halves of a 64-bit word, on the little-endian machines that both runtimes support. */
const LOW = 0;
const HIGH = 1;

/**
 * Returns `offsets` in key order; of equal keys, only the one listed last. At each offset is a
 * u16 length, and `keyAt` bytes further on the key.
 */
export function sortByKey(bytes: Buffer, offsets: number[], keyAt: number): number[] {
  const sorted: number[] = [];
  if (offsets.length <= FEW) {
    sortFew(bytes, offsets.slice(), keyAt, 0, sorted);
    return sorted;
  }
  const words = new BigUint64Array(offsets.length);
  const halves = new Uint32Array(words.buffer);
  const offsetOf = (place: number) => offsets[halves[2 * place + LOW] & INDEX_MASK];
  for (let place = 0; place < offsets.length; place++) halves[2 * place + LOW] = place;

  function sortRange(from: number, to: number, depth: number): void {
    depth = sharedLength(from, to, depth);
    for (let place = from; place < to; place++) {
      const at = offsetOf(place);
      const taken = Math.min(4, u16(bytes, at) - depth);
      let digit = 0;
      for (let i = 0; i < taken; i++) digit |= bytes[at + keyAt + depth + i] << 24 - 8 * i;
      halves[2 * place + HIGH] = digit;
      // The count of bytes taken puts a key before the same key with zeros added.
      halves[2 * place + LOW] = taken << INDEX_BITS | halves[2 * place + LOW] & INDEX_MASK;
    }
    words.subarray(from, to).sort();
    for (let start = from, end; start < to; start = end) {
      const digit = halves[2 * start + HIGH];
      const taken = halves[2 * start + LOW] >>> INDEX_BITS;
      end = start + 1;
      while (
        end < to && halves[2 * end + HIGH] === digit &&
        halves[2 * end + LOW] >>> INDEX_BITS === taken
      ) end++;
      if (end - start === 1 || taken < 4) sorted.push(offsetOf(end - 1));
      else if (end - start > FEW) sortRange(start, end, depth + 4);
      else {
        const few = [];
        for (let place = start; place < end; place++) few.push(offsetOf(place));
        sortFew(bytes, few, keyAt, depth + 4, sorted);
      }
    }
  }

  function sharedLength(from: number, to: number, depth: number): number {
    const first = offsetOf(from);
    let shared = u16(bytes, first);
    for (let place = from + 1; place < to && shared > depth; place++) {
      const at = offsetOf(place);
      const limit = Math.min(shared, u16(bytes, at));
      shared = depth;
      while (shared < limit && bytes[at + keyAt + shared] === bytes[first + keyAt + shared]) {
        shared++;
      }
    }
    return shared;
  }

  sortRange(0, offsets.length, 0);
  return sorted;
}

/** An insertion sort of keys that agree on their first `depth` bytes. It adds them to `sorted`. */
function sortFew(bytes: Buffer, few: number[], keyAt: number, depth: number, sorted: number[]) {
  const base = sorted.length;
  for (const at of few) {
    const start = at + keyAt;
    const end = start + u16(bytes, at);
    let place = sorted.length;
    let order = 1;
    for (; place > base; place--) {
      const other = sorted[place - 1] + keyAt;
      const otherEnd = other + u16(bytes, other - keyAt);
      order = compareRanges(bytes, start + depth, end, bytes, other + depth, otherEnd);
      if (order >= 0) break;
    }
    if (order === 0) sorted[place - 1] = at;
    else if (place === sorted.length) sorted.push(at);
    else sorted.splice(place, 0, at);
  }
}
