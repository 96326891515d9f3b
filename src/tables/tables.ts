// Reads and writes of tables, blocks and system rows. A space (tree/keys.ts) says which a key is in.
import { WalError } from "../errors.ts";
import type { LogAccess, LogWriter, OperationContext, Position } from "../log/mod.ts";
import { type PagerStats, readPageHeader, withPageFile } from "../pages/mod.ts";
import { checkpointLsn, NEVER, NO_BYTES } from "../pages/mod_header.ts";
import { Changes, DELETE, PUT } from "./transaction/changes.ts";
import { deleteJob, incrementJob, putJob } from "./transaction/commit.ts";
import { lockedBy } from "./page_update.ts";
import { type Bytes, type KeyBounds, KeyPacker, type KeyRange, toValue } from "./tree/keys.ts";
import { mismatch, pagePathsOf } from "./location.ts";
import { type DeleteOptions, expiryOf, type RawPutOptions } from "./transaction/put_options.ts";
import { checkAmount, type IncrementOptions } from "./transaction/counter.ts";
import type { DeleteRangeOptions } from "./transaction/delete_range.ts";
import { removeAbandonedVacuum } from "./vacuum_files.ts";
import type { Row } from "./tree/row.ts";
import { type PageReport, Session } from "./session.ts";
import { SystemRows } from "./system_rows.ts";
import {
  RowIterator,
  type ScanOptions,
  scanRequest,
  TableSnapshot,
  type TableSummary,
} from "./table_snapshot.ts";
import { TableTransaction } from "./transaction/table_transaction.ts";
import type { View } from "./view.ts";

export type { PageReport };

export interface TableStats {
  /** The last LSN that the page file accounts for. */
  checkpointLsn: number;
  /** Pages in the file, and how many of those are free. */
  pages: number;
  freePages: number;
  /** Rows whose latest change is still only in the log. */
  pendingRows: number;
  /** `cached` counts the pages in the cache, and `dirty` those that are changed but not written. */
  cache: PagerStats & { cached: number; dirty: number };
}

/** What one bounded flush did. */
export interface FlushReport {
  pagesWritten: number;
  /** True if another flush would find more to write. */
  more: boolean;
}

export class Tables {
  readonly session: Session;
  private readonly keys = new KeyPacker();

  /** Touches no file until it is used. */
  constructor(private readonly access: LogAccess) {
    this.session = new Session(access);
  }

  get(space: Buffer, key: Bytes): Buffer | undefined {
    const { session, keys } = this;
    const length = keys.pack(space, key);
    const { disk } = session.log;
    const view = session.unchangedView();
    try {
      // No lock is needed. If a checkpoint changes a page meanwhile, its epoch will not match its
      // link, and the read is tried again under the lock.
      if (view) return view.get(keys.bytes, length, view.overlay.version, disk);
    } catch (error) {
      if (!(error instanceof WalError)) throw error;
    }
    return this.withSnapshot((snapshot) => snapshot.get(space, key));
  }

  /** Reads from a snapshot of its own, which it holds from the first row to the last. */
  scan(space: Buffer, options: ScanOptions = {}, keysOnly = false): RowIterator {
    const request = { ...scanRequest(space, options, 0), keysOnly };
    let snapshot: TableSnapshot | undefined;
    return new RowIterator(options.limit ?? Infinity, () => {
      snapshot = this.snapshot();
      return [snapshot, snapshot.rows({ ...request, now: snapshot.now })];
    }, () => snapshot?.close());
  }

  count(space: Buffer, bounds?: KeyBounds): number {
    return this.withSnapshot((snapshot) => snapshot.count(space, bounds));
  }

  /** Close it when done: until then, checkpoints and large transactions wait. */
  snapshot(): TableSnapshot {
    return new TableSnapshot(this.session);
  }

  withSnapshot<T>(read: (snapshot: TableSnapshot) => T): T {
    const snapshot = this.snapshot();
    try {
      return read(snapshot);
    } finally {
      snapshot.close();
    }
  }

