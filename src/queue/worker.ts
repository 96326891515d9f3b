// Runs a cursor's entries as jobs: several at once, or with their attempts counted in the store.
//
// Workers with `jobs` share the cursor's lock, and divide the entries under the write lock. A worker
// without it takes the lock alone and keeps the order, like any other consumer.
import type { Engine } from "../engine/mod.ts";
import type { JobRow } from "../engine/mod_upkeep.ts";
import { hasCode, isKind, WalError } from "../errors.ts";
import { monotonicMs } from "../io/mod.ts";
import type { Log, TailWatcher } from "../log/mod.ts";
import { type Deliver, RunningAttempt } from "./attempts.ts";
import type { Consumed, ConsumePlan } from "./plan.ts";
import type { Consumer } from "./consumer.ts";
import { isLockHeld, lockNameOf } from "./cursors.ts";
import { awaitOrphanedHandler, ORPHAN_WAIT_MS } from "./handler_lock.ts";
import { type Failed, JobLedger, type Started } from "./job_ledger.ts";

const POLL_MS = 250;
const ORPHAN_POLL_MS = 20;
/** Without `follow`, a worker stays for a retry that is due within this time. */
const LONGEST_STAY_MS = 60_000;
const SKIP_COMMIT_MS = 1000;
const UPKEEP_MS = 200;

export class Worker {
  private readonly log: Log;
  private readonly ledger: JobLedger;
  private done = 0;
  private dead = 0;
  private expired = 0;
  /** The jobs that count towards `limit`. It stays empty if there is no limit. */
  private readonly counted = new Set<number>();
  private failure: { error: unknown } | undefined;
  private wake: (() => void) | undefined;
  private isWoken = false;
  /** When the sleep that is under way ends. Sleeps on a `Disk` cannot be called off. */
  private alarmAtMs = Infinity;
  private isWatching = false;
  private committedAtMs = 0;
  private upkeepAtMs = 0;
  private orphansSinceMs: number | undefined;

  constructor(
    private readonly engine: Engine,
    private readonly consumer: Consumer,
    private readonly plan: ConsumePlan,
    private readonly deliver: Deliver,
    private readonly watcher: TailWatcher | undefined,
  ) {
    const { end } = this.log = engine.refreshed();
    const { jobs = 1, limit = Infinity, follow, maxAttempts } = plan;
    const triesOnce = !follow && maxAttempts === undefined;
    this.ledger = new JobLedger(engine, consumer.cursor, {
      ...plan,
      keepsOrder: plan.jobs === undefined,
      toLsn: follow ? Infinity : end.lsn - 1,
      mayRetry: ({ serial = 0 }) => !triesOnce || serial < end.serial,
      isCounted: ({ lsn }) => this.counted.has(lsn),
      room: (ending) => ({
        room: this.isStopping ? 0 : jobs - this.ledger.running.size + ending,
        newRoom: limit - this.counted.size,
      }),
    });
  }

  private get isStopping(): boolean {
    return this.failure !== undefined || this.plan.signal?.aborted === true;
  }

  private get nowMs(): number {
    return monotonicMs(this.log.disk);
  }

  private readonly notify = (): void => {
    this.isWoken = true;
    this.wake?.();
  };

  async run(): Promise<Consumed> {
    const { ledger, plan } = this;
    plan.signal?.addEventListener("abort", this.notify);
    try {
      if (await this.claim()) await awaitOrphanedHandler(this.log, ledger.cursor);
      while (await this.turn());
      this.startUpkeep();
      if (this.failure) throw this.failure.error;
      const retrying = this.engine.gate.closed ? 0 : ledger.countRetrying();
      const { done: entries, dead, expired } = this;
      return {
        entries,
        position: ledger.cursor.position,
        dead,
        retrying,
        ...expired > 0 && { expired },
      };
    } finally {
      plan.signal?.removeEventListener("abort", this.notify);
      ledger.close();
    }
  }

  private claim(): Promise<boolean> {
    const { follow, signal, jobs } = this.plan;
    const mode = jobs === undefined ? "exclusive" : "shared";
    return this.consumer.claim(follow ? Infinity : undefined, signal, mode);
  }

  /** Commits once, or waits once. False when it is all over. */
  private async turn(): Promise<boolean> {
    const { ledger } = this;
    this.isWoken = false;
    try {
      if (ledger.hasEnded || (!this.isStopping && this.hasWork())) {
        if (this.consumer.isClaimed || await this.claim()) await this.commit();
        return true;
      }
      if (ledger.running.size === 0 && (this.isStopping || this.isOver())) return false;
    } catch (error) {
      if (!this.outlasts(error)) {
        this.failure ??= { error };
        return true;
      }
    }
    await this.wait();
    return true;
  }

  /** A follower waits for as long as an import or a repair holds a lock. */
  private outlasts(error: unknown): boolean {
    return isKind(error, "locked") && this.plan.follow === true && !this.plan.signal?.aborted;
  }

  private get mayEnd(): boolean {
    return !this.plan.follow || this.counted.size >= (this.plan.limit ?? Infinity);
  }

  private hasWork(): boolean {
    const isIdle = this.ledger.running.size === 0;
    // It must not end on an old view of what is left to do.
    if (isIdle && this.mayEnd) this.ledger.sweepNow();
    const savesSkips = (isIdle && this.mayEnd) || this.nowMs - this.committedAtMs >= SKIP_COMMIT_MS;
    return this.ledger.hasWork(savesSkips);
  }

