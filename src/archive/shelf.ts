// The two places that an archive is written to: a directory, and wherever an uploader sends files.
import { hasCode, WalError } from "../errors.ts";
import type { Disk, DiskLock } from "../io/disk.ts";
import { makeDirectories, nameOf, readSmallFile, writeNewFile } from "../io/files.ts";
import { CONTROL_FILES } from "../log/control.ts";
import type { Log } from "../log/log.ts";
import { WAL } from "../log/layout.ts";
import type { Point } from "../log/position.ts";
import {
  decodeSegmentHeader,
  indexNameOf,
  SEGMENT_HEADER_BYTES,
  type SegmentHeader,
  type SegmentName,
} from "../log/segment_header.ts";
import { Overtaken } from "../log/walker.ts";
import { type ArchivedSegment, type ArchiveIndex, readIndex } from "./archive_index.ts";
import { scanDirectory } from "./scan.ts";
import {
  copySegment,
  emptyExtent,
  replaceContent,
  surveySegment,
  walkFrames,
} from "./segment_copy.ts";
import { INDEX_FILE, isUrl } from "./target.ts";

/**
 * Where sealed segments go. `upload` is called for each segment, its `.idx` file and the index; it
 * must store the file under its own base name, over any file of that name, before it resolves.
 */
export type ArchiveDestination = { directory: string } | { upload(path: string): Promise<void> };

/** In the store: the index as last uploaded, and files on their way out. */
const OUTBOX = "outbox";
const OUTGOING = "outgoing";
const LOCK_FILE = "archive.lock";

export interface Shelf {
  /** Where its index is kept. */
  readonly directory: string;
  readIndex(): ArchiveIndex | undefined;
  /** False only if the file is known to be gone. */
  holds(segment: ArchivedSegment): boolean;
  /** Checks a segment and stores it as `file`. */
  putSegment(log: Log, name: SegmentName, header: SegmentHeader, file: string): Promise<Point>;
  put(file: string, bytes: Buffer): Promise<void>;
  /** Makes this the index, once all that was put is safe. */
  publish(index: Buffer): Promise<void>;
  /** Returns the files that it could not remove. */
  discard(files: string[]): string[];
}

class DirectoryShelf implements Shelf {
  constructor(private readonly disk: Disk, readonly directory: string) {}

  readIndex(): ArchiveIndex | undefined {
    const { disk, directory } = this;
    // An interrupted run may have left names that are not durable yet.
    disk.syncDirectory(directory);
    try {
      const index = readIndex(disk, `${directory}/${INDEX_FILE}`);
      if (index) return index;
    } catch (error) {
      if (!hasCode(error, "bad-archive-index")) throw error;
    }
    const scanned = scanDirectory(disk, directory);
    // Settings and the key are not in the segments, so this index always differs from the next.
    if (scanned) scanned.control.revision = 0;
    return scanned;
  }

  holds({ file, end }: ArchivedSegment): boolean {
    return this.disk.stat(`${this.directory}/${file}`)?.size === end.offset;
  }

  putSegment(log: Log, _name: SegmentName, header: SegmentHeader, file: string): Promise<Point> {
    const path = `${this.directory}/${file}`;
    const bytes = readSmallFile(this.disk, path, SEGMENT_HEADER_BYTES);
    const found = bytes && decodeSegmentHeader(bytes, path)?.header;
    if (found && (found.storeId !== header.storeId || found.salt !== header.salt)) {
      const message = `${path} is a segment of another store or history, and is not overwritten; ` +
        "archive to another directory";
      throw new WalError("invalid", message, { file: path });
    }
    return Promise.resolve(copySegment(log, header, this.disk, path));
  }

  put(file: string, bytes: Buffer): Promise<void> {
    return Promise.resolve(replaceContent(this.disk, `${this.directory}/${file}`, bytes));
  }

  async publish(index: Buffer): Promise<void> {
    this.disk.syncDirectory(this.directory);
    await this.put(INDEX_FILE, index);
    this.disk.syncDirectory(this.directory);
  }

