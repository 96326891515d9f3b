// Cuts chunks of bytes into stretches of whole items. Only an item that spans two chunks is copied.
import { WalError } from "../../errors.ts";
import { KIB, MAX_DATA_BYTES, MIB } from "../../limits.ts";
import { NEWLINE } from "../../log/mod.ts";
import { type Bytes, toBuffer } from "../../tables/mod.ts";

/** Bytes in chunks of any size. A chunk may be overwritten once the next has been asked for. */
export type ChunkSource = Iterable<Bytes> | AsyncIterable<Bytes>;

/** A longer chunk is taken in steps, so that an item over the limit is always met as a carried one. */
const STEP_BYTES = 8 * MIB;
const SHORT_ITEM_BYTES = 64 * KIB;

export class ItemReader {
  readonly isAsync: boolean;
  private readonly chunks: Iterator<Bytes> | AsyncIterator<Bytes>;
  private sourceEnded = false;
  /** What has not been looked at of the latest chunk. */
  private rest: Buffer = Buffer.alloc(0);
  /** The start of an item whose end has not come yet. */
  private carry: Buffer = this.rest;
  private carried = 0;
  /** Whole items that were handed back. */
  private unused: Buffer | undefined;

  /** Without a delimiter, the chunks are handed on as they are. */
  constructor(source: ChunkSource, readonly delimiter: number | undefined) {
    const isChunk = typeof source === "string" || source instanceof Uint8Array;
    const chunks = Object(isChunk ? [source] : source);
    this.isAsync = Symbol.asyncIterator in chunks;
    if (!this.isAsync && !(Symbol.iterator in chunks)) {
      throw new WalError("invalid", "the source must be a stream or a list of chunks of bytes");
    }
    this.chunks = chunks[this.isAsync ? Symbol.asyncIterator : Symbol.iterator]();
  }

  get ended(): boolean {
    return this.sourceEnded && this.rest.length === 0 && !this.unused;
  }

  /** The next items, each with its delimiter, valid until the next call. Undefined if none is ready. */
  next(): Buffer | undefined {
    const { unused } = this;
    this.unused = undefined;
    if (unused) return unused;
    for (;;) {
      while (this.rest.length > 0) {
        const items = this.step();
        if (items) return items;
      }
      if (this.isAsync || this.sourceEnded) return undefined;
      this.take(this.chunks.next() as IteratorResult<Bytes>);
    }
  }

  /** Those of the latest items that start within `bytes`. `next` gives the others again. */
  shorten(items: Buffer, bytes: number): Buffer {
    const end = items.indexOf(this.delimiter!, Math.max(0, Math.floor(bytes) - 1)) + 1;
    if (end < items.length) this.unused = items.subarray(end);
    return items.subarray(0, end);
  }

  /** Call it when `next` has nothing. It gives undefined only at the end. */
  async wait(): Promise<Buffer | undefined> {
    let items;
    while (!items && !this.sourceEnded) {
      this.take(await this.chunks.next());
      items = this.next();
    }
    return items;
  }

  private take({ done, value }: IteratorResult<Bytes>): void {
    if (!done) this.rest = toBuffer("a chunk", value);
    // The last item needs no delimiter of its own.
    else if (this.carried > 0) this.rest = Buffer.of(this.delimiter!);
    this.sourceEnded = done === true;
  }

  private step(): Buffer | undefined {
    const { delimiter, carried } = this;
    const step = this.rest.subarray(0, STEP_BYTES);
    const end = delimiter === undefined
      ? step.length
      : (carried > 0 ? step.indexOf(delimiter) : step.lastIndexOf(delimiter)) + 1;
    const part = end > 0 ? step.subarray(0, end) : step;
    this.rest = this.rest.subarray(part.length);
    if (end > 0 && carried === 0) return part;
    this.addToCarry(part, end > 0);
    if (end === 0) return undefined;
    this.carried = 0;
    return this.carry.subarray(0, carried + end);
  }

  private addToCarry(part: Buffer, hasDelimiter: boolean): void {
    const length = this.carried + part.length;
    if (length - Number(hasDelimiter) > MAX_DATA_BYTES) {
      const item = this.delimiter === NEWLINE ? "a line" : "an item";
      throw new WalError("limit", `the input has ${item} over the limit of 64 MiB`);
    }
    if (length > this.carry.length) {
      // Memory costs nothing until it is touched, so a long item gets all that it could need.
      const size = length > SHORT_ITEM_BYTES ? MAX_DATA_BYTES + 1 : SHORT_ITEM_BYTES;
      const larger = Buffer.allocUnsafeSlow(size);
      this.carry.copy(larger, 0, 0, this.carried);
      this.carry = larger;
    }
    this.carry.set(part, this.carried);
    this.carried = length;
  }

  /** Lets a source that was not read to its end clean up. */
  async close(): Promise<void> {
    if (!this.sourceEnded) await this.chunks.return?.();
  }
}
