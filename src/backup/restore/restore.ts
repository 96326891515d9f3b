// A restore builds a new store in the stage of an empty directory, which becomes a store in one
// step. The next restore clears away what one that was interrupted before that step left, and
// finishes one that was interrupted after it. The sources are only read.
import { millisecondsOf } from "../../limits.ts";
import {
  checkpointRestored,
  checkVacant,
  setRoomAside,
  takeUp,
  undoDestination,
} from "./destination.ts";
import {
  forgetUnfinished,
  readUnfinished,
  type RestoreReport,
  type UnfinishedRestore,
  writeUnfinished,
} from "./unfinished.ts";
import { copyOptions, resolvePath, unlockLog } from "../../engine/mod.ts";
import { inheritedMarks } from "../archive/marks.ts";
import { lacksOfGaps, lacksOfHistory, obstacle, pagesObstacle, tooEarly } from "./advice.ts";
import { relateDataKeys, restoredFrom } from "../../lineage/mod.ts";
import { isKind, WalError } from "../../errors.ts";
import { realDisk } from "../../io/mod.ts";
import {
  Damage,
  INDEX_FILE,
  isArchive,
  isUrl,
  Layout,
  Log,
  newSegmentHeader,
  positionAt,
} from "../../log/mod.ts";
import type { PageHeader } from "../../pages/mod_header.ts";
import { makePlace, storeExists } from "../../engine/mod_create.ts";
import { systemRowsAt } from "../../rewrite/mod.ts";
import { closeArchiveLayout, openArchiveLayout } from "../../source/mod.ts";
import { sourcePages } from "../page_changes.ts";
import { PinnedLog } from "../pinned_log.ts";
import { type Chain, chainOf, spareOf } from "./chain.ts";
import { goalOf, type RestoreOptions } from "./options.ts";
import { type Goal, PointFinder, type RestorePoint } from "./point.ts";
import { headOf, isPast, stageChain, stageLastSegment, stageTables } from "./stage.ts";
import { emptyExtent, type Extent } from "../segment_copy.ts";
import { localPath, StoreCopy } from "../store_copy.ts";

export type { RestoreOptions, RestoreReport };

class Restoration {
  private readonly goal: Goal;
  /** The source whose wrapped key the secret opened. A `rekey` may lie between backup and archive. */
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

  /** Sums up what is asked for. It leaves out a URL, which may be signed anew for each run. */
  get request(): string {
    const { source, archive, goal, options } = this;
    const places = [source, archive].map((log) => log && (isUrl(log.path) ? "URL" : log.path));
    const { storeId, generations } = source.control;
    return JSON.stringify([storeId, generations.key, places, goal, options.rebuildTables === true]);
  }

