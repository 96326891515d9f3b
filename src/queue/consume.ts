// Delivers what lies after a cursor, in batches, and decides when the cursor moves.
import { isKind, WalError } from "../errors.ts";
import { monotonicMs } from "../io/mod.ts";
import { KIB, MAX_DATA_BYTES } from "../limits.ts";
import { keepRun, type Run, TailWatcher } from "../log/mod.ts";
import { Consumer, type ConsumerOptions } from "./consumer.ts";
import type { Cursor } from "../engine/mod_upkeep.ts";
import type { Engine } from "../engine/mod.ts";

/** A batch of a stream ends after about this many bytes. */
const STREAM_BATCH_BYTES = 256 * KIB;
/** Smaller in at-most-once mode, where a crash loses the batch: about one full frame. */
const AT_MOST_ONCE_BATCH_BYTES = 48 * KIB;
const STREAM_COMMIT_MS = 100;
/** A follower that has only passed over other topics need not sync for each of them. */
const SKIP_COMMIT_MS = 1000;
const FIRST_RETRY_MS = 100;
const LONGEST_RETRY_MS = 30_000;
const SIGNAL_POLL_MS = 100;

/** A delivery that failed. */
export interface ConsumeFailure {
  error: unknown;
  firstLsn: number;
  lastLsn: number;
  /** From 1. */
  attempt: number;
  /** How long until the next attempt; undefined in at-most-once mode, which never retries. */
  retryMs: number | undefined;
}

export interface ConsumePlan extends Omit<ConsumerOptions, "bounded"> {
  /** The most entries in one delivery. Without it, they stream and the cursor moves on a timer. */
  batch?: number;
  limit?: number;
  /** Stop before the entry that would pass this, unless it is the first. */
  maxBytes?: number;
  follow?: boolean;
  atMostOnce?: boolean;
  commitEvery?: number;
  /** Stops it once the delivery in hand has ended. */
  signal?: AbortSignal;
  /** With this, a failed delivery is retried with back-off. Without it, the failure is thrown. */
  onFailure?: (failure: ConsumeFailure) => void;
}

/** What `consume` has done. */
export interface Consumed {
  /** The number of entries delivered. */
  entries: number;
  /** Where the cursor stands. */
  position: number;
}

/** One try at a delivery. */
export interface Attempt {
  /** From 1. */
  number: number;
  cursor: Cursor;
}

/** It must read all of `runs` before its first `await`. Each run is valid until the next. */
export type Deliver = (runs: Iterable<Run>, attempt: Attempt) => unknown;

interface Batch {
  firstLsn: number;
  lastLsn: number;
  entries: number;
  bytes: number;
}

function checkPlan(plan: ConsumePlan): void {
  const least = { batch: 1, commitEvery: 1, limit: 0, maxBytes: 0 };
  for (const name of Object.keys(least) as (keyof typeof least)[]) {
    const value = plan[name] ?? Infinity;
    if (value === Infinity || (Number.isSafeInteger(value) && value >= least[name])) continue;
    throw new WalError("invalid", `${name} must be a whole number, ${least[name]} or more`);
  }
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
      if (await this.deliverBatch()) continue;
      if (!watcher || this.isFull) break;
      await this.idle(watcher);
    }
    // If a signal came while the lock was released, every delivered entry is committed already.
    if (consumer.isClaimed) await this.commit();
  }

  private look(): Promise<void> {
    return this.retryIfLocked(() => this.consumer.look());
  }

  private async idle(watcher: TailWatcher): Promise<void> {
    const { consumer, engine } = this;
    const owesCommit = (): boolean =>
      !this.plan.peek && consumer.reached > consumer.cursor.position &&
      this.sinceCommitMs >= SKIP_COMMIT_MS;
    if (this.uncommitted > 0 || owesCommit()) await this.commit();
    consumer.release();
    while (consumer.reached >= engine.log.end.lsn - 1 && !owesCommit()) {
      if (!await watcher.wait()) return;
      await this.look();
    }
  }

  private take(batch: Batch, maxEntries: number): Run | undefined {
    const { consumer, plan: { maxBytes = Infinity } } = this;
    const size = consumer.nextSize();
    if (size === undefined) return undefined;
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
    const batch: Batch = { firstLsn: 0, lastLsn: 0, entries: 0, bytes: 0 };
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
      await this.deliver(runs, { number: this.failures + 1, cursor: consumer.cursor });
    } catch (error) {
      return await this.handleFailure(error, batch);
    }
    this.failures = 0;
    if (plan.atMostOnce) return;
    this.count(batch);
    this.uncommitted += batch.entries;
    if (this.isCommitDue() && !consumer.mustSpareDisk) await this.commit();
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
      consumer.restartAfter(firstLsn - 1);
      this.readError = undefined;
      // When a stream breaks, what went into it last was probably never read.
      if (plan.batch) await this.commit();
    }
    if (!plan.onFailure || plan.signal?.aborted) throw error;
    consumer.release();
    this.failedLsn = firstLsn;
    const attempt = ++this.failures;
    const backOffMs = Math.min(FIRST_RETRY_MS * 2 ** (attempt - 1), LONGEST_RETRY_MS);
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
  deliver: Deliver,
): Promise<Consumed> {
  checkPlan(plan);
  const consumer = await Consumer.open(engine, name, { ...plan, bounded: !plan.follow });
  const watcher = plan.follow ? new TailWatcher(engine.log, plan.signal) : undefined;
  try {
    const consumption = new Consumption(engine, consumer, plan, deliver);
    await consumption.run(watcher);
    return { entries: consumption.entries, position: consumer.cursor.position };
  } finally {
    watcher?.close();
    consumer.close();
  }
}
