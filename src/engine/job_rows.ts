// The unfinished jobs of a cursor, as system rows. Every entry up to the cursor's position is either
// finished or has a row here. A row above the position is void.
//
// A key is `job/`, the length of the cursor's name in one byte, that name, one letter, and then
// big-endian u64s:
//
//    r y w x   last LSN             a running, retrying, delayed or dead job, as JSON
//    Y W       due time, last LSN   nothing: these list the `y` and `w` rows by due time
//    d         LSN                  the entry's data, copied when the job died
//    e         LSN                  the end of what the last failed attempt wrote to stderr
import { shellPath, WalError } from "../errors.ts";
import type { SystemRows } from "../tables/mod.ts";

export const JOB_PREFIX = "job/";

/** `retrying` has failed and waits for its next attempt. `dead` has used up its attempts. */
export type JobState = "running" | "retrying" | "delayed" | "dead";

export const JOB_STATES: readonly JobState[] = ["running", "retrying", "delayed", "dead"];
export const UNFINISHED_STATES: readonly JobState[] = ["running", "retrying", "delayed"];

const LETTERS = { running: "r", retrying: "y", delayed: "w", dead: "x" } as const;
const INDEX_LETTERS: Partial<Record<JobState, string>> = { retrying: "Y", delayed: "W" };
const DATA = "d";
const STDERR = "e";
const NUMBER_BYTES = 8;

export interface JobRow {
  state: JobState;
  lsn: number;
  /** Delayed entries that follow each other and share a due time share a row. Otherwise it is 1. */
  count: number;
  topic: string;
  /** The entry's own time and expiry. */
  timeUs: number;
  expiresUs?: number;
  /** The attempts that have been started. */
  attempts: number;
  /** When a delayed or retrying job may start. */
  dueUs?: number;
  /** The number of the lock that is held for as long as a running job's attempt lasts. */
  slot?: number;
  /** The log's serial when the last attempt failed. */
  serial?: number;
  /** Whether a `d` row has its data, so that it needs nothing from the log. */
  hasData?: boolean;
  /** How the last attempt failed. */
  failure?: { reason: "failed" | "timeout" | "crash"; exit?: number; signal?: string };
}

export function lastLsnOf({ lsn, count }: JobRow): number {
  return lsn + count - 1;
}

function numberAt(key: Buffer, at: number): number {
  return key.readUInt32BE(at) * 2 ** 32 + key.readUInt32BE(at + 4);
}

function lsnOfKey(key: Buffer): number {
  return numberAt(key, key.length - NUMBER_BYTES);
}

function parseKey(key: Buffer): { cursor: string; letter: string; lsn: number } | undefined {
  const letterAt = JOB_PREFIX.length + 1 + key[JOB_PREFIX.length];
  const isJobKey = key.toString("latin1", 0, JOB_PREFIX.length) === JOB_PREFIX &&
    key.length > letterAt + NUMBER_BYTES;
  if (!isJobKey) return undefined;
  const cursor = key.toString("utf8", JOB_PREFIX.length + 1, letterAt);
  return { cursor, letter: String.fromCharCode(key[letterAt]), lsn: lsnOfKey(key) };
}

/** The cursor that a system row belongs to, if it is a job row. */
export function cursorOfJobKey(key: Buffer): string | undefined {
  return parseKey(key)?.cursor;
}

/** The LSN of the job, if the system row holds its data or its stderr. */
export function lsnOfJobText(key: Buffer): number | undefined {
  const parsed = parseKey(key);
  return parsed?.letter === DATA || parsed?.letter === STDERR ? parsed.lsn : undefined;
}

/** A readable name for a system row, such as `job/worker/dead/7`, if it is a job row. */
export function describeJobKey(key: Buffer): string | undefined {
  const parsed = parseKey(key);
  if (!parsed) return undefined;
  const { cursor, letter, lsn } = parsed;
  const kind = JOB_STATES.find((state) => LETTERS[state] === letter) ??
    (letter === DATA ? "data" : letter === STDERR ? "stderr" : "due");
  return `${JOB_PREFIX}${cursor}/${kind}/${lsn}`;
}

