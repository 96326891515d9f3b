// An entry up to a cursor's position that has no job row counts as finished, so losing a job row
// would skip a job. A repair therefore moves the cursors back, and some jobs run again instead.
//
// Moving them needs the key and a sound store. So the commit that loses the rows only sets
// `jobsLostFrom` in the control file, and the last step of this or a later repair acts on it.
import {
  type Cursor,
  CURSOR_PREFIX,
  decodeCursor,
  decodeCursors,
  JOB_PREFIX,
  JOB_STATES,
  JobRows,
  pullCursorsBack,
  writeCursor,
} from "../engine/mod_upkeep.ts";
import type { Engine } from "../engine/mod.ts";
import { describeRecord, listGaps } from "../inspect/mod.ts";
import type { Control, Gap, Log } from "../log/mod.ts";
import {
  PAST_DAMAGE,
  recordsFrom,
  startOf,
  SYSTEM,
  SYSTEM_SPACE,
  type SystemRows,
  TableRecord,
  Tables,
} from "../tables/mod.ts";
import type { LogRepair } from "./log/loss_planner.ts";
import type { RepairAction, RepairPlan } from "./plan.ts";

/** The value of `jobsLostFrom` when rows of any age may be missing. */
export const ANY_SERIAL = 0;

const FIRST_JOB_KEY = Buffer.concat([SYSTEM_SPACE, Buffer.from(JOB_PREFIX)]).toString("hex");
const PAST_JOB_KEYS = `${FIRST_JOB_KEY}ffff`;

/** The serial of the first record that the log loses and that the page file does not hold. */
export function firstLostRecord(
  { omissions, stop }: LogRepair,
  appliedSerial: number,
): number | undefined {
  // A log that keeps nothing after its first loss has no later move of a cursor either.
  const first = !stop &&
    omissions.find(({ cause, mayHoldRecords, to }) =>
      cause !== "old-gap" && mayHoldRecords && to.serial > appliedSerial
    );
  return first ? Math.max(first.from.serial, appliedSerial) : undefined;
}

/** Whether a plan for the page file may lose job rows. A corrected bit is no reason to think so. */
export function mayLoseJobRows({ lostRows, doubts }: RepairPlan): boolean {
  const rangesInDoubt = doubts.filter(({ records, keys }) => records === undefined || keys);
  return [...lostRows, ...rangesInDoubt].some(({ from = "", to = PAST_JOB_KEYS }) =>
    from < PAST_JOB_KEYS && to > FIRST_JOB_KEY
  );
}

export function planCursorMoves(plan: RepairPlan, serial: number): void {
  const place = serial === ANY_SERIAL ? "the start of the log" : "where it was before the loss";
  const message = `move each cursor back to ${place}, so that no job is skipped`;
  plan.actions.push({ kind: "rewind-cursors", message });
  plan.notes.push(
    "the states of running, retrying, delayed and dead jobs may be lost, so jobs after that place " +
      "run again, with no attempts counted" +
      (serial === ANY_SERIAL ? "; a lost dead job whose entry has left the log is gone" : ""),
  );
}

export function markJobsLost(control: Control, serial: number): void {
  control.jobsLostFrom = Math.min(control.jobsLostFrom ?? Infinity, serial);
}

/** For each cursor that has moved since `serial`, its position before that, or 0 if unknown. */
function positionsBefore(log: Log, serial: number): Map<string, number> {
  const earlier = new Map<string, number>();
  const moved = new Map<string, number>();
  const record = new TableRecord();
  for (const logged of recordsFrom(log, startOf(log), record, PAST_DAMAGE)) {
    if (record.type !== SYSTEM) continue;
    const { key, after } = describeRecord(logged.bytes)!;
    if (!key!.toString().startsWith(CURSOR_PREFIX) || after === "unrecorded") continue;
    const name = key!.toString("utf8", CURSOR_PREFIX.length);
    if (logged.serial >= serial) moved.set(name, earlier.get(name) ?? 0);
    else earlier.set(name, after ? decodeCursor(log, name, after.value).position : 0);
  }
  return moved;
}

/** Moving back deletes the rows that it passes, and a job's row may be the only copy of its entry. */
function lowestSafePosition(log: Log, rows: SystemRows, { name }: Cursor, gaps: Gap[]): number {
  const jobs = new JobRows(rows, name, log.path);
  let lowest = log.firstLsn - 1;
  for (const state of JOB_STATES) {
    for (const { lsn, hasData } of jobs.list(state, lowest + 1)) {
      const isInGap = gaps.some(({ firstLsn, lastLsn }) => lsn >= firstLsn && lsn <= lastLsn);
      if (hasData && isInGap) lowest = lsn;
    }
  }
  return lowest;
}

/** Acts on `jobsLostFrom`, if it is set, and says which cursors it has moved. */
export function rewindCursors(engine: Engine): Promise<RepairAction[]> {
  const { log } = engine;
  return engine.write(engine.permit(), (writer) => {
    const { jobsLostFrom, start } = log.control;
    if (jobsLostFrom === undefined) return [];
    const before = jobsLostFrom < start.serial ? undefined : positionsBefore(log, jobsLostFrom);
    const gaps = listGaps(log);
    const rows = engine.component(Tables).system(writer);
    const actions: RepairAction[] = [];
    for (const cursor of decodeCursors(log, rows.scan(CURSOR_PREFIX))) {
      const wanted = before ? before.get(cursor.name) ?? Infinity : 0;
      const position = Math.max(wanted, lowestSafePosition(log, rows, cursor, gaps));
      if (position >= cursor.position) continue;
      writeCursor(log, rows, { ...cursor, position });
      const message = `move cursor ${
        JSON.stringify(cursor.name)
      } back from LSN ${cursor.position} to ${position}`;
      actions.push({ kind: "rewind-cursor", message });
    }
    pullCursorsBack(rows, log);
    writer.commit(true);
    writer.updateControl({ jobsLostFrom: undefined });
    return actions;
  });
}
