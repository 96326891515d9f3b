// What one process has open of the tables: its view of them, and its pages lock.
import { hasCode, isKind, WalError } from "../errors.ts";
import {
  Bookmark,
  type Log,
  type LogAccess,
  type LogWriter,
  Postponed,
  untilSettled,
  type WritePermit,
} from "../log/mod.ts";
import { checkpointLsn, encodeHeader } from "../pages/mod_header.ts";
import { newPagerStats, type PagerStats } from "../pages/mod.ts";
import type { Changes } from "./transaction/changes.ts";
import { type Locked, lockedBy, PageUpdate } from "./page_update.ts";
import { isBackup, openPager } from "./location.ts";
import { PagesLock } from "./pages_lock.ts";
import { checkpoint } from "./recovery/recovery.ts";
import { RecordChain } from "./transaction/record.ts";
import { View } from "./view.ts";

/** What a checkpoint or a recovery did to the tables. */
export interface PageReport {
  /** The last LSN that the page file accounts for. */
  lsn: number;
  /** Changes repeated from the log, and changes of an interrupted transaction taken back. */
  redone: number;
  undone: number;
  pagesWritten: number;
  /** False if there was nothing to do, and nothing was written. */
  changed: boolean;
}

/** After a power cut the head may lag behind the pages, until the writer at work has put it right. */
const LAGGING_HEAD_PAUSES = 20;
const PAUSE_MS = 5;
const RECOVERY_TRIES = 4;

export class Session {
  readonly log: Log;
  readonly lock: PagesLock;
  readonly stats: PagerStats;
  /** Small commits share it, since each runs to its end under the write lock. */
  readonly chain = new RecordChain();
  view?: View;
  /** The part of the next checkpoint that `flush` has done ahead of time. */
  background?: PageUpdate;
  /** Where the log ended when the view was last level with it. */
  private readUpTo?: Bookmark;
  private stopIdleCheck?: () => void;
  private closed = false;
  /** The overlay has records that the writer has yet to commit. */
  private uncommitted = false;

  constructor(readonly access: LogAccess) {
    this.log = access.log;
    this.lock = new PagesLock(this.log);
    this.stats = newPagerStats(this.log.settings.cacheSize);
  }

  requireOpen(): void {
    if (this.closed) throw new WalError("closed", `${this.log.path} has been closed`);
  }

  /** The view, if nothing has happened since it was last brought up to date. Takes no lock. */
  unchangedView(): View | undefined {
    const { log, view } = this;
    if (view === undefined || view.unsettled) return;
    log.refresh();
    if (this.readUpTo?.isAtEnd === false) return;
    return this.holds(view) && view.end.serial === log.head.acked.serial ? view : undefined;
  }

  /** The view as of now, for a holder of the pages lock. */
  freshView(): View {
    const { log } = this;
    this.requireOpen();
    log.refresh();
    for (let pauses = 0;; pauses++) {
      try {
        return untilSettled(log, () => this.caughtUp());
      } catch (error) {
        if (!hasCode(error, "page-position") || pauses === LAGGING_HEAD_PAUSES) throw error;
        log.disk.pause(PAUSE_MS);
        log.load(false);
      }
    }
  }

  /** The view for a holder of the write lock, with what this group commit has added so far. */
  lockedView(writer: LogWriter): View {
    if (this.uncommitted && !(this.view && this.holds(this.view))) writer.commit();
    return this.caughtUp();
  }

  /** Takes the shared lock, which the caller must give up, and returns a view of sound tables. */
  share(): View {
    for (let tries = 0, failed = this.log.readOnly;; tries++) {
      const last = failed || tries === RECOVERY_TRIES;
      this.lock.share();
      try {
        const view = this.freshView();
        const interrupted = view.unsettled || view.header.staged !== undefined;
        if (!interrupted || failed || tries > 0) {
          if (view.unsettled) view.resolve();
          return view;
        }
      } catch (error) {
        if (last || !hasCode(error, "needs-recovery")) {
          this.lock.unshare();
          throw error;
        }
      }
      this.lock.unshare();
      failed = !this.tryRecovery();
    }
  }

  /** The view for a job that changes tables. While a large transaction is open, the job is put off. */
  writableView(writer: LogWriter, permit: WritePermit): View {
    const view = this.lockedView(writer);
    if (view.unsettled) throw new Postponed(() => this.outlastLargeTransaction(permit));
    return view;
  }

  /** A running transaction holds the pages lock, so one that is open once we get the lock is dead. */
  private async outlastLargeTransaction(permit: WritePermit): Promise<void> {
    if (!await this.lock.whenShared(() => this.freshView().unsettled)) return;
    await this.lock.exclusively(() => this.settle(lockedBy(this.access, permit)));
  }

