// Finds the entries of jobs. Jobs mostly come in order of LSN, so it reads on from where it is.
import { lsnRange, shellPath, shellWord, WalError } from "../errors.ts";
import { type JobRow, type JobRows, lastLsnOf } from "../engine/mod_upkeep.ts";
import { itemLength, keepRun, type Log, type Run, type RunFilter, RunReader } from "../log/mod.ts";

/** Up to this many entries ahead, reading on is cheaper than starting again from an index. */
const NEAR_ENTRIES = 4096;

export class EntryFinder {
  private reader: RunReader | undefined;
  private revision = 0;
  /** No entry matches from this LSN up to `run`, or up to where the reader stands. */
  private fromLsn = 0;
  private run: Run | undefined;
  /** The item of `run` that was sliced last, and its offset in the payload. */
  private index = 0;
  private offset = 0;

  constructor(private readonly log: Log, readonly filter: RunFilter) {}

  /** After a `seek` that found nothing, no entry matches up to this LSN. */
  get passedLsn(): number {
    return this.reader!.nextLsn - 1;
  }

  /** The first matching run that has entries from `lsn` on. Later reads leave it as it is. */
  seek(lsn: number): Run | undefined {
    const { log } = this;
    const isNear = this.reader && lsn >= Math.min(this.fromLsn, this.run?.lsn ?? Infinity) &&
      lsn <= this.reader.nextLsn + NEAR_ENTRIES;
    if (!isNear || log.control.revision !== this.revision) this.close();
    this.revision = log.control.revision;
    this.fromLsn = lsn;
    const reader = this.reader ??= new RunReader(log, {
      ...this.filter,
      from: lsn,
      mustStartAtFrom: true,
    });
    while (!this.run || this.run.lsn + this.run.count <= lsn) {
      this.run = undefined;
      // A reader stops where the log ended when it set out, and goes on from there if asked again.
      const run = reader.next() ?? reader.next();
      if (!run) return undefined;
      if (run.lsn + run.count > lsn) [this.run, this.index, this.offset] = [keepRun(run), 0, 0];
    }
    return this.run;
  }

  /** Entries of the run that `seek` has just returned. */
  slice(lsn: number, count: number): Run {
    const run = this.run!;
    if (!run.lengths) return run;
    const first = lsn - run.lsn;
    if (first < this.index) this.index = this.offset = 0;
    while (this.index < first) this.offset += itemLength(run, this.index++) + 1;
    let end = this.offset;
    for (let index = first; index < first + count; index++) end += itemLength(run, index) + 1;
    const lengths = run.lengths.subarray(2 * first, 2 * (first + count));
    return { ...run, lsn, count, payload: run.payload.subarray(this.offset, end), lengths };
  }

  /** Lets go of the open file. The next `seek` starts afresh. */
  close(): void {
    this.reader?.pause();
    this.reader = this.run = undefined;
  }
}

/** Reads the entries that job rows stand for. */
export class JobEntries {
  private readonly finder: EntryFinder;

  constructor(
    private readonly log: Log,
    private readonly cursor: string,
    onGap: RunFilter["onGap"],
  ) {
    this.finder = new EntryFinder(log, { includeExpired: true, onGap });
  }

  /**
   * The first of a row's entries, from `fromLsn` on and up to `maxCount` of them. Undefined if all
   * that are left have expired, been erased or been lost in a repair.
   */
  read(rows: JobRows, job: JobRow, fromLsn = job.lsn, maxCount = 1): Run | undefined {
    if (job.hasData) return keptRun(job, rows.data(job.lsn));
    const { log, finder } = this;
    if (isExpired(log, job)) return undefined;
    if (isMissed(log, { ...job, lsn: fromLsn })) throw this.missedError(job);
    const run = finder.seek(fromLsn = Math.max(fromLsn, log.firstLsn));
    const lsn = Math.max(fromLsn, run?.lsn ?? Infinity);
    if (!run || lsn > lastLsnOf(job)) return undefined;
    const endLsn = Math.min(lsn + maxCount, run.lsn + run.count, lastLsnOf(job) + 1);
    return finder.slice(lsn, endLsn - lsn);
  }

  private missedError(job: JobRow): WalError {
    const { path, firstLsn } = this.log;
    const [lsn, lastLsn] = [job.lsn, Math.min(lastLsnOf(job), firstLsn - 1)];
    const message = `cursor ${JSON.stringify(this.cursor)} of ${path} missed ` +
      `${lsnRange(lsn, lastLsn)}, which retention or a trim removed while ${job.state}; to go on ` +
      `without such jobs, run \`walctl job drop ${shellPath(path)} ${shellWord(this.cursor)} ` +
      "--missed --yes`";
    return new WalError("damaged", message, { file: path, lsn, lastLsn, code: "released" });
  }

  close(): void {
    this.finder.close();
  }
}

export function isExpired(log: Log, { expiresUs = Infinity }: JobRow): boolean {
  return expiresUs <= log.disk.now() * 1000;
}

/** Whether retention or a trim has removed the row's first entry while it was still wanted. */
export function isMissed(log: Log, job: JobRow): boolean {
  return job.lsn < log.firstLsn && job.lsn <= log.control.releasedLsn && !job.hasData &&
    !isExpired(log, job);
}

function keptRun({ lsn, topic, timeUs }: JobRow, data: Buffer | undefined): Run | undefined {
  if (!data) return undefined;
  const payload = Buffer.concat([data, Buffer.from("\n")]);
  const label = { topic, timeUs, expiresUs: Infinity, origin: undefined, takesLsn: true };
  return { ...label, lsn, count: 1, erased: false, payload, lengths: undefined };
}

/** The row for a run's entries from `lsn` on, before any attempt at them. */
export function newJobRow(run: Run, lsn: number): JobRow {
  const { topic, timeUs, expiresUs, dueUs } = run;
  const count = run.lsn + run.count - lsn;
  const job: JobRow = { state: "delayed", lsn, count, topic, timeUs, attempts: 0, dueUs };
  if (expiresUs !== Infinity) job.expiresUs = expiresUs;
  return job;
}

/** Adds entries that are not due yet to a list of rows. They join the last row if they can. */
export function addDelayed(rows: JobRow[], run: Run, lsn: number): void {
  const [last, job] = [rows.at(-1), newJobRow(run, lsn)];
  const joins = last && lastLsnOf(last) + 1 === lsn && last.dueUs === job.dueUs &&
    last.topic === job.topic && last.expiresUs === job.expiresUs;
  if (joins) last.count += job.count;
  else rows.push(job);
}
