// A sorted run of changes in a temporary file, and the merge of several.
import { compareRanges, NO_BYTES } from "../../pages/mod_header.ts";
import {
  type ChangeAt,
  changeEnd,
  changeExpiry,
  changeKind,
  Changes,
  KEY_AT,
  keyEnd,
  keyText,
  PUT,
  SPOOLED,
} from "./changes.ts";
import type { KeyRange } from "../tree/keys.ts";
import { lowerBound } from "../overlay.ts";

/** Somewhere to put blocks of bytes for a while. */
export interface BlockFile {
  append(block: Uint8Array): number;
  /** The block that `append` gave this handle, in `into` if that is large enough. */
  read(handle: number, into?: Buffer): Buffer;
  close(): void;
}

const BLOCK_BYTES = 32 * 1024;
/** A longer value gets a block of its own, so that a merge never holds one for each run. */
const MAX_INLINE_BYTES = 8 * 1024;
const HANDLE_BYTES = 6;

export class SortedRun {
  /** How many merges its changes have been through. */
  tier = 0;
  private readonly handles: number[] = [];
  private readonly firstKeys: string[] = [];
  private block?: Changes = new Changes();

  constructor(private readonly file: BlockFile) {}

  /** Adds a change whose key is above all before it. */
  add(bytes: Buffer, at: number): void {
    const block = this.block!;
    const value = keyEnd(bytes, at), end = changeEnd(bytes, at);
    if (end - value <= MAX_INLINE_BYTES) block.copy(bytes, at);
    else {
      const handle = Buffer.allocUnsafe(HANDLE_BYTES);
      handle.writeIntLE(this.file.append(bytes.subarray(value, end)), 0, HANDLE_BYTES);
      block.add(
        SPOOLED,
        bytes,
        at + KEY_AT,
        value,
        handle,
        0,
        HANDLE_BYTES,
        changeExpiry(bytes, at),
      );
    }
    if (block.size >= BLOCK_BYTES) this.writeBlock(block);
  }

  finish(): this {
    if (this.block!.count > 0) this.writeBlock(this.block!);
    this.block = undefined;
    return this;
  }

  /** Yields the changes in a range. Long values are still `SPOOLED`. */
  *scan({ low, high }: KeyRange, reverse: boolean): Generator<ChangeAt> {
    const first = Math.max(0, lowerBound(this.firstKeys, low.toString("latin1") + "\0") - 1);
    const end = lowerBound(this.firstKeys, high.toString("latin1"));
    for (let i = reverse ? end - 1 : first; i >= first && i < end; i += reverse ? -1 : 1) {
      const bytes = this.readBlock(i)!;
      const found: ChangeAt[] = [];
      for (let at = 0; at < bytes.length; at = changeEnd(bytes, at)) {
        const start = at + KEY_AT, stop = keyEnd(bytes, at);
        if (compareRanges(bytes, start, stop, high, 0, high.length) >= 0) break;
        if (compareRanges(bytes, start, stop, low, 0, low.length) >= 0) found.push({ bytes, at });
      }
      yield* reverse ? found.reverse() : found;
    }
  }

  /** Undefined past the last block. */
  readBlock(index: number, into?: Buffer): Buffer | undefined {
    return index < this.handles.length ? this.file.read(this.handles[index], into) : undefined;
  }

  private writeBlock(block: Changes): void {
    this.handles.push(this.file.append(block.bytes.subarray(0, block.size)));
    this.firstKeys.push(keyText(block.bytes, 0));
    block.clear();
  }
}

/** Adds a change of a run to `into`, with its value fetched if it was spooled apart. */
export function copyWhole(file: BlockFile, bytes: Buffer, at: number, into: Changes): void {
  if (changeKind(bytes, at) !== SPOOLED) return into.copy(bytes, at);
  const stop = keyEnd(bytes, at);
  const value = file.read(bytes.readIntLE(stop, HANDLE_BYTES));
  into.add(PUT, bytes, at + KEY_AT, stop, value, 0, value.length, changeExpiry(bytes, at));
}

class RunReader implements ChangeAt {
  bytes: Buffer = NO_BYTES;
  at = 0;
  keyEnd = 0;
  private block = 0;
  private readonly buffer = Buffer.allocUnsafe(BLOCK_BYTES + 2 * MAX_INLINE_BYTES);

  constructor(private readonly run: SortedRun, readonly age: number) {}

  advance(): boolean {
    if (this.bytes !== NO_BYTES) this.at = changeEnd(this.bytes, this.at);
    if (this.at === this.bytes.length) {
      const bytes = this.run.readBlock(this.block++, this.buffer);
      if (bytes === undefined) return false;
      this.bytes = bytes;
      this.at = 0;
    }
    this.keyEnd = keyEnd(this.bytes, this.at);
    return true;
  }

  compare(other: RunReader): number {
    const { bytes, at, keyEnd } = other;
    return compareRanges(this.bytes, this.at + KEY_AT, this.keyEnd, bytes, at + KEY_AT, keyEnd);
  }

  isBefore(other: RunReader): boolean {
    return (this.compare(other) || this.age - other.age) < 0;
  }
}

/** Merges runs, given oldest first. For each key it gives only the newest change. */
export class RunMerger {
  /** A binary heap, least key first and of equal keys the oldest first. */
  private readonly heap: RunReader[];
  private started = false;

  constructor(runs: SortedRun[]) {
    this.heap = runs.map((run, age) => new RunReader(run, age))
      .filter((reader) => reader.advance())
      .sort((a, b) => a.isBefore(b) ? -1 : 1);
  }

  /** The result holds until the next call. */
  next(): ChangeAt | undefined {
    const { heap } = this;
    if (this.started && heap.length > 0) this.advanceTop();
    this.started = true;
    while (
      heap.length > 1 &&
      (heap[0].compare(heap[1]) === 0 || heap.length > 2 && heap[0].compare(heap[2]) === 0)
    ) this.advanceTop();
    return heap[0];
  }

  private advanceTop(): void {
    const { heap } = this;
    let reader = heap[0];
    if (!reader.advance()) {
      reader = heap.pop()!;
      if (heap.length === 0) return;
    }
    let place = 0;
    for (let child = 1; child < heap.length; child = 2 * place + 1) {
      if (child + 1 < heap.length && heap[child + 1].isBefore(heap[child])) child++;
      if (!heap[child].isBefore(reader)) break;
      heap[place] = heap[child];
      place = child;
    }
    heap[place] = reader;
  }
}
