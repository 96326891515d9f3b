// A transaction's changes until it commits: in memory while they are few, then as sorted runs in a
// temporary file. They come back merged in key order, so the tree is walked once however many
// there are.
import { noteBulkWork } from "../../io/mod.ts";
import { compareRanges } from "../../pages/mod_header.ts";
import { type ChangeAt, changeKind, Changes, KEY_AT, keyEnd, keyText, SPOOLED } from "./changes.ts";
import type { KeyRange } from "../tree/keys.ts";
import { type BlockFile, copyWhole, RunMerger, SortedRun } from "./sorted_run.ts";

/** This many runs of one tier are merged into one, which bounds the memory of the last merge. */
const MAX_RUNS = 192;
const FILTER_BITS_PER_KEY = 16;

export class ChangeSpool {
  /** The newest changes. Until the first spill, these are all of them. */
  readonly memory = new Changes();
  /** Told how far `chunks` has got. Changes that later ones replace are part of the total. */
  onProgress?: (doneBytes: number, totalBytes: number) => void;
  private spilledBytes = 0;
  private readonly runs: SortedRun[] = [];
  private file?: BlockFile;
  /** Both exist only once the transaction has looked up a key, which a bulk load never does. */
  private index?: Map<string, number>;
  private filters?: Map<SortedRun, KeyFilter>;
  private indexed = 0;

  constructor(private readonly runBytes: number, private readonly openFile: () => BlockFile) {}

  get spilled(): boolean {
    return this.runs.length > 0;
  }

  get isEmpty(): boolean {
    return this.memory.count === 0 && !this.spilled;
  }

  /** Adds a change to the key in the first `keyLength` bytes of `key`. */
  add(kind: number, key: Buffer, keyLength: number, value: Buffer, expiry: number): void {
    const { memory } = this;
    if (memory.count > 0 && memory.size + value.length > this.runBytes) this.spill();
    memory.add(kind, key, 0, keyLength, value, 0, value.length, expiry);
  }

  /** The newest change to a key, given as `keyText` gives it. It is valid until the next `add`. */
  get(key: string): ChangeAt | undefined {
    const { bytes, offsets } = this.memory;
    const index = this.index ??= new Map();
    for (; this.indexed < offsets.length; this.indexed++) {
      index.set(keyText(bytes, offsets[this.indexed]), offsets[this.indexed]);
    }
    const at = index.get(key);
    if (at !== undefined) return { bytes, at };
    const hash = hashOf(key);
    for (let i = this.runs.length - 1; i >= 0; i--) {
      if (this.filters?.get(this.runs[i])?.mayHold(hash) === false) continue;
      const range = { low: Buffer.from(key, "latin1"), high: Buffer.from(key + "\0", "latin1") };
      for (const change of this.runs[i].scan(range, false)) return this.whole(change);
    }
  }

  /** The changes in a range as they are now, in layers: each in scan order, the oldest layer first. */
  layers(range: KeyRange, reverse: boolean): Iterable<ChangeAt>[] {
    const { low, high } = range;
    const { bytes, offsets } = this.memory;
    const newest = new Changes();
    for (const at of offsets) {
      const start = at + KEY_AT, end = keyEnd(bytes, at);
      if (compareRanges(bytes, start, end, low, 0, low.length) < 0) continue;
      if (compareRanges(bytes, start, end, high, 0, high.length) < 0) newest.copy(bytes, at);
    }
    const top = newest.sort().offsets.map((at) => ({ bytes: newest.bytes, at }));
    const below = this.runs.map((run) => run.scan(range, reverse).map((c) => this.whole(c)));
    return [...below, reverse ? top.reverse() : top];
  }

  /** All changes in key order, about `chunkBytes` at a time. Each chunk overwrites the last. */
  *chunks(chunkBytes: number): Generator<Changes> {
    if (!this.spilled) return yield this.memory.sort();
    if (this.memory.count > 0) this.spill();
    const chunk = this.memory;
    const merger = new RunMerger(this.runs);
    try {
      for (let done = 0; fill(this.file!, merger, chunk, chunkBytes); done += chunk.size) {
        this.onProgress?.(done, this.spilledBytes);
        yield chunk;
      }
    } finally {
      chunk.clear();
    }
  }

  close(): void {
    this.file?.close();
    this.file = undefined;
  }

  private whole(change: ChangeAt): ChangeAt {
    if (changeKind(change.bytes, change.at) !== SPOOLED) return change;
    const one = new Changes();
    copyWhole(this.file!, change.bytes, change.at, one);
    return { bytes: one.bytes, at: 0 };
  }

  private spill(): void {
    const { memory, runs } = this;
    const file = this.file ??= this.openFile();
    const run = new SortedRun(file);
    for (const at of memory.sort().offsets) run.add(memory.bytes, at);
    runs.push(run.finish());
    if (this.index) {
      const filter = new KeyFilter(memory.count);
      for (const at of memory.offsets) filter.add(hashOf(keyText(memory.bytes, at)));
      (this.filters ??= new Map()).set(run, filter);
      this.index.clear();
    }
    this.spilledBytes += memory.size;
    noteBulkWork(memory.size);
    memory.clear();
    this.indexed = 0;
    while (runs.at(-MAX_RUNS)?.tier === runs.at(-1)!.tier) {
      const parts = runs.splice(-MAX_RUNS);
      const merged = new SortedRun(file);
      const merger = new RunMerger(parts);
      for (let change; (change = merger.next());) merged.add(change.bytes, change.at);
      merged.tier = parts[0].tier + 1;
      for (const part of parts) this.filters?.delete(part);
      runs.push(merged.finish());
    }
  }
}

function fill(file: BlockFile, merger: RunMerger, chunk: Changes, chunkBytes: number): boolean {
  chunk.clear();
  for (let change; chunk.size < chunkBytes && (change = merger.next());) {
    copyWhole(file, change.bytes, change.at, chunk);
  }
  return chunk.count > 0;
}

/** A Bloom filter, which spares a lookup from reading a block of every run. */
class KeyFilter {
  private readonly bits: Uint8Array;

  constructor(keys: number) {
    this.bits = new Uint8Array(keys * FILTER_BITS_PER_KEY / 8);
  }

  add(hash: number): void {
    for (let probe = 0; probe < 4; probe++) {
      const bit = this.bitOf(hash, probe);
      this.bits[bit >>> 3] |= 1 << (bit & 7);
    }
  }

  mayHold(hash: number): boolean {
    for (let probe = 0; probe < 4; probe++) {
      const bit = this.bitOf(hash, probe);
      if (!(this.bits[bit >>> 3] & 1 << (bit & 7))) return false;
    }
    return true;
  }

  private bitOf(hash: number, probe: number): number {
    return (hash + probe * (hash << 15 | hash >>> 17) >>> 1) % (this.bits.length * 8);
  }
}

/** FNV-1a. */
function hashOf(key: string): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < key.length; i++) hash = Math.imul(hash ^ key.charCodeAt(i), 0x01000193);
  return hash;
}
