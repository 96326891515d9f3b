// The committed changes that the page file does not hold yet, in memory. Each commit is a new
// version, and a snapshot reads as of one version.
import { type Changes, keyText } from "./transaction/changes.ts";
import type { KeyRange } from "./tree/keys.ts";

/** One state of a key: the change at `at` in `bytes`. */
export interface RowVersion {
  bytes: Buffer;
  at: number;
  version: number;
  /** The previous state, which is kept while a snapshot may need it. */
  older?: RowVersion;
}

export class Overlay {
  version = 0;
  /** The versions that snapshots are reading, newest last. */
  private readonly pinned: number[] = [];
  /** By key, as `keyText` gives it. */
  private readonly rows = new Map<string, RowVersion>();
  /** Never changed in place, so that a scan can keep it. New keys wait until a scan needs them. */
  private sorted: string[] = [];
  private unsorted: string[] = [];

  get size(): number {
    return this.rows.size;
  }

  /** Adds a commit. Its buffer must not change afterwards. */
  add(changes: Changes): void {
    const version = ++this.version;
    const newestPinned = this.pinned.at(-1) ?? -1;
    const { bytes } = changes;
    for (const at of changes.offsets) {
      const key = keyText(bytes, at);
      let older = this.rows.get(key);
      if (older === undefined) this.unsorted.push(key);
      else if (newestPinned < 0) older = undefined;
      else if (older.version > newestPinned) older = older.older;
      this.rows.set(key, { bytes, at, version, older });
    }
  }

  /** Keeps the present version readable until `unpin`. */
  pin(): number {
    this.pinned.push(this.version);
    return this.version;
  }

  unpin(version: number): void {
    this.pinned.splice(this.pinned.indexOf(version), 1);
  }

  get(key: string, version: number): RowVersion | undefined {
    let row = this.rows.get(key);
    while (row !== undefined && row.version > version) row = row.older;
    return row;
  }

  *scan(range: KeyRange, reverse: boolean, version: number): Generator<RowVersion> {
    const keys = this.sortedKeys();
    const first = lowerBound(keys, range.low.toString("latin1"));
    const end = lowerBound(keys, range.high.toString("latin1"));
    for (let i = reverse ? end - 1 : first; i >= first && i < end; i += reverse ? -1 : 1) {
      const row = this.get(keys[i], version);
      if (row !== undefined) yield row;
    }
  }

  private sortedKeys(): string[] {
    if (this.unsorted.length === 0) return this.sorted;
    const old = this.sorted;
    const merged: string[] = [];
    let taken = 0;
    for (const key of this.unsorted.sort()) {
      for (const end = lowerBound(old, key); taken < end;) merged.push(old[taken++]);
      merged.push(key);
    }
    while (taken < old.length) merged.push(old[taken++]);
    this.unsorted = [];
    return this.sorted = merged;
  }
}

/** The index of the first of `keys` that is not below `key`. */
export function lowerBound(keys: string[], key: string): number {
  let low = 0;
  for (let high = keys.length; low < high;) {
    const middle = (low + high) >>> 1;
    if (keys[middle] < key) low = middle + 1;
    else high = middle;
  }
  return low;
}
