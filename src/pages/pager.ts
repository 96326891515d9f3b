// A bounded cache of checked, decrypted pages over the page file, and the freelist.
//
// 1. A buffer from `node`, `read` or `blank` belongs to the cache, and is valid until the next call.
// 2. A dirty page is written only after `beforeWrite` has made the log durable up to its LSN.
// 3. A freed page is overwritten, so every sound leaf in the file is part of the tree. Salvage
//    relies on this, so that it never brings a deleted key back.
// 4. After a failed change or flush, the pager is closed and another is opened.
import type { Encryption } from "../crypto/mod.ts";
import { WalError } from "../errors.ts";
import { drawEpoch } from "./epoch.ts";
import { setU32, setU64, u32 } from "./fields.ts";
import { isAuthentic, type PageHeader, type PageState, withHeaderTag } from "./header.ts";
import { stateLinkSum } from "./ledger.ts";
import { nodeFault } from "./node.ts";
import {
  BRANCH,
  EPOCH_AT,
  FLAGS_AT,
  FREE,
  HAS_DRAWN_EPOCH,
  ID_AT,
  LEAF,
  LEVEL_AT,
  LSN_AT,
  NEXT_AT,
  PAGE_BYTES,
  PageCodec,
  pageDamage,
  RUN_PAGES,
  TYPE_AT,
} from "./page.ts";
import type { PageFile } from "./page_file.ts";

/** How the page cache is doing. Counts of events run from when the store was opened. */
export interface PagerStats {
  /** Pages that the cache may hold. */
  capacity: number;
  hits: number;
  misses: number;
  evictions: number;
  /** Pages that scans fetched before they were asked for. */
  readAhead: number;
  written: number;
  flushes: number;
}

export function newPagerStats(cacheBytes: number): PagerStats {
  const capacity = Math.max(MIN_CACHE_PAGES, Math.floor(cacheBytes / PAGE_BYTES));
  const events = { hits: 0, misses: 0, evictions: 0, readAhead: 0, written: 0, flushes: 0 };
  return { capacity, ...events };
}

interface Slot {
  /** 0 while the slot is empty. */
  id: number;
  readonly page: Buffer;
  referenced: boolean;
}

const MIN_CACHE_PAGES = 4;
const SLAB_PAGES = 64;
const MAX_PAGE_ID = 2 ** 32 - 2;

/** The next cache reuses the memory of a closed one, since new memory costs a page fault each. */
let sparePages: WeakRef<Buffer[]> | undefined;

export class Pager {
  /** The LSN that changed pages are stamped with. */
  lsn = 0;
  /** Called before pages stamped with up to `lsn` are written. Without it, nothing is written. */
  beforeWrite?: (lsn: number) => void;
  pageCount: number;
  freeHead: number;
  freeCount: number;

  private readonly codec: PageCodec;
  private readonly slots: Slot[] = [];
  private readonly byId = new Map<number, Slot>();
  private readonly dirty = new Set<Slot>();
  private nextEpoch?: number;
  private hand = 0;
  private slab: Buffer = Buffer.alloc(0);
  /** Holds the pages read ahead, or the pages being written. */
  private run?: Buffer;
  private runFirst = 0;
  private runCount = 0;

  constructor(
    readonly file: PageFile,
    readonly encryption: Encryption,
    readonly stats: PagerStats,
  ) {
    const { header } = file;
    if (!isAuthentic(header, encryption)) {
      throw this.damage(0, "is not a header of this store under its key", "page-header");
    }
    this.codec = new PageCodec(encryption, header.storeId);
    this.pageCount = header.pageCount;
    this.freeHead = header.freeHead;
    this.freeCount = header.freeCount;
  }

  get header(): PageHeader {
    return this.file.header;
  }

  get cachedPages(): number {
    return this.byId.size;
  }

  get dirtyPages(): number {
    return this.dirty.size;
  }

  /** The epoch of the pages that are being changed now. */
  get epoch(): number {
    return this.nextEpoch ??= drawEpoch(this.file.disk, this.header.epoch);
  }

