// A cursor with a topic moves only when its consumer runs. Until then it need not hold, and has not
// missed, the entries of other topics. So whoever removes entries first moves it past them.
import { isDiskFull, isKind } from "../../errors.ts";
import {
  ENTRIES,
  GAP,
  type Log,
  stepThrough,
  Walker,
  withReserve,
  type Zone,
} from "../../log/mod.ts";
import type { SystemRows } from "../../tables/mod.ts";
import {
  type Cursor,
  CURSOR_PREFIX,
  decodeCursors,
  missedAfter,
  writeCursor,
} from "../cursor_rows.ts";

function canMove(log: Log, { topic, position }: Cursor, lastLsn: number): boolean {
  return topic !== undefined && position < lastLsn && !missedAfter(log, position);
}

/**
 * How far each cursor can go, up to `lastLsn`, without passing an entry of its topic. It stops short
 * of damage and of gaps, where anything may have been. With `onlyLowest`, the search ends at the
 * first entry that any of them is waiting for.
 */
function furthestPositions(
  log: Log,
  cursors: Cursor[],
  lastLsn: number,
  onlyLowest = false,
): Map<Cursor, number> {
  const positions = new Map<Cursor, number>();
  if (cursors.length === 0) return positions;
  const searching = Map.groupBy(cursors, (cursor) => cursor.topic!);
  const lowest = cursors.reduce((least, { position }) => Math.min(least, position), Infinity);
  const from = Math.max(lowest + 1, log.firstLsn);
  const nowUs = log.disk.now() * 1000;
  let clearTo = from - 1;

  const meetRun = (topic: string, firstLsn: number, nextLsn: number): void => {
    const ahead = searching.get(topic)?.filter((cursor) => {
      if (cursor.position >= nextLsn - 1 || nextLsn <= from) return true;
      positions.set(cursor, Math.min(Math.max(firstLsn, from) - 1, lastLsn));
      return false;
    });
    if (ahead?.length) searching.set(topic, ahead);
    else searching.delete(topic);
  };
  const skip = (zone: Zone): boolean => {
    const isNeeded = zone.nextLsn >= from &&
      (zone.gaps > 0 || (zone.topics?.keys().some((topic) => searching.has(topic)) ?? true));
    if (!isNeeded) clearTo = Math.max(clearTo, zone.nextLsn - 1);
    return !isNeeded && zone.lsn <= lastLsn;
  };
  const walker = new Walker(log, { lsn: from, skip });
  try {
    stepThrough(walker, () => {
      const frame = walker.next();
      if (!frame) clearTo = lastLsn;
      if (!frame || (frame.kind === GAP && frame.firstLsn + frame.count > from)) return false;
      for (const run of frame.kind === ENTRIES ? walker.runs(frame) : []) {
        if (!run.erased && run.expiresUs > nowUs) meetRun(run.topic, run.lsn, run.lsn + run.count);
      }
      clearTo = Math.max(clearTo, frame.firstLsn + frame.count - 1);
      return clearTo < lastLsn && searching.size > 0 && !(onlyLowest && positions.size > 0);
    });
  } catch (error) {
    if (!isKind(error, "damaged")) throw error;
  }
  for (const cursor of cursors) {
    const position = positions.get(cursor) ?? Math.min(clearTo, lastLsn);
    positions.set(cursor, Math.max(position, cursor.position));
  }
  return positions;
}

/**
 * No cursor is waiting for an entry up to this LSN, and at least one has really got there, or it
 * is within `reachedLsn`. Undefined if there is no cursor.
 */
export function consumedLsnOf(log: Log, cursors: Cursor[], reachedLsn = 0): number | undefined {
  if (cursors.length === 0) return undefined;
  let consumed = cursors.reduce((most, { position }) => Math.max(most, position), reachedLsn);
  for (const cursor of cursors) {
    if (!canMove(log, cursor, Infinity)) consumed = Math.min(consumed, cursor.position);
  }
  const behind = cursors.filter((cursor) => canMove(log, cursor, consumed));
  const positions = furthestPositions(log, behind, consumed, true).values();
  return positions.reduce((least, position) => Math.min(least, position), consumed);
}

/** For a holder of the write lock who is about to remove the entries up to `lastLsn`. */
export function moveTopicCursors(log: Log, rows: SystemRows, lastLsn: number): void {
  let cursors: Cursor[];
  try {
    cursors = decodeCursors(log, rows.scan(CURSOR_PREFIX));
  } catch (error) {
    // Damaged tables must not stop the log from being made smaller.
    if (isKind(error, "damaged")) return;
    throw error;
  }
  const behind = cursors.filter((cursor) => canMove(log, cursor, lastLsn));
  for (const [cursor, position] of furthestPositions(log, behind, lastLsn)) {
    if (position > cursor.position) writeCursor(log, rows, { ...cursor, position });
  }
}

/** Runs a removal that moves the cursors or, if not even the reserve has room, one that does not. */
export async function movingCursorsIfPossible<T>(
  log: Log,
  remove: (movesCursors: boolean) => Promise<T>,
): Promise<T> {
  try {
    return await withReserve(log, "cursor", () => remove(true));
  } catch (error) {
    if (!isDiskFull(error)) throw error;
    return await remove(false);
  }
}
