// Which segments a restore is built from: the backup's, then the archive's from where those end.
import {
  compareFrames,
  compareHistories,
  compareStores,
  isSameStore,
  isSameVersion,
  passesThrough,
  relateDataKeys,
  relateRewrites,
} from "../../lineage/mod.ts";
import { hasCode, shellPath, WalError } from "../../errors.ts";
import {
  type Control,
  GAP,
  leadsTo,
  type Log,
  pointAfter,
  type SegmentName,
} from "../../log/mod.ts";
import { retiredName } from "../../source/mod.ts";
import { emptyExtent, surveySegment, walkFrames } from "../segment_copy.ts";

export interface ChainSegment {
  log: Log;
  name: SegmentName;
  /** Throws if the segment does not carry on from the backup. */
  check?: () => void;
  /** The part of this segment that the backup has, which may be enough. */
  own?: ChainSegment;
  /** The archive's copy of this segment, for when the backup's turns out to be damaged. */
  spare?: ChainSegment;
}

export interface Chain {
  links: ChainSegment[];
  /** The backup's control file, with the generations and branches of whichever is later. */
  control: Control;
  /** The log whose end is the chain's. */
  last: Log;
}

function mismatch(archive: Log, message: string): WalError {
  return new WalError("damaged", message, { file: archive.path, code: "foreign-segment" });
}

/** The index that an archive has retired for this history and key, if it has one. */
export function findRetired(archive: Log, generations: Control["generations"]): string | undefined {
  const path = `${archive.path}/${retiredName({ generations })}`;
  try {
    return archive.disk.stat(path) && path;
  } catch (error) {
    if (!(error instanceof WalError)) throw error;
  }
}

function advice(backup: Log, archive: Log): string {
  const retired = findRetired(archive, backup.control.generations);
  return retired
    ? `use a newer backup, or follow the backup's own history with \`{ archive }\` ${
      shellPath(retired)
    }`
    : "use a backup and an archive that go together, or leave out `{ archive }`";
}

function abandoned(backup: Log, archive: Log, holder: Log, lsn: number): WalError {
  const other = holder === backup ? archive : backup;
  const message = `from LSN ${Math.max(lsn, 1)} on, ${holder.path} holds a history that a ` +
    `truncate, repair or restore abandoned, and ${other.path} a later one; `;
  return mismatch(archive, message + advice(backup, archive));
}

function diverged(backup: Log, archive: Log): WalError {
  const message = `${backup.path} and ${archive.path} hold different histories of one store; `;
  return mismatch(archive, message + advice(backup, archive));
}

/** Whether the archive is of the backup's history or a later one. It throws if they conflict. */
function isAsNew(backup: Log, archive: Log): boolean {
  if (!isSameStore(archive.control, backup.control)) {
    throw mismatch(archive, `${archive.path} is the archive of another store than ${backup.path}`);
  }
  const fork = compareHistories(backup.control, archive.control);
  if (fork.relation === "diverged") throw diverged(backup, archive);
  const isNewer = archive.control.generations.history >= backup.control.generations.history;
  const [earlier, later] = isNewer ? [backup, archive] : [archive, backup];
  const isKnown = fork.relation !== "unknown";
  if (fork.lsn >= earlier.end.lsn && (isKnown || fork.lsn > 0)) return isNewer;
  if (fork.isExact) throw abandoned(backup, archive, earlier, fork.lsn);
  // The control files no longer say exactly where the histories part, so the frames must show it.
  const { relation, differsAt } = compareStores(earlier, later);
  if (leadsTo(relation) || (relation === "descendant" && later === archive)) return isNewer;
  if (differsAt !== undefined) throw abandoned(backup, archive, earlier, differsAt);
  const message = `nothing shows that ${backup.path} and ${archive.path} hold the same history; `;
  throw mismatch(archive, message + advice(backup, archive));
}

/** Two plain copies that were both written to have the same history by their control files. */
function checkNotDiverged(backup: Log, archive: Log): void {
  try {
    if (compareStores(backup, archive).relation === "diverged") throw diverged(backup, archive);
  } catch (error) {
    // The archive may have been pruned of what the backup has.
    if (!hasCode(error, "ENOENT")) throw error;
  }
}