/** The job rows of one cursor. Finish reading a list before changing any row. */
export class JobRows {
  private readonly prefix: Buffer;

  /** `store` is the store's path, for messages. */
  constructor(
    private readonly rows: SystemRows,
    private readonly cursor: string,
    private readonly store = "STORE",
  ) {
    this.prefix = Buffer.from(`${JOB_PREFIX}\0${cursor}`);
    this.prefix[JOB_PREFIX.length] = this.prefix.length - JOB_PREFIX.length - 1;
  }

  private key(letter: string, ...numbers: number[]): Buffer {
    const key = Buffer.allocUnsafe(this.prefix.length + 1 + NUMBER_BYTES * numbers.length);
    key.set(this.prefix);
    let at = key.writeUInt8(letter.charCodeAt(0), this.prefix.length);
    for (const number of numbers) {
      at = key.writeUInt32BE(Math.floor(number / 2 ** 32), at);
      at = key.writeUInt32BE(number % 2 ** 32, at);
    }
    return key;
  }

  private indexKey(job: JobRow): Buffer | undefined {
    const letter = INDEX_LETTERS[job.state];
    return letter ? this.key(letter, Math.max(job.dueUs ?? 0, 0), lastLsnOf(job)) : undefined;
  }

  private decode(state: JobState, lastLsn: number, value: Buffer): JobRow {
    try {
      const job = JSON.parse(value.toString());
      job.state = state;
      job.count ??= 1;
      job.lsn = lastLsn - job.count + 1;
      const isSound = typeof job.topic === "string" && job.count > 0 && job.lsn > 0 &&
        [job.lsn, job.attempts, job.dueUs ?? 0, job.slot ?? 0].every(Number.isSafeInteger);
      if (isSound) return job;
    } catch {
      // It is reported below, like any other value that is not a job.
    }
    const message = `the job at LSN ${lastLsn} of cursor ${JSON.stringify(this.cursor)} is ` +
      `malformed; run \`walctl verify ${shellPath(this.store)}\``;
    throw new WalError("damaged", message, { file: this.store, lsn: lastLsn });
  }

  /** The row in this state that covers `lsn`. */
  get(state: JobState, lsn: number): JobRow | undefined {
    const value = this.rows.get(this.key(LETTERS[state], lsn));
    if (value) return this.decode(state, lsn, value);
    const [next] = state === "delayed" ? this.list(state, lsn) : [];
    return next && next.lsn <= lsn ? next : undefined;
  }

  find(lsn: number): JobRow | undefined {
    for (const state of JOB_STATES) {
      const job = this.get(state, lsn);
      if (job) return job;
    }
  }

  /** In order of LSN, starting with the row that covers or follows `fromLsn`. */
  *list(state: JobState, fromLsn = 0): Generator<JobRow> {
    const bounds = { prefix: this.key(LETTERS[state]), from: this.key(LETTERS[state], fromLsn) };
    for (const { key, value } of this.rows.range(bounds)) {
      yield this.decode(state, lsnOfKey(key), value);
    }
  }

  /** In order of due time and then of LSN, starting at the place of `from`. */
  *listByDue(state: "retrying" | "delayed", from?: JobRow): Generator<JobRow> {
    const bounds = { prefix: this.key(INDEX_LETTERS[state]!), from: from && this.indexKey(from) };
    for (const { key } of this.rows.range(bounds)) {
      const job = this.get(state, lsnOfKey(key));
      if (job && this.indexKey(job)!.equals(key)) yield job;
    }
  }

  /** The number of jobs in a state, up to `lastLsn`. Only delayed ones have to be read for it. */
  count(state: JobState, lastLsn: number): number {
    const letter = LETTERS[state];
    if (state !== "delayed") {
      return this.rows.count({ from: this.key(letter), to: this.key(letter, lastLsn) });
    }
    const countOf = (job: JobRow): number => Math.min(job.count, lastLsn + 1 - job.lsn);
    return this.list(state).reduce((sum, job) => sum + Math.max(countOf(job), 0), 0);
  }