  private async commit(): Promise<void> {
    let round;
    try {
      round = await this.ledger.commit();
    } catch (error) {
      if (!this.outlasts(error)) this.ledger.abandonEnded();
      throw error;
    }
    this.committedAtMs = this.nowMs;
    this.orphansSinceMs = undefined;
    this.done += round.done;
    for (const started of round.started) this.start(started);
    if (this.committedAtMs >= this.upkeepAtMs) this.startUpkeep();
    for (const failed of round.failed) this.report(failed);
    for (const job of round.expired) this.reportExpired(job);
    if (round.error) throw round.error;
  }

  private async start(started: Started): Promise<void> {
    const { job, run, slot } = started;
    if (this.plan.limit !== undefined) this.counted.add(job.lsn);
    try {
      await this.deliver([run], new RunningAttempt(job.attempts, this.ledger.cursor, slot));
      this.ledger.end(started);
    } catch (error) {
      const isInterrupted = this.plan.signal?.aborted === true && !hasCode(error, "timeout");
      this.ledger.end(started, { error, isInterrupted });
    }
    this.notify();
  }

  private report({ job, error, retryMs }: Failed): void {
    const { lsn, attempts: attempt } = job;
    const isDead = retryMs === undefined;
    if (isDead) this.dead++;
    error ??= spentError(job);
    this.plan.onFailure?.({ error, firstLsn: lsn, lastLsn: lsn, attempt, retryMs, isDead });
  }

  private reportExpired({ lsn, attempts: attempt }: JobRow): void {
    this.expired++;
    const message = `the job at LSN ${lsn} expired before it could be tried again`;
    const error = new WalError("condition", message, { lsn });
    this.plan.onFailure?.({
      error,
      firstLsn: lsn,
      lastLsn: lsn,
      attempt,
      retryMs: undefined,
      isDead: false,
    });
  }

  /** The producer may have finished, and then nobody else would give the space back. */
  private startUpkeep(): void {
    if (!this.ledger.owesUpkeep) return;
    this.ledger.owesUpkeep = false;
    this.upkeepAtMs = this.nowMs + UPKEEP_MS;
    this.engine.startUpkeep();
  }

  /** With nothing running and nothing to start: whether there is nothing worth waiting for. */
  private isOver(): boolean {
    const { ledger, log, plan } = this;
    if (plan.jobs !== undefined || plan.follow) this.consumer.release();
    this.startUpkeep();
    if (!this.mayEnd) return false;
    const isBlocked = plan.jobs === undefined && ledger.otherSlots.length > 0;
    const stayMs = plan.follow ? Number.MAX_VALUE : LONGEST_STAY_MS;
    if (!isBlocked && ledger.picker.retrying.dueUs / 1000 - log.disk.now() <= stayMs) return false;
    if (ledger.otherSlots.length === 0 || this.counted.size >= (plan.limit ?? Infinity)) {
      return true;
    }
    // Jobs are running elsewhere: under a live worker, or as the commands of a killed one.
    const waitedMs = this.nowMs - (this.orphansSinceMs ??= this.nowMs);
    if (plan.jobs !== undefined) {
      return waitedMs >= Math.min(ORPHAN_WAIT_MS, log.waitMs) ||
        isLockHeld(log, lockNameOf("cursor", ledger.cursor));
    }
    if (waitedMs < log.waitMs) return false;
    const message = `timed out waiting for a command that a killed consumer of cursor ` +
      `${JSON.stringify(ledger.cursor.name)} of ${log.path} started; end that command, or wait ` +
      "longer with `{ waitMs }`";
    throw new WalError("locked", message, { file: log.path });
  }

  /** Until a job ends or comes due, the log grows, or it is time to look again. */
  private async wait(): Promise<void> {
    const { ledger: { picker, running }, log: { disk }, watcher, plan } = this;
    if (this.isWoken) return;
    if (!this.isStopping && running.size < (plan.jobs ?? 1)) {
      const nowMs = disk.now();
      const dueMs = [picker.retrying, picker.delayed].map(({ dueUs }) => dueUs / 1000 - nowMs);
      // A time that has passed belongs to a list that the worker may not take from just now.
      const waitMs = Math.min(...dueMs.map((ms) => ms > 0 ? ms : ms > -POLL_MS ? 5 : Infinity));
      if (this.orphansSinceMs !== undefined) this.setAlarm(ORPHAN_POLL_MS);
      else if (waitMs < Infinity) this.setAlarm(Math.min(Math.ceil(waitMs), POLL_MS));
      if (watcher && !this.isWatching) {
        this.isWatching = true;
        // A failure to refresh the log shows again at the next look.
        watcher.wait().catch(() => {}).then(() => {
          this.isWatching = false;
          this.notify();
        });
      }
    }
    const timer = setTimeout(this.notify, POLL_MS);
    await new Promise<void>((resolve) => this.wake = resolve);
    clearTimeout(timer);
    this.wake = undefined;
  }

  private setAlarm(durationMs: number): void {
    const atMs = this.nowMs + durationMs;
    if (atMs >= this.alarmAtMs) return;
    this.alarmAtMs = atMs;
    this.log.disk.sleep(durationMs).catch(() => {}).then(() => {
      if (this.alarmAtMs === atMs) this.alarmAtMs = Infinity;
      this.notify();
    });
  }
}

/** For a job that dies without a new attempt, because it has had all that it may have. */
function spentError({ lsn, failure }: JobRow): WalError {
  const how = failure?.reason === "crash" ? "ended with its worker" : "failed";
  return new WalError("condition", `the last attempt at LSN ${lsn} ${how}`, { lsn });
}
