// Packs a rising stream of cells into the pages of one level of the tree.
import {
  BODY_AT,
  BODY_BYTES,
  CELLS_AT,
  copyBytes,
  LEVEL_AT,
  NEVER,
  setU16,
  u16,
  u48,
  USED_AT,
  withRoom,
} from "../../pages/mod_header.ts";
import {
  CELL_HEAD_BYTES,
  cellAt,
  CHILD_EXPIRY_AT,
  CHILD_ROWS_AT,
  EXPIRES_FLAG,
  KEY_LENGTH_MASK,
  prefixAt,
  SLOT_BYTES,
} from "../../pages/mod.ts";

/** A page with less than this is merged with the one to its right. */
const MIN_FILL_BYTES = BODY_BYTES / 3;
/** Cells are held until there are this many bytes, so that the last two pages can share evenly. */
const HOLD_BYTES = 64 * 1024;

/** Where finished pages go. */
export interface PageSink {
  /** A blank page for the next node of this level. */
  open(level: number): Buffer;
  /** The page is full. `[start, end)` of `key` is its key in the level above. */
  close(page: Buffer, key: Buffer, start: number, end: number, rows: number, expiry: number): void;
}

export class NodePacker {
  count = 0;
  /** Held cells, each as its whole key and then its payload. */
  bytes: Buffer = Buffer.allocUnsafe(2 * BODY_BYTES);
  /** By cell: where it starts (with one more for the end), its key length with flags. */
  private readonly starts = [0];
  private readonly heads: number[] = [];
  /** By cell: how many bytes its key shares with the key before. */
  private readonly shared: number[] = [];
  /** The key in the level above of the first leaf that these cells came from. */
  private inherited?: Buffer;
  /** True if the first held cell follows one that went into a page. */
  private continues = false;
  private holdBytes = HOLD_BYTES;

  constructor(private readonly level: number, private readonly sink: PageSink) {}

  /** Says which leaf the cells to come are taken from, so that its key range is kept. */
  inherit(key: Buffer): void {
    this.inherited ??= key;
  }

  /** Makes room for a cell. Write its key and payload at the offset returned, then call `added`. */
  reserve(length: number): number {
    if (this.starts[this.count] > this.holdBytes) this.packFullPages();
    const at = this.starts[this.count];
    this.bytes = withRoom(this.bytes, at, at + length);
    return at;
  }

  added(head: number, end: number): void {
    const { bytes, starts } = this;
    const index = this.count++;
    let shared = 0;
    if (index > 0) {
      const limit = Math.min(head & KEY_LENGTH_MASK, this.heads[index - 1] & KEY_LENGTH_MASK);
      const at = starts[index], before = starts[index - 1];
      while (shared < limit && bytes[at + shared] === bytes[before + shared]) shared++;
    }
    this.heads[index] = head;
    this.shared[index] = shared;
    starts[index + 1] = end;
  }

  /** Adds a cell of an existing page unchanged. */
  keep(page: Buffer, index: number): void {
    const prefix = prefixAt(page), prefixEnd = cellAt(page, 0);
    const cell = cellAt(page, index), end = cellAt(page, index + 1);
    let at = this.reserve(prefixEnd - prefix + end - cell);
    at = copyBytes(page, prefix, prefixEnd, this.bytes, at);
    at = copyBytes(page, cell + CELL_HEAD_BYTES, end, this.bytes, at);
    this.added(u16(page, cell) + prefixEnd - prefix, at);
  }

  /** True if there are held cells, and too few to be worth a page. */
  get underfull(): boolean {
    if (this.count === 0) return false;
    return (this.level > 0 && this.count === 1) ||
      this.fit(0, MIN_FILL_BYTES) === this.count && this.sizeOf(0, this.count) < MIN_FILL_BYTES;
  }

  /** Where the payload of the first held cell starts. */
  get firstPayloadAt(): number {
    return this.heads[0] & KEY_LENGTH_MASK;
  }

  /**
   * Packs all held cells. The last two pages share evenly, except at the right edge of the tree,
   * where rising keys would leave a trail of half-empty pages.
   */
  flush(atRightEdge: boolean): void {
    for (let from = 0, to; from < this.count; from = to) {
      to = this.fit(from, BODY_BYTES);
      if (to < this.count && !atRightEdge && this.fit(to, BODY_BYTES) === this.count) {
        const half = (this.sizeOf(from, to) + this.sizeOf(to, this.count)) / 2;
        const even = Math.min(to, this.fit(from, half) + 1);
        if (this.fit(even, BODY_BYTES) === this.count) to = even;
      }
      this.pack(from, to);
    }
    this.count = 0;
    this.inherited = undefined;
    this.continues = false;
  }

