// Retired indexes: the archive's record of a history, or a key, that the store has left.
import { hasCode } from "../../errors.ts";
import { type Disk, readSmallFile } from "../../io/mod.ts";
import {
  archivedControl,
  type ArchiveIndex,
  encodeIndex,
  readIndex,
  retiredName,
} from "../../source/mod.ts";
import type { ArchiveWriter } from "./writer.ts";
import { INDEX_FILE, INDEX_NAME } from "../../log/mod.ts";

/** Keeps an index under a name of its own. It never replaces another retired index. */
export async function retire(
  disk: Disk,
  archive: ArchiveWriter,
  index: ArchiveIndex,
): Promise<void> {
  const bytes = encodeIndex({ ...index, control: archivedControl(index.control) });
  for (let ordinal = 1;; ordinal++) {
    const name = retiredName(index.control, ordinal);
    const found = readSmallFile(disk, `${archive.directory}/${name}`, bytes.length + 1);
    if (!found || found.equals(bytes)) return await archive.putIndex(name, bytes);
  }
}

/** Returns a function that names a retired index which needs a file, if there is one. */
export function filesOfRetired(
  disk: Disk,
  archive: ArchiveWriter,
): (file: string) => string | undefined {
  const indexes = new Map<string, string>();
  let damaged: string | undefined;
  for (const name of disk.list(archive.directory)) {
    if (name === INDEX_FILE || !INDEX_NAME.test(name)) continue;
    try {
      const segments = readIndex(disk, `${archive.directory}/${name}`)?.segments ?? [];
      for (const { file } of segments) indexes.set(file, name);
    } catch (error) {
      if (!hasCode(error, "bad-archive-index")) throw error;
      // Someone may yet put a good copy of it back, and it may need any file.
      damaged = name;
    }
  }
  return (file) => indexes.get(file) ?? damaged;
}
