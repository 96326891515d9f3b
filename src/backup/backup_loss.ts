// Whether bringing a backup up to date would cost the only copy of something. A trim, retention and
// an erasure are meant to remove data, so a backup follows them. Anything else needs `overwrite`.
import { leadsTo, type Log, type Point, type SegmentHeader, type SegmentName } from "../log/mod.ts";
import {
  compareFrames,
  compareHistories,
  compareStores,
  isSameVersion,
  relateRewrites,
  relateSecrets,
  wasRestoredFrom,
} from "../lineage/mod.ts";
import { isKind, lsnRange } from "../errors.ts";
import { surveySegment } from "./segment_copy.ts";

function headerOf(log: Log, name: SegmentName | undefined): SegmentHeader | undefined {
  try {
    return name && surveySegment(log, name).header;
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
    if (isSameVersion(headerOf(backup, name), headerOf(source, names.get(name.sequence)))) continue;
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
  const secrets = relateSecrets(backup.control, control);
  const isStale = secrets === "descendant" || (history.relation === "same" &&
    (relateRewrites(backup.control, control) === "descendant" || serial > source.end.serial));
  if (isStale) return `is newer than ${path}`;
  if (secrets === "unknown" && !hasSameSource) {
    return `opens with another secret than ${path}, which may be the newer one`;
  }
  const { rowsLostAt = 0 } = control;
  if (rowsLostAt !== (backup.control.rowsLostAt ?? 0) && rowsLostAt > 0) {
    return `may hold rows or cursors that ${path} has lost since`;
  }
  // Once retention has passed the backup's end, no frame is left to tell the store from a plain copy
  // of it. Then its history must fit, and it must be the same directory or a restore of this backup.
  const historyFits = history.relation !== "diverged" && history.lsn >= endLsn;
  const follows = leadsTo(relation) ||
    (historyFits && (hasSameSource || wasRestoredFrom(control, backup)));
  return follows ? undefined : `cannot be shown to hold an earlier state of ${path}`;
}
