// What a consumer that counts no attempts does with job rows. It sets aside the entries that are not
// due, and delivers the jobs that are: delayed and retrying ones in their time, and crashed ones at
// once. Nothing is written until `save`.
import { type Cursor, type JobRow, JobRows, lastLsnOf } from "../engine/mod_upkeep.ts";
import { monotonicMs } from "../io/mod.ts";
import type { Log, Run, RunFilter } from "../log/mod.ts";
import type { SystemRows, Tables } from "../tables/mod.ts";
import { addDelayed, JobEntries } from "./entry_finder.ts";
import { isSlotHeld } from "./job_slots.ts";

/** How often to look for rows that another process has written. */
const RECHECK_MS = 200;
const MOST_UNSAVED_ROWS = 1024;
const MOST_ENTRIES_A_RUN = 1024;

interface Source {
  state: "running" | "retrying" | "delayed";
  /** The row that was taken from last, and the last LSN taken from it. */
  after?: Taken;
  /** There is nothing to find in this list before that time. */
  wakeUs: number;
}

interface Taken {
  job: JobRow;
  lastLsn: number;
}

export class DueJobs {
  /** How often jobs that had been taken were put back. */
  restarts = 0;
  private readonly sources: Source[] = (["running", "retrying", "delayed"] as const)
    .map((state) => ({ state, wakeUs: 0 }));
  private readonly entries: JobEntries;
  private next: { source: Source; job: JobRow; run: Run } | undefined;
  private taken: Taken[] = [];
  private setAside: JobRow[] = [];
  private checkedSerial = 0;
  private recheckAtMs = 0;

  constructor(
    private readonly log: Log,
    private readonly tables: Tables,
    name: string,
    private readonly options: { peek?: boolean; onGap?: RunFilter["onGap"] },
  ) {
    this.entries = new JobEntries(log, name, options.onGap);
  }

  get hasUnsaved(): boolean {
    return this.taken.length + this.setAside.length > 0;
  }

  get hasSetAside(): boolean {
    return this.setAside.length > 0;
  }

  /** Nothing more is taken or set aside until the next `save`. */
  get isFull(): boolean {
    return this.taken.length + this.setAside.length >= MOST_UNSAVED_ROWS;
  }

  /** The state of the job that `upcoming` has returned. */
  get upcomingState(): Source["state"] | undefined {
    return this.next?.source.state;
  }

  /** False if `upcoming` is sure to find nothing. It reads nothing. */
  mayHaveDue(): boolean {
    const { disk, head } = this.log;
    if (head.acked.serial !== this.checkedSerial && monotonicMs(disk) >= this.recheckAtMs) {
      this.recheck();
    }
    const nowUs = disk.now() * 1000;
    return this.sources.some(({ wakeUs }) => wakeUs <= nowUs);
  }

  private recheck(): void {
    this.checkedSerial = this.log.head.acked.serial;
    this.recheckAtMs = monotonicMs(this.log.disk) + RECHECK_MS;
    for (const source of this.sources) {
      source.wakeUs = 0;
      if (this.taken.length === 0 && !this.options.peek) source.after = undefined;
    }
  }

  /** Call it when another process may have changed the rows. */
  forgetUpcoming(): void {
    this.next = undefined;
  }

  /** The next entries that are due. */
  upcoming(cursor: Cursor): Run | undefined {
    const nowUs = this.log.disk.now() * 1000;
    for (const source of this.sources) {
      while (!this.next && source.wakeUs <= nowUs && !this.isFull) {
        this.tables.readSystem((rows) => this.find(rows, cursor, source, nowUs));
      }
    }
    return this.next?.run;
  }

  private find(system: SystemRows, cursor: Cursor, source: Source, nowUs: number): void {
    const rows = new JobRows(system, cursor.name, this.log.path);
    const { state, after } = source;
    let wakeUs = Infinity;
    const jobs = state === "running"
      ? rows.list(state, after?.lastLsn)
      : rows.listByDue(state, after?.job);
    for (const job of jobs) {
      const isSame = after && lastLsnOf(after.job) === lastLsnOf(job);
      const fromLsn = isSame ? Math.max(job.lsn, after.lastLsn + 1) : job.lsn;
      if (fromLsn > Math.min(lastLsnOf(job), cursor.position)) continue;
      if (state === "running" && isSlotHeld(this.log, cursor, job.slot)) {
        wakeUs = nowUs + RECHECK_MS * 1000;
        continue;
      }
      if (state !== "running" && (job.dueUs ?? 0) > nowUs) {
        wakeUs = job.dueUs!;
        break;
      }
      const maxCount = Math.min(MOST_ENTRIES_A_RUN, cursor.position + 1 - fromLsn);
      const run = this.entries.read(rows, job, fromLsn, maxCount);
      if (run) this.next = { source, job, run };
      else this.note(source, job, lastLsnOf(job));
      return;
    }
    source.wakeUs = wakeUs;
    this.entries.close();
  }

  private note(source: Source, job: JobRow, lastLsn: number): void {
    source.after = { job, lastLsn };
    if (!this.options.peek) this.taken.push(source.after);
  }

  /** Takes the first entries of the run that `upcoming` has returned. */
  take(count: number): void {
    const { source, job, run } = this.next!;
    this.note(source, job, run.lsn + count - 1);
    this.next = undefined;
  }

  putAside(run: Run): void {
    if (!this.options.peek) addDelayed(this.setAside, run, run.lsn);
  }

  /** Puts back the jobs that are taken and not saved, and forgets what was set aside after `lsn`. */
  restartAfter(lsn: number): void {
    this.setAside = this.setAside.filter((job) => job.lsn <= lsn)
      .map((job) => ({ ...job, count: Math.min(job.count, lsn + 1 - job.lsn) }));
    if (this.taken.length > 0) {
      this.restarts++;
      this.taken = [];
      this.recheck();
    }
    this.next = undefined;
    this.entries.close();
  }

  /**
   * Writes the changes. Call `saved` once they are committed. Returns the LSN before the lowest job
   * whose row it has removed.
   */
  save(rows: JobRows): number {
    let lowestLsn = Infinity;
    for (const { job, lastLsn } of this.taken) {
      // A transaction may have finished it, or a part of its row.
      const current = rows.get(job.state, lastLsn);
      if (current) rows.finish(current, current.lsn, lastLsn);
      if (lastLsn === lastLsnOf(job)) lowestLsn = Math.min(lowestLsn, job.lsn - 1);
    }
    for (const job of this.setAside) rows.put(job);
    return lowestLsn;
  }

  saved(): void {
    const delayed = this.sources.at(-1)!;
    for (const { dueUs } of this.setAside) {
      delayed.wakeUs = Math.min(delayed.wakeUs, dueUs!);
      if (dueUs! <= (delayed.after?.job.dueUs ?? 0)) delayed.after = undefined;
    }
    this.taken = [];
    this.setAside = [];
    this.next = undefined;
  }
}
