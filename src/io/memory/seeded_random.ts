/** The sfc32 generator: fast and repeatable, and no use for secrets. */
export class SeededRandom {
  #a: number;
  #b: number;
  #c: number;
  #counter = 1;

  constructor(seed: number, stream = 0) {
    this.#a = seed | 0;
    this.#b = (seed / 2 ** 32) | 0;
    this.#c = stream | 0;
    // Neighbouring seeds start alike; a few rounds drive them apart.
    for (let round = 0; round < 15; round++) this.next();
  }

  /** An unsigned 32-bit number. */
  next(): number {
    const result = (this.#a + this.#b + this.#counter) | 0;
    this.#counter = (this.#counter + 1) | 0;
    this.#a = this.#b ^ (this.#b >>> 9);
    this.#b = (this.#c + (this.#c << 3)) | 0;
    this.#c = (((this.#c << 21) | (this.#c >>> 11)) + result) | 0;
    return result >>> 0;
  }

  /** A whole number from 0 to `limit - 1`. */
  below(limit: number): number {
    return Math.floor(this.next() / 2 ** 32 * limit);
  }

  fill(into: Uint8Array): void {
    for (let at = 0, word = 0; at < into.length; at++, word >>>= 8) {
      if ((at & 3) === 0) word = this.next();
      into[at] = word;
    }
  }

  /** A new generator that depends on this one's state and on `seed`, and leaves this one as is. */
  fork(seed: number): SeededRandom {
    return new SeededRandom(seed, this.#a ^ this.#b ^ this.#c ^ this.#counter);
  }
}
