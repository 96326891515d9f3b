// Whole-file steps built on the Disk interface.
import { hasCode } from "../errors.ts";
import type { Disk, DiskFile, OpenMode } from "./disk.ts";

export function parentOf(path: string): string {
  const trimmed = path.replace(/\/+$/, "");
  const slash = trimmed.lastIndexOf("/");
  return slash < 0 ? (trimmed === "" ? "/" : ".") : trimmed.slice(0, slash) || "/";
}

export function nameOf(path: string): string {
  return path.slice(path.lastIndexOf("/") + 1);
}

export function openIfPresent(disk: Disk, path: string, mode: OpenMode): DiskFile | undefined {
  try {
    return disk.open(path, mode);
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR")) return undefined;
    throw error;
  }
}

export function listIfPresent(disk: Disk, directory: string): string[] {
  try {
    return disk.list(directory);
  } catch (error) {
    if (hasCode(error, "ENOENT")) return [];
    throw error;
  }
}

export function openOrCreate(disk: Disk, path: string): DiskFile {
  return openIfPresent(disk, path, "update") ?? disk.open(path, "create");
}

/** Runs `work` on an open file and closes it. */
export function closing<T>(file: DiskFile, work: (file: DiskFile) => T): T {
  try {
    return work(file);
  } finally {
    file.close();
  }
}

/** The first `maxBytes` of a file, or undefined if it is absent. */
export function readSmallFile(disk: Disk, path: string, maxBytes: number): Buffer | undefined {
  const file = openIfPresent(disk, path, "read");
  return file && closing(file, () => {
    const bytes = Buffer.allocUnsafe(Math.min(file.size(), maxBytes));
    return bytes.subarray(0, file.read(bytes, 0));
  });
}

/** Writes and syncs a new file, in place of any old one. The caller syncs the directory. */
export function writeNewFile(disk: Disk, path: string, bytes: Uint8Array): void {
  disk.remove(path);
  closing(disk.open(path, "create"), (file) => {
    file.write(bytes, 0);
    file.sync();
  });
}

/** Copies `[start, end)` of `from` to `position` in `to`, stopping at the end of `from`. */
export function copyRange(
  from: DiskFile,
  start: number,
  end: number,
  to: DiskFile,
  position: number,
): void {
  const buffer = Buffer.allocUnsafe(Math.max(0, Math.min(end - start, 1 << 20)));
  for (let at = start; at < end;) {
    const count = from.read(buffer.subarray(0, Math.min(buffer.length, end - at)), at);
    if (count === 0) return;
    to.write(buffer.subarray(0, count), position + at - start);
    at += count;
  }
}

/** Makes a directory and any missing parents, durably. */
export function makeDirectories(disk: Disk, path: string): void {
  const parent = parentOf(path);
  if (disk.stat(parent) === undefined) makeDirectories(disk, parent);
  disk.makeDirectory(path);
  disk.syncDirectory(parent);
}

/** Whoever made the directories above `path` may not have synced them, or may have died first. */
export function syncAncestors(disk: Disk, path: string): void {
  for (let parent = parentOf(path); parent !== path; parent = parentOf(path = parent)) {
    try {
      disk.syncDirectory(parent);
    } catch (error) {
      // One that we may not open, or whose file system has no sync, is not one that we made.
      if (!hasCode(error, "EACCES", "EPERM", "EINVAL", "ENOTSUP", "EROFS")) throw error;
    }
  }
}

export function randomU32(disk: Disk): number {
  const word = new Uint32Array(1);
  disk.random(new Uint8Array(word.buffer));
  return word[0];
}
