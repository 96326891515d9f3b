// What a backup may write over. A backup is a store with one more file, `backup`, which records how
// far `backup` itself has filled it. Data past that point was written by someone else, and may be
// the only copy. The file is JSON: { "storeId": …, "states": [{ "tag": …, "serial": … }] }, with
// two states while a run is between the old content and the new.
import { isKind, lsnRange, WalError } from "../errors.ts";
import type { Disk } from "../io/disk.ts";
import { makeDirectories, randomU32, readSmallFile } from "../io/files.ts";
import { KIB } from "../limits.ts";
import { readControl } from "../log/control.ts";
import { holdsData, pointAfter, RESUMED } from "../log/frame.ts";
import { Layout, LOCKS, WAL } from "../log/layout.ts";
import { Log } from "../log/log.ts";
import { makePlace, storeExists } from "../store/create.ts";
import { forkBetween } from "./lineage.ts";
import {
  emptyExtent,
  type Extent,
  PARTIAL,
  passesThrough,
  replaceContent,
  surveySegment,
  walkFrames,
} from "./segment_copy.ts";
import { IGNORED_NAMES } from "./store_copy.ts";

const MARKER = "backup";

/** A generation of the files, and the serial after the last frame. */
export interface BackupState {
  tag: number;
  serial: number;
}

interface Marker {
  storeId: string;
  states: BackupState[];
}

/** The backup that is there. */
export interface EarlierBackup {
  log: Log;
  /** The segments that are sound, by sequence. */
  extents: Map<number, Extent>;
}

function refusal(path: string, reason: string): WalError {
  const message = `${path} ${reason}, so it is left as it is; back up to a new or empty directory`;
  return new WalError("invalid", message, { file: path });
}

function readMarker(disk: Disk, path: string): Marker | undefined {
  const file = `${path}/${MARKER}`;
  const text = disk.stat(file)?.kind === "file" ? readSmallFile(disk, file, 4 * KIB) : undefined;
  try {
    const { storeId, states } = JSON.parse(String(text)) as Marker;
    const isSound = states.every(({ tag, serial }) => Number.isSafeInteger(tag + serial));
    return isSound ? { storeId, states } : undefined;
  } catch {
    return undefined;
  }
}

export function writeMarker(source: Log, path: string, states: BackupState[]): void {
  const { disk, control: { storeId } } = source;
  const distinct = new Map(states.map((state) => [`${state.tag} ${state.serial}`, state]));
  const text = JSON.stringify({ storeId, states: [...distinct.values()] });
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
  if (marker && marker.storeId !== source.control.storeId) {
    throw refusal(path, "is the backup of another store");
  }
  if (!marker) {
    const isScrap = (name: string): boolean => [...IGNORED_NAMES, MARKER + PARTIAL].includes(name);
    if (storeExists(disk, path)) throw refusal(path, "is a store that `backup` did not make");
    if (kind && !disk.list(path).every(isScrap)) throw refusal(path, "holds other files");
    if (!kind) makeDirectories(disk, path);
    writeMarker(source, path, []);
  }
  makePlace(disk, path);
  if (readMarker(disk, source.path) && isSamePlace(disk, path, source.path)) {
    throw new WalError("invalid", `${path} cannot be backed up onto itself`, { file: path });
  }
}

/**
 * Checks every segment. `last` is the end of the last data, apart from the rest of an open
 * transaction: reading a backup's tables may roll one back, and that is nobody's data.
 */
function checkSegments(log: Log): { extents: Map<number, Extent>; last?: Extent } {
  const extents = new Map<number, Extent>();
  let last: Extent | undefined;
  for (const name of log.segments()) {
    try {
      const { header, isIntact } = surveySegment(log, name);
      const end = walkFrames(log, emptyExtent(header), (frame) => {
        if (holdsData(frame) && !(frame.flags & RESUMED)) last = { header, end: pointAfter(frame) };
      });
      if (isIntact) extents.set(name.sequence, { header, end });
    } catch (error) {
      if (!isKind(error, "damaged")) throw error;
    }
  }
  return { extents, last };
}

/** Whether the source still has the segment, and other frames in it than the copy has. */
function contradicts(source: Log, { header, end }: Extent): boolean {
  const name = source.segments().find(({ sequence }) => sequence === header.sequence);
  return name !== undefined && surveySegment(source, name).header.salt === header.salt &&
    !passesThrough(source, name, header.salt, end);
}

function checkUnwritten(source: Log, copy: Log, last: Extent | undefined): void {
  const serials = readMarker(copy.disk, copy.path)!.states
    .filter(({ tag }) => tag === copy.generation).map(({ serial }) => serial);
  const serial = copy.damage ? copy.head.acked.serial : last?.end.serial ?? 0;
  const isOurs = serial <= Math.max(...serials) &&
    (serial <= Math.min(...serials) || !last || !contradicts(source, last));
  if (!isOurs) throw refusal(copy.path, "has been written to since it was made as a backup");
}

/** An older copy must not replace a newer one, as it would if the operands were swapped. */
function checkOlder(source: Log, copy: Log, last: Extent | undefined): void {
  const fork = forkBetween(copy.control, source.control);
  if (!fork) throw refusal(copy.path, `holds a history that ${source.path} does not come from`);
  if (fork.lsn !== Infinity) return;
  if (last && last.end.lsn > source.end.lsn) {
    const range = lsnRange(source.end.lsn, last.end.lsn - 1);
    throw refusal(copy.path, `holds ${range}, which ${source.path} lacks`);
  }
  if (copy.control.generations.rewrite > source.control.generations.rewrite) {
    throw refusal(copy.path, `is newer than ${source.path}`);
  }
}

/** The backup at `path`, if there is one and it may be replaced. The caller holds its locks. */
export function openEarlier(source: Log, path: string): EarlierBackup | undefined {
  const { disk } = source;
  if (!readControl(disk, path).control && !disk.stat(`${path}/${WAL}`)) return undefined;
  const log = new Log(new Layout(disk, path));
  try {
    if (log.control.storeId !== source.control.storeId) throw refusal(path, "is another store");
    log.load(true);
    const { extents, last } = checkSegments(log);
    checkUnwritten(source, log, last);
    checkOlder(source, log, last);
    return { log, extents };
  } catch (error) {
    log.close();
    throw error;
  }
}
