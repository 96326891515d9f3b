// What `cp`, `rm` and `cmp` do, on the in-memory disk.
import { closing, parentOf, readSmallFile } from "../../src/io/files.ts";
import type { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { insist } from "./state.ts";

/** The content of each file below a directory, by its relative path. */
export type Files = Map<string, Buffer>;

export function readTree(disk: MemoryDisk, root: string): Files {
  const files: Files = new Map();
  const visit = (prefix: string): void => {
    for (const name of disk.list(`${root}/${prefix}`).sort()) {
      const path = `${root}/${prefix}${name}`;
      if (disk.stat(path)!.kind === "directory") visit(`${prefix}${name}/`);
      else files.set(prefix + name, readSmallFile(disk, path, Infinity)!);
    }
  };
  if (disk.stat(root)) visit("");
  return files;
}

function makeDirectories(disk: MemoryDisk, path: string): void {
  if (disk.stat(path)) return;
  makeDirectories(disk, parentOf(path));
  disk.makeDirectory(path);
  disk.syncDirectory(parentOf(path));
}

/** Puts a new file at `path`, durably. A process that has the old one open keeps the old one. */
export function putFile(disk: MemoryDisk, path: string, bytes: Buffer): void {
  makeDirectories(disk, parentOf(path));
  disk.remove(path);
  closing(disk.open(path, "create"), (file) => {
    file.write(bytes, 0);
    file.sync();
  });
  disk.syncDirectory(parentOf(path));
}

export function removeTree(disk: MemoryDisk, path: string): void {
  const kind = disk.stat(path)?.kind;
  if (!kind) return;
  if (kind === "directory") {
    for (const name of disk.list(path)) removeTree(disk, `${path}/${name}`);
  }
  disk.remove(path);
  disk.syncDirectory(parentOf(path));
}

/** As `rm -rf to; cp -r from to`, where the two may be on different disks. */
export function copyTree(source: MemoryDisk, from: string, target: MemoryDisk, to: string): void {
  removeTree(target, to);
  makeDirectories(target, to);
  for (const name of source.list(from)) {
    const [path, copy] = [`${from}/${name}`, `${to}/${name}`];
    if (source.stat(path)!.kind === "directory") copyTree(source, path, target, copy);
    else putFile(target, copy, readSmallFile(source, path, Infinity)!);
  }
}

/** The files that were changed, added or removed. Lock files hold nothing, so they do not count. */
export function differences(before: Files, after: Files): string[] {
  return [...new Set([...before.keys(), ...after.keys()])].filter((name) => {
    const [old, now] = [before.get(name), after.get(name)];
    return !/(^|\/)locks\/|\.lock$/.test(name) && !(old && now && old.equals(now));
  });
}

/** Remembers a directory, and returns a function which insists that it is still the same. */
export function watchTree(disk: MemoryDisk, root: string): (culprit: string) => void {
  const before = readTree(disk, root);
  return (culprit) => {
    const [changed] = differences(before, readTree(disk, root));
    insist(!changed, `${culprit} changed ${root}/${changed}`);
  };
}