  /** Shows changes that were just added to `writer` to the jobs after this one. */
  publish(writer: LogWriter, view: View, changes: Changes): void {
    if (changes.count === 0) return;
    view.overlay.add(changes);
    if (this.uncommitted) return;
    this.uncommitted = true;
    writer.onCommit(() => {
      this.uncommitted = false;
      view.end = this.log.end;
      this.readUpTo = new Bookmark(this.log);
    });
    writer.onUndo(() => {
      this.uncommitted = false;
      this.dropView();
    });
  }

  /** Recovers from a dead transaction, if there is one. The caller holds the exclusive lock. */
  settle(locked: Locked): void {
    if (this.freshView().unsettled) this.checkpoint(locked);
  }

  /** The caller holds the exclusive lock. */
  checkpoint(locked: Locked): PageReport {
    const { written } = this.stats;
    return this.change(locked, (update) => {
      checkpoint(update);
      const { redone, undone } = update;
      const pagesWritten = this.stats.written - written;
      return { lsn: checkpointLsn(update), redone, undone, pagesWritten, changed: true };
    });
  }

  /** Runs `work`, which must end by committing the update. The caller holds the exclusive lock. */
  change<T>(locked: Locked, work: (update: PageUpdate) => T): T {
    this.dropView();
    return this.withPageUpdate(locked, (update) => {
      const result = work(update);
      update.pager.beforeWrite = undefined;
      this.dropView();
      this.view = new View(this.log, update.pager, update.pagesTag);
      this.readUpTo = new Bookmark(this.log);
      return result;
    });
  }

  /** Runs `work` on the update that was begun, or on a new one. If it succeeds, it owns the update. */
  withPageUpdate<T>(locked: Locked, work: (update: PageUpdate) => T): T {
    this.requireOpen();
    let update = this.background;
    if (update && !locked(() => update!.isUndisturbed)) update = void update.pager.close(false);
    this.background = undefined;
    const isNew = update === undefined;
    update ??= new PageUpdate(this.log, this.stats, locked);
    update.locked = locked;
    this.watchPageFile();
    try {
      if (isNew) update.claim();
      return work(update);
    } catch (error) {
      if (update.pager.file.syncFailure !== undefined) this.access.poison(error);
      update.pager.close();
      throw error;
    }
  }

  close(): void {
    this.closed = true;
    this.stopIdleCheck?.();
    this.closePageFile();
    this.lock.close();
  }

  /** The next read or write opens it again. */
  closePageFile(): void {
    this.dropView();
    this.background?.pager.close(false);
    this.background = undefined;
  }

  /** False if recovery cannot work. A reader then answers from the log. */
  private tryRecovery(): boolean {
    // Recovery logs records, after which a backup would not match its store's archive.
    if (isBackup(this.log)) return false;
    try {
      const locked = lockedBy(this.access, this.access.permit());
      if (!this.lock.tryExclusively(() => this.checkpoint(locked))) this.log.disk.pause(PAUSE_MS);
      return true;
    } catch (error) {
      if (!(error instanceof WalError) || isKind(error, "closed")) throw error;
      return false;
    }
  }

  private holds(view: View): boolean {
    return view.pagesTag === this.log.head.pagesTag && view.generation === this.log.generation;
  }

  private caughtUp(): View {
    // A rotation may have committed some of the overlay's changes. Reading those from the log
    // again would put them over the later ones.
    if (this.uncommitted && this.view) return this.view;
    if (this.view && this.view.end.serial > this.log.head.acked.serial) this.dropView();
    // An older copy may have been put back, and have grown again under the same numbers.
    if (this.view && this.readUpTo?.isUndone()) this.dropView();
    const view = this.view && this.holds(this.view) ? this.view : this.reopen();
    view.catchUp();
    if (!this.readUpTo?.isAtEnd) this.readUpTo = new Bookmark(this.log);
    return view;
  }

  /** Opens the page file again. The view is kept if the file turns out to be in the same state. */
  private reopen(): View {
    const { log, view } = this;
    this.requireOpen();
    const pager = openPager(log, this.stats);
    if (
      view?.generation === log.generation && view.pager.file.isAtPath() &&
      encodeHeader(view.header).equals(encodeHeader(pager.header))
    ) {
      pager.close();
      view.pagesTag = log.head.pagesTag;
      return view;
    }
    this.dropView();
    this.watchPageFile();
    return this.view = new View(log, pager, log.head.pagesTag);
  }

  /** An idle process must not keep a page file open that has been deleted or replaced. */
  private watchPageFile(): void {
    this.stopIdleCheck ??= this.log.disk.everySecond?.(() => {
      if (this.lock.isHeld || this.uncommitted) return;
      try {
        if (this.view?.pager.file.isAtPath() === false) this.dropView();
        if (this.background?.pager.file.isAtPath() !== false) return;
        this.background.pager.close(false);
        this.background = undefined;
      } catch {
        // The next read meets the same failure, and reports it.
      }
    });
  }

  private dropView(): void {
    this.view?.release();
    this.view = this.readUpTo = undefined;
  }
}
