// The stage holds the new files of a rewrite. They count once the control file says so.
import { hasCode } from "../../errors.ts";
import {
  closing,
  copyRange,
  type Disk,
  listIfPresent,
  makeDirectories,
  parentOf,
} from "../../io/mod.ts";
import type { Control } from "../format/control.ts";
import { QUARANTINE, segmentsIn, STAGE, WAL } from "../layout.ts";
import { indexNameOf, parseSegmentName } from "../format/segment_header.ts";

export const STAGED_DIRECTORIES = [WAL, QUARANTINE] as const;

/** The staged files, by their names within the store. */
export function stagedNames(disk: Disk, store: string): string[] {
  return listIfPresent(disk, `${store}/${STAGE}`).flatMap((name) =>
    STAGED_DIRECTORIES.some((directory) => directory === name)
      ? disk.list(`${store}/${STAGE}/${name}`).map((file) => `${name}/${file}`)
      : name
  );
}

export function syncStage(disk: Disk, store: string): void {
  for (const name of STAGED_DIRECTORIES) {
    if (disk.stat(`${store}/${STAGE}/${name}`)) disk.syncDirectory(`${store}/${STAGE}/${name}`);
  }
  if (disk.stat(`${store}/${STAGE}`)) disk.syncDirectory(`${store}/${STAGE}`);
  disk.syncDirectory(store);
}

/** Removes a stage that does not count, or no longer holds anything. */
export function clearStage(disk: Disk, store: string): void {
  if (!disk.stat(`${store}/${STAGE}`)) return;
  for (const name of [...stagedNames(disk, store), ...STAGED_DIRECTORIES]) {
    disk.remove(`${store}/${STAGE}/${name}`);
  }
  disk.remove(`${store}/${STAGE}`);
  disk.syncDirectory(store);
}

/** Removes the segments and indexes for whose sequence `goes` is true. */
export function removeSegments(
  disk: Disk,
  store: string,
  goes: (sequence: number, name: string) => boolean,
): void {
  const names = listIfPresent(disk, `${store}/${WAL}`).filter((name) => {
    const segment = parseSegmentName(name.replace(/\.idx$/, ".wal"));
    return segment && goes(segment.sequence, name);
  });
  for (const name of names.sort()) disk.remove(`${store}/${WAL}/${name}`);
  if (names.length > 0) disk.syncDirectory(`${store}/${WAL}`);
}

function syncPlaces(disk: Disk, store: string): void {
  for (const name of STAGED_DIRECTORIES) {
    if (disk.stat(`${store}/${name}`)) disk.syncDirectory(`${store}/${name}`);
  }
  disk.syncDirectory(store);
}

/**
 * `wal/` may lie on another file system, and then the file is copied. The staged file counts until
 * it is removed, so nobody reads a copy that is half made.
 */
function moveFile(disk: Disk, from: string, to: string): void {
  try {
    return disk.rename(from, to);
  } catch (error) {
    if (!hasCode(error, "EXDEV")) throw error;
  }
  disk.remove(to);
  closing(disk.open(from, "read"), (source) =>
    closing(disk.open(to, "create"), (target) => {
      copyRange(source, 0, source.size(), target, 0);
      target.sync();
    }));
  disk.syncDirectory(parentOf(to));
  disk.remove(from);
}

/** Moves a committed rewrite into place. It may be run again after a crash at any step. */
export function applyStage(disk: Disk, store: string, rewrite: Required<Control>["rewrite"]): void {
  const staged = segmentsIn(disk, `${store}/${STAGE}/${WAL}`);
  const replaced = new Map(staged.map(({ sequence, name }) => [sequence, name]));
  // Removals come first: once a staged segment has moved, nothing says what it replaced.
  removeSegments(
    disk,
    store,
    (sequence, name) =>
      sequence > rewrite.lastSequence || (replaced.get(sequence) ?? name) !== name,
  );
  for (const name of rewrite.remove) {
    disk.remove(`${store}/${name}`);
    if (name.startsWith(`${WAL}/`)) disk.remove(`${store}/${indexNameOf(name)}`);
  }
  syncPlaces(disk, store);
  for (const name of STAGED_DIRECTORIES) {
    if (disk.stat(`${store}/${STAGE}/${name}`)) makeDirectories(disk, `${store}/${name}`);
  }
  for (const name of stagedNames(disk, store)) {
    moveFile(disk, `${store}/${STAGE}/${name}`, `${store}/${name}`);
  }
  syncPlaces(disk, store);
  syncStage(disk, store);
}
