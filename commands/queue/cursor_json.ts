import type { CursorInfo } from "../../src/mod.ts";

/** A cursor, with the field names that `--json` prints. */
export function cursorJson({ name, position, topic, lag, missed }: CursorInfo): object {
  const range = missed && { first_lsn: missed.firstLsn, last_lsn: missed.lastLsn };
  return { name, position, topic: topic ?? null, lag, missed: range };
}
