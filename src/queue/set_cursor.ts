// Putting a cursor somewhere else, and what that does to its jobs.
import type { Engine } from "../engine/mod.ts";
import {
  checkPosition,
  type Cursor,
  JOB_STATES,
  JobRows,
  newCursor,
  readCursor,
  UNFINISHED_STATES,
  writeCursor,
} from "../engine/mod_upkeep.ts";
import { shellPath, shellWord, WalError } from "../errors.ts";
import type { Log, LogWriter, OperationContext } from "../log/mod.ts";
import { type SystemRows, Tables } from "../tables/mod.ts";
import {
  checkCursorNames,
  describeCursor,
  isLockHeld,
  lockNameOf,
  setMarkKey,
  writeCursors,
} from "./cursors.ts";
import { EntryFinder, isExpired } from "./entry_finder.ts";
import { isSlotHeld } from "./job_slots.ts";

export interface SetCursorOptions {
  /** Gives the cursor this filter, in place of any that it had. */
  topic?: string;
  context?: OperationContext;
}

/** Moving back forgets the jobs that it passes, which is safe only if the log has their entries. */
function refuseToLoseData(log: Log, jobs: JobRows, name: string, from: number, to: number): void {
  const finder = new EntryFinder(log, { onGap: () => {} });
  try {
    for (const state of JOB_STATES) {
      for (const job of jobs.list(state, to + 1)) {
        const { lsn } = job;
        if (lsn > from || !job.hasData || isExpired(log, job)) continue;
        if ((finder.seek(lsn)?.lsn ?? Infinity) <= lsn) continue;
        const message = `${describeCursor(log, name)} was not moved, because its job at LSN ` +
          `${lsn} has the only copy of its data; finish that job first, or run ` +
          `\`walctl job drop ${shellPath(log.path)} ${shellWord(name)} ${lsn} --yes\``;
        throw new WalError("condition", message, { file: log.path, lsn });
      }
    }
  } finally {
    finder.close();
  }
}

/** Writes the cursor and forgets its jobs, all or nothing. `from` is where it stood. */
function moveWithJobs(writer: LogWriter, rows: SystemRows, cursor: Cursor, from: number): void {
  const { log } = writer;
  const { name, position } = cursor;
  const jobs = new JobRows(rows, name, log.path);
  refuseToLoseData(log, jobs, name, from, position);
  const running = jobs.list("running", position + 1)
    .filter(({ slot }) => isSlotHeld(log, cursor, slot)).toArray();
  writer.beginGroup(false);
  writeCursor(log, rows, cursor);
  for (const state of UNFINISHED_STATES) {
    // A job that has been dead has its own copy of its data, which may be the only one.
    for (const job of jobs.list(state).filter(({ hasData }) => !hasData).toArray()) {
      jobs.finish(job);
    }
  }
  // These rows keep another worker from starting a job whose attempt is still under way.
  for (const job of running) jobs.put({ ...job, hasData: undefined, failure: undefined });
  writer.endGroup();
}

/**
 * Puts a cursor, made if it is absent, after an LSN. Resolves to its position, which is higher if
 * the log no longer reaches back that far.
 */
export async function setCursor(
  engine: Engine,
  name: string,
  place: number | "start" | "end",
  { topic, context }: SetCursorOptions = {},
): Promise<number> {
  checkCursorNames(name, topic);
  const { log } = engine;
  const tables = engine.component(Tables);
  return await writeCursors(engine, "cursor", context, (writer) => {
    const lastLsn = writer.nextLsn - 1;
    const lsn = place === "start" ? 0 : place === "end" ? lastLsn : place;
    checkPosition(log, lsn, lastLsn);
    const rows = tables.system(writer);
    const cursor = readCursor(log, rows, name) ?? newCursor(log, name);
    const position = Math.max(lsn, log.firstLsn - 1);
    const moved = { ...cursor, position, ...topic !== undefined && { topicChosen: true, topic } };
    if (isLockHeld(log, lockNameOf("cursor", cursor))) {
      rows.put(setMarkKey(name), String(writer.nextSerial));
    }
    if (log.control.format === 2) moveWithJobs(writer, rows, moved, cursor.position);
    else writeCursor(log, rows, moved);
    return position;
  });
}