  listTables(): TableSummary[] {
    return this.withSnapshot((snapshot) => snapshot.tables());
  }

  begin(context?: OperationContext): TableTransaction {
    return new TableTransaction(this.session, context);
  }

  /** A transaction of one put, whose condition is tested under the write lock. Gives its last LSN. */
  async put(
    space: Buffer,
    key: Bytes,
    value: Bytes,
    options: RawPutOptions = {},
    context?: OperationContext,
  ): Promise<number> {
    const { disk } = this.session.log;
    const change = this.changeOf(PUT, space, key, toValue(value), expiryOf(options, disk));
    const permit = this.access.permit(context);
    return await this.access.write(permit, putJob(this.session, permit, change, options));
  }

  /** A transaction of one delete. If there is no such row, it logs nothing and gives false. */
  async delete(
    space: Buffer,
    key: Bytes,
    options: DeleteOptions & OperationContext = {},
  ): Promise<boolean> {
    const change = this.changeOf(DELETE, space, key, NO_BYTES, NEVER);
    const permit = this.access.permit(options);
    return await this.access.write(permit, deleteJob(this.session, permit, change, options ?? {}));
  }

  /** A transaction that reads a counter and adds to it, all under the write lock. */
  async increment(
    space: Buffer,
    key: Bytes,
    by: number | bigint,
    options: IncrementOptions & OperationContext = {},
  ): Promise<number | bigint> {
    checkAmount(by);
    const expiry = expiryOf({ ttlMs: options.ttlMs }, this.session.log.disk);
    const created = this.changeOf(PUT, space, key, NO_BYTES, expiry);
    const permit = this.access.permit(options);
    return await this.access.write(permit, incrementJob(this.session, permit, created, by));
  }

  /** Resolves to the number of rows that it deleted. */
  async deleteRange(
    range: KeyRange,
    options: DeleteRangeOptions & OperationContext = {},
  ): Promise<number> {
    const permit = this.access.permit(options);
    const { inSteps, onProgress } = options;
    return await this.access.withExclusivePages(async () => {
      const { RangeDeletion } = await import("./transaction/delete_range.ts");
      return await new RangeDeletion(this.session, permit, range, { inSteps, onProgress }).run();
    });
  }

  /** System rows for a holder of the write lock. Each change is one record in its commit. */
  system(writer: LogWriter): SystemRows {
    const { session } = this;
    return new SystemRows(() => session.lockedView(writer), (change) => {
      const view = session.lockedView(writer);
      session.chain.reset();
      session.chain.addSystem(writer, change);
      session.publish(writer, view, change);
    });
  }

  /** Reads any number of system rows as of one moment. */
  readSystem<T>(read: (rows: SystemRows) => T): T {
    return this.shared((view) => read(new SystemRows(() => view, refuseWrite)));
  }

  systemRow(key: Bytes): Buffer | undefined {
    return this.readSystem((rows) => rows.get(key));
  }

  systemRows(prefix: Bytes): Row[] {
    return this.readSystem((rows) => rows.scan(prefix));
  }

  /** Whether a checkpoint or a transaction was interrupted. */
  needsRecovery(): boolean {
    return this.shared((view) => view.unsettled || view.header.staged !== undefined);
  }

  /** Finishes an interrupted checkpoint and rolls back an interrupted transaction, if there is one. */
  async recover(context?: OperationContext): Promise<PageReport> {
    const { session } = this;
    const idle = await session.lock.whenShared(() =>
      this.needsRecovery() ? undefined : idleReport(checkpointLsn(session.freshView().header))
    );
    return idle ?? await this.checkpoint(context);
  }

  /** Brings the page file up to the end of the log, recovering on the way. It waits for readers. */
  async checkpoint(context?: OperationContext): Promise<PageReport> {
    const { session, access } = this;
    const permit = access.permit(context);
    removeAbandonedVacuum(session.log);
    const idle = () => {
      session.log.refresh();
      return this.reportIfIdle();
    };
    return await session.lock.whenShared(idle) ??
      await session.lock.exclusively(() => idle() ?? session.checkpoint(lockedBy(access, permit)));
  }

