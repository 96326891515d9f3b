// A GET cursor moves only when entries are taken. That of a quiet topic would stay behind, hold
// segments under `drop-consumed`, and be overtaken by retention though it had missed nothing. So
// before retention runs, each is moved up to the next entry of its own topic.
import type { Log } from "../../log/log.ts";
import { readRuns } from "../../log/reader.ts";
import { zonesOf } from "../../log/summary.ts";
import { untilSettled } from "../../log/walker.ts";
import { missedAfter } from "../../store/cursor_list.ts";
import {
  type Cursor,
  CURSOR_PREFIX,
  decodeCursors,
  readCursor,
  writeCursor,
} from "../../store/cursor_rows.ts";
import type { Engine } from "../../store/engine.ts";
import { Tables } from "../../tables/tables.ts";
import { topicCursorName } from "../cursor_names.ts";
import type { WhenReadable } from "./topics.ts";

export async function advanceIdleCursors(
  engine: Engine,
  whenReadable: WhenReadable,
): Promise<void> {
  const { log } = engine;
  const tables = engine.part(Tables);
  const { moves, generation } = await whenReadable(() =>
    untilSettled(log, () => {
      const cursors = decodeCursors(log, tables.systemRows(`${CURSOR_PREFIX}serve`));
      return { moves: furthestPositions(log, cursors), generation: log.generation };
    })
  );
  if (moves.size === 0) return;
  await engine.write(engine.consent(), (writer) => {
    if (log.generation !== generation) return;
    const rows = tables.system(writer);
    for (const [seen, position] of moves) {
      const now = readCursor(log, rows, seen.name);
      const isAsSeen = now && now.topic === seen.topic && now.position >= seen.position;
      if (isAsSeen && now.position < position) writeCursor(log, rows, { ...now, position });
    }
  });
}

/** For the GET cursors that can move without passing an entry of their topic: how far. */
function furthestPositions(log: Log, cursors: Cursor[]): Map<Cursor, number> {
  const searching = new Map<string, Cursor>();
  for (const cursor of cursors) {
    const { topic, name, position } = cursor;
    const isOurs = topic !== undefined && name === topicCursorName("serve", topic);
    if (isOurs && !missedAfter(log, position)) searching.set(topic, cursor);
  }
  const moves = new Map<Cursor, number>();
  const settle = (cursor: Cursor, position: number): void => {
    searching.delete(cursor.topic!);
    if (position > cursor.position) moves.set(cursor, position);
  };
  const isBehind = (lsn: number, topics?: Map<string, unknown>): boolean =>
    searching.values().some(({ position, topic }) =>
      position < lsn && topics?.has(topic!) !== false
    );
  const segments = log.segments();
  const lastLsn = log.end.lsn - 1;
  for (const [index, segment] of segments.entries()) {
    if (!isBehind((segments[index + 1]?.firstLsn ?? lastLsn + 1) - 1)) continue;
    for (const zone of zonesOf(log, segment)) {
      if (!isBehind(zone.nextLsn - 1, zone.topics)) continue;
      for (const run of readRuns(log, { from: zone.lsn, to: zone.nextLsn - 1 })) {
        const cursor = searching.get(run.topic);
        if (cursor && cursor.position < run.lsn + run.count - 1) settle(cursor, run.lsn - 1);
      }
    }
  }
  for (const cursor of [...searching.values()]) settle(cursor, lastLsn);
  return moves;
}
