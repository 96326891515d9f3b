// Shrinks the page file by packing its rows into a new one.
//
//     1  copy the rows, under the shared pages lock: only checkpoints wait
//     2  take the exclusive lock and the write lock
//     3  apply to the copy what a checkpoint has taken in between those steps
//     4  rename the copy into place                                               <- the commit
//
// If step 3 cannot be done, it starts again and copies under the exclusive lock.
//
// The log does not change, and the new pages have a later epoch than the old. So to a backup, an
// archive or a repair, a vacuum is one more flush of the same file.
import { amended, isDiskFull, poisons, WalError } from "../errors.ts";
import { afterLock, type DiskLock, noteBulkWork, parentOf } from "../io/mod.ts";
import { KIB, MIB } from "../limits.ts";
import { type Log, type OperationContext, withReserve, type WritePermit } from "../log/mod.ts";
import {
  isLaterEpoch,
  newPagerStats,
  PageFile,
  Pager,
  replacePageFile,
  withPageFile,
} from "../pages/mod.ts";
import {
  checkpointLsn,
  EMPTY_TREE,
  NEVER,
  NO_BYTES,
  PAGE_BYTES,
  type PageHeader,
  type Subtree,
  withHeaderTag,
} from "../pages/mod_header.ts";
import { formatSize } from "../units.ts";
import { openPager } from "./location.ts";
import { batchBytesOf, lockedBy } from "./page_update.ts";
import { analyse, redo } from "./recovery/replay.ts";
import type { Session } from "./session.ts";
import { TableSnapshot } from "./table_snapshot.ts";
import type { Tables } from "./tables.ts";
import { Changes, PUT } from "./transaction/changes.ts";
import { applyChanges } from "./tree/apply.ts";
import { TABLE_KEYS } from "./tree/keys.ts";
import { TreeScan } from "./tree/read.ts";
import { type SizedRow, STAMPED } from "./tree/row.ts";
import { removeVacuumFiles, VACUUM_LOCK, vacuumPaths } from "./vacuum_files.ts";

export interface VacuumOptions extends OperationContext {
  /** Stops the copying, and leaves the page file as it was. */
  signal?: AbortSignal;
  /** Told about how many bytes of the page file have been copied. */
  onProgress?: (doneBytes: number, totalBytes: number) => void;
}

/** What a vacuum did to the size of `pages.db`. */
export interface VacuumReport {
  bytesBefore: number;
  bytesAfter: number;
}

const CACHE_BYTES = MIB;
/** More log than this is not applied under the write lock, since appends wait for that. */
const MOST_CATCH_UP_BYTES = 128 * MIB;
/** The store's reserve can make room for a copy of about this size. */
const RESERVE_BYTES = 128 * KIB;
const TRIES = 4;
const ALL_ROWS = { low: NO_BYTES, high: TABLE_KEYS.high, skip: 0, reverse: false, now: -1 };

function bytesInUse({ pageCount, freeCount }: PageHeader): number {
  return (pageCount - freeCount) * PAGE_BYTES;
}

/** The new page file, until it is renamed into place. */
class PackedCopy {
  readonly pager: Pager;
  private root: Subtree = EMPTY_TREE;
  private readonly generation: number;

  /** `source` is the header of the file whose rows it will hold. */
  constructor(private readonly log: Log, private readonly source: PageHeader) {
    const { disk, encryption } = log;
    const paths = vacuumPaths(log);
    this.generation = log.generation;
    removeVacuumFiles(log);
    disk.makeDirectory(parentOf(paths.pages));
    disk.open(paths.pages, "create").close();
    const space = { root: EMPTY_TREE, pageCount: 1, freeHead: 0, freeCount: 0, staged: undefined };
    const file = PageFile.open(disk, paths, withHeaderTag({ ...source, ...space }, encryption));
    this.pager = new Pager(file, encryption, newPagerStats(CACHE_BYTES));
    this.pager.lsn = checkpointLsn(source);
    // The log is already durable up to any state that the store's own file has had.
    this.pager.beforeWrite = () => {};
  }

