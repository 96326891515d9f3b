// Which segments a restore is built from: the backup's, then the archive's from where those end.
import { hasCode, WalError } from "../errors.ts";
import type { Control } from "../log/control.ts";
import { GAP, pointAfter } from "../log/frame.ts";
import type { Log } from "../log/log.ts";
import type { SegmentName } from "../log/segment_header.ts";
import { retiredName } from "./archive_index.ts";
import { forkBetween } from "./lineage.ts";
import { emptyExtent, passesThrough, surveySegment, walkFrames } from "./segment_copy.ts";

export interface Link {
  log: Log;
  name: SegmentName;
  /** Throws if the segment does not carry on from the backup. */
  check?: () => void;
  /** The part of this segment that the backup has, which may be enough. */
  own?: Link;
}

export interface Chain {
  links: Link[];
  /** The backup's, with the generations and branches of whichever is later. */
  control: Control;
  /** The log whose end is the chain's. */
  last: Log;
}

function mismatch(archive: Log, message: string): WalError {
  return new WalError("damaged", message, { file: archive.path, code: "foreign-segment" });
}

/** Points to the index that the archive kept for the backup's own history and key, if it has one. */
function advice(backup: Log, archive: Log): string {
  const retired = `${archive.path}/${retiredName(backup.control)}`;
  try {
    if (archive.disk.stat(retired)) {
      return `use a newer backup, or follow the backup's own history with --archive ${retired}`;
    }
  } catch (error) {
    if (!(error instanceof WalError)) throw error;
  }
  return "use a backup and an archive that go together, or leave out --archive";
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
  if (archive.control.storeId !== backup.control.storeId) {
    throw mismatch(archive, `${archive.path} is the archive of another store than ${backup.path}`);
  }
  const ahead = forkBetween(backup.control, archive.control);
  if (ahead && ahead.lsn < backup.end.lsn) throw abandoned(backup, archive, backup, ahead.lsn);
  if (ahead) return true;
  const behind = forkBetween(archive.control, backup.control);
  if (!behind) throw diverged(backup, archive);
  if (behind.lsn < archive.end.lsn) throw abandoned(backup, archive, archive, behind.lsn);
  return false;
}

/** The archive's version of the backup's last segment must begin with all that the backup has. */
function checkJoin(backup: Log, archive: Log, name: SegmentName): void {
  const { salt, acked } = backup.head;
  const { header } = surveySegment(archive, name);
  if (header.storeId !== backup.control.storeId) return;
  if (header.salt === salt) {
    if (passesThrough(archive, name, salt, acked)) return;
    // Damage there is reported as damage.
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
}

/** An erasure or a repair since the backup was made counts, where the archive has its result. */
function isRewritten(own: Link, archived: Link): boolean {
  if (archived.log.control.generations.rewrite <= own.log.control.generations.rewrite) return false;
  try {
    const [before, after] = [own, archived].map(({ log, name }) => surveySegment(log, name).header);
    return after.generations.rewrite > before.generations.rewrite;
  } catch (error) {
    if (hasCode(error, "ENOENT")) return false;
    throw error;
  }
}

export function chainOf(backup: Log, archive: Log | undefined): Chain {
  const linksOf = (log: Log): Link[] => log.segments().map((name) => ({ log, name }));
  const alone = { links: linksOf(backup), control: backup.control, last: backup };
  if (!archive || !isAsNew(backup, archive)) return alone;
  const { end, head, control } = backup;
  const goesFurther = archive.end.sequence > end.sequence ||
    (archive.end.sequence === end.sequence && archive.end.serial > end.serial);
  if (archive.control.generations.key !== control.generations.key) {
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
    return isRewritten(own, other) ? other : own;
  });
  for (const link of archived.values()) if (link.name.sequence > end.sequence) links.push(link);
  const { generations, branches, erasedAt } = archive.control;
  const rewrite = Math.max(generations.rewrite, control.generations.rewrite);
  return {
    links,
    control: {
      ...control,
      generations: { ...generations, rewrite },
      branches: generations.history > control.generations.history ? branches : control.branches,
      erasedAt: Math.max(erasedAt ?? 0, control.erasedAt ?? 0) || undefined,
    },
    last: goesFurther ? archive : backup,
  };
}
