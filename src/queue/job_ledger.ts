// A worker's side of the job rows. One commit records the attempts that have ended and starts the
// next ones, so that a job costs at most one sync, and jobs that end together share it.
//
// 1. An attempt is counted, and its row names its slot, before it starts.
// 2. A running row whose slot nobody holds is a crashed attempt. Any worker may record it as failed.
// 3. An outcome counts only if the row still names the slot: the job may have been dropped, or
//    finished by its own transaction.
import type { Engine } from "../engine/mod.ts";
import {
  type Cursor,
  isFromEarlierHistory,
  type JobRow,
  JobRows,
  readCursor,
  writeCursor,
} from "../engine/mod_upkeep.ts";
import { hasCode } from "../errors.ts";
import { monotonicMs } from "../io/mod.ts";
import type { Log, LogWriter, OperationContext } from "../log/mod.ts";
import { type SystemRows, Tables } from "../tables/mod.ts";
import { backoffAfter } from "./attempts.ts";
import { deletedError, leavesSegment, writeCursors } from "./cursors.ts";
import { isExpired } from "./entry_finder.ts";
import { type Found, JobPicker, type PickOptions, Picks } from "./job_picker.ts";
import { isSlotHeld, type Slot, Slots } from "./job_slots.ts";
import { RetryClock } from "./retry_clock.ts";

/** How often to look for crashed attempts, and for rows that other processes have added. */
const SWEEP_MS = 200;
/** Sweeps are spread out so that they take no more than this share of the time. */
const SWEEP_SHARE = 1 / 50;
const STDERR_BYTES = 2048;

export interface LedgerOptions extends PickOptions {
  backoffMs?: number;
  context?: OperationContext;
  /** How many jobs may start once `ending` have been recorded, and how many of them may be new. */
  room(ending: number): { room: number; newRoom: number };
}

export interface Started extends Found {
  slot: Slot;
}

export interface Failed {
  job: JobRow;
  error: unknown;
  /** Undefined if the job is dead. */
  retryMs: number | undefined;
}

interface Ended {
  started: Started;
  /** `isInterrupted` says that the worker's own stop may have caused it, so that it does not count. */
  failure?: { error: unknown; isInterrupted: boolean };
}

/** What one commit did. */
export interface Round {
  started: Started[];
  failed: Failed[];
  /** Jobs that had been tried, and whose entries expired before the next attempt. */
  expired: JobRow[];
  done: number;
  /** What stopped the search for more jobs. */
  error: unknown;
}

/** Reads how a child process ended from an error that has `exitCode`, `signal` and `stderr`. */
function describeFailure(error: unknown): { failure: JobRow["failure"]; stderr: Buffer } {
  const isLate = hasCode(error, "timeout");
  const cause = isLate && (error as Error).cause || error;
  const { exitCode, signal, stderr, message } = Object(cause);
  const failure: JobRow["failure"] = { reason: isLate ? "timeout" : "failed" };
  if (Number.isInteger(exitCode)) failure.exit = exitCode;
  if (typeof signal === "string") failure.signal = signal;
  const text = [stderr, message, cause]
    .find((text) => typeof text === "string" || text instanceof Uint8Array);
  const bytes = Buffer.from(text ?? "");
  let start = Math.max(bytes.length - STDERR_BYTES, 0);
  // The text must not start in the middle of a character.
  for (let left = 3; start > 0 && left > 0 && bytes[start] >> 6 === 2; left--) start++;
  return { failure, stderr: bytes.subarray(start) };
}

function bury(rows: JobRows, { job, run }: Found): void {
  if (!job.hasData) rows.putData(job.lsn, run.payload.subarray(0, -1));
  rows.put({ ...job, state: "dead", hasData: true, dueUs: undefined, slot: undefined });
}

export class JobLedger {
  /** By the number of their slot. A job stays here until its outcome is committed. */
  readonly running: Map<number, Started> = new Map();
  readonly picker: JobPicker;
  /** The slots of the jobs that the last sweep found running elsewhere. */
  otherSlots: number[] = [];
  /** Whether a segment may have become free since this was last cleared. */
  owesUpkeep = false;
  private readonly ended: Ended[] = [];
  private readonly log: Log;
  private readonly tables: Tables;
  private readonly slots: Slots;
  private readonly clock: RetryClock;
  private history: number;
  private sweepAtMs = 0;
  private sweptSerial = 0;

  constructor(
    private readonly engine: Engine,
    public cursor: Cursor,
    private readonly options: LedgerOptions,
  ) {
    this.log = engine.log;
    this.tables = engine.component(Tables);
    this.picker = new JobPicker(this.log, cursor.name, options);
    this.slots = new Slots(this.log, cursor);
    this.clock = new RetryClock(this.log);
    this.history = this.log.control.generations.history;
  }

