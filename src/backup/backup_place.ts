// What a backup may write over. A backup is a store with one more file, `backup`, which records how
// far `backup` itself has filled it. Data past that point was written by someone else, and may be
// the only copy. The file is JSON, with two states while a run is between the old content and the new:
//
//     { "storeId": …, "source": …, "states": [{ "tag": …, "serial": … }] }
import { isSameStore, isSameVersion, passesThrough } from "../lineage/mod.ts";
import { resolve } from "node:path";
import { isKind, WalError } from "../errors.ts";
import { crc32, type Disk, makeDirectories, randomU32, readSmallFile } from "../io/mod.ts";
import { KIB } from "../limits.ts";
import {
  holdsData,
  Layout,
  LOCKS,
  Log,
  pointAfter,
  readControl,
  RESUMED,
  sealedEnd,
  type SegmentName,
  WAL,
} from "../log/mod.ts";
import { makePlace, storeExists } from "../engine/mod_create.ts";
import { whatWouldBeLost } from "./backup_loss.ts";
import {
  emptyExtent,
  type Extent,
  PARTIAL,
  replaceContent,
  surveySegment,
  walkFrames,
} from "./segment_copy.ts";
import { isLeftover } from "./store_copy.ts";

const MARKER = "backup";

/** A generation of the files, and the serial after the last frame. */
export interface BackupState {
  tag: number;
  serial: number;
}

interface Marker {
  storeId: string;
  /** Names the directory from which the backup was last taken. The first release leaves it out. */
  source?: number;
  states: BackupState[];
}

/** The backup that is there. */
export interface EarlierBackup {
  log: Log;
  /** The segments that can be built on, by sequence. */
  extents: Map<number, Extent>;
  /** The end of its last data. */
  last: Extent | undefined;
  /** Whether it is known to have last been taken from the directory that is being backed up. */
  hasSameSource: boolean;
}

function refusal(path: string, reason: string): WalError {
  const message = `${path} ${reason}, so it is left as it is; back up to a new or empty directory`;
  return new WalError("invalid", message, { file: path });
}

function readMarker(disk: Disk, path: string): Marker | undefined {
  const file = `${path}/${MARKER}`;
  const text = disk.stat(file)?.kind === "file" ? readSmallFile(disk, file, 4 * KIB) : undefined;
  try {
    const { storeId, source, states } = JSON.parse(String(text)) as Marker;
    const isSound = states.every(({ tag, serial }) => Number.isSafeInteger(tag + serial));
    return isSound ? { storeId, source, states } : undefined;
  } catch {
    return undefined;
  }
}

/** A directory keeps its inode when it is renamed or mounted elsewhere, and a plain copy has another. */
function placeOf({ disk, path }: Log): number {
  return crc32(Buffer.from(disk.identify?.(path)?.split(":").at(-1) ?? resolve(path)));
}

export function writeMarker(source: Log, path: string, states: BackupState[]): void {
  const { disk, control: { storeId } } = source;
  const distinct = new Map(states.map((state) => [`${state.tag} ${state.serial}`, state]));
  const text = JSON.stringify({ storeId, source: placeOf(source), states: [...distinct.values()] });
  if (text !== JSON.stringify(readMarker(disk, path))) {
    replaceContent(disk, `${path}/${MARKER}`, Buffer.from(`${text}\n`));
  }
  disk.syncDirectory(path);
}

/** Whether two paths, however they are spelled or linked, lead to one store. */
function isSamePlace(disk: Disk, path: string, other: string): boolean {
  const probe = `${LOCKS}/probe-${randomU32(disk)}`;
  disk.open(`${path}/${probe}`, "create").close();
  const isSame = disk.stat(`${other}/${probe}`) !== undefined;
  disk.remove(`${path}/${probe}`);
  return isSame;
}

/** Makes `path` a place for backups of `source`, or refuses it without changing it. */
export function claimPlace(source: Log, path: string): void {
  const { disk } = source;
  const kind = disk.stat(path)?.kind;
  if (kind === "file") throw refusal(path, "is a file");
  const marker = kind && readMarker(disk, path);
  if (marker && !isSameStore(marker, source.control)) {
    throw refusal(path, "is the backup of another store");
  }
  if (!marker) {
    if (storeExists(disk, path)) throw refusal(path, "is a store that `backup` did not make");
    if (kind && !disk.list(path).every((name) => isLeftover(name, [MARKER + PARTIAL]))) {
      throw refusal(path, "holds other files");
    }
    if (!kind) makeDirectories(disk, path);
    writeMarker(source, path, []);
  }
  makePlace(disk, path);
  if (readMarker(disk, source.path) && isSamePlace(disk, path, source.path)) {
    throw new WalError("invalid", `${path} cannot be backed up onto itself`, { file: path });
  }
}

