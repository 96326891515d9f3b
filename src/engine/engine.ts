import {
  changeSettings,
  formatFor,
  type Job,
  type Log,
  type LogAccess,
  type LogWriter,
  type OperationContext,
  Postponed,
  type RecoverOptions,
  type Settings,
  sparesNeeded,
  type WritePermit,
} from "../log/mod.ts";
import type { Room } from "./retention/room.ts";
import { poisons, type WalError } from "../errors.ts";
import type { Rewrite } from "../log/mod_rewrite.ts";
import { copySettings } from "./arguments.ts";
import { CallQueue } from "./call_queue.ts";
import type { Call, CallOptions } from "./queued.ts";
import { Committer } from "./committer.ts";
import { WriteGate } from "./gate.ts";
import { openLog, type OpenOptions } from "./open.ts";

/** On close, checkpoint once the backlog is this share of `auto-checkpoint`, or later commands pay for it. */
const CLOSING_SHARE = 1 / 64;
/** After a checkpoint was put off, the backlog grows by this share of the setting before the next try. */
const RETRY_SHARE = 1 / 8;
const LONGEST_TIMER_MS = 2 ** 31 - 1;
/** How long a `close` that was called from a callback waits for that callback to return. */
const OWN_CALLBACK_MS = 1000;

export interface EngineOptions extends OpenOptions {
  bufferBytes?: number;
  /** The automatic checkpoint and retention. It is given from outside, so that it loads late. */
  upkeep?: (engine: Engine) => Promise<unknown>;
  /** Told when work that nobody waits for fails: the upkeep, or a sync on the timer. */
  onError?: (error: unknown) => void;
}

interface Component {
  close(): void;
}

/** An open store: its log, its write gate and its queue. `Store` is the public face. */
export class Engine implements LogAccess {
  readonly gate: WriteGate;
  readonly queue: CallQueue = new CallQueue(() => this.committer.commitReady());
  private lazyCommitter: Committer | undefined;
  private readonly components = new Map<unknown, Component>();
  private room: Room | undefined;
  private syncTimer: ReturnType<typeof setTimeout> | undefined;
  /** The automatic upkeep, from when it is queued until it ends. */
  private upkeep: Promise<void> | undefined;
  private lastRetention: Promise<unknown> | undefined;
  private stopAgeChecks: (() => void) | undefined;
  private rotationsSeen = 0;
  private backlogSeen = 0;
  private closing: Promise<void> | undefined;
  /** A failure that poisoned the store and that no caller has been given. */
  private unreported: unknown;

  constructor(readonly log: Log, private readonly options: EngineOptions = {}) {
    this.gate = new WriteGate(log);
  }

  static async open(path: string, options: EngineOptions = {}): Promise<Engine> {
    return new Engine(await openLog(path, options), options);
  }

  private get committer(): Committer {
    const { log, gate, options } = this;
    return this.lazyCommitter ??= new Committer(
      log,
      gate,
      this.queue,
      () => this.afterCommit(),
      options.bufferBytes,
    );
  }

  /** What this handle has done: group commits, the calls that shared them, and syncs of the log. */
  get counters(): { commits: number; writes: number; syncs: number } {
    const { commits = 0, jobs: writes = 0, writer } = this.lazyCommitter ?? {};
    return { commits, writes, syncs: writer?.appender.syncs ?? 0 };
  }

  /** The one object of this class for this engine. It is closed with the engine. */
  component<T extends Component>(Kind: new (engine: Engine) => T): T {
    if (!this.components.has(Kind)) {
      this.gate.checkOpen();
      this.components.set(Kind, new Kind(this));
    }
    return this.components.get(Kind) as T;
  }

  /** The log, caught up with other processes. */
  refreshed(): Log {
    this.gate.checkOpen();
    this.log.refresh();
    return this.log;
  }

  permit(context?: OperationContext): WritePermit {
    return this.gate.permit(context);
  }

  write<T>(_permit: WritePermit, job: Job<T>, options?: RecoverOptions): Promise<T> {
    this.checkTakesWork();
    return this.queue.write(job, options);
  }

  requireRoom(writer: LogWriter): number {
    if (this.room) return this.room.require(writer);
    if (!sparesNeeded(this.log.settings)) return Infinity;
    throw new Postponed(async () => {
      const { Room } = await import("./retention/room.ts");
      this.room ??= new Room(this);
    });
  }

