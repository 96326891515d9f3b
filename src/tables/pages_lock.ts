import { afterLock, blockForLock, type DiskLock, type LockWait } from "../io/mod.ts";
import { LOCKS, type Log, PagesQueue } from "../log/mod.ts";

/**
 * Call it before work that will share the lock across an `await`. Undefined if nobody is waiting to
 * change pages; otherwise it resolves when they are through, or after a second.
 */
export function waitForPageWriters(log: Log): Promise<void> | undefined {
  return PagesQueue.of(log).admitted();
}

/**
 * The pages lock as one process holds it. Snapshots share it for as long as they are open. It is
 * held exclusively only within one synchronous call, so this process never waits for itself.
 * New sharers queue behind whoever waits to hold it exclusively: see `log/pages_queue.ts`.
 */
export class PagesLock {
  private handle?: DiskLock;
  private sharers = 0;
  private exclusive = false;

  private readonly queue: PagesQueue;

  constructor(private readonly log: Log) {
    this.queue = PagesQueue.of(log);
  }

  private get path(): string {
    return this.log.layout.pathOf(`${LOCKS}/pages`);
  }

  get isHeld(): boolean {
    return this.sharers > 0 || this.exclusive;
  }

  /** Waits until nobody is changing pages. Each call needs its `unshare`. */
  share(): void {
    if (!this.tryShare()) blockForLock(this.log.disk, this.wait(() => this.tryShare()));
  }

  unshare(): void {
    if (--this.sharers === 0 && !this.exclusive) this.handle?.unlock();
  }

  /** Runs `work` under the shared lock, having waited for it without blocking. */
  whenShared<T>(work: () => T): Promise<T> {
    return afterLock(this.log.disk, this.wait(() => this.tryShare()), () => {
      try {
        return work();
      } finally {
        this.unshare();
      }
    });
  }

  /** Runs `work` under the exclusive lock, or returns undefined if anyone holds the lock. */
  tryExclusively<T>(work: () => T): T | undefined {
    return this.tryExclusive() ? this.release(work) : undefined;
  }

  async exclusively<T>(work: () => T): Promise<T> {
    const place = this.queue.join();
    const attempt = (): boolean => this.tryExclusive() || place.hold();
    try {
      const wait = this.wait(attempt, "open scans and snapshots of the tables");
      return await afterLock(this.log.disk, wait, () => this.release(work));
    } finally {
      place.leave();
    }
  }

  close(): void {
    this.handle?.close();
    this.handle = undefined;
    this.queue.close();
  }

  private release<T>(work: () => T): T {
    try {
      return work();
    } finally {
      this.exclusive = false;
      this.handle?.unlock();
    }
  }

  private tryShare(): boolean {
    if (!this.isHeld && (this.queue.mustYield() || !this.tryLock("shared"))) return false;
    this.sharers++;
    return true;
  }

  private tryExclusive(): boolean {
    if (this.isHeld) return false;
    return this.exclusive = this.tryLock("exclusive");
  }

  private tryLock(mode: "shared" | "exclusive"): boolean {
    return (this.handle ??= this.log.lock("pages")).tryLock(mode);
  }

  private wait(attempt: () => boolean, what = "a checkpoint or a large transaction"): LockWait {
    return { what, file: this.path, waitMs: this.log.waitMs, attempt };
  }
}
