// Chooses what a worker does next. It only reads, so a worker can ask it without the write lock
// whether there is anything to write, and then again under that lock.
import { type Cursor, type JobRow, type JobRows, lastLsnOf } from "../engine/mod_upkeep.ts";
import type { Log, Run, RunFilter } from "../log/mod.ts";
import { checkNothingMissed } from "./cursors.ts";
import { addDelayed, EntryFinder, JobEntries, newJobRow } from "./entry_finder.ts";

/** One commit changes about this many rows at most, so that writers do not wait long for it. */
const MOST_ROWS = 1024;
const MOST_BYTES = 4 * 1024 * 1024;

export interface PickOptions {
  maxAttempts?: number;
  /** No entry is taken while an earlier one waits for its retry. */
  keepsOrder: boolean;
  /** Entries after this LSN are left alone. */
  toLsn: number;
  mayRetry(job: JobRow): boolean;
  /** Whether the job is not new to this worker, and so may start whatever `newRoom` is. */
  isCounted(job: JobRow): boolean;
  onGap?: RunFilter["onGap"];
}

/** A job with its entry. */
export interface Found {
  job: JobRow;
  run: Run;
}

export class Picks {
  readonly toStart: Found[] = [];
  /** Jobs that have used up their attempts. */
  readonly toBury: Found[] = [];
  /** Rows to remove up to an LSN, because those jobs are starting or dying. */
  readonly toRemove: { job: JobRow; lastLsn: number }[] = [];
  /** Rows whose entries have expired or been erased. */
  readonly toFinish: JobRow[] = [];
  readonly toDelay: JobRow[] = [];
  /** The LSNs of the attempts whose ends are recorded along with these picks. */
  ending: number[] = [];
  /** What stopped the search. The picks before it are good. */
  error: unknown;
  bytes = 0;

  /** `room` is the number of jobs that may start, and `newRoom` limits those that are new. */
  constructor(public position: number, public room: number, public newRoom: number) {}

  get rowCount(): number {
    return this.toStart.length + this.toBury.length + this.toFinish.length + this.toDelay.length;
  }

  get isFull(): boolean {
    return this.room <= 0 || this.rowCount >= MOST_ROWS || this.bytes >= MOST_BYTES;
  }

  add(list: Found[], job: JobRow, run: Run): void {
    list.push({ job, run });
    this.bytes += run.payload.length;
    if (list === this.toStart) this.room--;
  }
}

/** Where a list by due time was last seen to start. Deleted rows before that place cost time. */
interface DueList {
  from?: JobRow;
  dueUs: number;
}

export class JobPicker {
  readonly retrying: DueList = { dueUs: 0 };
  readonly delayed: DueList = { dueUs: 0 };
  readonly entries: JobEntries;
  private frontier: EntryFinder | undefined;

  constructor(private readonly log: Log, name: string, private readonly options: PickOptions) {
    this.entries = new JobEntries(log, name, options.onGap);
  }

  /** Makes the next `pick` read both lists from their start, where others may have added rows. */
  forgetLists(): void {
    for (const list of [this.retrying, this.delayed]) [list.from, list.dueUs] = [undefined, 0];
  }

  /** Retries come first, then delayed jobs that are due, then the entries after the cursor. */
  pick(rows: JobRows, cursor: Cursor, picks: Picks): void {
    const nowUs = this.log.disk.now() * 1000;
    try {
      this.pickDue(rows, "retrying", picks, nowUs);
      if (this.options.keepsOrder && this.retrying.dueUs < Infinity) return;
      picks.room = Math.min(picks.room, picks.newRoom);
      this.pickDue(rows, "delayed", picks, nowUs);
      this.pickNew(rows, cursor, picks, nowUs);
    } catch (error) {
      picks.error = error;
    }
  }

  private pickDue(rows: JobRows, state: "retrying" | "delayed", picks: Picks, nowUs: number): void {
    const { mayRetry, isCounted } = this.options;
    const list = this[state];
    if (list.dueUs > nowUs || picks.isFull) return;
    let first: JobRow | undefined;
    for (const job of rows.listByDue(state, list.from)) {
      const isWanted = state === "delayed" ||
        (mayRetry(job) && (picks.newRoom > 0 || isCounted(job)));
      if (job.lsn > picks.position || !isWanted) {
        if (!first && job.dueUs! < nowUs) list.from = job;
        continue;
      }
      first ??= job;
      if (job.dueUs! > nowUs || picks.isFull) break;
      this.pickFromRow(rows, job, picks);
    }
    // A job that was running when it was exported has no due time, and is due at once.
    list.dueUs = first ? first.dueUs ?? 0 : Infinity;
    // New rows are due now or later, so they cannot come before this one.
    if (list.dueUs < nowUs) list.from = first;
    else this.entries.close();
  }

  private pickFromRow(rows: JobRows, job: JobRow, picks: Picks): void {
    const isSpent = job.attempts >= (this.options.maxAttempts ?? Infinity);
    let lastLsn = job.lsn - 1;
    try {
      while (lastLsn < lastLsnOf(job) && !picks.isFull) {
        const run = this.entries.read(rows, job, lastLsn + 1);
        if (!run && lastLsn < job.lsn) picks.toFinish.push(job);
        if (!run) return;
        lastLsn = run.lsn;
        const one = { ...job, lsn: run.lsn, count: 1, timeUs: run.timeUs };
        picks.add(isSpent ? picks.toBury : picks.toStart, one, run);
        if (!isSpent && job.state === "retrying" && !this.options.isCounted(job)) picks.newRoom--;
      }
    } finally {
      if (lastLsn >= job.lsn) picks.toRemove.push({ job, lastLsn });
    }
  }

  private pickNew(rows: JobRows, { name, topic }: Cursor, picks: Picks, nowUs: number): void {
    const { log, options: { toLsn, onGap } } = this;
    if (picks.isFull) return;
    if (this.frontier?.filter.topic !== topic) this.closeFrontier();
    const frontier = this.frontier ??= new EntryFinder(log, { topic, to: toLsn, onGap });
    checkNothingMissed(log, name, picks.position);
    // The cursor was set back over these while they ran. That attempt stands for the new delivery.
    const stillRunning = new Set(rows.list("running", picks.position + 1).map(({ lsn }) => lsn));
    if (stillRunning.size > 0) { for (const lsn of picks.ending) stillRunning.delete(lsn); }
    while (!picks.isFull) {
      const run = frontier.seek(picks.position + 1);
      if (!run) {
        picks.position = Math.max(picks.position, Math.min(frontier.passedLsn, toLsn));
        return;
      }
      const lsn = Math.max(run.lsn, picks.position + 1);
      picks.position = run.lsn + run.count - 1;
      if (run.expiresUs <= nowUs) continue;
      if ((run.dueUs ?? 0) > nowUs) addDelayed(picks.toDelay, run, lsn);
      else if (stillRunning.has(lsn)) picks.position = lsn;
      else {
        const one = frontier.slice(picks.position = lsn, 1);
        picks.add(picks.toStart, newJobRow(one, lsn), one);
      }
    }
  }

  private closeFrontier(): void {
    this.frontier?.close();
    this.frontier = undefined;
  }

  close(): void {
    this.closeFrontier();
    this.entries.close();
  }
}