  /** Runs an operation of several steps in its place in the queue. See `CallQueue.call`. */
  async call<T>(options: CallOptions, work: (call: Call) => T | Promise<T>): Promise<T> {
    this.checkTakesWork();
    return await this.queue.call(options, work);
  }

  withExclusivePages<T>(work: () => Promise<T>): Promise<T> {
    return this.call({ needsPages: true }, work);
  }

  markSnapshot(release: () => void): () => void {
    return this.queue.markSnapshot(release);
  }

  /** While the handle closes, only the calls that are under way may queue more work. */
  private checkTakesWork(): void {
    if (this.gate.closed || (this.closing && !this.queue.current)) throw this.gate.closedError();
  }

  writeNow<T>(_permit: WritePermit, job: Job<T>): T {
    this.gate.checkOpen();
    return this.committer.writeNow(job);
  }

  /**
   * Runs `work` under both locks, after what has been queued; see `rewriteStore`. `onStart` is
   * called just before the first try at the locks.
   */
  async rewrite<T>(
    _permit: WritePermit,
    work: (rewrite: Rewrite) => T,
    onStart?: () => void,
  ): Promise<T> {
    const { rewriteStore } = await import("../log/mod_rewrite.ts");
    await this.flush();
    this.gate.checkOpen();
    onStart?.();
    try {
      return await rewriteStore(this.log, (rewrite) => {
        this.gate.checkOpen();
        return work(rewrite);
      });
    } catch (error) {
      if (poisons(error)) this.poison(error);
      throw error;
    }
  }

  /** Changes the store's own settings. */
  async configure(changes: Partial<Settings>, context?: OperationContext): Promise<void> {
    const wanted = copySettings(changes);
    await this.write(this.permit(context), (writer) => {
      const settings = changeSettings(this.log.control.settings, wanted);
      writer.updateControl({ settings, ...formatFor(settings) });
    });
  }

  /** Reports something that went wrong without failing any call. */
  warn(warning: WalError): void {
    this.options.onError?.(warning);
  }

  poison(error: unknown): void {
    this.gate.poison(error);
  }

  /** Resolves when every write made so far has been acknowledged or has failed. */
  async flush(): Promise<void> {
    if (this.queue.hasWorkAhead() && !this.log.readOnly) await this.queue.write(() => {});
  }

  /** Makes all that is acknowledged durable, whoever wrote it. */
  async sync(): Promise<void> {
    await this.write(this.permit(), (writer) => writer.commit(true));
  }

  private get hasUnsynced(): boolean {
    return this.lazyCommitter?.writer.appender.unsyncedSinceMs !== undefined;
  }

  private afterCommit(): void {
    const { sync, autoCheckpoint } = this.log.settings;
    if (this.closing || this.gate.isPoisoned) return;
    this.stopAgeChecks ??= this.log.disk.everySecond?.(() => this.checkAge());
    if (!this.hasUnsynced) this.stopSyncTimer();
    else if (typeof sync === "object" && sync.intervalMs) {
      const delayMs = Math.min(sync.intervalMs, LONGEST_TIMER_MS);
      this.syncTimer ??= setTimeout(() => {
        this.syncTimer = undefined;
        this.sync().catch((error) => this.failedUnwatched(error));
      }, delayMs);
    }
    if (this.isUpkeepDue(autoCheckpoint)) this.startUpkeep();
  }

  /** An idle writer has to apply `max-age` too, and no commit comes to remind it. */
  private checkAge(): void {
    if (this.closing || this.gate.isPoisoned) return;
    if (this.committer.writer.appender.isAgeCheckDue()) this.startUpkeep();
  }

  private stopSyncTimer(): void {
    if (this.syncTimer !== undefined) clearTimeout(this.syncTimer);
    this.syncTimer = undefined;
  }

  private failedUnwatched(error: unknown): void {
    if (this.gate.isPoisoned) this.unreported ??= error;
    this.options.onError?.(error);
  }

  private isUpkeepDue(backlogLimit: number): boolean {
    const { backlogBytes } = this.log;
    if (backlogBytes < this.backlogSeen) this.backlogSeen = 0;
    const retryAt = this.backlogSeen + backlogLimit * RETRY_SHARE;
    return this.committer.writer.appender.rotations > this.rotationsSeen ||
      (backlogLimit > 0 && backlogBytes >= Math.max(backlogLimit, retryAt));
  }