  /** Copies all rows, and yields after each batch. */
  *fill(from: Pager, { signal, onProgress }: VacuumOptions): Generator<void> {
    const { source } = this;
    const totalBytes = bytesInUse(source);
    const batchBytes = Math.min(MIB, batchBytesOf(this.log));
    const rows = new TreeScan(from, source.root, { ...ALL_ROWS, keysOnly: false });
    const batch = new Changes();
    for (let row = rows.next(); row;) {
      for (batch.clear(); row && batch.size < batchBytes; row = rows.next()) {
        const { key, value, expires, time } = row;
        const expiry = expires ?? (time === undefined ? NEVER : STAMPED + time);
        batch.add(PUT, key, 0, key.length, value, 0, value.length, expiry);
      }
      this.apply(batch);
      noteBulkWork(2 * batch.size);
      onProgress?.(Math.round(totalBytes * this.root.rows / source.root.rows), totalBytes);
      signal?.throwIfAborted();
      yield;
    }
    if (this.root.rows !== source.root.rows) {
      throw from.damage(0, `counts ${source.root.rows} rows, and the tree has ${this.root.rows}`);
    }
    this.pager.commit({ ...source, root: this.root });
  }

  /** Brings the copy to the state that `own` has. False if it cannot, and must be made again. */
  catchUp(own: PageHeader): boolean {
    const { log, source, pager, pager: { file } } = this;
    if (log.generation !== this.generation || !file.isAtPath()) return false;
    if (own.epoch === source.epoch) return true;
    const { serial, sequence } = source.openTransaction?.from ?? source.position;
    const backlogBytes = (log.end.sequence - sequence) * log.settings.segmentSize;
    if (serial <= log.control.releasedSerial || backlogBytes > MOST_CATCH_UP_BYTES) return false;
    const analysis = { ...analyse(log, source), end: own.position };
    if (analysis.spoiled.size > 0) return false;
    if (isLaterEpoch(own.epoch, file.header.epoch)) file.header.epoch = own.epoch;
    pager.lsn = checkpointLsn(own);
    redo(log, source, analysis, batchBytesOf(log), (batch) => this.apply(batch.sort()));
    this.apply(new Changes(), log.disk.now());
    pager.commit({ ...own, root: this.root });
    return true;
  }

  private apply(changes: Changes, dropExpiredAt?: number): void {
    this.root = applyChanges(this.pager, this.root, changes, dropExpiredAt);
  }
}

class Vacuum {
  private readonly log: Log;
  private copy?: PackedCopy;
  private neededBytes = 0;

  constructor(
    private readonly session: Session,
    private readonly permit: WritePermit,
    private readonly options: VacuumOptions,
    private readonly mustReplace: boolean,
  ) {
    this.log = session.log;
  }

  async run(): Promise<VacuumReport> {
    const { log, session: { lock } } = this;
    try {
      for (let tries = 1; tries <= TRIES; tries++) {
        if (tries === 1) await this.copyBesideOthers();
        const report = await lock.exclusively(() => {
          if (tries > 1) this.copyAlone();
          return this.install(this.copy!);
        });
        if (report) return report;
      }
    } catch (error) {
      if (poisons(error)) this.session.access.poison(error);
      throw isDiskFull(error) ? amended(error as WalError, this.roomAdvice) : error;
    } finally {
      this.copy?.pager.close(false);
      removeVacuumFiles(log);
    }
    const message = `each copy that vacuum made of the tables of ${log.path} was removed by ` +
      "another process's recovery; try again";
    throw new WalError("locked", message, { file: log.path });
  }

  private get roomAdvice(): string {
    return `vacuum needs up to ${formatSize(this.neededBytes)} of free space for a copy of the ` +
      "live rows; make room, and run it again";
  }

  private async copyBesideOthers(): Promise<void> {
    const { session, log } = this;
    const snapshot = await session.lock.whenShared(() => new TableSnapshot(session));
    try {
      for (const _ of this.copyFrom(snapshot.view.pager)) {
        await log.disk.sleep(0);
        snapshot.requireOpen();
      }
    } finally {
      snapshot.close();
    }
  }

