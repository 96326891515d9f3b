// A restore builds a new store in the stage of an empty directory, which becomes a store in one
// step. An interrupted one leaves scrap that the next clears away, and its sources are only read.
import { isKind, WalError } from "../../errors.ts";
import { type Disk, listIfPresent, realDisk } from "../../io/mod.ts";
import {
  CONTROL_FILES,
  Damage,
  INDEX_FILE,
  isArchive,
  Layout,
  LOCK_NAMES,
  LOCKS,
  Log,
  newSegmentHeader,
  positionAt,
  rebuildIndex,
  STAGE,
} from "../../log/mod.ts";
import type { PageHeader } from "../../pages/mod_header.ts";
import { makePlace, storeExists } from "../../engine/mod_create.ts";
import { Engine, unlockLog, type UnlockOptions } from "../../engine/mod.ts";
import { type Lack, systemRowsAt } from "../../rewrite/mod.ts";
import { Tables } from "../../tables/mod.ts";
import { closeArchiveLayout, openArchiveLayout, type RemoteOptions } from "../../source/mod.ts";
import { sourcePages } from "../page_changes.ts";
import { PinnedLog } from "../pinned_log.ts";
import { lacksOfGaps, obstacle, pagesObstacle, tooEarly } from "./advice.ts";
import { type Chain, chainOf, spareOf } from "./chain.ts";
import { type Cut, CutFinder, type Goal } from "./point.ts";
import { headOf, isPast, stageChain, stageLastSegment, stageTables } from "./stage.ts";
import { type CopyProgress, emptyExtent, type Extent, PARTIAL } from "../segment_copy.ts";
import { isScrap, localPath, StoreCopy } from "../store_copy.ts";

/** Options of `restore`. */
export interface RestoreOptions extends Pick<UnlockOptions, "secret" | "askSecret"> {
  /** An archive directory or URL, or the store itself, with the log that follows the backup. */
  archive?: string;
  /** The last LSN to restore. */
  to?: number;
  /** The last time of writing to restore, in milliseconds since 1970. */
  until?: number;
  /** Work out the tables from the start of the log, and leave the backup's page file aside. */
  rebuildTables?: boolean;
  remote?: RemoteOptions;
  disk?: Disk;
  /** How long to wait for a lock. The default is 30 seconds. */
  waitMs?: number;
  progress?: CopyProgress;
}

/** What a restore brought back. */
export interface RestoreReport {
  lastLsn: number;
  /** When the last of it was written, in milliseconds since 1970; undefined if there is nothing. */
  lastTime: number | undefined;
  /** True if nothing was left out at the end, so a later `until` would give the same. */
  reachedEnd: boolean;
  /** Present if the store may differ from how it was at that point, and says in what. */
  lacks?: Lack[];
}

function goalOf({ to, until }: RestoreOptions): Goal {
  if (to !== undefined && until !== undefined) {
    throw new WalError("invalid", "give either --to or --until, not both");
  }
  if (to !== undefined && !(Number.isSafeInteger(to) && to >= 0)) {
    throw new WalError("invalid", `the LSN to restore to must be a whole number, not ${to}`);
  }
  if (until !== undefined && !Number.isFinite(until)) {
    throw new WalError("invalid", `the time to restore to must be a number, not ${until}`);
  }
  return { lsn: to ?? Infinity, timeUs: Math.round((until ?? Infinity) * 1000) };
}

function checkVacant(disk: Disk, path: string): void {
  const kind = disk.stat(path)?.kind;
  const locks = disk.stat(`${path}/${LOCKS}`)?.kind === "directory" &&
    disk.list(`${path}/${LOCKS}`);
  // The locks come first, so with them there the rest is left from an earlier attempt.
  const scrap: string[] = [];
  if (locks && locks.every((lock) => LOCK_NAMES.some((ours) => ours === lock))) {
    scrap.push(LOCKS, ...locks.length > 0 ? [STAGE, CONTROL_FILES[0] + PARTIAL] : []);
  }
  if (kind !== "file" && listIfPresent(disk, path).every((name) => isScrap(name, scrap))) return;
  const what = kind === "file" ? "a file" : storeExists(disk, path) ? "a store" : "not empty";
  const message = `${path} is ${what}, and is left as it is; restore to a new or empty directory`;
  throw new WalError("invalid", message, { file: path });
}

class Restoration {
  private readonly goal: Goal;
  /** The wrapped key that the secret opened. A `rekey` may lie between backup and archive. */
  private keyHolder: Log;

  constructor(
    private readonly source: PinnedLog,
    private readonly archive: PinnedLog | undefined,
    private readonly copy: StoreCopy,
    private readonly options: RestoreOptions,
  ) {
    this.goal = goalOf(options);
    this.keyHolder = source;
  }

