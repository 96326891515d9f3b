// One process's use of one cursor: claim, look, take, commit, release.
//
// 1. Entries are taken only under the cursor's own kernel lock, so no two consumers take the same.
//    The write lock is held only inside `commit`.
// 2. `reached` is how far this consumer has got: every entry up to it was taken or ruled out.
//    An entry that is not due is ruled out by setting it aside as a delayed job.
// 3. If someone sets the cursor, or moves it past `reached`, this consumer goes on from there.
import { hasCode, WalError } from "../errors.ts";
import type { DiskLock } from "../io/mod.ts";
import { forkSince } from "../lineage/mod.ts";
import {
  type Gap,
  isReserveLow,
  itemLength,
  keepRun,
  type Log,
  type OperationContext,
  type Run,
  RunReader,
  sliceRun,
} from "../log/mod.ts";
import { type SystemRows, Tables } from "../tables/mod.ts";
import {
  type Cursor,
  cursorKey,
  decodeCursor,
  JobRows,
  newCursor,
  writeCursor,
} from "../engine/mod_upkeep.ts";
import {
  checkCursorNames,
  checkNothingMissed,
  deletedError,
  describeCursor,
  ensureCursor,
  findCursor,
  leavesSegment,
  lockNameOf,
  setMarkKey,
  withTopic,
  writeCursors,
} from "./cursors.ts";
import { DueJobs } from "./due_jobs.ts";
import type { Engine } from "../engine/mod.ts";

const LONGEST_POLL_MS = 50;

export interface ConsumerOptions {
  topic?: string;
  /** Never make, lock or move the cursor. */
  peek?: boolean;
  /** Stop at the end of the log as it is at the first `look`. */
  bounded?: boolean;
  /** Take delayed entries at once, as for copying them elsewhere. */
  ignoresDelays?: boolean;
  context?: OperationContext;
  /** Told of LSNs that a repair found lost. Without it, a gap that no key vouches for is damage. */
  onGap?: (gap: Gap) => void;
}

export class Consumer {
  reached: number;
  private readonly log: Log;
  /** Only a store of format 2 can have jobs. */
  jobs: DueJobs | undefined;
  private lock: DiskLock | undefined;
  isClaimed = false;
  private reader: RunReader | undefined;
  /** Entries that were read and not yet taken. They lie in the reader's buffer until `restIsKept`. */
  private rest: Run | undefined;
  private restIsKept = false;
  private to: number | undefined;
  private history: number;
  private revision = 0;
  private serial = 0;
  private setMark: string | undefined;

  private constructor(
    private readonly engine: Engine,
    public cursor: Cursor,
    private readonly options: ConsumerOptions,
  ) {
    this.log = engine.log;
    this.reached = cursor.position;
    this.history = this.log.control.generations.history;
  }

  /** Makes the cursor, just before the oldest entry, if it is absent. */
  static async open(
    engine: Engine,
    name: string,
    options: ConsumerOptions = {},
  ): Promise<Consumer> {
    const { topic, peek, context } = options;
    checkCursorNames(name, topic);
    const permit = peek ? undefined : engine.permit(context);
    const log = engine.refreshed();
    const found = findCursor(engine, name);
    let cursor = withTopic(found ?? newCursor(log, name), topic);
    if (permit && cursor !== found) {
      const tables = engine.component(Tables);
      cursor = await writeCursors(
        engine,
        "consume",
        context,
        (writer) => ensureCursor(log, tables.system(writer), name, topic),
      );
    }
    return new Consumer(engine, cursor, options);
  }

