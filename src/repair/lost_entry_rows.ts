// Removes the system rows that speak for entries which a repair has recorded as lost.
import { type Engine, keyRowsOfLostEntries, lostRanges } from "../engine/mod.ts";
import {
  CURSOR_PREFIX,
  decodeCursors,
  JobRows,
  lastLsnOf,
  UNFINISHED_STATES,
} from "../engine/mod_upkeep.ts";
import { isKind } from "../errors.ts";
import { Tables } from "../tables/mod.ts";

/** A job that has a copy of its data needs no entry, so it stays. */
export function forgetLostEntries(engine: Engine): Promise<void> {
  const { log } = engine;
  return engine.write(engine.permit(), (writer) => {
    const rows = engine.component(Tables).system(writer);
    for (const key of keyRowsOfLostEntries(log, rows)) rows.delete(key);
    if (log.control.format !== 2) return;
    for (const { name } of decodeCursors(log, rows.scan(CURSOR_PREFIX))) {
      const jobs = new JobRows(rows, name, log.path);
      for (const { firstLsn, lastLsn } of lostRanges(log)) {
        const lost = UNFINISHED_STATES.flatMap((state) =>
          jobs.list(state, firstLsn).filter((job) => job.lsn <= lastLsn && !job.hasData).toArray()
        );
        writer.beginGroup(false);
        for (const job of lost) {
          jobs.finish(job, Math.max(firstLsn, job.lsn), Math.min(lastLsn, lastLsnOf(job)));
        }
        writer.endGroup();
      }
    }
  }).catch((error) => {
    // The check that follows a repair reports any damage that is left, and the next repair gets here.
    if (!isKind(error, "damaged")) throw error;
  });
}
