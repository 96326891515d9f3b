// Making, moving and deleting cursors. None of this waits for a consumer: a running one finds the
// change when it next looks.
import { lsnRange, shellPath, shellWord, WalError } from "../errors.ts";
import { listIfPresent } from "../io/mod.ts";
import { checkName } from "../limits.ts";
import {
  type Job,
  LOCKS,
  type Log,
  type OperationContext,
  type Purpose,
  withReserve,
} from "../log/mod.ts";
import { type SystemRows, Tables, type TableTransaction } from "../tables/mod.ts";
import {
  checkPosition,
  type Cursor,
  cursorKey,
  decodeCursor,
  type JobRow,
  JobRows,
  missedAfter,
  newCursor,
  readCursor,
  writeCursor,
} from "../engine/mod_upkeep.ts";
import type { Engine } from "../engine/mod.ts";

/** A consumer holds `cursor`. The command that it runs holds `handler`, or a numbered `job`. */
const LOCK_KINDS = ["cursor", "handler", "job"] as const;

export function lockNameOf(kind: typeof LOCK_KINDS[number], { id }: Cursor): string {
  return `${kind}-${id.toString(16).padStart(8, "0")}`;
}

/**
 * The row that changes whenever a cursor is set under a consumer. The position alone cannot show a
 * move back over entries that the consumer has taken and not yet saved.
 */
export function setMarkKey(name: string): string {
  return `cursor-set/${name}`;
}

export function isLockHeld(log: Log, name: string): boolean {
  const lock = log.layout.openLock(name, false);
  try {
    return lock?.tryLock("exclusive") === false;
  } finally {
    lock?.close();
  }
}

/** As `Engine.write`, but on a full disk the job is run again with room from the store's reserve. */
export function writeCursors<T>(
  engine: Engine,
  purpose: Purpose,
  context: OperationContext | undefined,
  job: Job<T>,
): Promise<T> {
  return withReserve(engine.log, purpose, () => engine.write(engine.permit(context), job));
}

export function describeCursor(log: Log, name: string): string {
  return `cursor ${JSON.stringify(name)} of ${log.path}`;
}

export function noCursorError({ path }: Log, name: string): WalError {
  const message = `${path} has no cursor ${JSON.stringify(name)}; ` +
    `\`walctl cursor list ${shellPath(path)}\` shows those that it has`;
  return new WalError("not-found", message, { file: path });
}

export function deletedError(log: Log, name: string): WalError {
  const message = `${describeCursor(log, name)} was deleted while it was being consumed`;
  return new WalError("not-found", message);
}

export function checkNothingMissed(log: Log, name: string, position: number): void {
  const missed = missedAfter(log, position);
  if (!missed) return;
  const { firstLsn: lsn, lastLsn } = missed;
  const message = `${describeCursor(log, name)} missed ${lsnRange(lsn, lastLsn)}, which ` +
    "retention or a trim removed; to go on from there, run " +
    `\`walctl cursor set ${shellPath(log.path)} ${shellWord(name)} ${lastLsn}\``;
  throw new WalError("damaged", message, { file: log.path, lsn, lastLsn, code: "released" });
}

/** Whether a cursor that moves between these positions is done with a segment. */
export function leavesSegment(log: Log, from: number, to: number): boolean {
  return log.segments().some(({ firstLsn }) => firstLsn > from + 1 && firstLsn <= to + 1);
}

export function checkCursorNames(name: string, topic: string | undefined): void {
  checkName("cursor name", name);
  if (topic !== undefined) checkName("topic", topic);
}

export function findCursor(engine: Engine, name: string): Cursor | undefined {
  const value = engine.component(Tables).systemRow(cursorKey(name));
  return value && decodeCursor(engine.log, name, value);
}

/** Gives the cursor its topic filter. Returns the same object if nothing has to be written. */
export function withTopic(cursor: Cursor, topic: string | undefined): Cursor {
  if (!cursor.topicChosen) return { ...cursor, topicChosen: true, topic };
  if (topic === undefined || topic === cursor.topic) return cursor;
  const follows = cursor.topic === undefined
    ? "all topics"
    : `topic ${JSON.stringify(cursor.topic)}`;
  const message = `cursor ${JSON.stringify(cursor.name)} reads ${follows}, not topic ` +
    `${JSON.stringify(topic)}; use another cursor, or change it with \`walctl cursor set --topic\``;
  throw new WalError("invalid", message);
}