/** Undefined if the segment is damaged. Without `readsAll`, only its two ends are looked at. */
function extentOf(log: Log, name: SegmentName, readsAll: boolean): Extent | undefined {
  try {
    const { header, isIntact } = surveySegment(log, name);
    if (!isIntact) return undefined;
    const isNewest = name.sequence === log.head.sequence;
    const end = readsAll || (isNewest && log.damage)
      ? walkFrames(log, emptyExtent(header))
      : isNewest
      ? log.head.acked
      : sealedEnd(log.openSegment(name));
    return end && { header, end };
  } catch (error) {
    if (!isKind(error, "damaged")) throw error;
  }
}

/**
 * The end of the last data, apart from the rest of an open transaction: a recovery in the backup
 * may have rolled one back, and that is nobody's data.
 */
function findLastData(log: Log): Extent | undefined {
  let last: Extent | undefined;
  for (const name of log.segments().toReversed()) {
    try {
      const { header } = surveySegment(log, name);
      walkFrames(log, emptyExtent(header), (frame) => {
        if (holdsData(frame) && !(frame.flags & RESUMED)) last = { header, end: pointAfter(frame) };
      });
    } catch (error) {
      if (!isKind(error, "damaged")) throw error;
    }
    if (last) return last;
  }
}

/** Whether the source still has the segment, and other frames in it than the copy has. */
function contradicts(source: Log, { header, end }: Extent): boolean {
  const name = source.segments().find(({ sequence }) => sequence === header.sequence);
  return name !== undefined && isSameVersion(surveySegment(source, name).header, header) &&
    !passesThrough(source, name, header.salt, end);
}

function wasWrittenTo(source: Log, { log, last }: EarlierBackup, serials: number[]): boolean {
  const serial = log.damage ? log.head.acked.serial : last?.end.serial ?? 0;
  return serial > Math.max(...serials) ||
    (serial > Math.min(...serials) && last !== undefined && contradicts(source, last));
}

function onlyCopy(path: string, reason: string): WalError {
  const message = `${path} ${reason}, so it is left as it is; back up to a new or empty ` +
    "directory, or add `{ overwrite }` to give that up";
  return new WalError("invalid", message, { file: path, code: "only-copy" });
}

/** Refuses to go on if the backup may hold the only copy of something. */
export function checkReplaceable(source: Log, earlier: EarlierBackup): void {
  const reason = whatWouldBeLost(source, earlier.log, earlier.last?.end, earlier.hasSameSource);
  if (reason) throw onlyCopy(earlier.log.path, reason);
}

/** The backup at `path`, if there is one and it may be replaced. The caller holds its locks. */
export function openEarlier(
  source: Log,
  path: string,
  { full = false, overwrite = false }: { full?: boolean; overwrite?: boolean },
): EarlierBackup | undefined {
  const { disk } = source;
  if (!readControl(disk, path).control && !disk.stat(`${path}/${WAL}`)) return undefined;
  const log = new Log(new Layout(disk, path));
  try {
    if (!isSameStore(log.control, source.control)) throw refusal(path, "is another store");
    log.load(true);
    const extents = new Map<number, Extent>();
    for (const name of log.segments()) {
      const extent = extentOf(log, name, full);
      if (extent) extents.set(name.sequence, extent);
    }
    const { states, source: place } = readMarker(disk, path)!;
    const serials = states.filter(({ tag }) => tag === log.generation).map(({ serial }) => serial);
    const newest = serials.includes(log.end.serial) && extents.get(log.head.sequence);
    const last = newest || findLastData(log);
    const earlier = { log, extents, last, hasSameSource: place === placeOf(source) };
    if (overwrite) return earlier;
    if (wasWrittenTo(source, earlier, serials)) {
      throw onlyCopy(path, "has been written to since it was made as a backup");
    }
    checkReplaceable(source, earlier);
    return earlier;
  } catch (error) {
    log.close();
    throw error;
  }
}
