// Where cursors stand, and how far behind they are.
import { ENTRIES, SPLIT } from "../log/frame.ts";
import type { Log } from "../log/log.ts";
import { type DamageHandler, stepThrough } from "../log/summary.ts";
import { untilSettled, Walker } from "../log/walker.ts";
import type { Zone } from "../log/zone.ts";
import { type Cursor, type CursorRows, decodeCursors } from "./cursor_rows.ts";

/** A cursor, as `Store.cursors` lists it. */
export interface CursorInfo {
  name: string;
  /** The last LSN that it has consumed. */
  position: number;
  /** Its filter, if it has one. */
  topic?: string;
  /** How many entries are waiting for it. */
  lag: number;
  /** Set if retention or a trim has taken entries that it had not consumed. */
  missed?: { firstLsn: number; lastLsn: number };
}

export function missedAfter(log: Log, position: number): CursorInfo["missed"] {
  const { releasedLsn } = log.control;
  const overtaken = position < releasedLsn && position + 1 < log.firstLsn;
  return overtaken ? { firstLsn: position + 1, lastLsn: releasedLsn } : undefined;
}

/** Reads only the frames that the indexes do not answer for. */
export function countWaiting(
  log: Log,
  { position, topic }: Pick<Cursor, "position" | "topic">,
  onDamage?: DamageHandler,
): number {
  const from = Math.max(position + 1, log.firstLsn);
  if (from >= log.end.lsn) return 0;
  const nowUs = log.disk.now() * 1000;
  let waiting = 0;
  const countZone = (zone: Zone): boolean => {
    if (zone.nextLsn <= from || zone.maxExpiresUs <= nowUs) return true;
    if (zone.lsn < from || zone.minExpiresUs <= nowUs) return false;
    if (topic !== undefined && !zone.topics) return false;
    waiting += topic === undefined ? zone.entries : zone.topics!.get(topic)?.entries ?? 0;
    return true;
  };
  const walker = new Walker(log, { lsn: from, skip: countZone });
  stepThrough(walker, () => {
    const frame = walker.next();
    if (frame?.kind !== ENTRIES) return frame !== undefined;
    if (frame.flags & SPLIT || frame.firstLsn + frame.count <= from) return true;
    for (const run of walker.runs(frame)) {
      if (run.erased || run.expiresUs <= nowUs || run.topic !== (topic ?? run.topic)) continue;
      waiting += Math.max(0, Math.min(run.count, run.lsn + run.count - from));
    }
    return true;
  }, onDamage);
  return waiting;
}

/** `rows` are the system rows under `CURSOR_PREFIX`. */
export function describeCursors(
  log: Log,
  rows: CursorRows,
  onDamage?: DamageHandler,
): CursorInfo[] {
  return decodeCursors(log, rows).map((cursor) => {
    const { name, position, topic } = cursor;
    const lag = untilSettled(log, () => countWaiting(log, cursor, onDamage));
    const missed = missedAfter(log, position);
    return { name, position, ...topic !== undefined && { topic }, lag, ...missed && { missed } };
  });
}

/** With the field names that `--json` prints. */
export function cursorJson({ name, position, topic, lag, missed }: CursorInfo): object {
  const range = missed && { first_lsn: missed.firstLsn, last_lsn: missed.lastLsn };
  return { name, position, topic: topic ?? null, lag, missed: range };
}
