// A cache of aligned blocks over files that are slow to read.
//
// 1. A block is fetched once, however many readers miss it at the same time.
// 2. Blocks held and blocks on their way never exceed the bound; a fetch waits for room.
// 3. A failed fetch leaves nothing behind, so the next read tries again.

/** A file that does not change. */
export interface RangeReader {
  /** Tells this file from the others in a cache. */
  readonly key: string;
  /** Fills the buffers in turn from `offset` on. The count is short only at the end of the file. */
  read(offset: number, into: Buffer[]): Promise<number>;
}

export interface Range {
  offset: number;
  length: number;
}

const PARALLEL_FETCHES = 4;

export class BlockCache {
  /** Of blocks held and on their way. */
  usedBytes = 0;
  /** Least recently used first. */
  private readonly held = new Map<string, Buffer>();
  private readonly coming = new Map<string, Promise<Buffer>>();
  private readonly waiting: { bytes: number; start: () => void }[] = [];
  private fetches = 0;
  private readonly capacity: number;

  constructor(readonly blockBytes: number, private readonly maxBytes: number) {
    this.capacity = Math.floor(maxBytes / blockBytes);
    if (this.capacity < 1) throw new RangeError("a cache must hold a block");
  }

  /** Whether the block at `offset` is here or on its way. */
  has(file: RangeReader, offset: number): boolean {
    return this.knows(file, Math.floor(offset / this.blockBytes));
  }

  /** The bytes of a range, fewer at the end of the file. They must not be changed. */
  async read(file: RangeReader, offset: number, length: number): Promise<Buffer> {
    return (await this.readRanges(file, [{ offset, length }]))[0];
  }

  /** Reads several ranges at once. Missing blocks that adjoin are fetched in one request. */
  async readRanges(file: RangeReader, ranges: Range[]): Promise<Buffer[]> {
    const wanted = [...new Set(ranges.flatMap((range) => this.blocksOf(range)))];
    const missing = wanted.filter((block) => !this.knows(file, block)).sort((a, b) => a - b);
    const blocks = new Map(wanted.map((block) => [block, this.lookUp(file, block)]));
    for (let from = 0, to = 1; from < missing.length; from = to++) {
      while (missing[to] === missing[to - 1] + 1 && to - from < this.capacity) to++;
      this.fetch(file, missing[from], to - from);
    }
    for (const block of missing) blocks.set(block, this.lookUp(file, block));
    return await Promise.all(ranges.map(async (range) => {
      const numbers = this.blocksOf(range);
      const whole = await Promise.all(numbers.map((block) => blocks.get(block)!));
      const parts = whole.map((bytes, index) => {
        const start = range.offset - numbers[index] * this.blockBytes;
        return bytes.subarray(Math.max(start, 0), start + range.length);
      });
      return parts.length === 1 ? parts[0] : Buffer.concat(parts);
    }));
  }

  /**
   * Fetches the blocks of `length` bytes from `offset` side by side, as many as the cache holds.
   * It never fails: a read of the same place reports what is wrong.
   */
  async prewarm(file: RangeReader, length: number, offset = 0): Promise<void> {
    const bounded = { offset, length: Math.min(length, this.maxBytes) };
    const blocks = this.blocksOf(bounded).slice(0, this.capacity);
    for (const block of blocks) if (!this.knows(file, block)) this.fetch(file, block, 1);
    await Promise.allSettled(blocks.map((block) => this.coming.get(keyOf(file, block))));
  }

  private blocksOf({ offset, length }: Range): number[] {
    const first = Math.floor(offset / this.blockBytes);
    const count = length > 0 ? Math.ceil((offset + length) / this.blockBytes) - first : 0;
    return Array.from({ length: count }, (_, index) => first + index);
  }

  private knows(file: RangeReader, block: number): boolean {
    const key = keyOf(file, block);
    return this.held.has(key) || this.coming.has(key);
  }

  private lookUp(file: RangeReader, block: number): Buffer | Promise<Buffer> | undefined {
    const key = keyOf(file, block);
    const bytes = this.held.get(key);
    if (!bytes) return this.coming.get(key);
    this.held.delete(key);
    this.held.set(key, bytes);
    return bytes;
  }

  private fetch(file: RangeReader, first: number, count: number): void {
    const keys = Array.from({ length: count }, (_, index) => keyOf(file, first + index));
    const admitted = new Promise<void>((start) =>
      this.waiting.push({ bytes: count * this.blockBytes, start })
    );
    const fetched = admitted.then(() => this.fill(file, first, keys));
    keys.forEach((key, index) => {
      const block = fetched.then((blocks) => blocks[index]);
      // Whoever waits for the block sees the failure; a read-ahead has nobody waiting.
      block.catch(() => {});
      this.coming.set(key, block);
    });
    this.admit();
  }

  private async fill(file: RangeReader, first: number, keys: string[]): Promise<Buffer[]> {
    const { blockBytes } = this;
    try {
      const buffers = keys.map(() => Buffer.allocUnsafeSlow(blockBytes));
      const count = await file.read(first * blockBytes, buffers);
      return buffers.map((buffer, index) => {
        const bytes = buffer.subarray(0, Math.max(0, count - index * blockBytes));
        this.held.set(keys[index], bytes);
        return bytes;
      });
    } catch (error) {
      this.usedBytes -= keys.length * blockBytes;
      throw error;
    } finally {
      for (const key of keys) this.coming.delete(key);
      this.fetches--;
      this.admit();
    }
  }

  /** Starts waiting fetches, in order, while evicting can make room for them. */
  private admit(): void {
    while (this.waiting.length > 0 && this.fetches < PARALLEL_FETCHES) {
      const { bytes, start } = this.waiting[0];
      const comingBytes = this.usedBytes - this.held.size * this.blockBytes;
      if (comingBytes + bytes > this.maxBytes) return;
      for (const key of this.held.keys()) {
        if (this.usedBytes + bytes <= this.maxBytes) break;
        this.held.delete(key);
        this.usedBytes -= this.blockBytes;
      }
      this.waiting.shift();
      this.usedBytes += bytes;
      this.fetches++;
      start();
    }
  }
}

function keyOf(file: RangeReader, block: number): string {
  return `${block} ${file.key}`;
}