  /** With `keyless`, only if the secret was given. */
  async unlock(keyless: boolean): Promise<void> {
    const { source, archive, options } = this;
    let { secret } = options;
    if (!keyless) secret ??= await options.askSecret?.(source.control.key!);
    try {
      await unlockLog(source, { secret, keyless });
    } catch (error) {
      const sameDataKey = archive?.control.storeId === source.control.storeId &&
        archive.control.generations.key === source.control.generations.key;
      if (!isKind(error, "key") || !secret || !sameDataKey) throw error;
      await unlockLog(archive, { secret }).catch(() => Promise.reject(error));
      source.unlock(archive.sealer);
      this.keyHolder = archive;
    }
  }

  /** Stages the store and commits it. Undefined if it turns out that the key is needed. */
  build(): RestoreReport | undefined {
    const { source, archive, copy } = this;
    archive?.pin();
    const pages = this.pages();
    const chain = chainOf(source, archive);
    const { finder, staged } = this.stageLog(chain, pages);
    const cut = this.choose(finder, pages);
    const needsKey = cut.extraEntries > 0 || (pages && isPast(pages.position, cut));
    if (needsKey && !source.sealer.usable) return undefined;

    const position = positionAt(cut.header, cut.end);
    const gaps = finder.gaps.filter(({ nextSerial }) => nextSerial <= position.serial);
    const { records, lacks } = systemRowsAt(source, position, pages?.position ?? position);
    lacks.unshift(...lacksOfGaps(gaps, chain.control, source, pages));
    const old = { ...chain.control, key: this.keyHolder.control.key };
    const lacksTableChanges = lacks.some(({ kind }) => kind === "table-changes");
    if (lacksTableChanges) {
      // Tables that are in doubt must not replace those of a backup unasked.
      old.rowsLostAt = old.generations.rewrite + 1;
      old.generations = { ...old.generations, rewrite: old.rowsLostAt };
    }
    const ending = { records, keptRecords: lacks.length === 0 };
    const { control, extent, atCut } = stageLastSegment(copy, source, old, cut, ending);
    const extents = staged.filter(({ header }) => header.sequence < extent.header.sequence);
    extents.push(extent);
    const tables = this.fromPages(() => stageTables(copy, source, pages, atCut));
    // A page file from before a gap is damage until a checkpoint has taken it past that gap.
    const needsCheckpoint = records.length > 0 || lacksTableChanges;
    const recordSerial = needsCheckpoint ? extent.end.serial - 1 : cut.recordSerial;
    const head = headOf(extents, tables, recordSerial);
    copy.commit(control, head, extents, extents.map(({ header }) => emptyExtent(header)));
    const lastTime = cut.timeUs === undefined ? undefined : cut.timeUs / 1000;
    const reachedEnd = extent.end.lsn === chain.last.end.lsn;
    return { lastLsn: extent.end.lsn - 1, lastTime, reachedEnd, ...lacks.length > 0 && { lacks } };
  }

  /** Copies the log up to the goal, and starts again wherever there is a way around damage. */
  private stageLog(
    { links, ...chain }: Chain,
    pages: PageHeader | undefined,
  ): { finder: CutFinder; staged: Extent[] } {
    const { source, copy, goal, options } = this;
    const nowhere = { ...source.end, lsn: 0 };
    for (let awaited = pages?.position ?? nowhere;;) {
      const finder = new CutFinder(goal, awaited);
      copy.begin();
      try {
        return { finder, staged: stageChain(copy, { ...chain, links }, finder, options.progress) };
      } catch (error) {
        if (!(error instanceof Damage) || source.wasOvertaken(error)) throw error;
        const at = links.findIndex(({ log, name }) => log.segmentPath(name) === error.file);
        const nextLsn = finder.boundary?.end.lsn;
        const spare = links[at] && spareOf(links[at]);
        if (spare) links = links.with(at, spare);
        else if (awaited !== nowhere && (nextLsn ?? 0) > goal.lsn) awaited = nowhere;
        else throw obstacle(error, source, pages, nextLsn, goal);
      }
    }
  }

  private fromPages<T>(read: () => T): T {
    try {
      return read();
    } catch (error) {
      throw isKind(error, "damaged") ? pagesObstacle(error, this.source) : error;
    }
  }

  /** The header of the page file to start from; undefined to start from empty tables. */
  private pages(): PageHeader | undefined {
    const { source } = this;
    if (source.layout.canGrow && !this.options.rebuildTables) {
      return this.fromPages(() => sourcePages(source));
    }
    if (source.control.releasedSerial === 0) return undefined;
    const message = `the log of ${source.path} starts at LSN ${source.control.start.lsn}, so the ` +
      "tables cannot be worked out from it alone; restore from a backup, with --archive";
    throw new WalError("invalid", message, { file: source.path });
  }

