import type { Disk, DiskFile, OpenMode } from "../io/mod.ts";

/** A file that reads as if `patches` had been written at their offsets, and is at least `size` long. */
export function patchedFile(file: DiskFile, patches: Map<number, Buffer>, size: number): DiskFile {
  return {
    ...boundCalls(file),
    path: file.path,
    size: () => Math.max(file.size(), size),
    read(into, position) {
      const count = file.read(into, position);
      into.fill(0, count);
      for (const [offset, bytes] of patches) {
        const skipped = Math.max(0, position - offset);
        const at = offset + skipped - position;
        if (skipped < bytes.length && at < into.length) bytes.copy(into, at, skipped);
      }
      return Math.max(count, Math.min(into.length, size - position));
    },
  };
}

function boundCalls(file: DiskFile): Pick<DiskFile, "write" | "sync" | "truncate" | "close"> {
  return {
    write: (bytes, position) => file.write(bytes, position),
    sync: () => file.sync(),
    truncate: (size) => file.truncate(size),
    close: () => file.close(),
  };
}

/**
 * A disk on which one file reads as if `patches` had been written at their offsets. It lets the
 * ordinary checks judge a mending before anything is changed.
 */
export function patchedDisk(disk: Disk, path: string, patches: Map<number, Buffer>): Disk {
  const size = [...patches].reduce(
    (end, [offset, { length }]) => Math.max(end, offset + length),
    0,
  );
  const changed: Partial<Disk> = {
    open(name: string, mode: OpenMode) {
      const file = disk.open(name, mode);
      return name === path ? patchedFile(file, patches, size) : file;
    },
    stat(name: string) {
      const found = disk.stat(name);
      return found && name === path ? { ...found, size: Math.max(found.size, size) } : found;
    },
  };
  return new Proxy(disk, {
    get(_, name: keyof Disk) {
      const member: unknown = changed[name] ?? disk[name];
      return typeof member === "function" ? member.bind(disk) : member;
    },
  });
}
