// The directory that a restore fills: what it may hold before, and what is done to it afterwards.
import {
  CONTROL_FILES,
  fillReserve,
  Layout,
  LOCK_NAMES,
  LOCKS,
  Log,
  rebuildIndex,
  STAGE,
} from "../../log/mod.ts";
import { WalError } from "../../errors.ts";
import { type Disk, listIfPresent } from "../../io/mod.ts";
import { storeExists } from "../../engine/mod_create.ts";
import { Engine } from "../../engine/mod.ts";
import { Tables } from "../../tables/mod.ts";
import { PARTIAL } from "../segment_copy.ts";
import { finishStore, isLeftover, StoreCopy } from "../store_copy.ts";
import {
  cannotFinish,
  type RestoreReport,
  UNFINISHED,
  type UnfinishedRestore,
} from "./unfinished.ts";

export function checkVacant(disk: Disk, path: string): void {
  const kind = disk.stat(path)?.kind;
  const locks = disk.stat(`${path}/${LOCKS}`)?.kind === "directory" &&
    disk.list(`${path}/${LOCKS}`);
  // The locks come first, so with them there the rest is left from an earlier attempt.
  const leftovers: string[] = [];
  if (locks && locks.every((lock) => LOCK_NAMES.some((ours) => ours === lock))) {
    leftovers.push(
      LOCKS,
      ...locks.length > 0 ? [STAGE, UNFINISHED, CONTROL_FILES[0] + PARTIAL] : [],
    );
  }
  if (kind !== "file" && listIfPresent(disk, path).every((name) => isLeftover(name, leftovers))) {
    return;
  }
  const what = kind === "file" ? "a file" : storeExists(disk, path) ? "a store" : "not empty";
  const message = `${path} is ${what}, and is left as it is; restore to a new or empty directory`;
  throw new WalError("invalid", message, { file: path });
}

/** Completes the commit of an interrupted restore, if `request` asks for the same thing. */
export async function takeUp(
  copy: StoreCopy,
  unfinished: UnfinishedRestore,
  request: string,
): Promise<RestoreReport> {
  const { disk, path } = copy;
  if (unfinished.request !== request) {
    throw cannotFinish(path, unfinished, "had another source or bound");
  }
  await copy.lock();
  const log = new Log(new Layout(disk, path));
  try {
    log.refresh();
    if (log.end.lsn - 1 > unfinished.highestLsn || log.end.lsn <= unfinished.report.lastLsn) {
      throw cannotFinish(path, unfinished, "has been changed since");
    }
    // The interrupted run may not have made the control file's name durable.
    disk.syncDirectory(path);
    await copy.withoutReaders(() => finishStore(log));
  } finally {
    log.close();
  }
  return unfinished.report;
}

/** Takes the restored table changes into the page file, so that the first reader need not. */
export async function checkpointRestored(
  disk: Disk,
  path: string,
  { encryption, waitMs }: Log,
): Promise<void> {
  if (!encryption.usable) return;
  const log = new Log(new Layout(disk, path), { waitMs });
  const engine = new Engine(log);
  try {
    log.unlock(encryption);
    log.refresh();
    rebuildIndex(log, log.segments().at(-1)!);
    if (log.hasPending) await engine.component(Tables).checkpoint();
  } finally {
    await engine.close();
  }
}

/** A disk that is full already is no reason to fail: the first write will say so. */
export async function setRoomAside(disk: Disk, path: string, waitMs: number): Promise<void> {
  const place = new StoreCopy(disk, path, waitMs);
  const log = new Log(new Layout(disk, path));
  try {
    await place.lock();
    log.refresh();
    fillReserve(log, true);
  } finally {
    place.close();
    log.close();
  }
}

/** Leaves a directory that did not become a store as it was found. */
export function undoDestination(disk: Disk, path: string, existed: boolean): void {
  try {
    disk.remove(`${path}/${UNFINISHED}`);
    for (const name of LOCK_NAMES) disk.remove(`${path}/${LOCKS}/${name}`);
    disk.remove(`${path}/${LOCKS}`);
    if (!existed) disk.remove(path);
  } catch {
    // The next restore clears away what is left.
  }
}
