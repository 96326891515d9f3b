// Deletes all rows in a range of keys, in bounded memory. It reads them under the lock that it
// commits under, so it never conflicts.
//
//     few rows    one small transaction
//     many rows   one large transaction, whose log holds the rows so that it can be undone
//     in steps    many small transactions, whose log holds only the keys
import { amended, isDiskFull, WalError } from "../../errors.ts";
import { noteBulkWork } from "../../io/mod.ts";
import { MIB } from "../../limits.ts";
import type { LogWriter, WritePermit } from "../../log/mod.ts";
import { NEVER, NO_BYTES } from "../../pages/mod_header.ts";
import { formatSize } from "../../units.ts";
import { batchBytesOf, lockedBy, type PageUpdate } from "../page_update.ts";
import type { Session } from "../session.ts";
import { TableSnapshot } from "../table_snapshot.ts";
import type { KeyRange } from "../tree/keys.ts";
import { type RowSource, type ScanRequest, TreeScan } from "../tree/read.ts";
import type { SizedRow } from "../tree/row.ts";
import { Changes, DELETE } from "./changes.ts";
import { commitLarge, commitSmall } from "./commit.ts";

/** How to delete many rows. */
export interface DeleteRangeOptions {
  /**
   * Deletes about 1 MiB of rows at a time, lowest keys first, each in a transaction of its own. That
   * needs little free space, but a failure leaves the rest of the rows.
   */
  inSteps?: boolean;
  /** Told how many bytes of rows have been deleted, if there are many. */
  onProgress?: (doneBytes: number, totalBytes: number) => void;
}

/** The most that is deleted in one hold of the write lock, unless one row is larger. */
const STEP_BYTES = MIB;
/** About what a row takes in the log beside its key and its value. */
const RECORD_BYTES = 20;
const USE_STEPS =
  "make room, or pass `{ inSteps: true }`, which needs little but is not all or none";

/** The deletes for the first rows that a scan gives. */
interface Batch {
  changes: Changes;
  /** The rows among them that had not expired. */
  liveRows: number;
  bytes: number;
  /** The first key that is left for the next batch. */
  nextKey?: Buffer;
}

function bytesOf({ key, size }: SizedRow): number {
  return key.length + size + RECORD_BYTES;
}

export class RangeDeletion {
  private readonly request: ScanRequest;
  private readonly stepBytes: number;
  private deletedRows = 0;
  private doneBytes = 0;
  private totalBytes = 0;

  constructor(
    private readonly session: Session,
    private readonly permit: WritePermit,
    range: KeyRange,
    private readonly options: DeleteRangeOptions,
  ) {
    // Expired rows are deleted too, or a clock that went back would revive them.
    this.request = { ...range, skip: 0, reverse: false, now: -1, keysOnly: true };
    this.stepBytes = Math.min(STEP_BYTES, batchBytesOf(session.log));
  }

  /** Resolves to the number of rows that were deleted. */
  async run(): Promise<number> {
    const { session, permit } = this;
    const whole = await session.access.write(permit, (writer) => this.commitStep(writer, false));
    if (whole.nextKey === undefined) return whole.liveRows;
    this.totalBytes = await session.lock.whenShared(() => this.measure());
    await (this.options.inSteps ? this.deleteInSteps() : this.deleteAtOnce());
    return this.deletedRows;
  }

  private readBatch(rows: RowSource, maxBytes: number): Batch {
    const batch: Batch = { changes: new Changes(), liveRows: 0, bytes: 0 };
    const now = this.session.log.disk.now();
    for (let row; (row = rows.next() as SizedRow | undefined);) {
      const { key, expires = NEVER } = row;
      if (batch.bytes > 0 && batch.bytes + bytesOf(row) > maxBytes) {
        return { ...batch, nextKey: key };
      }
      batch.changes.add(DELETE, key, 0, key.length, NO_BYTES, 0, 0, NEVER);
      batch.bytes += bytesOf(row);
      if (expires > now) batch.liveRows++;
    }
    return batch;
  }

  /** Commits the next batch. Without `mayLeaveRest`, it does so only if that is all of the range. */
  private commitStep(writer: LogWriter, mayLeaveRest: boolean): Batch {
    const { session, permit } = this;
    const view = session.writableView(writer, permit);
    const batch = this.readBatch(view.scan(this.request, view.overlay.version), this.stepBytes);
    if (batch.changes.count > 0 && (mayLeaveRest || batch.nextKey === undefined)) {
      const extras = { origin: permit.origin, omitsBeforeImages: this.options.inSteps };
      commitSmall(session, writer, view, batch.changes, extras);
    }
    return batch;
  }

  private measure(): number {
    const snapshot = new TableSnapshot(this.session);
    try {
      let bytes = 0;
      const rows = snapshot.rows(this.request);
      for (let row; (row = rows.next() as SizedRow | undefined);) {
        bytes += bytesOf(row);
        noteBulkWork(bytesOf(row));
      }
      return bytes;
    } finally {
      snapshot.close();
    }
  }

  /** Notes a batch that has been deleted. False if it was the last. */
  private advance({ liveRows, bytes, nextKey }: Batch): boolean {
    this.deletedRows += liveRows;
    this.doneBytes += bytes;
    noteBulkWork(bytes);
    this.options.onProgress?.(this.doneBytes, Math.max(this.doneBytes, this.totalBytes));
    if (nextKey) this.request.low = Buffer.from(nextKey);
    return nextKey !== undefined;
  }

  private async deleteInSteps(): Promise<void> {
    const { session, permit, session: { access } } = this;
    try {
      while (this.advance(await access.write(permit, (writer) => this.commitStep(writer, true)))) {
        // Without a checkpoint, the deletes would pile up in the memory of every reader.
        await session.lock.exclusively(() => session.checkpoint(lockedBy(access, permit)));
      }
    } catch (error) {
      if (!(error instanceof WalError) || this.doneBytes === 0) throw error;
      throw amended(error, "some of the rows were deleted, so run it again to delete the rest");
    }
  }

  private async deleteAtOnce(): Promise<void> {
    const { session, permit } = this;
    this.requireRoom();
    try {
      await session.lock.exclusively(() =>
        commitLarge(session, permit, {
          chunks: (update, chunkBytes) => this.chunks(update, chunkBytes),
          extras: () => ({ origin: permit.origin }),
        })
      );
    } catch (error) {
      throw isDiskFull(error)
        ? amended(error as WalError, `no row was deleted; ${USE_STEPS}`)
        : error;
    }
  }

  /** A transaction that filled the disk could not be undone, since undoing logs the rows again. */
  private requireRoom(): void {
    const { disk, path, layout, settings } = this.session.log;
    const neededBytes = 2 * this.totalBytes + Math.min(2 * settings.cacheSize, this.totalBytes);
    const freeBytes = disk.freeBytes?.(layout.pathOf("wal")) ?? Infinity;
    if (neededBytes <= freeBytes) return;
    const message = `deleting these rows of ${path} all at once needs ${formatSize(neededBytes)} ` +
      `of free space, and there is ${formatSize(freeBytes)}; ${USE_STEPS}`;
    throw new WalError("system", message, { file: path, code: "ENOSPC" });
  }

  /** Each chunk has been applied to the tree by the time that the next is read. */
  private *chunks(update: PageUpdate, chunkBytes: number): Generator<Changes> {
    let batch: Batch;
    do {
      batch = this.readBatch(new TreeScan(update.pager, update.root, this.request), chunkBytes);
      yield batch.changes;
    } while (this.advance(batch));
  }
}
