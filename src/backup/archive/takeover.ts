// Decides whether a store may add to the archive that it finds, and how much of it is its own past.
import {
  compareFrames,
  compareHistories,
  isSameStore,
  isSameVersion,
  passesThrough,
  relateDataKeys,
  relateRewrites,
  relateSecrets,
} from "../../lineage/mod.ts";
import { shellPath, WalError } from "../../errors.ts";
import { INDEX_FILE, Log, sealedEnd, type SegmentName, segmentName } from "../../log/mod.ts";
import { type ArchivedSegment, type ArchiveIndex, ArchiveLayout } from "../../source/mod.ts";
import { isOutdated } from "./marks.ts";
import { surveySegment } from "../segment_copy.ts";
import type { ArchiveWriter } from "./writer.ts";

export interface Takeover {
  /** What the new index starts with. */
  entries: ArchivedSegment[];
  /** Whether the old index has to be kept, because the new one will lack some of what it has. */
  retires: boolean;
}

const TWIN = "another copy of this store, which has gone its own way";

function refusal(log: Log, { directory: file }: ArchiveWriter, what: string): WalError {
  const message = `${file} holds the archive of ${what}; archive ${log.path} somewhere else, ` +
    "with `{ newArchive }`";
  return new WalError("invalid", message, { file });
}

function outdated(log: Log, { directory: file }: ArchiveWriter): WalError {
  const message = `${file} lacks segments that ${log.path} has archived before, so it is an ` +
    "older or another archive; put the right one there, or add `{ newArchive }` to go on in this one";
  return new WalError("invalid", message, { file, code: "archive-outdated" });
}

function alreadyStarted({ directory }: ArchiveWriter): WalError {
  const message = "the uploader already has an archive; leave out `{ newArchive }`, or delete " +
    `${shellPath(`${directory}/${INDEX_FILE}`)} first if the command sends to a new destination`;
  return new WalError("invalid", message, { file: directory });
}

/** Whether the store's segment is the archived one after an erasure or a repair without loss. */
function isRewriteOf(
  log: Log,
  name: SegmentName,
  archive: ArchiveWriter,
  index: ArchiveIndex,
  entry: ArchivedSegment,
): boolean {
  const { header } = surveySegment(log, name);
  const end = sealedEnd(log.openSegment(name));
  // A segment without its seal is damaged, which the attempt to copy it will report.
  const endsAlike = !end || (end.lsn === entry.end.lsn && end.serial === entry.end.serial);
  if (isSameVersion(header, entry)) return !end;
  if (!endsAlike || header.generations.rewrite <= entry.rewrite) return false;
  if (archive.isRemote || !archive.hasWhole(entry)) return true;
  const layout = new ArchiveLayout(log.disk, archive.directory, { ...index, segments: [entry] });
  const archived = new Log(layout, { readOnly: true });
  try {
    archived.refresh();
    const found = compareFrames(archived, segmentName(entry.sequence, entry.firstLsn), log);
    return found.differsAt === undefined && !found.lost && !found.isRevived;
  } finally {
    archived.close();
  }
}

/** `sealed` are the store's sealed segments. `isNew` accepts an archive that is out of date. */
export function takeOver(
  log: Log,
  sealed: SegmentName[],
  archive: ArchiveWriter,
  old: ArchiveIndex,
  isNew: boolean,
): Takeover {
  const { control, control: { generations, start } } = log;
  if (!isSameStore(old.control, control)) throw refusal(log, archive, "another store");
  const fork = compareHistories(old.control, control);
  if (fork.relation === "diverged" || old.control.generations.history > generations.history) {
    throw refusal(log, archive, "a history that this store does not come from");
  }
  const hasSameKey = relateDataKeys(old.control, control) === "same";
  const isSameHistory = fork.relation === "same";
  if (isSameHistory && relateRewrites(old.control, control) === "descendant") {
    throw refusal(log, archive, TWIN);
  }
  if (isSameHistory && relateSecrets(old.control, control) === "descendant") {
    throw refusal(log, archive, "another copy of this store, which has a newer secret");
  }
  const names = new Map(sealed.map((name) => [name.sequence, name]));
  const matches = ({ sequence, salt, end }: ArchivedSegment): boolean =>
    names.has(sequence) && passesThrough(log, names.get(sequence)!, salt, end);
  const reachesStart = ({ end }: ArchivedSegment): boolean =>
    end.lsn === start.lsn && end.serial === start.serial;
  // Where the fork is only a lower bound, the segments that have left the store are its own past if
  // they lead up to its log.
  const ownsPast = !fork.isExact && old.segments.some((entry) => reachesStart(entry));

  // Deleting its oldest files is how an archive is pruned. A file that is cut short is damage.
  const first = old.segments.findIndex((entry) => !archive.isGone(entry));
  const candidates = hasSameKey && first >= 0 ? old.segments.slice(first) : [];
  const entries = candidates.filter((entry) => {
    if (entry.sequence < start.sequence) return entry.sequence < fork.sequence || ownsPast;
    const isUnchanged = isSameHistory && entry.rewrite === generations.rewrite;
    if ((isUnchanged && entry !== candidates.at(-1)) || matches(entry)) return true;
    const name = names.get(entry.sequence);
    if (name && isRewriteOf(log, name, archive, old, entry)) return true;
    if (isSameHistory) throw refusal(log, archive, TWIN);
    return false;
  });

  const isBehind = isOutdated(log, archive, old);
  if (isBehind && !isNew) throw outdated(log, archive);
  if (isNew && !isBehind && archive.isRemote) throw alreadyStarted(archive);
  const leavesHole = isBehind && (entries.at(-1)?.end.serial ?? Infinity) < start.serial;
  if (leavesHole) return { entries: [], retires: true };
  return { entries, retires: !hasSameKey || !isSameHistory };
}