  get hasEnded(): boolean {
    return this.ended.length > 0;
  }

  end(started: Started, failure?: Ended["failure"]): void {
    this.ended.push({ started, failure });
  }

  /** Gives up on outcomes that cannot be written. Those jobs will count as crashed. */
  abandonEnded(): void {
    for (const { started } of this.ended.splice(0)) this.running.delete(started.slot.number);
  }

  sweepNow(): void {
    this.sweepAtMs = 0;
  }

  /** Whether `commit` has anything to write. A move past other topics counts only with `savesSkips`. */
  hasWork(savesSkips: boolean): boolean {
    if (this.hasEnded || this.clock.stepBackMs() > 0) return true;
    if (this.options.room(0).room === 0 && monotonicMs(this.log.disk) < this.sweepAtMs) {
      return false;
    }
    return this.tables.readSystem((system) => {
      const { crashed, picks } = this.plan(this.open(system), []);
      if (picks.error && picks.rowCount === 0) throw picks.error;
      const hasSkipped = savesSkips && picks.position > this.cursor.position;
      return crashed.length + picks.rowCount > 0 || hasSkipped;
    });
  }

  private open(system: SystemRows): JobRows {
    const { log, cursor: { name, id }, options } = this;
    const cursor = readCursor(log, system, name);
    if (cursor?.id !== id) throw deletedError(log, name);
    this.cursor = cursor;
    if (log.control.generations.history !== this.history) {
      this.history = log.control.generations.history;
      if (options.toLsn < Infinity) options.toLsn = Math.min(options.toLsn, log.end.lsn - 1);
      this.sweepNow();
    }
    return new JobRows(system, name, log.path);
  }

  private findCrashed(rows: JobRows): JobRow[] {
    const { log, cursor, slots, running } = this;
    this.otherSlots = [];
    return rows.list("running").filter(({ lsn, slot = 0 }) => {
      if (lsn > cursor.position) return false;
      if (slots.has(slot)) return running.get(slot)?.job.lsn !== lsn;
      if (!isSlotHeld(log, cursor, slot)) return true;
      this.otherSlots.push(slot);
      return false;
    }).toArray();
  }

  private plan(rows: JobRows, ended: Ended[]): { crashed: JobRow[]; picks: Picks } {
    const { log, cursor, options } = this;
    const startMs = monotonicMs(log.disk);
    const isSweepDue = startMs >= this.sweepAtMs;
    const sweeps = isSweepDue && (log.head.acked.serial !== this.sweptSerial ||
      this.otherSlots.some((slot) => !isSlotHeld(log, cursor, slot)));
    if (sweeps) this.picker.forgetLists();
    const crashed = sweeps ? this.findCrashed(rows) : [];
    const { room, newRoom } = options.room(ended.length);
    const isBlocked = options.keepsOrder &&
      (crashed.length + this.otherSlots.length > 0 || ended.some(({ failure }) => failure));
    const picks = new Picks(cursor.position, isBlocked ? 0 : room, newRoom);
    picks.ending = ended.map(({ started }) => started.job.lsn);
    this.picker.pick(rows, cursor, picks);
    // The sweep is due again until what it found has been written.
    this.sweptSerial = crashed.length > 0 ? 0 : sweeps ? log.head.acked.serial : this.sweptSerial;
    if (isSweepDue && crashed.length === 0) {
      const tookMs = monotonicMs(log.disk) - startMs;
      this.sweepAtMs = startMs + Math.max(SWEEP_MS, Math.min(tookMs / SWEEP_SHARE, 10 * SWEEP_MS));
    }
    return { crashed, picks };
  }

  async commit(): Promise<Round> {
    const { engine, options, picker, running } = this;
    const write = (writer: LogWriter) => this.write(writer);
    const { round, endedCount, cursor, stepMs } = await writeCursors(
      engine,
      "consume",
      options.context,
      write,
    );
    this.clock.settle(stepMs);
    let lowestLsn = this.cursor.position;
    for (const { started: { slot, job } } of this.ended.splice(0, endedCount)) {
      running.delete(slot.number);
      lowestLsn = Math.min(lowestLsn, job.lsn - 1);
    }
    for (const started of round.started) running.set(started.slot.number, started);
    for (const { job, retryMs } of round.failed) {
      if (retryMs) picker.retrying.dueUs = Math.min(picker.retrying.dueUs, job.dueUs!);
    }
    this.cursor = cursor;
    this.owesUpkeep ||= this.log.settings.dropConsumed &&
      leavesSegment(this.log, lowestLsn, cursor.position);
    return round;
  }

