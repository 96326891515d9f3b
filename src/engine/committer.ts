// Group commit. Jobs that arrive in one turn of the event loop, or while the lock is busy, share one
// hold of the lock, one write and one sync.
import { poisons } from "../errors.ts";
import { afterLock, blockForLock } from "../io/mod.ts";
import { type Job, type Log, LogWriter, WriteLock } from "../log/mod.ts";
import { requireLogReachesPages } from "../tables/mod_ahead.ts";
import type { CallQueue } from "./call_queue.ts";
import { Write } from "./queued.ts";
import type { WriteGate } from "./gate.ts";

export class Committer {
  readonly writer: LogWriter;
  commits = 0;
  jobs = 0;
  private readonly lock: WriteLock;
  private isWaiting = false;
  private holding = false;
  /** The generation of the files whose page file is known not to be ahead of the log. */
  private checkedGeneration: number | undefined;

  constructor(
    private readonly log: Log,
    private readonly gate: WriteGate,
    private readonly queue: CallQueue,
    private readonly afterCommit: () => void,
    bufferBytes?: number,
  ) {
    this.writer = new LogWriter(log, bufferBytes);
    this.lock = new WriteLock(log.layout, log.waitMs);
  }

  writeNow<T>(job: Job<T>): T {
    if (this.holding) {
      const result = job(this.writer);
      this.writer.commit();
      return result;
    }
    this.gate.checkPoison();
    blockForLock(this.log.disk, this.lock);
    return this.commitWith(job);
  }

  /** Runs the job only if the lock is free this instant. */
  tryNow(job: Job<void>): void {
    if (this.lock.attempt(Infinity)) this.commitWith(job);
  }

  /** Commits the writes that are ready, at once or when the lock comes free. */
  commitReady(): void {
    const { lock, queue } = this;
    if (this.isWaiting) return;
    try {
      if (lock.attempt(0)) return this.commit(queue.readyWrites());
    } catch (error) {
      return this.failReady(error);
    }
    this.isWaiting = true;
    let isLocked = false;
    const attempt = (waitedMs: number): boolean => {
      // A blocking write may have taken them with it meanwhile.
      if (queue.hasReadyWrite) return isLocked = lock.attempt(waitedMs);
      lock.close();
      return true;
    };
    const { what, file, waitMs } = lock;
    afterLock(this.log.disk, { what, file, waitMs, attempt }, () => {
      this.isWaiting = false;
      if (isLocked) this.commit(queue.readyWrites());
    }).catch((error) => {
      this.isWaiting = false;
      this.failReady(error);
    });
  }

  private failReady(error: unknown): void {
    for (const write of this.queue.readyWrites()) this.queue.fail(write, error);
    this.queue.moveOn();
  }

  private commitWith<T>(job: Job<T>): T {
    let settled!: () => T;
    const own = new Write(job, (result) => settled = () => result as T, (error) => {
      settled = () => {
        throw error;
      };
    });
    this.commit(this.queue.readyWrites(true), own);
    return settled();
  }

  /** Called with the lock held, which it releases. `blocking` goes last, and is not in the queue. */
  private commit(group: Write[], blocking?: Write): void {
    const { queue, writer } = this;
    let reached = Infinity;
    let failure: unknown;
    if (blocking) group.push(blocking);
    this.holding = true;
    try {
      this.run(group, blocking);
    } catch (error) {
      const undone = writer.undo(error);
      if (undone.poison) this.gate.poison(undone.poison);
      failure = undone.error;
      // A rotation, or a job's own commit, may have acknowledged the first jobs.
      reached = this.log.head.acked.serial;
    } finally {
      this.holding = false;
      this.lock.unlock();
    }
    for (const write of group) {
      if (write.serial > reached) queue.fail(write, failure);
      else if (write.failed) queue.fail(write, write.outcome);
      else {
        write.unlink();
        write.resolve(write.outcome);
      }
    }
    queue.moveOn();
    this.afterCommit();
  }

  /** Takes out of `group` the writes that have to wait for the next one. */
  private run(group: Write[], blocking: Write | undefined): void {
    const { writer } = this;
    this.gate.checkPoison();
    writer.begin(group.findLast((write) => write.options)?.options);
    if (this.checkedGeneration !== this.log.generation) {
      requireLogReachesPages(this.log);
      this.checkedGeneration = this.log.generation;
    }
    for (let index = 0; index < group.length; index++) {
      const write = group[index];
      const { additions } = writer;
      try {
        write.outcome = write.job(writer);
      } catch (error) {
        if (writer.additions !== additions || writer.isBroken || poisons(error)) throw error;
        write.outcome = error;
        write.failed = true;
        if (write !== blocking && this.queue.isRetried(write)) {
          group.length = index + 1;
          if (blocking) group.push(blocking);
        }
      }
      write.serial = writer.nextSerial;
    }
    writer.commit();
    this.commits++;
    this.jobs += group.length;
  }

  close(): void {
    this.writer.close();
    this.lock.close();
  }
}