  damage(id: number, reason: string, code?: string): WalError {
    return pageDamage(this.file.paths.pages, id, reason, code);
  }

  /** A leaf or a branch, which must be the one that its parent describes. */
  node(id: number, epoch: number, level: number): Buffer {
    const page = this.read(id);
    this.expect(page, id, level === 0 ? LEAF : BRANCH, epoch, level);
    return page;
  }

  expect(page: Buffer, id: number, type: number, epoch: number, level: number): void {
    if (page[TYPE_AT] !== type || page[LEVEL_AT] !== level || u32(page, EPOCH_AT) !== epoch) {
      throw this.damage(id, "is not the page that its link describes", "page-link");
    }
  }

  read(id: number): Buffer {
    let slot = this.byId.get(id);
    if (slot !== undefined) {
      this.stats.hits++;
      slot.referenced = true;
      return slot.page;
    }
    slot = this.emptySlot();
    this.load(id, slot.page);
    this.keep(slot, id);
    return slot.page;
  }

  /**
   * Copies a page out without caching it, so that a long scan does not empty the cache. `ahead`
   * says how many neighbours will be wanted next: those after it, or if negative those before it.
   */
  readInto(id: number, page: Buffer, ahead: number): void {
    const slot = this.byId.get(id);
    if (slot !== undefined) {
      this.stats.hits++;
      page.set(slot.page);
      return;
    }
    if (ahead !== 0 && !this.isInRun(id) && id < this.pageCount) {
      const count = Math.min(Math.abs(ahead) + 1, RUN_PAGES);
      this.runCount = 0;
      this.runFirst = ahead > 0 ? id : Math.max(0, id - count + 1);
      this.runCount = this.file.readRun(this.runFirst, this.runBuffer(count));
      this.stats.readAhead += Math.max(0, this.runCount - 1);
    }
    this.load(id, page);
  }

  /** Takes a page off the freelist, or else from the end of the file. Fill it with `blank`. */
  allocate(): number {
    const id = this.freeHead;
    if (id === 0) {
      if (this.pageCount <= MAX_PAGE_ID) return this.pageCount++;
      throw new WalError("limit", `${this.file.paths.pages} has reached its limit of 16 TiB`);
    }
    const page = this.read(id);
    const next = u32(page, NEXT_AT);
    if (page[TYPE_AT] !== FREE || next === id || (next === 0) !== (this.freeCount === 1)) {
      throw this.damage(id, "breaks the freelist", "freelist");
    }
    this.freeHead = next;
    this.freeCount--;
    return id;
  }

  free(id: number): void {
    setU32(this.blank(id, FREE), NEXT_AT, this.freeHead);
    this.freeHead = id;
    this.freeCount++;
  }

  /** A zeroed, dirty page that takes the place of whatever had this id. */
  blank(id: number, type: number): Buffer {
    if (!this.beforeWrite) throw new WalError("read-only", "the page file is open read-only");
    let slot = this.byId.get(id);
    if (slot === undefined) this.keep(slot = this.emptySlot(), id);
    this.dirty.add(slot);
    const page = slot.page.fill(0);
    setU32(page, ID_AT, id);
    setU64(page, LSN_AT, this.lsn);
    setU32(page, EPOCH_AT, this.epoch);
    page[TYPE_AT] = type;
    page[FLAGS_AT] = HAS_DRAWN_EPOCH;
    return page;
  }

  /**
   * Writes at most `maxPages` dirty pages, oldest first, and returns how many it wrote. They go to
   * the staging file, or past the end of the page file, so the state on disk does not change.
   */
  flush(maxPages: number): number {
    let written = 0;
    while (written < maxPages && this.dirty.size > 0) {
      const slots: Slot[] = [];
      for (const slot of this.dirty) {
        if (slots.push(slot) === Math.min(RUN_PAGES, maxPages - written)) break;
      }
      this.writeSlots(slots.sort((a, b) => a.id - b.id));
      written += slots.length;
    }
    return written;
  }

