import { closing, copyRange, type DiskFile, makeDirectories, nameOf } from "../../io/mod.ts";
import { QUARANTINE } from "../layout.ts";
import type { Log } from "../log.ts";

/** Keeps a durable copy of a segment's bytes from `offset` on. They stay encrypted if they were. */
export function quarantineTail(log: Log, segment: DiskFile, offset: number): void {
  const { disk } = log;
  const directory = log.layout.pathOf(QUARANTINE);
  makeDirectories(disk, directory);
  const stem = `${directory}/${nameOf(segment.path)}.${offset}`;
  let path = `${stem}.torn`;
  for (let copy = 2; disk.stat(path); copy++) path = `${stem}.${copy}.torn`;
  try {
    closing(disk.open(path, "create"), (file) => {
      copyRange(segment, offset, segment.size(), file, 0);
      file.sync();
    });
  } catch (error) {
    disk.remove(path);
    throw error;
  }
  disk.syncDirectory(directory);
}
