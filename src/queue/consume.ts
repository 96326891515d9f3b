// Delivers what lies after a cursor, in batches, and decides when the cursor moves.
import { isKind } from "../errors.ts";
import { monotonicMs } from "../io/mod.ts";
import { KIB, MAX_DATA_BYTES } from "../limits.ts";
import { keepRun, type Run, TailWatcher } from "../log/mod.ts";
import { Consumer } from "./consumer.ts";
import { backoffAfter, type Deliver, RunningAttempt, withTimeout } from "./attempts.ts";
import { checkPlan, type Consumed, type ConsumePlan, keepsJobs } from "./plan.ts";
import type { Engine } from "../engine/mod.ts";

/** A batch of a stream ends after about this many bytes. */
const STREAM_BATCH_BYTES = 256 * KIB;
/** Smaller in at-most-once mode, where a crash loses the batch: about one full frame. */
const AT_MOST_ONCE_BATCH_BYTES = 48 * KIB;
const STREAM_COMMIT_MS = 100;
/** A follower that has only passed over other topics need not sync for each of them. */
const SKIP_COMMIT_MS = 1000;
/** Without `backoffMs`, the wait between attempts stops doubling here. */
const LONGEST_RETRY_MS = 30_000;
const SIGNAL_POLL_MS = 100;

interface Batch {
  /** How far the consumer had got before the first entry. */
  reachedBefore: number;
  /** Set if its entries are jobs from behind the cursor. */
  state?: string;
  firstLsn: number;
  lastLsn: number;
  entries: number;
  bytes: number;
}

class Consumption {
  entries = 0;
  private bytes = 0;
  private uncommitted = 0;
  private committedAtMs: number;
  private failedLsn = 0;
  private failures = 0;
  /** The next entry would pass `maxBytes`. */
  private isFull = false;
  /** Met while a batch was being filled, and thrown once that batch is safely delivered. */
  private readError: unknown;

  constructor(
    private readonly engine: Engine,
    private readonly consumer: Consumer,
    private readonly plan: ConsumePlan,
    private readonly deliver: Deliver,
  ) {
    this.committedAtMs = monotonicMs(engine.log.disk);
  }

  private get stopping(): boolean {
    return this.plan.signal?.aborted || this.entries >= (this.plan.limit ?? Infinity);
  }

  private get sinceCommitMs(): number {
    return monotonicMs(this.engine.log.disk) - this.committedAtMs;
  }

  async run(watcher: TailWatcher | undefined): Promise<void> {
    const { consumer, plan } = this;
    const claim = (): Promise<boolean> =>
      consumer.claim(plan.follow ? Infinity : undefined, plan.signal);
    while (!this.stopping && (consumer.isClaimed || await this.retryIfLocked(claim))) {
      const hasDelivered = await this.deliverBatch();
      if (hasDelivered && !consumer.jobs?.isFull) continue;
      if (consumer.jobs?.hasUnsaved && consumer.isClaimed) {
        await this.commit();
        continue;
      }
      if (hasDelivered) continue;
      if (!watcher || this.isFull) break;
      await this.idle(watcher);
    }
    // If a signal came while the lock was released, every delivered entry is committed already.
    if (consumer.isClaimed) await this.commit();
  }

  private look(): Promise<void> {
    return this.retryIfLocked(() => this.consumer.look());
  }

  private hasDueJob(): Promise<boolean> {
    return this.retryIfLocked(() => this.consumer.hasDueJob());
  }

  private async idle(watcher: TailWatcher): Promise<void> {
    const { consumer, engine } = this;
    const owesCommit = (): boolean =>
      !this.plan.peek && consumer.reached > consumer.cursor.position &&
      this.sinceCommitMs >= SKIP_COMMIT_MS;
    if (this.uncommitted > 0 || owesCommit()) await this.commit();
    consumer.release();
    while (consumer.reached >= engine.log.end.lsn - 1 && !owesCommit() && !await this.hasDueJob()) {
      if (!await watcher.wait()) return;
      await this.look();
    }
  }

  /**
   * A handler may move the cursor to its last entry in a transaction, and that has to stand for its
   * whole batch and no more. So a batch has one kind of entries, and skips none that are delayed.
   */
  private mustEndBefore(batch: Batch): boolean {
    const { jobs } = this.consumer;
    if (!jobs || !this.plan.batch) return false;
    const state = jobs.upcomingState;
    if (batch.entries === 0) batch.state = state;
    else if (state !== batch.state || (state && state !== "delayed")) return true;
    return jobs.hasSetAside;
  }

  private take(batch: Batch, maxEntries: number): Run | undefined {
    const { consumer, plan: { maxBytes = Infinity } } = this;
    const size = consumer.nextSize();
    if (size === undefined || this.mustEndBefore(batch)) return undefined;
    if (batch.entries === 0) batch.reachedBefore = consumer.reached;
    const isFirst = this.entries + batch.entries === 0;
    const bytesLeft = isFirst ? Math.max(maxBytes, size) : maxBytes - this.bytes - batch.bytes;
    this.isFull = size > bytesLeft;
    return consumer.take(maxEntries - batch.entries, bytesLeft);
  }

