// Tells an archive from a store. Every reading command loads this file, so it stays light.
import { type Disk, nameOf, parentOf } from "../io/mod.ts";

export const INDEX_FILE = "archive.json";
/** The index in force, or one that was retired when the store's history or key changed. */
export const INDEX_NAME = /^archive(-\d+-[0-9a-f]{8}-\d+(-\d+)?)?\.json$/;
/** A segment's own name, with its salt added if the store has ever been rewritten. */
export const ARCHIVED_NAME = /^(?:\w[\w.-]{0,63}@)?(\d{10})-(\d{16})(\.[0-9a-f]{8})?\.wal$/;

/** True for any scheme, so that `s3://bucket` is never taken for a local directory. */
export function isUrl(target: string): boolean {
  return /^[a-z][a-z\d+.-]*:\/\//i.test(target);
}

/** True for a URL, a directory of archived segments, its index, and a segment beside an index. */
export function isArchive(disk: Disk, target: string): boolean {
  if (isUrl(target)) return true;
  const has = (path: string): boolean => disk.stat(path) !== undefined;
  if (has(`${target}/control`)) return false;
  const kind = disk.stat(target)?.kind;
  if (kind === "directory") {
    return disk.list(target).some((name) => name === INDEX_FILE || ARCHIVED_NAME.test(name));
  }
  const name = nameOf(target);
  return kind === "file" && (INDEX_NAME.test(name) ||
    (ARCHIVED_NAME.test(name) && has(`${parentOf(target)}/${INDEX_FILE}`)));
}
