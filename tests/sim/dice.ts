import { SeededRandom } from "../../src/io/memory/seeded_random.ts";

const POOL_BYTES = 1 << 19;
const noise = Buffer.alloc(POOL_BYTES);
new SeededRandom(0).fill(noise);
/** Payloads are slices of these: bytes of any value, text that compresses, and zeros. */
const POOLS = [
  noise.toString("latin1"),
  Array.from(noise.subarray(0, POOL_BYTES / 4), (byte) => `key${byte % 8}\n`).join(""),
  "\0".repeat(POOL_BYTES),
];

/** All the choices of one run. */
export class Dice extends SeededRandom {
  chance(probability: number): boolean {
    return this.next() < probability * 2 ** 32;
  }

  /** Both bounds are included. */
  between(low: number, high: number): number {
    return low + this.below(high - low + 1);
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)];
  }

  weighted<T extends { weight: number }>(items: readonly T[]): T {
    let left = this.next() / 2 ** 32 * items.reduce((sum, { weight }) => sum + weight, 0);
    return items.find(({ weight }) => (left -= weight) < 0) ?? items[0];
  }

  /** Bytes, as a Latin-1 string: those are quick to keep and to compare. */
  bytes(length: number): string {
    const start = this.below(POOL_BYTES - length);
    return POOLS[this.pick([0, 0, 0, 1, 1, 1, 2])].slice(start, start + length);
  }
}

export function toBytes(text: string): Buffer {
  return Buffer.from(text, "latin1");
}