  private *fill(batch: Batch): Generator<Run> {
    const { plan } = this;
    const { commitEvery = Infinity } = plan;
    // On a full disk commits are put off, so more than `commitEvery` entries may be waiting for one.
    const room = plan.batch ?? commitEvery - this.uncommitted % commitEvery;
    const maxEntries = Math.min(room, (plan.limit ?? Infinity) - this.entries);
    const streamBytes = plan.atMostOnce ? AT_MOST_ONCE_BATCH_BYTES : STREAM_BATCH_BYTES;
    const enoughBytes = plan.batch ? MAX_DATA_BYTES : streamBytes;
    while (batch.entries < maxEntries && batch.bytes + batch.entries < enoughBytes) {
      let run;
      try {
        run = this.take(batch, maxEntries);
      } catch (error) {
        this.readError = error;
      }
      if (!run) break;
      batch.firstLsn ||= run.lsn;
      batch.lastLsn = run.lsn + run.count - 1;
      batch.entries += run.count;
      batch.bytes += run.payload.length - run.count;
      yield run;
    }
    this.consumer.keepRest();
  }

  /** False if there was nothing to deliver. */
  private async deliverBatch(): Promise<boolean> {
    if (!this.readError) await this.look().catch((error) => this.readError = error);
    const batch: Batch = { reachedBefore: 0, firstLsn: 0, lastLsn: 0, entries: 0, bytes: 0 };
    const filling = this.fill(batch);
    const first = this.readError ? undefined : filling.next().value;
    if (first) await this.handOver(startingWith(first, filling), batch);
    else if (this.readError) {
      // If saving the cursor fails too, entries are only delivered again. Report the first failure.
      await this.consumer.commit().catch(() => {});
      throw this.readError;
    }
    return first !== undefined;
  }

  private async handOver(runs: Iterable<Run>, batch: Batch): Promise<void> {
    const { consumer, plan } = this;
    if (plan.atMostOnce) {
      runs = Array.from(runs, keepRun);
      if (!await this.commit()) return;
      this.count(batch);
      // Other consumers may take the next entries while these are being handled.
      consumer.release();
    }
    if (batch.firstLsn !== this.failedLsn) this.failures = 0;
    try {
      await this.deliver(runs, new RunningAttempt(this.failures + 1, consumer.cursor));
    } catch (error) {
      return await this.handleFailure(error, batch);
    }
    this.failures = 0;
    if (plan.atMostOnce) return;
    this.count(batch);
    this.uncommitted += batch.entries;
    if ((batch.state || this.isCommitDue()) && !consumer.mustSpareDisk) await this.commit();
  }

  private count(batch: Batch): void {
    this.entries += batch.entries;
    this.bytes += batch.bytes;
  }

  private isCommitDue(): boolean {
    const { commitEvery, batch } = this.plan;
    if (commitEvery !== undefined) return this.uncommitted >= commitEvery;
    return batch !== undefined || this.sinceCommitMs >= STREAM_COMMIT_MS;
  }

  private async handleFailure(error: unknown, batch: Batch): Promise<void> {
    const { consumer, plan } = this;
    const { firstLsn, lastLsn } = batch;
    if (!plan.atMostOnce) {
      consumer.restartAfter(batch.reachedBefore);
      this.readError = undefined;
      // When a stream breaks, what went into it last was probably never read.
      if (plan.batch) await this.commit();
    }
    if (!plan.onFailure || plan.signal?.aborted) throw error;
    consumer.release();
    this.failedLsn = firstLsn;
    const attempt = ++this.failures;
    const backOffMs = Math.min(
      backoffAfter(attempt, plan.backoffMs),
      plan.backoffMs ? Infinity : LONGEST_RETRY_MS,
    );
    const retryMs = plan.atMostOnce ? undefined : backOffMs;
    plan.onFailure({ error, firstLsn, lastLsn, attempt, retryMs });
    if (retryMs) await this.backOff(retryMs);
  }

  /** Ends early if the cursor is moved, as it is to get past an entry that always fails. */
  private async backOff(durationMs: number): Promise<void> {
    const { consumer } = this;
    const { reached } = consumer;
    for (let left = durationMs; left > 0; left -= SIGNAL_POLL_MS) {
      await this.engine.log.disk.sleep(Math.min(left, SIGNAL_POLL_MS));
      if (this.stopping) return;
      await this.look();
      if (consumer.reached !== reached) return;
    }
  }

  private async commit(): Promise<boolean> {
    const moved = await this.retryIfLocked(() => this.consumer.commit(this.plan.atMostOnce));
    this.uncommitted = 0;
    this.committedAtMs = monotonicMs(this.engine.log.disk);
    return moved;
  }

  /** A follower waits for a lock for as long as another consumer, an import or a repair holds it. */
  private async retryIfLocked<T>(step: () => T | Promise<T>): Promise<T> {
    for (;;) {
      try {
        return await step();
      } catch (error) {
        if (!isKind(error, "locked") || !this.plan.follow || this.plan.signal?.aborted) throw error;
        await this.engine.log.disk.sleep(SIGNAL_POLL_MS);
      }
    }
  }
}

function* startingWith(first: Run, rest: Iterable<Run>): Generator<Run> {
  yield first;
  yield* rest;
}

/** Resolves once it has delivered what the log held at the start or, with `follow`, when stopped. */
export async function consumeRuns(
  engine: Engine,
  name: string,
  plan: ConsumePlan,
  handler: Deliver,
): Promise<Consumed> {
  checkPlan(plan);
  const deliver = withTimeout(handler, plan.timeoutMs);
  const consumer = await Consumer.open(engine, name, { ...plan, bounded: !plan.follow });
  const watcher = plan.follow ? new TailWatcher(engine.log, plan.signal) : undefined;
  try {
    if (keepsJobs(plan)) {
      const { Worker } = await import("./worker.ts");
      return await new Worker(engine, consumer, plan, deliver, watcher).run();
    }
    const consumption = new Consumption(engine, consumer, plan, deliver);
    await consumption.run(watcher);
    return { entries: consumption.entries, position: consumer.cursor.position };
  } finally {
    watcher?.close();
    consumer.close();
  }
}
