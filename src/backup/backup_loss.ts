// Whether bringing a backup up to date would cost the only copy of something. A trim, retention and
// an erasure are meant to remove data, so a backup follows them. Anything else needs `overwrite`.
import { isKind, lsnRange } from "../errors.ts";
import { leadsTo, type Log, type Point, type SegmentName } from "../log/mod.ts";
import { compareFrames, compareHistories, compareStores } from "../lineage/mod.ts";
import { surveySegment } from "./segment_copy.ts";

function saltOf(log: Log, name: SegmentName | undefined): number | undefined {
  try {
    return name && surveySegment(log, name).header.salt;
  } catch (error) {
    if (!isKind(error, "damaged")) throw error;
  }
}

/** Looks into the segments that the store has rewritten since the backup took them. */
function lossInRewrites(source: Log, backup: Log, endLsn: number): string | undefined {
  if (source.generation === backup.generation) return undefined;
  const names = new Map(source.segments().map((name) => [name.sequence, name]));
  for (const name of backup.segments()) {
    if (name.sequence < source.control.start.sequence) continue;
    if (saltOf(backup, name) === saltOf(source, names.get(name.sequence))) continue;
    const { lost, differsAt, isRevived } = compareFrames(backup, name, source, endLsn);
    if (lost) return `holds ${lsnRange(...lost)}, which ${source.path} lost in a repair`;
    if (isRevived) return `has had entries erased that ${source.path} still holds`;
    if (differsAt !== undefined) return `holds another LSN ${differsAt} than ${source.path}`;
  }
}

/** Completes the sentence "The backup …". `last` is the end of the backup's last data. */
export function whatWouldBeLost(
  source: Log,
  backup: Log,
  last: Pick<Point, "lsn" | "serial"> | undefined,
  hasSameSource: boolean,
): string | undefined {
  const { path, control } = source;
  const { lsn: endLsn, serial } = last ?? backup.control.start;
  const { relation, differsAt } = compareStores(backup, source, endLsn);
  if (differsAt !== undefined) {
    return `holds ${
      lsnRange(differsAt, endLsn - 1)
    } of a history that ${path} has left or never had`;
  }
  if (endLsn > source.end.lsn) {
    return `holds ${lsnRange(source.end.lsn, endLsn - 1)}, which ${path} lacks`;
  }
  const lost = lossInRewrites(source, backup, endLsn);
  if (lost) return lost;

  const history = compareHistories(backup.control, control);
  const { rewrite, key } = backup.control.generations;
  const isStale = key > control.generations.key || (history.relation === "same" &&
    (rewrite > control.generations.rewrite || serial > source.end.serial));
  if (isStale) return `is newer than ${path}`;
  const { rowsLostAt = 0 } = control;
  if (rowsLostAt !== (backup.control.rowsLostAt ?? 0) && rowsLostAt > 0) {
    return `may hold rows or cursors that ${path} has lost since`;
  }
  // Once retention has passed the backup's end, no frame is left to tell the store from a plain copy
  // of it. Then its history must fit, and it must be the same directory or a restore of this backup.
  const isRestoredFromIt = history.relation === "ancestor" && history.lsn === endLsn;
  const follows = leadsTo(relation) || isRestoredFromIt ||
    (hasSameSource && history.relation !== "diverged" && history.lsn >= endLsn);
  return follows ? undefined : `cannot be shown to hold an earlier state of ${path}`;
}
