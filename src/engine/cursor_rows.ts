// A cursor is the system row `cursor/<name>`. Its value, with integers little-endian:
//
//    0  u64  position: the last LSN that it has consumed
//    8  u32  the store's history generation when the position was written
//   12  u32  id, random: it names the cursor's lock files, which so give away no name
//   16  u8   1 once the topic filter has been chosen
//   17       the topic, or nothing for all topics
//
// 1. A move is logged after the entries that it passes, so no crash keeps it and loses them.
// 2. A position counts only up to where a later history hands its LSNs out again. So `truncate`,
//    `repair` and `restore` pull every cursor back in the same step that cuts the log.
import { shellPath, WalError } from "../errors.ts";
import { getU64, randomU32, set64, viewOf } from "../io/mod.ts";
import { forkSince } from "../lineage/mod.ts";
import type { Log } from "../log/mod.ts";
import type { SystemRows } from "../tables/mod.ts";
import { JobRows } from "./job_rows.ts";

export const CURSOR_PREFIX = "cursor/";

const POSITION = 0;
const HISTORY = 8;
const ID = 12;
const CHOSEN = 16;
const TOPIC = 17;

export interface Cursor {
  name: string;
  position: number;
  id: number;
  /** False for a cursor that has only been set: its first consumer chooses. */
  topicChosen: boolean;
  topic: string | undefined;
}

export type CursorRows = Iterable<{ key: Buffer; value: Buffer }>;

export function cursorKey(name: string): string {
  return CURSOR_PREFIX + name;
}

export function checkPosition(log: Log, lsn: number, lastLsn: number): void {
  if (Number.isSafeInteger(lsn) && lsn >= 0 && lsn <= lastLsn) return;
  const message = `a cursor's position must be from 0 to the last LSN of ${log.path}, which is ` +
    `${lastLsn}, not ${lsn}`;
  throw new WalError("invalid", message);
}

/** A cursor just before the oldest entry. */
export function newCursor(log: Log, name: string): Cursor {
  const id = randomU32(log.disk);
  return { name, position: log.firstLsn - 1, id, topicChosen: false, topic: undefined };
}

export function decodeCursor(log: Log, name: string, value: Buffer): Cursor {
  const position = value.length < TOPIC ? NaN : getU64(viewOf(value), POSITION);
  if (!Number.isSafeInteger(position)) {
    const message = `cursor ${JSON.stringify(name)} of ${log.path} is malformed; ` +
      `run \`walctl verify ${shellPath(log.path)}\``;
    throw new WalError("damaged", message, { file: log.path });
  }
  // 0 means too many histories ago to tell, which `pullCursorsBack` keeps from happening.
  const fork = forkSince(log.control, value.readUInt32LE(HISTORY)) || Infinity;
  return {
    name,
    position: Math.min(position, fork - 1),
    id: value.readUInt32LE(ID),
    topicChosen: value[CHOSEN] === 1,
    topic: value.length > TOPIC ? value.toString("utf8", TOPIC) : undefined,
  };
}

export function decodeCursors(log: Log, rows: CursorRows): Cursor[] {
  return Array.from(
    rows,
    ({ key, value }) => decodeCursor(log, key.toString("utf8", CURSOR_PREFIX.length), value),
  );
}

export function readCursor(log: Log, rows: SystemRows, name: string): Cursor | undefined {
  const value = rows.get(cursorKey(name));
  return value && decodeCursor(log, name, value);
}

/** Whether the log has been cut or restored since the cursor was last written. */
export function isFromEarlierHistory(log: Log, rows: SystemRows, name: string): boolean {
  return rows.get(cursorKey(name))?.readUInt32LE(HISTORY) !== log.control.generations.history;
}

/** Deletes the job rows that are void, or that become so as the cursor moves back. */
function dropVoidJobs(log: Log, rows: SystemRows, { name, position }: Cursor): void {
  const before = readCursor(log, rows, name)?.position ?? position;
  const isStale = isFromEarlierHistory(log, rows, name);
  if (!isStale && position >= before) return;
  const jobs = new JobRows(rows, name, log.path);
  if (isStale) jobs.rebuildIndexes();
  jobs.forget(Math.min(before, position) + 1, Infinity);
}

/** Write the cursor before any job rows of the same change. */
export function writeCursor(log: Log, rows: SystemRows, cursor: Cursor): Cursor {
  if (log.control.format === 2) dropVoidJobs(log, rows, cursor);
  const topic = cursor.topic ?? "";
  const value = Buffer.alloc(TOPIC + Buffer.byteLength(topic));
  set64(viewOf(value), POSITION, cursor.position);
  value.writeUInt32LE(log.control.generations.history, HISTORY);
  value.writeUInt32LE(cursor.id, ID);
  value[CHOSEN] = cursor.topicChosen ? 1 : 0;
  value.write(topic, TOPIC);
  rows.put(cursorKey(cursor.name), value);
  return cursor;
}

/** Writes down where the cursors stand in a new history, before the way there is forgotten. */
export function pullCursorsBack(rows: SystemRows, log: Log): void {
  for (const cursor of decodeCursors(log, rows.scan(CURSOR_PREFIX))) {
    writeCursor(log, rows, cursor);
    if (log.control.format !== 2) continue;
    const jobs = new JobRows(rows, cursor.name, log.path);
    jobs.rebuildIndexes();
    jobs.forget(cursor.position + 1, Infinity);
  }
}

/** The entries after `position` that retention or a trim took before they were consumed. */
export function missedAfter(
  log: Log,
  position: number,
): { firstLsn: number; lastLsn: number } | undefined {
  const { releasedLsn } = log.control;
  const overtaken = position < releasedLsn && position + 1 < log.firstLsn;
  return overtaken ? { firstLsn: position + 1, lastLsn: releasedLsn } : undefined;
}