  private choose(finder: CutFinder, pages: PageHeader | undefined): Cut {
    const { source, goal } = this;
    const { start, createdUs } = source.control;
    const lastChangeLsn = pages?.lastChangeLsn ?? 0;
    const bare = emptyExtent(newSegmentHeader(source.disk, source.control, start));
    const empty = { ...bare, sealed: false, timeUs: undefined, recordSerial: 0, extraEntries: 0 };
    const { end = empty, whole = empty, boundary = empty, isDone, isInterleaved } = finder;
    if (!isDone && goal.lsn !== Infinity && goal.lsn >= end.end.lsn) {
      const last = end.end.lsn - 1;
      const message = `LSN ${goal.lsn} cannot be had: the last there is to restore is ${last}; ` +
        "an archive has only sealed segments, so rotate the store and archive it again, or " +
        `restore what there is with --to ${last}`;
      throw new WalError("invalid", message, { lsn: last, code: "too-late" });
    }
    // A transaction that is open at the end is rolled back, where cutting it would lose more.
    const rollsBack = isDone
      ? isInterleaved && !(pages && isPast(pages.position, whole))
      : isInterleaved || lastChangeLsn >= boundary.end.lsn;
    const cut = rollsBack ? whole : boundary;
    const nextLsn = cut.end.lsn + cut.extraEntries;
    const isBeforeAll = isDone && cut.timeUs === undefined && goal.timeUs !== Infinity &&
      (start.serial > 1 || goal.timeUs < createdUs);
    const isBeforeFirst = Math.min(nextLsn, goal.lsn + 1) < source.firstLsn;
    if (lastChangeLsn >= nextLsn || isBeforeFirst || isBeforeAll) {
      throw tooEarly(source, lastChangeLsn, goal);
    }
    return cut;
  }
}

/** Takes the restored table changes into the page file, so that the first reader need not. */
async function catchUp(disk: Disk, path: string, { sealer, waitMs }: Log): Promise<void> {
  if (!sealer.usable) return;
  const log = new Log(new Layout(disk, path), { waitMs });
  const engine = new Engine(log);
  try {
    log.unlock(sealer);
    log.refresh();
    rebuildIndex(log, log.segments().at(-1)!);
    if (log.hasPending) await engine.part(Tables).checkpoint();
  } finally {
    await engine.close();
  }
}

async function openPinned(target: string, options: RestoreOptions): Promise<PinnedLog> {
  const { disk = realDisk, waitMs, remote } = options;
  const layout = isArchive(disk, target)
    ? await openArchiveLayout(target, remote, disk)
    : new Layout(disk, localPath(target));
  try {
    return new PinnedLog(layout, { readOnly: true, waitMs });
  } catch (error) {
    if (!isKind(error, "not-a-store")) throw error;
    const state = disk.stat(target) ? "is neither a backup nor an archive" : "does not exist";
    throw new WalError("not-a-store", `${layout.path} ${state}`, { file: layout.path });
  }
}

/** Leaves a directory that did not become a store as it was found. */
function tidy(disk: Disk, path: string, existed: boolean): void {
  try {
    for (const name of LOCK_NAMES) disk.remove(`${path}/${LOCKS}/${name}`);
    disk.remove(`${path}/${LOCKS}`);
    if (!existed) disk.remove(path);
  } catch {
    // What is left is scrap to the next restore.
  }
}

async function restoreInto(
  path: string,
  source: PinnedLog,
  archive: PinnedLog | undefined,
  options: RestoreOptions,
): Promise<RestoreReport> {
  const { disk = realDisk } = options;
  const copy = new StoreCopy(disk, path, source.waitMs);
  if (source.control.key?.wrapped === "") {
    const message = `${source.path} is encrypted, and without ${INDEX_FILE} it lacks the wrapped ` +
      "key; restore from a backup, with --archive";
    throw new WalError("key", message, { file: source.path });
  }
  const restoration = new Restoration(source, archive, copy, options);
  await restoration.unlock(true);
  const existed = disk.stat(path) !== undefined;
  let isOurs = false;
  try {
    makePlace(disk, path);
    await copy.lock();
    checkVacant(disk, path);
    isOurs = true;
    for (;; await restoration.unlock(false)) {
      const report = await source.sharingPages(() => source.untilWhole(() => restoration.build()));
      if (report) return report;
    }
  } finally {
    copy.close();
    if (isOurs && !copy.committed) tidy(disk, path, existed);
  }
}

/** Builds a new store from a backup and, if one is given, the archive that carries on from it. */
export async function restore(
  source: string,
  destination: string,
  options: RestoreOptions = {},
): Promise<RestoreReport> {
  const { disk = realDisk } = options;
  const path = localPath(destination);
  goalOf(options);
  checkVacant(disk, path);
  const logs: PinnedLog[] = [];
  try {
    for (const target of [source, options.archive]) {
      if (target !== undefined) logs.push(await openPinned(target, options));
    }
    const report = await restoreInto(path, logs[0], logs[1], options);
    await catchUp(disk, path, logs[0]);
    return report;
  } finally {
    for (const log of logs) {
      log.close();
      await closeArchiveLayout(log.layout);
    }
  }
}