  /** Queues an automatic checkpoint and retention, unless they are queued or running. */
  startUpkeep(): Promise<void> {
    return this.closing ? this.settled() : this.queueUpkeep();
  }

  private queueUpkeep(): Promise<void> {
    const { upkeep } = this.options;
    if (!upkeep || this.upkeep) return this.settled();
    this.rotationsSeen = this.committer.writer.appender.rotations;
    this.backlogSeen = this.log.backlogBytes;
    return this.upkeep = this.queue.call({ background: true }, (call) => {
      call.letOthersPass();
      return this.runExclusive(() => upkeep(this));
    }).catch((error) => {
      if (!this.gate.closed) this.failedUnwatched(error);
    }).then(() => {
      this.upkeep = undefined;
      // The log may have rotated meanwhile, and no later commit may come to notice.
      this.afterCommit();
    });
  }

  /** Runs one round of retention at a time, so that no callback is asked the same thing twice. */
  runExclusive<T>(work: () => Promise<T>): Promise<T> {
    const result = Promise.resolve(this.lastRetention).then(work);
    this.lastRetention = result.catch(() => {});
    return result;
  }

  /** Resolves when the automatic upkeep that is queued or running has ended. */
  async settled(): Promise<void> {
    await this.upkeep;
  }

  /**
   * Waits for the checkpoints, erasures and trims that let the running call pass. The wait is
   * limited, since one of their callbacks may be waiting for the running call.
   */
  afterPassedCalls(): Promise<void> | undefined {
    const calls = this.queue.passedCalls();
    return calls.length === 0 ? undefined : within(this.log.waitMs, Promise.allSettled(calls));
  }

  /** Finishes all that was asked for, syncs unless the schedule is `never`, and closes all files. */
  close(): Promise<void> {
    this.closing ??= this.finish().finally(() => this.closeNow());
    if (!this.queue.isInCallback) return this.closing;
    // The store closes after the callback that we are in, which may itself be awaiting the result.
    return within(OWN_CALLBACK_MS, this.closing);
  }

  private async finish(): Promise<void> {
    this.stopSyncTimer();
    await this.queue.whenEmpty();
    await this.upkeep;
    if (this.counters.commits === 0 || this.gate.isPoisoned || this.gate.closed) return;
    if (this.isUpkeepDue(this.log.settings.autoCheckpoint * CLOSING_SHARE)) {
      await this.queueUpkeep();
    }
    if (this.owesSync && !this.gate.closed) await this.queue.write((writer) => writer.commit(true));
  }

  private get owesSync(): boolean {
    return this.hasUnsynced && this.log.settings.sync !== "never" && !this.gate.isPoisoned;
  }

  /** As `close`, but it blocks, so it can finish only the writes. Other calls fail as `closed`. */
  closeNow(): void {
    if (this.gate.closed) return;
    this.closing ??= Promise.resolve();
    this.stopSyncTimer();
    try {
      this.queue.dropCalls(() => this.gate.closedError());
      if (this.queue.hasReadyWrite) this.committer.writeNow(() => {});
      if (this.owesSync) this.committer.writeNow((writer) => writer.commit(true));
      if (this.unreported) throw this.unreported;
    } finally {
      this.closeFiles();
    }
  }

  private closeFiles(): void {
    if (this.gate.closed) return;
    const committer = this.lazyCommitter;
    try {
      for (const component of this.components.values()) component.close();
      if (committer?.writer.appender.hasReserved && !this.gate.isPoisoned) {
        committer.tryNow((writer) => writer.appender.releaseReserve());
      }
    } catch {
      // Zeros that stay at the end of a segment do no harm.
    } finally {
      this.gate.closed = true;
      this.stopAgeChecks?.();
      this.queue.dropWrites(() => this.gate.closedError());
      committer?.close();
      this.log.close();
    }
  }
}

/** Settles as `promise` does, or resolves once `limitMs` has passed. */
function within(limitMs: number, promise: Promise<unknown>): Promise<void> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(resolve, Math.min(limitMs, LONGEST_TIMER_MS));
    promise.then(() => resolve(), reject).finally(() => clearTimeout(timer));
  });
}
