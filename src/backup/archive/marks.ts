// A store remembers how far it has filled each of its archives, in its control file. That is how it
// tells an archive that has vanished, or been replaced by an older one, from one that is new.
import { type ArchiveIndex, ArchiveLayout } from "../../source/mod.ts";
import { type ArchiveMark, INDEX_FILE, isUrl, type Log } from "../../log/mod.ts";
import { relateDataKeys } from "../../lineage/mod.ts";
import { resolve } from "node:path";
import { shellPath, WalError } from "../../errors.ts";
import { crc32 } from "../../io/mod.ts";
import type { ArchiveWriter } from "./writer.ts";

const MARKS_KEPT = 4;
/** The place of an archive that an uploader writes. Any other is a checksum of its path. */
const REMOTE = 0;

type Place = Pick<ArchiveWriter, "isRemote" | "directory">;

function placeOf({ isRemote, directory }: Place): number {
  return isRemote ? REMOTE : crc32(Buffer.from(resolve(directory))) || 1;
}

export function markOf(archive: Place, { control, segments }: ArchiveIndex): ArchiveMark {
  const { history, rewrite, key } = control.generations;
  const last = segments.at(-1);
  const [sequence, link] = [last?.sequence ?? 0, last?.end.link ?? 0];
  return { place: placeOf(archive), changes: history + rewrite + key, sequence, link };
}

/** The marks with this one among them; the same array if it is there already. */
export function withMark(marks: ArchiveMark[] = [], mark: ArchiveMark): ArchiveMark[] {
  const textOf = (each: ArchiveMark): string => JSON.stringify({ ...each, timeMs: undefined });
  if (marks.some((old) => textOf(old) === textOf(mark))) return marks;
  return [mark, ...marks.filter(({ place }) => place !== mark.place)].slice(0, MARKS_KEPT);
}

/** The marks of a restored store: those of its sources, and one for each archive that it read. */
export function inheritedMarks(sources: Log[]): ArchiveMark[] {
  const found = sources.flatMap(({ layout, control, path }) =>
    layout instanceof ArchiveLayout
      ? [markOf({ isRemote: isUrl(path), directory: path }, layout.index)]
      : control.archives ?? []
  );
  // Of two marks for one place, the later is added last and so counts.
  return found.toSorted((a, b) => a.changes - b.changes || a.sequence - b.sequence)
    .reduce((marks, mark) => withMark(marks, { ...mark, inherited: true }), [] as ArchiveMark[]);
}

/** Refuses to fill an empty destination unasked, if the store's archive should have been there. */
export function checkMayStart({ control, path }: Log, archive: ArchiveWriter): void {
  // A restored store has archived nothing yet, so it is free to start in any other place.
  const isExpected =
    control.archives?.some(({ place, inherited }) =>
      inherited ? place === placeOf(archive) : (place === REMOTE) === archive.isRemote
    ) ?? control.archivedSequence > 0;
  if (!isExpected) return;
  const file = archive.directory;
  const problem = archive.isRemote
    ? `${file} has no record of what was uploaded; put a copy of the archive's ${INDEX_FILE} there`
    : `there is no archive at ${shellPath(file)}; mount its disk or put it back`;
  const message = `${path} has been archived before, but ${problem}, or add ` +
    "`{ newArchive }` to start a new archive";
  throw new WalError("invalid", message, { file, code: "archive-vanished" });
}

/** Whether this index falls short of what the store has put in the archive. */
export function isOutdated({ control }: Log, archive: ArchiveWriter, index: ArchiveIndex): boolean {
  const found = markOf(archive, index);
  const mark = control.archives?.find(({ place }) => place === found.place);
  // An index that was made from the segments alone does not know the store's later generations.
  const isScanned = index.control.revision === 0;
  if (mark && !isScanned && found.changes !== mark.changes) {
    if (found.changes < mark.changes) return true;
  } else if (mark && found.sequence <= mark.sequence) {
    return found.sequence < mark.sequence || found.link !== mark.link;
  }
  const nextSerial = index.segments.at(-1)?.end.serial ?? 1;
  return control.archivedSequence > found.sequence && control.start.serial > nextSerial &&
    relateDataKeys(index.control, control) === "same";
}