/** The archive's version of the backup's last segment must begin with all that the backup has. */
function checkJoin(backup: Log, archive: Log, name: SegmentName): void {
  const { salt, acked } = backup.head;
  const { header } = surveySegment(archive, name);
  if (!isSameStore(header, backup.control)) return;
  if (isSameVersion(header, backup.head)) {
    if (passesThrough(archive, name, salt, acked)) return;
    // If the segment is damaged, this reports that and not a divergence.
    walkFrames(archive, emptyExtent(header));
    throw diverged(backup, archive);
  }
  let isMet = header.firstLsn === acked.lsn && header.firstSerial === acked.serial;
  if (archive.generation !== backup.generation && !isMet) {
    walkFrames(archive, emptyExtent(header), (frame) => {
      const { lsn, serial } = pointAfter(frame);
      const skips = frame.kind === GAP && serial > acked.serial;
      return isMet = lsn === acked.lsn && (serial === acked.serial || skips);
    });
  }
  if (!isMet || archive.generation === backup.generation) throw diverged(backup, archive);
  checkNotDiverged(backup, archive);
}

/**
 * Chooses between two copies of a segment. The archive's counts if entries have been erased from it
 * since the backup, or if a repair has mended it; not if a repair has lost what the backup has.
 */
function choose(own: ChainSegment, archived: ChainSegment): ChainSegment {
  const [backup, archive] = [own.log, archived.log];
  if (relateRewrites(backup.control, archive.control) === "ancestor") {
    try {
      const [before, after] = [own, archived].map(({ log, name }) => surveySegment(log, name));
      if (relateRewrites(before.header, after.header) === "ancestor") {
        const { lost, isErased, differsAt } = compareFrames(backup, own.name, archive);
        if (differsAt !== undefined) throw diverged(backup, archive);
        return isErased || !lost ? archived : own;
      }
    } catch (error) {
      if (!hasCode(error, "ENOENT", "bad-segment-header")) throw error;
    }
  }
  return own.name.sequence < backup.end.sequence ? { ...own, spare: archived } : own;
}

/** The archive's copy of a damaged segment of the backup, if it is the very same file. */
export function spareOf({ log, name, spare }: ChainSegment): ChainSegment | undefined {
  try {
    const header = spare && surveySegment(spare.log, spare.name).header;
    return isSameVersion(header, surveySegment(log, name).header) ? spare : undefined;
  } catch (error) {
    if (!hasCode(error, "ENOENT", "bad-segment-header")) throw error;
  }
}

export function chainOf(backup: Log, archive: Log | undefined): Chain {
  const linksOf = (log: Log): ChainSegment[] => log.segments().map((name) => ({ log, name }));
  const alone = { links: linksOf(backup), control: backup.control, last: backup };
  if (!archive || !isAsNew(backup, archive)) return alone;
  const { end, head, control } = backup;
  const goesFurther = archive.end.sequence > end.sequence ||
    (archive.end.sequence === end.sequence && archive.end.serial > end.serial);
  if (relateDataKeys(control, archive.control) !== "same") {
    if (!goesFurther) return alone;
    const message = `the encryption of the store was changed between ${backup.path} and ` +
      `${archive.path}; ${advice(backup, archive)}`;
    throw mismatch(archive, message);
  }
  const archived = new Map(linksOf(archive).map((link) => [link.name.sequence, link]));
  const links = alone.links.map((own) => {
    const other = archived.get(own.name.sequence);
    const isJoin = own.name.sequence === end.sequence;
    if (!other) return own;
    const check = (): void => checkJoin(backup, archive, other.name);
    if (isJoin && goesFurther && !head.sealed) return { ...other, check, own };
    // The backup may hold unsynced frames that a power cut then took from the store.
    if (isJoin && archive.generation === backup.generation) return { ...own, check };
    const chosen = choose(own, other);
    return isJoin ? { ...chosen, check: () => checkNotDiverged(backup, archive) } : chosen;
  });
  for (const link of archived.values()) if (link.name.sequence > end.sequence) links.push(link);
  const { generations, erasedAt } = archive.control;
  const isLater = generations.history > control.generations.history;
  const { branches, earlierBranches } = isLater ? archive.control : control;
  const rewrite = Math.max(generations.rewrite, control.generations.rewrite);
  return {
    links,
    control: {
      ...control,
      format: control.format ?? archive.control.format,
      generations: { ...generations, rewrite },
      branches,
      earlierBranches,
      erasedAt: Math.max(erasedAt ?? 0, control.erasedAt ?? 0) || undefined,
    },
    last: goesFurther ? archive : backup,
  };
}