  /** It runs again if the disk is full, so it leaves `running` and `ended` as they are. */
  private write(
    writer: LogWriter,
  ): { round: Round; endedCount: number; cursor: Cursor; stepMs: number } {
    const { log, picker, running } = this;
    const system = this.tables.system(writer);
    const rows = this.open(system);
    writer.useFormat2();
    if (isFromEarlierHistory(log, system, this.cursor.name)) writeCursor(log, system, this.cursor);
    const stepMs = this.clock.stepBackMs();
    if (stepMs > 0) {
      this.clock.moveRetriesBack(writer, rows, stepMs);
      picker.forgetLists();
    }
    const ended = [...this.ended];
    let { crashed, picks } = this.plan(rows, ended);
    const ending = new Set(ended.map(({ started }) => started.slot));
    const isBusy = (slot: Slot): boolean => running.has(slot.number) && !ending.has(slot);
    const { slots, areNew } = this.slots.take(picks.toStart.length, isBusy);
    // A crashed attempt may name a slot that has just become ours, and nobody else could tell.
    if (areNew) crashed = this.findCrashed(rows);

    const expired = picks.toFinish.filter((job) => job.attempts > 0 && isExpired(log, job));
    const round: Round = { started: [], failed: [], expired, done: 0, error: picks.error };
    const cursor = { ...this.cursor, position: picks.position };
    writer.beginGroup(false);
    if (cursor.position > this.cursor.position) writeCursor(log, system, cursor);
    for (const outcome of ended) this.record(writer, rows, outcome, round);
    for (const job of crashed) {
      rows.remove(job);
      rows.putStderr(job.lsn, new Uint8Array());
      const retry = { dueUs: writer.nowUs, slot: undefined, serial: undefined };
      rows.put({ ...job, ...retry, state: "retrying", failure: { reason: "crash" } });
      this.sweepNow();
    }
    for (const job of picks.toFinish) rows.finish(job);
    for (const { job, lastLsn } of picks.toRemove) rows.remove(job, job.lsn, lastLsn);
    for (const job of picks.toDelay) {
      rows.put(job);
      picker.delayed.dueUs = Math.min(picker.delayed.dueUs, job.dueUs!);
    }
    for (const found of picks.toBury) {
      bury(rows, found);
      round.failed.push({ job: found.job, error: undefined, retryMs: undefined });
    }
    for (const [index, { job, run }] of picks.toStart.entries()) {
      const slot = slots[index];
      const start = { attempts: job.attempts + 1, slot: slot.number, dueUs: undefined };
      round.started.push({ job: { ...job, ...start, state: "running" }, run, slot });
      rows.put(round.started[index].job);
    }
    writer.endGroup();
    return { round, endedCount: ended.length, cursor, stepMs };
  }

  private record(writer: LogWriter, rows: JobRows, outcome: Ended, round: Round): void {
    const { started: { job: { lsn }, run, slot } } = outcome;
    const stored = rows.get("running", lsn);
    if (!outcome.failure) round.done++;
    if (stored?.slot !== slot.number) return;
    // A cursor that has been set back comes to the entry again by itself.
    if (!outcome.failure || lsn > this.cursor.position) return rows.finish(stored);
    if (outcome.failure.isInterrupted) {
      rows.remove(stored);
      const asBefore = { attempts: stored.attempts - 1, slot: undefined, serial: undefined };
      return rows.put({ ...stored, ...asBefore, state: "retrying", dueUs: writer.nowUs });
    }
    const { maxAttempts = Infinity, backoffMs } = this.options;
    const { error } = outcome.failure;
    const { failure, stderr } = describeFailure(error);
    const job: JobRow = { ...stored, failure, slot: undefined, serial: writer.nextSerial };
    const retryMs = job.attempts < maxAttempts ? backoffAfter(job.attempts, backoffMs) : undefined;
    rows.remove(stored);
    rows.putStderr(lsn, stderr);
    if (retryMs === undefined) bury(rows, { job, run });
    else {
      job.dueUs = Math.min(Math.ceil(writer.nowUs + retryMs * 1000), Number.MAX_SAFE_INTEGER);
      rows.put({ ...job, state: "retrying" });
    }
    round.failed.push({ job, error, retryMs });
  }

  countRetrying(): number {
    return this.tables.readSystem((system) =>
      this.open(system).count("retrying", this.cursor.position)
    );
  }

  close(): void {
    this.picker.close();
    this.slots.close();
  }
}