  discard(files: string[]): string[] {
    for (const file of files.flatMap((name) => [indexNameOf(name), name])) {
      this.disk.remove(`${this.directory}/${file}`);
    }
    if (files.length > 0) this.disk.syncDirectory(this.directory);
    return [];
  }
}

/** It cannot read what it has uploaded, so it keeps the last index that got through. */
class UploadShelf implements Shelf {
  private readonly outgoing: string;

  constructor(
    private readonly disk: Disk,
    readonly directory: string,
    private readonly upload: (path: string) => Promise<void>,
  ) {
    this.outgoing = `${directory}/${OUTGOING}`;
  }

  readIndex(): ArchiveIndex | undefined {
    const { disk, outgoing } = this;
    disk.makeDirectory(outgoing);
    for (const name of disk.list(outgoing)) disk.remove(`${outgoing}/${name}`);
    const file = `${this.directory}/${INDEX_FILE}`;
    try {
      return readIndex(disk, file);
    } catch (error) {
      if (!hasCode(error, "bad-archive-index")) throw error;
      const message = `${file} is damaged; put a copy of the archive's ${INDEX_FILE} in its place`;
      throw new WalError("damaged", message, { file, code: "bad-archive-index" });
    }
  }

  holds(): boolean {
    return true;
  }

  async putSegment(
    log: Log,
    name: SegmentName,
    header: SegmentHeader,
    file: string,
  ): Promise<Point> {
    if (file !== name.name) {
      return await this.send(file, (path) => copySegment(log, header, this.disk, path));
    }
    const end = walkFrames(log, emptyExtent(header));
    await this.upload(log.segmentPath(name));
    if (surveySegment(log, name).header.salt !== header.salt) throw new Overtaken(log.path);
    return end;
  }

  put(file: string, bytes: Buffer): Promise<void> {
    return this.send(file, (path) => writeNewFile(this.disk, path, bytes));
  }

  async publish(index: Buffer): Promise<void> {
    await this.put(INDEX_FILE, index);
    replaceContent(this.disk, `${this.directory}/${INDEX_FILE}`, index);
    this.disk.syncDirectory(this.directory);
  }

  discard(files: string[]): string[] {
    return files;
  }

  private async send<T>(file: string, write: (path: string) => T): Promise<T> {
    const path = `${this.outgoing}/${file}`;
    try {
      const result = write(path);
      await this.upload(path);
      return result;
    } finally {
      this.disk.remove(path);
    }
  }
}

function checkDirectory(disk: Disk, directory: string): void {
  if (isUrl(directory)) {
    throw new WalError("invalid", "an archive directory cannot be a URL; use --archive-command");
  }
  const isStore = (path: string): boolean => disk.stat(`${path}/${CONTROL_FILES[1]}`) !== undefined;
  const isLog = nameOf(directory) === WAL && isStore(`${directory}/..`);
  const problem = disk.stat(directory)?.kind === "file"
    ? "a file"
    : (isStore(directory) || isLog) && "part of a store";
  if (!problem) return;
  const message = `${directory} is ${problem}; give the archive a directory of its own`;
  throw new WalError("invalid", message, { file: directory });
}

/** The shelf, and the lock that its one writer holds. */
export function openShelf(log: Log, destination: ArchiveDestination): [Shelf, DiskLock] {
  const { disk } = log;
  let shelf: Shelf;
  if ("directory" in destination) {
    const directory = destination.directory.replace(/(?<=.)\/+$/, "");
    checkDirectory(disk, directory);
    shelf = new DirectoryShelf(disk, directory);
  } else shelf = new UploadShelf(disk, `${log.path}/${OUTBOX}`, (path) => destination.upload(path));
  makeDirectories(disk, shelf.directory);
  return [shelf, disk.openLock(`${shelf.directory}/${LOCK_FILE}`, true)];
}