  /** With `keyless`, it unlocks only if a secret was given, and does not ask for one. */
  async unlock(keyless: boolean): Promise<void> {
    const { source, archive, options } = this;
    let { secret } = options;
    if (!keyless) secret ??= await options.askSecret?.(source.control.key!);
    try {
      await unlockLog(source, { secret, keyless });
    } catch (error) {
      const sameDataKey = archive && relateDataKeys(archive.control, source.control) === "same";
      if (!isKind(error, "key") || !secret || !sameDataKey) throw error;
      await unlockLog(archive, { secret }).catch(() => Promise.reject(error));
      source.unlock(archive.encryption);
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
    const point = this.choose(finder, pages);
    const needsKey = point.extraEntries > 0 || (pages && isPast(pages.position, point));
    if (needsKey && !source.encryption.usable) return undefined;

    const position = positionAt(point.header, point.end);
    const gaps = finder.gaps.filter(({ nextSerial }) => nextSerial <= position.serial);
    const { records, lacks } = systemRowsAt(source, position, pages?.position ?? position);
    lacks.unshift(...lacksOfGaps(gaps, chain.control, source, pages));
    const nextLsn = point.end.lsn + point.extraEntries;
    const log = { control: chain.control, extents: staged, gaps: finder.gaps, nextLsn };
    const lacksOfTime = lacksOfHistory(this.goal, log, archive ?? source);
    const { key, rekeys } = this.keyHolder.control;
    const old = {
      ...chain.control,
      ...{ key, rekeys, restoredFrom: restoredFrom(source) },
      archives: inheritedMarks(archive ? [source, archive] : [source]),
    };
    const lacksTableChanges = lacks.some(({ kind }) => kind === "table-changes");
    if (lacksTableChanges) {
      // Tables that are in doubt must not replace those of a backup unasked.
      old.rowsLostAt = old.generations.rewrite + 1;
      old.generations = { ...old.generations, rewrite: old.rowsLostAt };
    }
    const ending = { records, keptRecords: lacks.length === 0 };
    const { control, extent, atPoint } = stageLastSegment(copy, source, old, point, ending);
    const extents = staged.filter(({ header }) => header.sequence < extent.header.sequence);
    extents.push(extent);
    const tables = this.fromPages(() => stageTables(copy, source, pages, atPoint));
    // A page file from before a gap is damage until a checkpoint has taken it past that gap.
    const needsCheckpoint = records.length > 0 || lacksTableChanges;
    const recordSerial = needsCheckpoint ? extent.end.serial - 1 : point.recordSerial;
    const head = headOf(extents, tables, recordSerial);
    lacks.push(...lacksOfTime);
    const lastTime = point.timeUs === undefined ? undefined : point.timeUs / 1000;
    const reachedEnd = extent.end.lsn === chain.last.end.lsn;
    const lastLsn = extent.end.lsn - 1;
    const report = { lastLsn, lastTime, reachedEnd, ...lacks.length > 0 && { lacks } };
    // Rolling back a transaction that is open at the point may take one more LSN.
    const highestLsn = point.end.lsn > (finder.boundary?.end.lsn ?? 0) ? lastLsn + 1 : lastLsn;
    const unfinished = { request: this.request, highestLsn, report };
    writeUnfinished(copy.disk, copy.path, unfinished, control.key !== undefined);
    copy.commit(control, head, extents, extents.map(({ header }) => emptyExtent(header)));
    return report;
  }

  /** Copies the log up to the goal, and starts again wherever there is a way around damage. */
  private stageLog(
    { links, ...chain }: Chain,
    pages: PageHeader | undefined,
  ): { finder: PointFinder; staged: Extent[] } {
    const { source, copy, goal, options } = this;
    const nowhere = { ...source.end, lsn: 0 };
    for (let awaited = pages?.position ?? nowhere;;) {
      const finder = new PointFinder(goal, awaited);
      copy.begin();
      try {
        return {
          finder,
          staged: stageChain(
            copy,
            { ...chain, links },
            finder,
            options.onProgress ?? options.progress,
          ),
        };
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
      "tables cannot be worked out from it alone; restore from a backup, with `{ archive }`";
    throw new WalError("invalid", message, { file: source.path });
  }

  private choose(finder: PointFinder, pages: PageHeader | undefined): RestorePoint {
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
        `restore what there is with \`{ to: ${last} }\``;
      throw new WalError("invalid", message, { lsn: last, code: "too-late" });
    }
    // A transaction that is open at the end is rolled back, where cutting it would lose more.
    const rollsBack = isDone
      ? isInterleaved && !(pages && isPast(pages.position, whole))
      : isInterleaved || lastChangeLsn >= boundary.end.lsn;
    const point = rollsBack ? whole : boundary;
    const nextLsn = point.end.lsn + point.extraEntries;
    // What retention has removed may have been written at any time before the next segment began.
    const mayHaveLater = isDone || (start.serial > 1 && goal.timeUs < point.header.createdUs);
    const isBeforeAll = mayHaveLater && point.timeUs === undefined && goal.timeUs !== Infinity &&
      (start.serial > 1 || goal.timeUs < createdUs);
    const isBeforeFirst = Math.min(nextLsn, goal.lsn + 1) < source.firstLsn;
    if (lastChangeLsn >= nextLsn || isBeforeFirst || isBeforeAll) {
      throw tooEarly(source, lastChangeLsn, goal);
    }
    return point;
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

async function restoreInto(
  path: string,
  source: PinnedLog,
  archive: PinnedLog | undefined,
  options: RestoreOptions,
  unfinished: UnfinishedRestore | undefined,
): Promise<RestoreReport> {
  const { disk = realDisk } = options;
  const copy = new StoreCopy(disk, path, source.waitMs);
  if (source.control.key?.wrapped === "") {
    const message = `${source.path} is encrypted, and without ${INDEX_FILE} it lacks the wrapped ` +
      "key; restore from a backup, with `{ archive }`";
    throw new WalError("key", message, { file: source.path });
  }
  const restoration = new Restoration(source, archive, copy, options);
  await restoration.unlock(true);
  const existed = disk.stat(path) !== undefined;
  let isOurs = false;
  try {
    if (unfinished) return await takeUp(copy, unfinished, restoration.request);
    makePlace(disk, path);
    await copy.lock();
    checkVacant(disk, path);
    isOurs = true;
    for (;; await restoration.unlock(false)) {
      const report = await copy.withPagesOf(
        source,
        () => source.untilWhole(() => restoration.build()),
      );
      if (report) return report;
    }
  } finally {
    copy.close();
    if (isOurs && !copy.committed) undoDestination(disk, path, existed);
  }
}

/**
 * Builds a new store from a backup and, if one is given, the archive that carries on from it: up
 * to the end, or to the last transaction boundary within `to` or `until`. `lacks` in the report
 * says where the result differs from a state that the store was in.
 *
 * ```ts
 * import { backup, restore, Store } from "walctl";
 *
 * const store = await Store.open("ledger");
 * await store.append("right");
 * await store.append("wrong");
 * await store.close();
 * await backup("ledger", "ledger.backup");
 * const { lastLsn } = await restore("ledger.backup", "ledger.restored", { to: 1 });
 * console.log(lastLsn); // 1
 * ```
 */
export async function restore(
  source: string | URL,
  destination: string | URL,
  options: RestoreOptions = {},
): Promise<RestoreReport> {
  options = copyOptions(options);
  options.until = millisecondsOf(options.until);
  options.remote &&= copyOptions(options.remote);
  const { disk = realDisk } = options;
  const path = localPath(resolvePath(destination, options));
  const targets = [source, options.archive].map((target) => resolvePath(target, options));
  goalOf(options);
  const isDirectory = disk.stat(path)?.kind === "directory";
  const unfinished = isDirectory && storeExists(disk, path)
    ? readUnfinished(disk, path)
    : undefined;
  if (!unfinished) checkVacant(disk, path);
  const logs: PinnedLog[] = [];
  try {
    for (const target of targets) {
      if (target !== undefined) logs.push(await openPinned(target, options));
    }
    const report = await restoreInto(path, logs[0], logs[1], options, unfinished);
    await checkpointRestored(disk, path, logs[0]);
    // The reserve comes last, or it could take the room that the checkpoint needs.
    await setRoomAside(disk, path, logs[0].waitMs);
    options.onReport?.(report);
    forgetUnfinished(disk, path);
    return report;
  } finally {
    for (const log of logs) {
      log.close();
      await closeArchiveLayout(log.layout);
    }
  }
}
