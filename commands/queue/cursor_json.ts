import type { CursorInfo } from "../../src/mod.ts";

/** A cursor, with the field names that `--json` prints. */
export function cursorJson(cursor: CursorInfo): object {
  const { name, position, topic, lag, missed } = cursor;
  const { running = 0, retrying = 0, delayed = 0, dead = 0 } = cursor;
  const range = missed && { first_lsn: missed.firstLsn, last_lsn: missed.lastLsn };
  return {
    name,
    position,
    topic: topic ?? null,
    lag,
    running,
    retrying,
    delayed,
    dead,
    missed: range,
  };
}
