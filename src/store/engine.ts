import { poisons } from "../errors.ts";
import type { Consent, Job, LogAccess, OperationContext } from "../log/access.ts";
import type { Log } from "../log/log.ts";
import type { RecoverOptions } from "../log/recover.ts";
import type { Rewrite } from "../log/rewrite.ts";
import { changeSettings, type Settings } from "../log/settings.ts";
import { Committer } from "./committer.ts";
import { WriteGate } from "./gate.ts";
import { openLog, type OpenOptions } from "./open.ts";

/** A process that is leaving checkpoints sooner, since every later command pays for the backlog. */
const CLOSING_SHARE = 1 / 64;
/** After a checkpoint was put off, this share of the setting passes before the next try. */
const RETRY_SHARE = 1 / 8;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export interface EngineOptions extends OpenOptions {
  bufferBytes?: number;
  /** The automatic checkpoint and retention. It is given from outside, so that it loads late. */
  upkeep?: (engine: Engine) => Promise<unknown>;
  /** Told when work that nobody waits for fails: the upkeep, or a sync on the timer. */
  onError?: (error: unknown) => void;
}

interface Part {
  close(): void;
}

/** An open store: its log, its write gate and its group commit. `Store` is the public face. */
export class Engine implements LogAccess {
  readonly gate: WriteGate;
  private lazyCommitter: Committer | undefined;
  private readonly parts = new Map<unknown, Part>();
  private syncTimer: ReturnType<typeof setTimeout> | undefined;
  private upkeep: Promise<void> | undefined;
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
  part<T extends Part>(Kind: new (engine: Engine) => T): T {
    if (!this.parts.has(Kind)) {
      this.gate.checkOpen();
      this.parts.set(Kind, new Kind(this));
    }
    return this.parts.get(Kind) as T;
  }

  /** The log, caught up with other processes. */
  refreshed(): Log {
    this.gate.checkOpen();
    this.log.refresh();
    return this.log;
  }

  consent(context?: OperationContext): Consent {
    return this.gate.consent(context);
  }

  write<T>(_consent: Consent, job: Job<T>, options?: RecoverOptions): Promise<T> {
    this.gate.checkOpen();
    return this.committer.write(job, options);
  }

  writeNow<T>(_consent: Consent, job: Job<T>): T {
    this.gate.checkOpen();
    return this.committer.writeNow(job);
  }

  /** Runs `work` under both locks, after what has been queued. See `rewriteStore`. */
  async rewrite<T>(_consent: Consent, work: (rewrite: Rewrite) => T): Promise<T> {
    const { rewriteStore } = await import("../log/rewrite.ts");
    await this.flush();
    try {
      return await rewriteStore(this.log, work);
    } catch (error) {
      if (poisons(error)) this.poison(error);
      throw error;
    }
  }

  /** Changes the store's own settings. */
  async configure(changes: Partial<Settings>, context?: OperationContext): Promise<void> {
    await this.write(this.consent(context), (writer) => {
      writer.updateControl({ settings: changeSettings(this.log.control.settings, changes) });
    });
  }

  poison(error: unknown): void {
    this.gate.poison(error);
  }

  /** Resolves when every write made so far has been acknowledged or has failed. */
  async flush(): Promise<void> {
    if (this.lazyCommitter?.isIdle === false) await this.committer.write(() => {});
  }

  /** Makes all that is acknowledged durable, whoever wrote it. */
  async sync(): Promise<void> {
    await this.write(this.consent(), (writer) => writer.commit(true));
  }

  private get hasUnsynced(): boolean {
    return this.lazyCommitter?.writer.appender.unsyncedSinceMs !== undefined;
  }

  private afterCommit(): void {
    const { sync, autoCheckpoint } = this.log.settings;
    if (this.closing || this.gate.isPoisoned) return;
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

  /** Starts an automatic checkpoint and retention, unless they are running. */
  startUpkeep(): Promise<void> {
    const { upkeep } = this.options;
    if (!upkeep || this.upkeep) return this.settled();
    this.rotationsSeen = this.committer.writer.appender.rotations;
    this.backlogSeen = this.log.backlogBytes;
    return this.alone(async () => {
      try {
        await upkeep(this);
      } catch (error) {
        if (!this.gate.closed) this.failedUnwatched(error);
      }
    });
  }

  /** Runs upkeep after any that is running, so that no callback is asked the same thing twice. */
  alone<T>(work: () => Promise<T>): Promise<T> {
    const result = this.settled().then(work);
    const ended = (): void => {
      if (this.upkeep !== upkeep) return;
      this.upkeep = undefined;
      // The log may have rotated meanwhile, and no later commit may come to notice.
      if (this.lazyCommitter && !this.gate.closed) this.afterCommit();
    };
    const upkeep: Promise<void> = this.upkeep = result.then(ended, ended);
    return result;
  }

  /** Resolves when no upkeep is running. */
  async settled(): Promise<void> {
    await this.upkeep;
  }

  /** Finishes what was queued, syncs unless the schedule is `never`, and lets go of all files. */
  close(): Promise<void> {
    return this.closing ??= this.finish().finally(() => this.closeNow());
  }

  private async finish(): Promise<void> {
    this.stopSyncTimer();
    // Those who queued the writes are told how they ended.
    await this.flush().catch(() => {});
    await this.upkeep;
    if (this.counters.commits > 0 && !this.gate.isPoisoned) {
      if (this.isUpkeepDue(this.log.settings.autoCheckpoint * CLOSING_SHARE)) {
        await this.startUpkeep();
      }
      if (this.owesSync) await this.committer.write((writer) => writer.commit(true));
    }
  }

  private get owesSync(): boolean {
    return this.hasUnsynced && this.log.settings.sync !== "never" && !this.gate.isPoisoned;
  }

  /** As `close`, but it blocks, and leaves the upkeep to the next writer. */
  closeNow(): void {
    if (this.gate.closed) return;
    this.closing ??= Promise.resolve();
    this.stopSyncTimer();
    try {
      if (this.lazyCommitter?.isIdle === false) this.committer.writeNow(() => {});
      if (this.owesSync) this.committer.writeNow((writer) => writer.commit(true));
      if (this.unreported) throw this.unreported;
    } finally {
      this.release();
    }
  }

  private release(): void {
    if (this.gate.closed) return;
    const committer = this.lazyCommitter;
    try {
      for (const part of this.parts.values()) part.close();
      if (committer?.writer.appender.hasReserved && !this.gate.isPoisoned) {
        committer.tryNow((writer) => writer.appender.releaseReserve());
      }
    } catch {
      // Zeros that stay at the end of a segment do no harm.
    } finally {
      this.gate.closed = true;
      committer?.close();
      this.log.close();
    }
  }
}
