import type { DiskLock } from "../io/disk.ts";
import { afterLock, blockForLock, type LockWait } from "../io/waiting.ts";
import { LOCKS } from "../log/layout.ts";
import type { Log } from "../log/log.ts";

/**
 * The pages lock as one process holds it. Snapshots share it for as long as they are open. It is
 * held exclusively only within one synchronous call, so nothing in this process waits for that.
 */
export class PagesLock {
  private handle?: DiskLock;
  private sharers = 0;
  private exclusive = false;

  constructor(private readonly log: Log) {}

  private get path(): string {
    return this.log.layout.pathOf(`${LOCKS}/pages`);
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

  exclusively<T>(work: () => T): Promise<T> {
    const wait = this.wait(() => this.tryExclusive(), "open scans and snapshots of the tables");
    return afterLock(this.log.disk, wait, () => this.release(work));
  }

  close(): void {
    this.handle?.close();
    this.handle = undefined;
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
    if (this.sharers === 0 && !this.exclusive && !this.tryLock("shared")) return false;
    this.sharers++;
    return true;
  }

  private tryExclusive(): boolean {
    if (this.sharers > 0 || this.exclusive) return false;
    return this.exclusive = this.tryLock("exclusive");
  }

  private tryLock(mode: "shared" | "exclusive"): boolean {
    try {
      this.handle ??= this.log.lock("pages");
    } catch (error) {
      // A copy without its lock files must still be readable where they cannot be made.
      const isAbsent = mode === "shared" && !this.log.disk.stat(this.path);
      if (isAbsent) return true;
      throw error;
    }
    return this.handle.tryLock(mode);
  }

  private wait(attempt: () => boolean, what = "a checkpoint or a large transaction"): LockWait {
    return { what, file: this.path, waitMs: this.log.waitMs, attempt };
  }
}
