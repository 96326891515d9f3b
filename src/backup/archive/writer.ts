// The two places that an archive is written to: a directory, and wherever an uploader sends files.
import {
  closing,
  type Disk,
  type DiskLock,
  LastingLock,
  makeDirectories,
  nameOf,
  readSmallFile,
  writeNewFile,
} from "../../io/mod.ts";
import { KIB } from "../../limits.ts";
import {
  copySegment,
  emptyExtent,
  indexBytesOf,
  replaceContent,
  surveySegment,
  walkFrames,
} from "../segment_copy.ts";
import { isSameStore, isSameVersion, passesThrough } from "../../lineage/mod.ts";
import { hasCode, WalError } from "../../errors.ts";
import {
  CONTROL_FILES,
  INDEX_FILE,
  indexNameOf,
  isUrl,
  type Log,
  Overtaken,
  type Point,
  sealedEnd,
  Segment,
  type SegmentHeader,
  type SegmentName,
  WAL,
} from "../../log/mod.ts";
import {
  type ArchivedSegment,
  type ArchiveIndex,
  readIndex,
  scanDirectory,
} from "../../source/mod.ts";

/**
 * Where sealed segments go. `upload` is called for each segment, its `.idx` file and the index; it
 * must store the file under its own base name, over any file of that name, before it resolves.
 */
export type ArchiveDestination =
  & ({ directory: string } | { upload(path: string): Promise<void> })
  & {
    /** Start a new archive there, though the store has been archived before. */
    newArchive?: boolean;
    /**
     * Compare the archive's files with the segments that the store still has, and replace those
     * that have rotted. An uploader cannot be asked for its files, so it is sent them all again.
     */
    recheck?: boolean;
  };

/** In the store: the index as last uploaded, and files on their way out. */
const OUTBOX = "outbox";
const OUTGOING = "outgoing";
const LOCK_FILE = "archive.lock";
const COMPARED_BYTES = 512 * KIB;

export interface ArchiveWriter {
  /** Where its index is kept. */
  readonly directory: string;
  /** Whether the archive itself is elsewhere, and cannot be read. */
  readonly isRemote: boolean;
  readIndex(): ArchiveIndex | undefined;
  /** True only if the file is known to be gone. */
  isGone(segment: ArchivedSegment): boolean;
  /** False only if the file is known to be gone, or to have the wrong size. */
  hasWhole(segment: ArchivedSegment): boolean;
  /** Whether the segment and its `.idx` file are known to be the store's own, byte for byte. */
  matches(log: Log, name: SegmentName, segment: ArchivedSegment): boolean;
  /** Checks a segment and stores it as `file`. */
  putSegment(log: Log, name: SegmentName, header: SegmentHeader, file: string): Promise<Point>;
  put(file: string, bytes: Buffer): Promise<void>;
  /** As `put`, for an index, which can then be read from `directory`. */
  putIndex(file: string, index: Buffer): Promise<void>;
  /** Makes this the index, once all that was put is safe. */
  publish(index: Buffer): Promise<void>;
  /** Returns the files that it could not remove. */
  discard(files: string[]): string[];
}

function haveSameBytes(disk: Disk, path: string, otherPath: string, length: number): boolean {
  const [bytes, others] = [Buffer.alloc(COMPARED_BYTES), Buffer.alloc(COMPARED_BYTES)];
  return closing(
    disk.open(path, "read"),
    (file) =>
      closing(disk.open(otherPath, "read"), (other) => {
        for (let at = 0; at < length; at += COMPARED_BYTES) {
          const [ours, theirs] = [bytes, others].map((all) => all.subarray(0, length - at));
          const isSame = file.read(ours, at) === other.read(theirs, at) && ours.equals(theirs);
          if (!isSame) return false;
        }
        return true;
      }),
  );
}

class DirectoryWriter implements ArchiveWriter {
  readonly isRemote = false;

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

  isGone({ file }: ArchivedSegment): boolean {
    return !this.disk.stat(`${this.directory}/${file}`);
  }

  hasWhole({ file, end }: ArchivedSegment): boolean {
    return this.disk.stat(`${this.directory}/${file}`)?.size === end.offset;
  }

  matches(log: Log, name: SegmentName, { file, end, indexed }: ArchivedSegment): boolean {
    const path = `${this.directory}/${file}`;
    if (!haveSameBytes(this.disk, path, log.segmentPath(name), end.offset)) return false;
    if (!indexed) return true;
    const zones = indexBytesOf(log, name, { header: surveySegment(log, name).header, end });
    return readSmallFile(this.disk, indexNameOf(path), zones.length + 1)?.equals(zones) === true;
  }

  putSegment(log: Log, name: SegmentName, header: SegmentHeader, file: string): Promise<Point> {
    const path = `${this.directory}/${file}`;
    const segment = this.disk.stat(path) && new Segment(this.disk.open(path, "read"));
    const [found, end] = [segment?.header, segment && sealedEnd(segment)];
    const isAnother = found && (!isSameStore(found, header) || !isSameVersion(found, header) ||
      (end && !passesThrough(log, name, found.salt, end)));
    if (isAnother) {
      const message = `${path} is a segment of another store or history, and is not overwritten; ` +
        "archive to another directory";
      throw new WalError("invalid", message, { file: path });
    }
    return Promise.resolve(copySegment(log, header, this.disk, path));
  }

  put(file: string, bytes: Buffer): Promise<void> {
    return Promise.resolve(replaceContent(this.disk, `${this.directory}/${file}`, bytes));
  }

  putIndex(file: string, index: Buffer): Promise<void> {
    return this.put(file, index);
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

/** It cannot read what it has uploaded, so it keeps a copy of each index that got through. */
class UploadWriter implements ArchiveWriter {
  readonly isRemote = true;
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

  isGone(): boolean {
    return false;
  }

  hasWhole(): boolean {
    return true;
  }

  matches(): boolean {
    return false;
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
    if (!isSameVersion(surveySegment(log, name).header, header)) throw new Overtaken(log.path);
    return end;
  }

  put(file: string, bytes: Buffer): Promise<void> {
    return this.send(file, (path) => writeNewFile(this.disk, path, bytes));
  }

  async putIndex(file: string, index: Buffer): Promise<void> {
    await this.put(file, index);
    replaceContent(this.disk, `${this.directory}/${file}`, index);
    this.disk.syncDirectory(this.directory);
  }

  publish(index: Buffer): Promise<void> {
    return this.putIndex(INDEX_FILE, index);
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
    throw new WalError("invalid", "an archive directory cannot be a URL; use `{ upload }`");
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

export function archiveWriterFor(log: Log, destination: ArchiveDestination): ArchiveWriter {
  const { disk } = log;
  if (!("directory" in destination)) {
    return new UploadWriter(disk, `${log.path}/${OUTBOX}`, (path) => destination.upload(path));
  }
  const directory = destination.directory.replace(/(?<=.)\/+$/, "");
  checkDirectory(disk, directory);
  return new DirectoryWriter(disk, directory);
}

/** Makes the archive's directory, and opens the lock that its one writer holds. */
export function openArchiveLock(disk: Disk, { directory }: ArchiveWriter): DiskLock {
  makeDirectories(disk, directory);
  return new LastingLock(disk, directory, LOCK_FILE, true);
}
