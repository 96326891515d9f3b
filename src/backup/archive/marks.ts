// A store remembers how far it has filled each of its archives, in its control file. That is how it
// tells an archive that has vanished, or been replaced by an older one, from one that is new.
import { resolve } from "node:path";
import { shellPath, WalError } from "../../errors.ts";
import { crc32 } from "../../io/mod.ts";
import { type ArchiveMark, INDEX_FILE, type Log } from "../../log/mod.ts";
import type { ArchiveIndex } from "../../source/mod.ts";
import type { Shelf } from "./shelf.ts";

const MARKS_KEPT = 4;
/** The place of an archive that an uploader writes. Any other is a checksum of its path. */
const REMOTE = 0;

function placeOf({ isRemote, directory }: Shelf): number {
  return isRemote ? REMOTE : crc32(Buffer.from(resolve(directory))) || 1;
}

export function markOf(shelf: Shelf, { control, segments }: ArchiveIndex): ArchiveMark {
  const { history, rewrite, key } = control.generations;
  const last = segments.at(-1);
  const [sequence, link] = [last?.sequence ?? 0, last?.end.link ?? 0];
  return { place: placeOf(shelf), changes: history + rewrite + key, sequence, link };
}

/** The marks with this one among them; the same array if it is there already. */
export function withMark(marks: ArchiveMark[] = [], mark: ArchiveMark): ArchiveMark[] {
  if (marks.some((old) => JSON.stringify(old) === JSON.stringify(mark))) return marks;
  return [mark, ...marks.filter(({ place }) => place !== mark.place)].slice(0, MARKS_KEPT);
}

/** Refuses to fill an empty destination unasked, if the store's archive should have been there. */
export function checkMayStart({ control, path }: Log, shelf: Shelf): void {
  // A restored store has archived nothing yet, so it is free to start anywhere else.
  const isExpected =
    control.archives?.some(({ place, inherited }) =>
      inherited ? place === placeOf(shelf) : (place === REMOTE) === shelf.isRemote
    ) ?? control.archivedSequence > 0;
  if (!isExpected) return;
  const file = shelf.directory;
  const problem = shelf.isRemote
    ? `${file} has no record of what was uploaded; put a copy of the archive's ${INDEX_FILE} there`
    : `there is no archive at ${shellPath(file)}; mount its disk or put it back`;
  const message = `${path} has been archived before, but ${problem}, or add --new-archive to ` +
    "start a new archive";
  throw new WalError("invalid", message, { file, code: "archive-vanished" });
}

/** Whether this index falls short of what the store has put in the archive. */
export function isOutdated({ control }: Log, shelf: Shelf, index: ArchiveIndex): boolean {
  const found = markOf(shelf, index);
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
    index.control.generations.key === control.generations.key;
}