  private copyAlone(): void {
    this.copyFrom(this.session.freshView().pager).forEach(() => {});
  }

  private copyFrom(own: Pager): Generator<void> {
    own.file.requireStaging();
    this.copy?.pager.close(false);
    this.copy = undefined;
    removeVacuumFiles(this.log);
    this.neededBytes = bytesInUse(own.header) + 4 * PAGE_BYTES;
    this.requireRoom(own);
    this.copy = new PackedCopy(this.log, own.header);
    return this.copy.fill(own, this.options);
  }

  /** Refuses a copy that cannot fit, since filling the disk would make other writers fail. */
  private requireRoom(own: Pager): void {
    const { disk, path } = this.log;
    const freeBytes = disk.freeBytes?.(path) ?? Infinity;
    if (this.neededBytes <= Math.max(freeBytes, RESERVE_BYTES)) return;
    // Half-empty pages pack into fewer, so only the values themselves show that it cannot fit.
    const rows = new TreeScan(own, own.header.root, { ...ALL_ROWS, keysOnly: true });
    let leastBytes = 0;
    for (let row; leastBytes <= freeBytes && (row = rows.next() as SizedRow | undefined);) {
      leastBytes += row.size + 4;
    }
    if (leastBytes <= freeBytes) return;
    const message = `the disk of ${path} has ${formatSize(freeBytes)} free`;
    throw new WalError("system", message, { file: path, code: "ENOSPC" });
  }

  /** Undefined if the copy is of no use any more. The caller holds the exclusive lock. */
  private install(copy: PackedCopy): VacuumReport | undefined {
    const { log, session } = this;
    session.requireOpen();
    return lockedBy(session.access, this.permit)((writer) => {
      const own = openPager(log, session.stats);
      try {
        if (!copy.catchUp(own.header)) return undefined;
        writer.pagesChanging();
        own.settle();
        const bytesBefore = own.header.pageCount * PAGE_BYTES;
        const bytesAfter = copy.pager.pageCount * PAGE_BYTES;
        if (bytesAfter >= bytesBefore && !this.mustReplace) {
          return { bytesBefore, bytesAfter: bytesBefore };
        }
        session.closePageFile();
        replacePageFile(own.file, copy.pager.file);
        withPageFile(log.disk, own.file.paths, (file) => file.settle());
        return { bytesBefore, bytesAfter };
      } finally {
        own.close();
      }
    });
  }
}

/**
 * Checkpoints, and then makes the page file as small as its rows allow. With `mustReplace`, the old
 * file goes even if the new one is no smaller, so that nothing of a deleted row stays in it.
 */
export async function vacuum(
  tables: Tables,
  options: VacuumOptions = {},
  mustReplace = false,
): Promise<VacuumReport> {
  const { session, session: { log, access } } = tables;
  const permit = access.permit(options);
  options.signal?.throwIfAborted();
  const lock = await withReserve(log, "checkpoint", () => takeVacuumLock(log));
  try {
    removeVacuumFiles(log);
    await withReserve(log, "checkpoint", () => tables.checkpoint(options)).catch((error) => {
      const advice = "vacuum needs free space for a checkpoint first; make room, and run it again";
      throw isDiskFull(error) ? amended(error, advice) : error;
    });
    const run = (): Promise<VacuumReport> =>
      new Vacuum(session, permit, options, mustReplace).run();
    const { pages, freePages } = tables.stats();
    const isSmall = (pages - freePages) * PAGE_BYTES <= RESERVE_BYTES;
    return await (isSmall ? withReserve(log, "checkpoint", run) : run());
  } finally {
    lock.close();
  }
}

async function takeVacuumLock(log: Log): Promise<DiskLock> {
  const lock = log.lock(VACUUM_LOCK);
  const attempt = (): boolean => lock.tryLock("exclusive");
  try {
    const wait = { what: "another vacuum", file: log.path, waitMs: log.waitMs, attempt };
    return await afterLock(log.disk, wait, () => lock);
  } catch (error) {
    lock.close();
    throw error;
  }
}
