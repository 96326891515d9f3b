// The next state of the page file, while it is being made.
//
// 1. Whoever makes it holds the pages lock exclusively, and takes the write lock for short steps.
// 2. Pages are staged without the write lock, but change in place only under it. So either lock
//    is enough to read them.
// 3. No page is written before the log is durable up to the update's position.
import { noteBulkWork } from "../io/mod.ts";
import { KIB, MIB } from "../limits.ts";
import { stampedEnd } from "../lineage/mod.ts";
import type { Log, LogAccess, LogWriter, Position, WritePermit } from "../log/mod.ts";
import {
  checkpointLsn,
  type OpenTransaction,
  PAGE_BYTES,
  type PageState,
  type Subtree,
} from "../pages/mod_header.ts";
import type { Pager, PagerStats } from "../pages/mod.ts";
import type { Changes } from "./transaction/changes.ts";
import { openPager } from "./location.ts";
import { analyse, type Analysis, redo, requireReversible } from "./recovery/replay.ts";
import { applyChanges } from "./tree/apply.ts";

/** Runs a job under the write lock, with nothing uncommitted before it. Calls may nest. */
export type Locked = <T>(job: (writer: LogWriter) => T) => T;

/** `held` is the writer of a caller who has the write lock already. */
export function lockedBy(access: LogAccess, permit: WritePermit, held?: LogWriter): Locked {
  held?.commit();
  return (job) =>
    held ? job(held) : access.writeNow(permit, (writer) => {
      writer.commit();
      held = writer;
      try {
        return job(writer);
      } finally {
        held = undefined;
      }
    });
}

/** How many bytes of changes are held in memory at a time. A larger transaction is a large one. */
export function batchBytesOf(log: Log): number {
  return Math.max(4 * KIB, Math.min(log.settings.cacheSize / 4, 8 * MIB));
}

export class PageUpdate implements PageState {
  root: Subtree;
  position: Position;
  openTransaction?: OpenTransaction;
  lastChangeLsn: number;
  /** Changes repeated from the log, and changes taken back. */
  redone = 0;
  undone = 0;
  /** The head's tag as this update left it. If it differs, someone else has touched the files. */
  pagesTag = 0;
  /** How much has been put in the tree or taken out of it since the last commit. */
  uncommittedBytes = 0;
  readonly pager: Pager;
  private readonly generation: number;
  /** Sorted batches from before `position` that `advance` has read and has yet to apply. */
  private readonly deferred: Changes[] = [];
  private deferredTaken = 0;

  constructor(readonly log: Log, stats: PagerStats, public locked: Locked) {
    const pager = this.pager = locked(() => openPager(log, stats));
    ({
      root: this.root,
      position: this.position,
      openTransaction: this.openTransaction,
      lastChangeLsn: this.lastChangeLsn,
    } = pager.header);
    this.generation = log.generation;
    pager.beforeWrite = () => this.syncLog();
  }

  /** Whether it is still valid after the pages lock was released. Call it under the write lock. */
  get isUndisturbed(): boolean {
    return this.pagesTag === this.log.head.pagesTag && this.generation === this.log.generation &&
      this.pager.file.isAtPath();
  }

  /** Finishes or clears away what an interrupted checkpoint left. Call it before any change. */
  claim(): void {
    this.locked((writer) => {
      this.announce(writer);
      this.pager.settle();
    });
  }

  /** Applies the log's records up to its end, and says which transaction is unfinished there. */
  catchUp(): Analysis {
    while (this.deferred.length > 0) this.applyDeferred(Infinity);
    return this.replay((batch) => this.apply(batch.sort()));
  }

  /** Applies enough of the log to write about `maxPages` pages. True if there is more to do. */
  advance(maxPages: number): boolean {
    const { pager, deferred } = this;
    if (deferred.length === 0) this.replay((batch) => deferred.push(batch.clone().sort()));
    const { written } = pager.stats;
    const left = () => maxPages - (pager.stats.written - written);
    while (deferred.length > 0 && pager.dirtyPages < left()) {
      this.applyDeferred(left() - pager.dirtyPages);
    }
    pager.flush(left());
    return deferred.length > 0 || pager.dirtyPages > 0;
  }

