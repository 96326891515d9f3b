// Listing, retrying and dropping the jobs of a cursor. Running workers find the changes by themselves.
import type { Engine } from "../engine/mod.ts";
import {
  type Cursor,
  JOB_STATES,
  type JobRow,
  JobRows,
  type JobState,
  lastLsnOf,
  readCursor,
  UNFINISHED_STATES,
} from "../engine/mod_upkeep.ts";
import { shellPath, shellWord, WalError } from "../errors.ts";
import { checkName } from "../limits.ts";
import { itemLength, type Log, type OperationContext } from "../log/mod.ts";
import { type SystemRows, Tables } from "../tables/mod.ts";
import { noCursorError, writeCursors } from "./cursors.ts";
import { isMissed, JobEntries } from "./entry_finder.ts";
import { isSlotHeld } from "./job_slots.ts";

/** A list is read, and all dead jobs are changed, in steps of this size. No lock is held between. */
const JOBS_A_STEP = 1024;
const BYTES_A_STEP = 4 * 1024 * 1024;

/** A job that a cursor has passed and that is not done. Times are milliseconds since 1970. */
export interface JobInfo {
  lsn: number;
  topic: string;
  state: JobState;
  /** The attempts that have been started. */
  attempts: number;
  /** Absent if the entry has expired, been lost, or been removed by retention or a trim. */
  data?: Buffer;
  /** When a delayed or retrying job may start. */
  dueAt?: number;
  /** Why the last attempt failed. `crash` means that its worker ended before it did. */
  reason?: "failed" | "timeout" | "crash";
  /** The `exitCode` and `signal` of the error that the handler threw, if it had them. */
  exit?: number;
  signal?: string;
  /** The last 2 KiB of that error's `stderr`, or else of its message. */
  stderr?: Buffer;
}

function openJobs(log: Log, system: SystemRows, name: string): { cursor: Cursor; rows: JobRows } {
  const cursor = readCursor(log, system, name);
  if (!cursor) throw noCursorError(log, name);
  return { cursor, rows: new JobRows(system, name, log.path) };
}

/** A running row whose slot is free is a crashed attempt that no worker has recorded yet. */
export function asItStands(log: Log, cursor: Cursor, job: JobRow): JobRow {
  if (job.state !== "running" || isSlotHeld(log, cursor, job.slot)) return job;
  return { ...job, state: "retrying", failure: { reason: "crash" } };
}

function infoOf(rows: JobRows, job: JobRow, lsn: number, data: Buffer | undefined): JobInfo {
  const { topic, state, attempts, dueUs, failure } = job;
  const info: JobInfo = { lsn, topic, state, attempts, ...data && { data }, ...failure };
  if (dueUs !== undefined) info.dueAt = dueUs / 1000;
  if (failure) info.stderr = rows.stderr(lsn) ?? Buffer.alloc(0);
  return info;
}

/** The jobs in one stored state, from `fromLsn` on. */
function* jobsFrom(
  log: Log,
  system: SystemRows,
  name: string,
  state: JobState,
  fromLsn: number,
): Generator<JobInfo> {
  const { cursor, rows } = openJobs(log, system, name);
  const entries = new JobEntries(log, name, () => {});
  try {
    for (const stored of rows.list(state, fromLsn)) {
      const job = asItStands(log, cursor, stored);
      const lastLsn = Math.min(lastLsnOf(job), cursor.position);
      for (let lsn = Math.max(job.lsn, fromLsn); lsn <= lastLsn;) {
        if (isMissed(log, { ...job, lsn })) {
          yield infoOf(rows, job, lsn++, undefined);
          continue;
        }
        const run = entries.read(rows, job, lsn);
        // A job whose entry is gone still counts for its cursor, until a consumer finds it due.
        while (lsn < Math.min(run?.lsn ?? Infinity, lastLsn + 1)) {
          yield infoOf(rows, job, lsn++, undefined);
        }
        if (!run || run.lsn > lastLsn) break;
        yield infoOf(rows, job, run.lsn, Buffer.from(run.payload.subarray(0, itemLength(run, 0))));
        lsn = run.lsn + 1;
      }
    }
  } finally {
    entries.close();
  }
}

function* inSteps(engine: Engine, name: string, state: JobState): Generator<JobInfo> {
  for (let fromLsn = 0;;) {
    const step = engine.component(Tables).readSystem((system) => {
      const jobs: JobInfo[] = [];
      let bytes = 0;
      for (const job of jobsFrom(engine.log, system, name, state, fromLsn)) {
        if (jobs.push(job) >= JOBS_A_STEP || (bytes += job.data?.length ?? 0) > BYTES_A_STEP) break;
      }
      return jobs;
    });
    if (step.length === 0) return;
    fromLsn = step.at(-1)!.lsn + 1;
    yield* step;
  }
}