/** Returns the cursor, and makes it if it is absent. The caller holds the write lock. */
export function ensureCursor(
  log: Log,
  rows: SystemRows,
  name: string,
  topic: string | undefined,
): Cursor {
  const found = readCursor(log, rows, name) ?? newCursor(log, name);
  const cursor = withTopic(found, topic);
  return cursor === found ? found : writeCursor(log, rows, cursor);
}

/** Resolves to false if there was no such cursor. */
export async function deleteCursor(
  engine: Engine,
  name: string,
  context?: OperationContext,
): Promise<boolean> {
  checkCursorNames(name, undefined);
  const { log } = engine;
  const tables = engine.component(Tables);
  const deleted = await writeCursors(engine, "cursor", context, (writer) => {
    const rows = tables.system(writer);
    const cursor = readCursor(log, rows, name);
    if (cursor && log.control.format === 2) {
      writer.beginGroup(false);
      rows.delete(cursorKey(name));
      new JobRows(rows, name, log.path).forget(0, Infinity);
      writer.endGroup();
    } else if (cursor) rows.delete(cursorKey(name));
    if (rows.get(setMarkKey(name))) rows.delete(setMarkKey(name));
    return cursor;
  });
  if (deleted) removeLockFiles(log, deleted);
  return deleted !== undefined;
}

function removeLockFiles({ disk, layout }: Log, cursor: Cursor): void {
  const stems = LOCK_KINDS.map((kind) => lockNameOf(kind, cursor));
  for (const name of listIfPresent(disk, layout.pathOf(LOCKS))) {
    if (stems.some((stem) => name.startsWith(stem))) disk.remove(layout.pathOf(`${LOCKS}/${name}`));
  }
}

/**
 * Makes the commit move the cursor to `lsn`, or fail with kind `condition` if the cursor has got
 * there already, or is not at `from`. So of two transactions for one entry, one commits.
 */
export function moveCursorIn(
  transaction: TableTransaction,
  name: string,
  lsn: number,
  from?: number,
): void {
  checkName("cursor name", name);
  transaction.check((rows, firstEntryLsn, { log }) => {
    checkPosition(log, lsn, firstEntryLsn - 1);
    const cursor = readCursor(log, rows, name) ?? newCursor(log, name);
    const { position } = cursor;
    if (position >= lsn && log.control.format === 2 && finishDueJobs(log, rows, name, lsn)) return;
    if (position >= lsn || position !== (from ?? position)) {
      const expected = from === undefined || position >= lsn
        ? `before LSN ${lsn}`
        : `at LSN ${from}`;
      const message = `cursor ${JSON.stringify(name)} is at LSN ${position}, not ${expected}; ` +
        "nothing was committed";
      throw new WalError("condition", message, { lsn: position });
    }
    writeCursor(log, rows, { ...cursor, position: lsn });
  });
}

/**
 * For an entry that was delivered from behind the cursor. Delayed jobs are delivered in the order of
 * their due times, so all before this one are done too. False if there is no such job.
 */
function finishDueJobs(log: Log, system: SystemRows, name: string, lsn: number): boolean {
  const rows = new JobRows(system, name, log.path);
  const job = rows.find(lsn);
  if (!job || job.state === "dead") return false;
  if (job.state === "delayed") {
    if (job.dueUs! > log.disk.now() * 1000) return false;
    const earlier: JobRow[] = [];
    for (const other of rows.listByDue("delayed")) {
      if (other.lsn === job.lsn) break;
      earlier.push(other);
    }
    for (const other of earlier) rows.finish(other);
  }
  rows.finish(job, job.lsn, lsn);
  return true;
}

/** Makes the commit finish a running job, or fail with kind `condition` if it is not running. */
export function finishJobIn(transaction: TableTransaction, name: string, lsn: number): void {
  checkName("cursor name", name);
  transaction.check((system, firstEntryLsn, { log }) => {
    checkPosition(log, lsn, firstEntryLsn - 1);
    const rows = new JobRows(system, name, log.path);
    const job = lsn <= (readCursor(log, system, name)?.position ?? 0) && rows.get("running", lsn);
    if (job) return rows.finish(job);
    const message = `cursor ${JSON.stringify(name)} has no running job at LSN ${lsn}; ` +
      "nothing was committed";
    throw new WalError("condition", message, { lsn });
  });
}