  /** Makes all changes durable at once, as the given state of the tables. */
  commit(state: PageState): void {
    this.flush(Infinity);
    this.beforeWrite!(this.lsn);
    const { pageCount, freeHead, freeCount, epoch } = this;
    const { root, position, openTransaction, lastChangeLsn } = state;
    const header = { ...this.header, pageCount, freeHead, freeCount, epoch, staged: undefined };
    this.runCount = 0;
    this.file.commit(
      withHeaderTag({ ...header, root, position, openTransaction, lastChangeLsn }, this.encryption),
    );
    this.nextEpoch = undefined;
    this.stats.flushes++;
  }

  /** Finishes a flush that was interrupted, or clears away what it left. */
  settle(): void {
    this.runCount = 0;
    this.file.settle();
  }

  close(tidy?: boolean): void {
    this.byId.clear();
    this.dirty.clear();
    const pages = sparePages?.deref() ?? [];
    for (const { page } of this.slots.splice(0)) pages.push(page);
    sparePages = new WeakRef(pages);
    this.file.close(tidy);
  }

  private writeSlots(slots: Slot[]): void {
    this.beforeWrite!(this.lsn);
    this.runCount = 0;
    const run = this.runBuffer(slots.length);
    slots.forEach((slot, index) => {
      const stored = run.subarray(index * PAGE_BYTES, (index + 1) * PAGE_BYTES);
      stored.set(slot.page);
      if (this.encryption.cipher !== 0) stateLinkSum(stored);
      this.codec.encode(stored);
    });
    this.file.write(run);
    for (const slot of slots) this.dirty.delete(slot);
    this.stats.written += slots.length;
  }

  private load(id: number, page: Buffer): void {
    if (id === 0 || id >= this.pageCount) {
      throw this.damage(id, "is linked to, but is not among its pages", "page-link");
    }
    this.stats.misses++;
    if (this.isInRun(id) && !this.file.isStaged(id)) {
      const at = (id - this.runFirst) * PAGE_BYTES;
      this.run!.copy(page, 0, at, at + PAGE_BYTES);
    } else if (!this.file.read(id, page)) throw this.damage(id, "lies past the end of the file");
    const fault = this.codec.decode(page, id) ??
      (page[TYPE_AT] <= BRANCH ? nodeFault(page) : undefined);
    if (fault !== undefined) throw this.damage(id, fault);
  }

  private isInRun(id: number): boolean {
    return id >= this.runFirst && id < this.runFirst + this.runCount;
  }

  private runBuffer(pages: number): Buffer {
    this.run ??= Buffer.allocUnsafe(RUN_PAGES * PAGE_BYTES);
    return this.run.subarray(0, pages * PAGE_BYTES);
  }

  private keep(slot: Slot, id: number): void {
    slot.id = id;
    this.byId.set(id, slot);
  }

  /** Grows the cache, or evicts by the clock rule: a page used since the last round is spared. */
  private emptySlot(): Slot {
    if (this.slots.length < this.stats.capacity) return this.newSlot();
    for (;;) {
      const slot = this.slots[this.hand];
      this.hand = (this.hand + 1) % this.slots.length;
      if (slot.referenced) {
        slot.referenced = false;
        continue;
      }
      while (this.dirty.size > 0 && this.dirty.has(slot)) this.flush(RUN_PAGES);
      if (this.byId.delete(slot.id)) this.stats.evictions++;
      slot.id = 0;
      return slot;
    }
  }

  private newSlot(): Slot {
    const slot = { id: 0, page: sparePages?.deref()?.pop() ?? this.newPage(), referenced: false };
    this.slots.push(slot);
    return slot;
  }

  private newPage(): Buffer {
    if (this.slab.length === 0) {
      const pages = Math.min(SLAB_PAGES, this.slots.length + MIN_CACHE_PAGES);
      this.slab = Buffer.allocUnsafe(pages * PAGE_BYTES);
    }
    const page = this.slab.subarray(0, PAGE_BYTES);
    this.slab = this.slab.subarray(PAGE_BYTES);
    return page;
  }
}