  private applyDeferred(most: number): void {
    const [batch] = this.deferred;
    const to = Math.min(batch.count, this.deferredTaken + most);
    this.apply(batch.slice(this.deferredTaken, to));
    this.deferredTaken = to < batch.count ? to : 0;
    if (to === batch.count) this.deferred.shift();
  }

  private replay(take: (batch: Changes) => void): Analysis {
    const { log, position, openTransaction, lastChangeLsn } = this;
    const state = { position, openTransaction, lastChangeLsn };
    const analysis = analyse(log, state);
    requireReversible(log, state, analysis);
    this.position = analysis.end;
    const result = redo(log, state, analysis, batchBytesOf(log), take);
    const { unfinished } = analysis;
    this.openTransaction = unfinished && { id: unfinished.id, from: unfinished.from };
    this.lastChangeLsn = result.lastChangeLsn;
    this.redone += result.redone;
    this.undone += result.undone;
    return analysis;
  }

  /**
   * Adds a group to the log of the open transaction. Only system rows can have been committed
   * since its last one, and those are taken in first.
   */
  logGroup<T>(write: (writer: LogWriter) => T): T {
    return this.locked((writer) => {
      this.takeSystemRows();
      // A lookup may evict a dirty page, and the log cannot be synced in the middle of a group.
      if (this.pager.dirtyPages > 0) this.syncLog();
      const result = write(writer);
      writer.commit();
      this.position = this.log.end;
      return result;
    });
  }

  /** Applies sorted changes, which the log must hold before `position`. */
  apply(changes: Changes, dropExpiredAt?: number): void {
    this.pager.lsn = checkpointLsn(this);
    const { stats } = this.pager;
    const { misses } = stats;
    this.root = applyChanges(this.pager, this.root, changes, dropExpiredAt);
    noteBulkWork(changes.size + (stats.misses - misses) * PAGE_BYTES);
    this.uncommittedBytes += changes.size;
  }

  /** Commits the pages in mid-transaction, so that neither staging nor redo grows with its size. */
  commitIfDue(): void {
    if (this.uncommittedBytes < this.log.settings.cacheSize) return;
    this.pager.flush(Infinity);
    this.locked((writer) => {
      this.takeSystemRows();
      this.commit(writer);
    });
  }

  /** Makes this the state of the page file, and logs the mark. It must stand at the log's end. */
  commit(writer: LogWriter): void {
    this.announce(writer);
    const { root, openTransaction, lastChangeLsn } = this;
    const end = stampedEnd(this.log);
    const isAtEnd = end.sequence === this.position.sequence && end.offset === this.position.offset;
    const position = isAtEnd ? end : this.position;
    this.pager.commit({ root, position, openTransaction, lastChangeLsn });
    this.uncommittedBytes = 0;
    writer.markCheckpoint(this.position, this.openTransaction?.id);
    writer.commit();
  }

  private syncLog(): void {
    const { durable, acked } = this.log.head;
    // An equal serial is not enough: a mark takes no serial, and it must be durable too.
    if (durable.serial > this.position.serial || durable.offset === acked.offset) return;
    this.locked((writer) => writer.commit(true));
  }

  private takeSystemRows(): void {
    const { log, position, lastChangeLsn } = this;
    const { end } = log;
    this.position = end;
    if (position.serial === end.serial) return;
    const nothingOpen = { end, spoiled: new Set<number>(), irreversible: false };
    const apply = (batch: Changes) => this.apply(batch.sort());
    redo(log, { position, lastChangeLsn }, nothingOpen, batchBytesOf(log), apply);
  }

  private announce(writer: LogWriter): void {
    writer.pagesChanging();
    this.pagesTag = this.log.head.pagesTag;
  }
}