  /** Checkpoints, unless a reader has the pages lock. A holder of the write lock passes its writer. */
  tryCheckpoint(writer?: LogWriter): PageReport | undefined {
    const { session, access } = this;
    return session.lock.tryExclusively(() => {
      const locked = lockedBy(access, access.permit(), writer);
      if (!writer) session.log.refresh();
      removeAbandonedVacuum(session.log);
      return this.reportIfIdle() ?? session.checkpoint(locked);
    });
  }

  /**
   * Does a part of the next checkpoint ahead of time: it writes about `maxPages` changed pages to
   * the staging file. It never waits for readers, and gives undefined while they are busy.
   */
  flush(maxPages: number, context?: OperationContext): FlushReport | undefined {
    if (!Number.isInteger(maxPages) || maxPages < 1) {
      throw new WalError(
        "invalid",
        "the number of pages to flush must be a whole number above zero",
      );
    }
    const { session, access } = this;
    const locked = lockedBy(access, access.permit(context));
    return session.lock.tryExclusively(() => {
      if (session.freshView().unsettled || !session.log.hasPending) {
        return { pagesWritten: 0, more: false };
      }
      return session.withPageUpdate(locked, (update) => {
        const { written } = session.stats;
        const more = update.advance(maxPages);
        session.background = update;
        return { pagesWritten: session.stats.written - written, more };
      });
    });
  }

  /** The oldest place in the log that redo or undo still needs. Call it under the write lock. */
  neededFrom(): Position | undefined {
    const { log } = this.session;
    const { position, openTransaction } = readPageHeader(log.disk, pagePathsOf(log));
    const { pending, appliedSerial } = log.head;
    if (openTransaction) return openTransaction.from;
    if (position.serial < appliedSerial) return position;
    if (!pending || position.serial >= log.end.serial) return undefined;
    return pending.serial > position.serial ? pending : position;
  }

  stats(): TableStats {
    return this.shared(({ header, overlay, pager }) => {
      const staged = this.session.background?.pager;
      const cached = pager.cachedPages + (staged?.cachedPages ?? 0);
      return {
        checkpointLsn: checkpointLsn(header),
        pages: header.pageCount,
        freePages: header.freeCount,
        pendingRows: overlay.size,
        cache: { ...this.session.stats, cached, dirty: staged?.dirtyPages ?? 0 },
      };
    });
  }

  close(): void {
    this.session.close();
  }

  private shared<T>(read: (view: View) => T): T {
    const { session } = this;
    session.lock.share();
    try {
      return read(session.freshView());
    } finally {
      session.lock.unshare();
    }
  }

  private changeOf(
    kind: number,
    space: Buffer,
    key: Bytes,
    value: Buffer,
    expiry: number,
  ): Changes {
    const change = new Changes();
    const length = this.keys.pack(space, key);
    change.add(kind, this.keys.bytes, 0, length, value, 0, value.length, expiry);
    return change;
  }

  /** The report of a checkpoint that has nothing to do; undefined if it has something. */
  private reportIfIdle(): PageReport | undefined {
    const { log } = this.session;
    this.session.requireOpen();
    return withPageFile(log.disk, pagePathsOf(log), ({ header, interrupted }) => {
      const { position, openTransaction, root } = header;
      const behind = position.serial !== log.end.serial || position.lsn !== log.end.lsn;
      const busy = behind || interrupted || openTransaction || log.hasPending ||
        root.earliestExpiry <= log.disk.now() || mismatch(log, header);
      return busy ? undefined : idleReport(checkpointLsn(header));
    });
  }
}

function idleReport(lsn: number): PageReport {
  return { lsn, redone: 0, undone: 0, pagesWritten: 0, changed: false };
}

function refuseWrite(): never {
  throw new WalError("read-only", "system rows are written under the write lock");
}