  /** The lowest LSN, from `fromLsn` on, that an unfinished job needs from the log. */
  lowestNeededLsn(fromLsn: number): number {
    const lowestIn = (state: JobState): number =>
      this.list(state, fromLsn).find((job) => !job.hasData)?.lsn ?? Infinity;
    return Math.max(fromLsn, Math.min(...UNFINISHED_STATES.map(lowestIn)));
  }

  data(lsn: number): Buffer | undefined {
    return this.rows.get(this.key(DATA, lsn));
  }

  stderr(lsn: number): Buffer | undefined {
    return this.rows.get(this.key(STDERR, lsn));
  }

  put(job: JobRow): void {
    const { state, lsn: _lsn, count, ...fields } = job;
    const value = JSON.stringify(count === 1 ? fields : { count, ...fields });
    this.rows.put(this.key(LETTERS[state], lastLsnOf(job)), value);
    const indexKey = this.indexKey(job);
    if (indexKey) this.rows.put(indexKey, "");
  }

  putData(lsn: number, data: Uint8Array): void {
    this.rows.put(this.key(DATA, lsn), data);
  }

  /** An empty text removes the one that is there. */
  putStderr(lsn: number, text: Uint8Array): void {
    if (text.length > 0) this.rows.put(this.key(STDERR, lsn), text);
    else if (this.stderr(lsn)) this.rows.delete(this.key(STDERR, lsn));
  }

  /** Takes the LSNs from `firstLsn` to `lastLsn` out of a row, and keeps their data and stderr. */
  remove(job: JobRow, firstLsn = job.lsn, lastLsn = lastLsnOf(job)): void {
    if (firstLsn > job.lsn) this.put({ ...job, count: firstLsn - job.lsn });
    const countAfter = lastLsnOf(job) - lastLsn;
    if (countAfter > 0) return this.put({ ...job, lsn: lastLsn + 1, count: countAfter });
    this.rows.delete(this.key(LETTERS[job.state], lastLsnOf(job)));
    const indexKey = this.indexKey(job);
    if (indexKey) this.rows.delete(indexKey);
  }

  /** As `remove`, but nothing of those jobs stays. */
  finish(job: JobRow, firstLsn?: number, lastLsn?: number): void {
    this.remove(job, firstLsn, lastLsn);
    if (job.hasData) this.rows.delete(this.key(DATA, job.lsn));
    if (job.failure) this.putStderr(job.lsn, new Uint8Array());
  }

  /** Removes all that is kept for the jobs in a range of LSNs, and returns their number. */
  forget(firstLsn: number, lastLsn: number, states: readonly JobState[] = JOB_STATES): number {
    const jobs: JobRow[] = [];
    for (const state of states) {
      for (const job of this.list(state, firstLsn)) {
        if (job.lsn > lastLsn) break;
        jobs.push(job);
      }
    }
    let count = 0;
    for (const job of jobs) {
      const [first, last] = [Math.max(firstLsn, job.lsn), Math.min(lastLsn, lastLsnOf(job))];
      this.finish(job, first, last);
      count += last - first + 1;
    }
    return count;
  }

  /** Makes the lists by due time agree with the rows, after some of either may have been lost. */
  rebuildIndexes(): void {
    for (const state of ["retrying", "delayed"] as const) {
      const keys = this.rows.range({ prefix: this.key(INDEX_LETTERS[state]!) });
      const unmatched = new Set(keys.map(({ key }) => key.toString("latin1")));
      const missing = this.list(state).map((job) => this.indexKey(job)!)
        .filter((key) => !unmatched.delete(key.toString("latin1"))).toArray();
      for (const key of unmatched) this.rows.delete(Buffer.from(key, "latin1"));
      for (const key of missing) this.rows.put(key, "");
    }
  }
}