  /**
   * Waits for the cursor's lock, for as long as its holder keeps moving the cursor and then for
   * `waitMs`. False if the signal came first.
   */
  async claim(
    waitMs: number = this.log.waitMs,
    signal?: AbortSignal,
    mode: "exclusive" | "shared" = "exclusive",
  ): Promise<boolean> {
    if (this.isClaimed || this.options.peek) return true;
    const { log } = this;
    const name = lockNameOf("cursor", this.cursor);
    const lock = this.lock ??= log.lock(name);
    for (let stillMs = 0, pollMs = 1; !lock.tryLock(mode); stillMs += pollMs) {
      if (stillMs >= waitMs) {
        const message =
          `timed out waiting for another consumer of ${describeCursor(log, this.cursor.name)}; ` +
          "try again, or wait longer with `{ waitMs }`";
        throw new WalError("locked", message, { file: log.path });
      }
      const { position } = this.cursor;
      await log.disk.sleep(pollMs = Math.min(2 * pollMs, LONGEST_POLL_MS));
      if (signal?.aborted) return false;
      this.follow();
      if (this.cursor.position !== position) stillMs = -pollMs;
    }
    return this.isClaimed = true;
  }

  release(): void {
    if (this.isClaimed) this.lock!.unlock();
    this.isClaimed = false;
  }

  /** Catches up with the log and the cursor. Call it before taking, and again after any wait. */
  look(): void {
    this.follow();
    this.to ??= this.options.bounded ? this.log.end.lsn - 1 : Infinity;
    this.checkNothingMissed();
  }

  private follow(): void {
    const { head, control } = this.engine.refreshed();
    if (head.acked.serial === this.serial && control.revision === this.revision) return;
    if (this.options.peek) this.adopt(this.cursor);
    else this.engine.component(Tables).readSystem((rows) => this.adoptStored(rows));
    this.serial = head.acked.serial;
  }

  private adoptStored(rows: SystemRows): void {
    const { name } = this.cursor;
    const value = rows.get(cursorKey(name));
    this.adopt(value && decodeCursor(this.log, name, value));
    const setMark = rows.get(setMarkKey(name))?.toString();
    if (setMark !== this.setMark) this.restartAfter(this.cursor.position);
    this.setMark = setMark;
  }

  private adopt(current: Cursor | undefined): void {
    const { cursor, log: { control } } = this;
    if (current?.id !== cursor.id) throw deletedError(this.log, cursor.name);
    if (control.format === 2 && !this.options.ignoresDelays) {
      this.jobs ??= new DueJobs(this.log, this.engine.component(Tables), cursor.name, this.options);
      this.jobs.forgetUpcoming();
    }
    if (control.revision !== this.revision) {
      // What has been read ahead may since have been erased, trimmed or truncated.
      const fork = forkSince(control, this.history);
      this.restartAfter(fork === 0 ? current.position : Math.min(this.reached, fork - 1));
      if (this.to !== undefined && this.to !== Infinity) this.to = Math.min(this.to, fork - 1);
      [this.history, this.revision] = [control.generations.history, control.revision];
    }
    const { position, topic } = current;
    const moved = position < cursor.position || position > this.reached;
    if (current !== cursor && (moved || topic !== cursor.topic)) this.restartAfter(position);
    this.cursor = current;
  }

  /** Makes what lies after `lsn` the next to be taken, and puts back the jobs that are not saved. */
  restartAfter(lsn: number): void {
    this.jobs?.restartAfter(lsn);
    this.reader?.pause();
    this.reader = this.rest = undefined;
    this.reached = lsn;
  }

  private checkNothingMissed(): void {
    checkNothingMissed(this.log, this.cursor.name, this.reached);
  }

  /** Whether a job behind the cursor can be taken now. */
  hasDueJob(): boolean {
    if (!this.jobs?.mayHaveDue()) return false;
    this.keepRest();
    return this.jobs.upcoming(this.cursor) !== undefined;
  }