  /** Packs full pages while more than two pages' worth is held, and moves the rest to the front. */
  private packFullPages(): void {
    let from = 0;
    let to = this.fit(0, BODY_BYTES);
    for (let next; (next = this.fit(to, BODY_BYTES)) < this.count; from = to, to = next) {
      this.pack(from, to);
    }
    const { starts, heads, shared } = this;
    const base = starts[from];
    // Keys with a long prefix in common can take many times the room here that they take in a page.
    this.holdBytes = Math.max(HOLD_BYTES, 2 * (starts[this.count] - base));
    if (from === 0) return;
    this.bytes.copyWithin(0, base, starts[this.count]);
    this.count -= from;
    for (let i = 0; i < this.count; i++) {
      starts[i + 1] = starts[from + i + 1] - base;
      heads[i] = heads[from + i];
      shared[i] = shared[from + i];
    }
    this.continues = true;
  }

  /** The end of the longest run of cells from `from` that fits in `limit`; at least one cell. */
  private fit(from: number, limit: number): number {
    let prefix = this.heads[from] & KEY_LENGTH_MASK;
    let to = Math.min(from + 1, this.count);
    for (; to < this.count; to++) {
      prefix = Math.min(prefix, this.shared[to]);
      if (this.sizeWith(from, to + 1, prefix) > limit) break;
    }
    return to;
  }

  private prefixOf(from: number, to: number): number {
    let prefix = this.heads[from] & KEY_LENGTH_MASK;
    for (let i = from + 1; i < to; i++) prefix = Math.min(prefix, this.shared[i]);
    return prefix;
  }

  private sizeOf(from: number, to: number): number {
    return this.sizeWith(from, to, this.prefixOf(from, to));
  }

  private sizeWith(from: number, to: number, prefix: number): number {
    const perCell = SLOT_BYTES + CELL_HEAD_BYTES - prefix;
    return SLOT_BYTES + prefix + this.starts[to] - this.starts[from] + (to - from) * perCell;
  }

  private pack(from: number, to: number): void {
    const { bytes, starts, heads, level } = this;
    const page = this.sink.open(level);
    const prefix = this.prefixOf(from, to);
    page[LEVEL_AT] = level;
    setU16(page, CELLS_AT, to - from);
    let at = copyBytes(bytes, starts[from], starts[from] + prefix, page, prefixAt(page));
    let slot = BODY_AT;
    let rows = level === 0 ? to - from : 0;
    let expiry = NEVER;
    for (let i = from; i < to; i++, slot += SLOT_BYTES) {
      setU16(page, slot, at);
      setU16(page, at, heads[i] - prefix);
      at = copyBytes(bytes, starts[i] + prefix, starts[i + 1], page, at + CELL_HEAD_BYTES);
      const payload = starts[i] + (heads[i] & KEY_LENGTH_MASK);
      if (level > 0) {
        rows += u48(bytes, payload + CHILD_ROWS_AT);
        expiry = Math.min(expiry, u48(bytes, payload + CHILD_EXPIRY_AT));
      } else if (heads[i] & EXPIRES_FLAG) expiry = Math.min(expiry, u48(bytes, payload));
    }
    setU16(page, slot, at);
    setU16(page, USED_AT, at - BODY_AT);
    this.sink.close(page, bytes, starts[from], starts[from] + this.keyLength(from), rows, expiry);
  }

  /** How much of a page's first key is enough to tell it from everything to its left. */
  private keyLength(from: number): number {
    const whole = this.heads[from] & KEY_LENGTH_MASK;
    if (this.level > 0) return whole;
    if (from > 0 || this.continues) return Math.min(whole, this.shared[from] + 1);
    // All keys to the left are below the inherited key, so the first difference from it will do.
    const inherited = this.inherited;
    if (inherited === undefined) return 0;
    let same = 0;
    while (same < inherited.length && same < whole && this.bytes[same] === inherited[same]) same++;
    return same === inherited.length ? same : Math.min(whole, same + 1);
  }
}
