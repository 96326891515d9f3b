// Group commit. Jobs that arrive in one turn of the event loop, or while the lock is busy, share one
// hold of the lock, one write and one sync.
import { poisons } from "../errors.ts";
import { afterLock, blockForLock } from "../io/waiting.ts";
import type { Job } from "../log/access.ts";
import type { Log } from "../log/log.ts";
import type { RecoverOptions } from "../log/recover.ts";
import { WriteLock } from "../log/write_lock.ts";
import { LogWriter } from "../log/writer.ts";
import type { WriteGate } from "./gate.ts";

interface Queued {
  job: Job<unknown>;
  resolve(result: unknown): void;
  reject(error: unknown): void;
  /** What the job returned, or threw. */
  outcome: unknown;
  failed: boolean;
  /** The outcome holds once the log has reached this serial. */
  serial: number;
}

export class Committer {
  readonly writer: LogWriter;
  commits = 0;
  jobs = 0;
  private readonly lock: WriteLock;
  private queue: Queued[] = [];
  private scheduled = false;
  private holding = false;
  private recoverOptions: RecoverOptions | undefined;

  constructor(
    private readonly log: Log,
    private readonly gate: WriteGate,
    private readonly afterCommit: () => void,
    bufferBytes?: number,
  ) {
    this.writer = new LogWriter(log, bufferBytes);
    this.lock = new WriteLock(log.layout, log.waitMs);
  }

  get isIdle(): boolean {
    return this.queue.length === 0;
  }

  private enqueue(job: Job<unknown>, resolve: Queued["resolve"], reject: Queued["reject"]): void {
    this.queue.push({ job, resolve, reject, outcome: undefined, failed: false, serial: Infinity });
  }

  write<T>(job: Job<T>, options?: RecoverOptions): Promise<T> {
    if (options) this.recoverOptions = options;
    if (!this.scheduled) {
      this.scheduled = true;
      setImmediate(this.drain);
    }
    return new Promise((resolve, reject) =>
      this.enqueue(job, resolve as Queued["resolve"], reject)
    );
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

  private commitWith<T>(job: Job<T>): T {
    let settled!: () => T;
    this.enqueue(job, (result) => settled = () => result as T, (error) => {
      settled = () => {
        throw error;
      };
    });
    this.commitQueue();
    return settled();
  }

  private readonly drain = (): void => {
    try {
      if (this.isIdle || this.lock.attempt(0)) return this.commitScheduled();
    } catch (error) {
      return this.failScheduled(error);
    }
    const { lock, lock: { what, file, waitMs } } = this;
    // A blocking write may take the queue with it meanwhile.
    const attempt = (waitedMs: number): boolean => this.isIdle || lock.attempt(waitedMs);
    afterLock(this.log.disk, { what, file, waitMs, attempt }, () => this.commitScheduled())
      .catch((error) => this.failScheduled(error));
  };

  private commitScheduled(): void {
    this.scheduled = false;
    if (!this.isIdle) this.commitQueue();
  }

  private failScheduled(error: unknown): void {
    this.scheduled = false;
    for (const { reject } of this.queue.splice(0)) reject(error);
  }

  /** Called with the lock held, which it releases. */
  private commitQueue(): void {
    const { queue, writer } = this;
    this.queue = [];
    let reached = Infinity;
    let failure: unknown;
    this.holding = true;
    try {
      this.run(queue);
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
    for (const { serial, failed, outcome, resolve, reject } of queue) {
      if (serial > reached) reject(failure);
      else if (failed) reject(outcome);
      else resolve(outcome);
    }
    this.afterCommit();
  }

  private run(queue: Queued[]): void {
    const { writer, recoverOptions } = this;
    this.recoverOptions = undefined;
    this.gate.checkPoison();
    writer.begin(recoverOptions);
    for (const queued of queue) {
      const { additions } = writer;
      try {
        queued.outcome = queued.job(writer);
      } catch (error) {
        if (writer.additions !== additions || writer.isBroken || poisons(error)) throw error;
        queued.outcome = error;
        queued.failed = true;
      }
      queued.serial = writer.nextSerial;
    }
    writer.commit();
    this.commits++;
    this.jobs += queue.length;
  }

  close(): void {
    this.writer.close();
    this.lock.close();
  }
}