/** In order of LSN. */
export function* listJobs(engine: Engine, name: string, wanted?: JobState): Generator<JobInfo> {
  checkName("cursor name", name);
  if (wanted !== undefined && !JOB_STATES.includes(wanted)) {
    const message = "`{ state }` must be running, retrying, delayed or dead, not " +
      JSON.stringify(wanted);
    throw new WalError("invalid", message);
  }
  const lists = JOB_STATES
    .filter((state) =>
      state === (wanted ?? state) || (state === "running" && wanted === "retrying")
    )
    .map((state) => inSteps(engine, name, state));
  const heads: (JobInfo | undefined)[] = lists.map((list) => list.next().value);
  for (;;) {
    const lsns = heads.map((head) => head?.lsn ?? Infinity);
    const index = lsns.indexOf(Math.min(...lsns));
    const job = heads[index];
    if (!job) return;
    if (job.state === (wanted ?? job.state)) yield job;
    heads[index] = lists[index].next().value;
  }
}

/** Which jobs to change: those with these LSNs, or all that are dead. */
export type JobChoice = Iterable<number> | "dead";

/** Changes the job at `lsn`, which is all of its row unless it is delayed. */
type JobChange = (rows: JobRows, job: JobRow, lsn: number, nowUs: number) => void;

function requireJob(log: Log, rows: JobRows, { name, position }: Cursor, lsn: number): JobRow {
  if (!Number.isSafeInteger(lsn) || lsn < 0) {
    throw new WalError("invalid", "an LSN must be a whole number");
  }
  const job = lsn <= position && rows.find(lsn);
  if (job) return job;
  const message =
    `cursor ${JSON.stringify(name)} has no unfinished job at LSN ${lsn}, so nothing ` +
    `was changed; \`walctl job list ${shellPath(log.path)} ${shellWord(name)}\` shows its jobs`;
  throw new WalError("not-found", message, { file: log.path, lsn });
}

/** Resolves to the number of jobs that it changed. Jobs that are named change all or none. */
async function changeJobs(
  engine: Engine,
  name: string,
  choice: JobChoice,
  context: OperationContext | undefined,
  change: JobChange,
  check?: (cursor: Cursor, job: JobRow) => void,
): Promise<number> {
  checkName("cursor name", name);
  const { log } = engine;
  const tables = engine.component(Tables);
  const named = choice === "dead" ? undefined : [...new Set(choice)];
  for (let count = 0, fromLsn = 0;;) {
    const changed = await writeCursors(engine, "cursor", context, (writer) => {
      const { cursor, rows } = openJobs(log, tables.system(writer), name);
      const lsns = named ?? rows.list("dead", fromLsn).take(JOBS_A_STEP).map(({ lsn }) => lsn)
        .filter((lsn) => lsn <= cursor.position).toArray();
      for (const lsn of lsns) {
        const job = requireJob(log, rows, cursor, lsn);
        check?.(cursor, job);
      }
      writer.beginGroup(false);
      for (const lsn of lsns) change(rows, rows.find(lsn)!, lsn, writer.nowUs);
      writer.endGroup();
      return lsns;
    });
    count += changed.length;
    if (named || changed.length < JOBS_A_STEP) return count;
    fromLsn = changed.at(-1)! + 1;
  }
}

/** Makes jobs due now, with no attempts counted. */
export function retryJobs(
  engine: Engine,
  name: string,
  choice: JobChoice,
  context?: OperationContext,
): Promise<number> {
  const { log } = engine;
  const retry: JobChange = (rows, job, lsn, dueUs) => {
    rows.remove(job, lsn, lsn);
    const afresh = { attempts: 0, dueUs, slot: undefined, serial: undefined };
    rows.put({ ...job, ...afresh, state: "retrying", lsn, count: 1 });
  };
  return changeJobs(engine, name, choice, context, retry, (cursor, job) => {
    if (asItStands(log, cursor, job).state !== "running") return;
    const message = `the job at LSN ${job.lsn} is running, so nothing was changed; ` +
      "try again when it has ended";
    throw new WalError("locked", message, { file: log.path, lsn: job.lsn });
  });
}

/** `missed` stands for the jobs whose entries retention or a trim has removed. */
export async function dropJobs(
  engine: Engine,
  name: string,
  choice: JobChoice | "missed",
  context?: OperationContext,
): Promise<number> {
  const { log } = engine;
  const drop: JobChange = (rows, job, lsn) => rows.finish(job, lsn, lsn);
  const count = choice !== "missed"
    ? await changeJobs(engine, name, choice, context, drop)
    : await writeCursors(engine, "cursor", context, (writer) => {
      const { rows } = openJobs(log, engine.component(Tables).system(writer), name);
      const missed = missedJobs(log, rows);
      writer.beginGroup(false);
      let count = 0;
      for (const job of missed) {
        const lastLsn = Math.min(lastLsnOf(job), log.firstLsn - 1);
        rows.finish(job, job.lsn, lastLsn);
        count += lastLsn - job.lsn + 1;
      }
      writer.endGroup();
      return count;
    });
  if (count > 0 && log.settings.dropConsumed) engine.startUpkeep();
  return count;
}

/** The rows whose first entries retention or a trim has removed. */
export function missedJobs(log: Log, rows: JobRows): JobRow[] {
  const missed: JobRow[] = [];
  for (const state of UNFINISHED_STATES) {
    for (const job of rows.list(state)) {
      if (job.lsn >= log.firstLsn) break;
      if (isMissed(log, job)) missed.push(job);
    }
  }
  return missed;
}