  /** The run that `take` would start with. It is valid until anything else reads the store. */
  private upcoming(): Run | undefined {
    const { log, jobs, to = Infinity } = this;
    if (this.hasDueJob()) return jobs!.upcoming(this.cursor);
    for (;;) {
      const { rest } = this;
      if (jobs?.isFull) return undefined;
      // The reader judged expiry when it set out, which may be many deliveries ago.
      if (rest && (rest.expiresUs === Infinity || rest.expiresUs > log.disk.now() * 1000)) {
        if (rest.dueUs === undefined || this.options.ignoresDelays) return rest;
        if (rest.dueUs <= log.disk.now() * 1000) return rest;
        // The store has moved to format 2 since the last look.
        if (!jobs) return undefined;
        jobs.putAside(rest);
        this.reached = rest.lsn + rest.count - 1;
      }
      const reader = this.reader ??= new RunReader(log, {
        topic: this.cursor.topic,
        from: this.reached + 1,
        to,
        mustStartAtFrom: true,
        onGap: this.options.onGap,
      });
      this.rest = undefined;
      this.restIsKept = false;
      try {
        this.rest = reader.next();
      } catch (error) {
        if (hasCode(error, "released")) this.checkNothingMissed();
        throw error;
      }
      const passed = this.rest ? this.rest.lsn - 1 : Math.min(reader.nextLsn - 1, to);
      this.reached = Math.max(this.reached, passed);
      if (!this.rest) return undefined;
    }
  }

  /** The size of the next entry; undefined if there is none for now. */
  nextSize(): number | undefined {
    const run = this.upcoming();
    return run && itemLength(run, 0);
  }

  /**
   * Takes the next entries of one run, as many as fit both limits; undefined if not even one does.
   * The run is valid until anything reads the store again.
   */
  take(maxEntries: number, maxBytes: number = Infinity): Run | undefined {
    const run = this.upcoming();
    if (!run) return undefined;
    let count = Math.min(run.count, maxEntries);
    if (run.payload.length - run.count > maxBytes) {
      let fitting = 0;
      while (fitting < count && (maxBytes -= itemLength(run, fitting)) >= 0) fitting++;
      count = fitting;
    }
    if (count === 0) return undefined;
    if (run !== this.rest) this.jobs!.take(count);
    else {
      this.rest = count < run.count ? sliceRun(run, count, run.count) : undefined;
      this.reached = run.lsn + count - 1;
    }
    return sliceRun(run, 0, count);
  }

  /** Copies what was read ahead. Call it before any wait, when others may reuse the buffers. */
  keepRest(): void {
    if (this.rest && !this.restIsKept) this.rest = keepRun(this.rest);
    this.restIsKept = true;
  }

  /**
   * Moves the cursor to `reached`. False if someone has moved it elsewhere, or truncated the log
   * below there. With `sync`, the move is durable whatever the store's schedule.
   */
  async commit(sync = false): Promise<boolean> {
    const { engine, log, reached } = this;
    if (this.options.peek || (reached <= this.cursor.position && !this.jobs?.hasUnsaved)) {
      return true;
    }
    if (!this.isClaimed) throw new Error("a cursor was moved without its lock");
    this.keepRest();
    const tables = engine.component(Tables);
    const { restarts = 0 } = this.jobs ?? {};
    let before = this.cursor.position;
    this.cursor = await writeCursors(engine, "consume", this.options.context, (writer) => {
      const rows = tables.system(writer);
      this.adoptStored(rows);
      const jobs = this.jobs?.hasUnsaved ? this.jobs : undefined;
      if (this.reached === this.cursor.position && !jobs) return this.cursor;
      if (jobs) writer.beginGroup(false);
      const moved = writeCursor(log, rows, { ...this.cursor, position: this.reached });
      if (jobs) {
        before = Math.min(before, jobs.save(new JobRows(rows, moved.name, log.path)));
        writer.endGroup();
      }
      if (sync) writer.commit(true);
      return moved;
    });
    this.jobs?.saved();
    // The producer may have finished, and then nobody else would give the space back.
    if (log.settings.dropConsumed && leavesSegment(log, before, this.cursor.position)) {
      engine.startUpkeep();
    }
    return this.reached === reached && (this.jobs?.restarts ?? 0) === restarts;
  }

  /** On a full disk, the last of the reserve is kept for the move that frees a segment. */
  get mustSpareDisk(): boolean {
    return isReserveLow(this.log) && !leavesSegment(this.log, this.cursor.position, this.reached);
  }

  /** Lets go of the lock and of all files. The consumer can be claimed again afterwards. */
  close(): void {
    this.release();
    this.lock?.close();
    this.lock = undefined;
    this.restartAfter(this.reached);
  }
}
