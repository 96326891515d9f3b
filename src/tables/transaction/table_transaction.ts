// A transaction gathers its changes without any lock that a writer would wait for, and reads from
// one snapshot. Its commit checks that nothing it read has changed, so transactions are serializable.
import {
  checkEntryOptions,
  entryLabel,
  type EntryOptions,
  EntrySpool,
  type LogWriter,
  type OperationContext,
  type RunLabel,
  sparesNeeded,
  Spool,
  type WritePermit,
} from "../../log/mod.ts";
import { WalError } from "../../errors.ts";
import { NEVER, NO_BYTES } from "../../pages/mod_header.ts";
import { ChangeSpool } from "./change_spool.ts";
import { changeExpiry, DELETE, PUT } from "./changes.ts";
import { type CommitExtras, commitLarge, commitSmall } from "./commit.ts";
import { batchBytesOf } from "../page_update.ts";
import { type Bytes, KeyPacker, type KeyRange, SYSTEM_SPACE, toValue } from "../tree/keys.ts";
import { changedRow, mergeRows } from "../tree/merge_rows.ts";
import {
  conditionOf,
  type DeleteOptions,
  expiryOf,
  type PutOptions,
  type RawPutOptions,
  requireCondition,
} from "./put_options.ts";
import { checkAmount, type IncrementOptions, keptExpiry, sumOf } from "./counter.ts";
import type { ScanRequest } from "../tree/read.ts";
import { ReadSet } from "./read_set.ts";
import type { Session } from "../session.ts";
import { SystemRows } from "../system_rows.ts";
import { RowIterator, type ScanOptions, scanRequest } from "../table_snapshot.ts";
import { valueOf } from "../view.ts";

/**
 * Runs under the write lock just before the commit, and may throw to abort it. `rows` reads what is
 * committed, and what it puts joins the commit. The transaction's entries will be numbered from
 * `firstEntryLsn`.
 */
export type CommitCheck = (rows: SystemRows, firstEntryLsn: number, writer: LogWriter) => void;

export interface CommitResult {
  /** The last LSN of the store once the transaction is in it. */
  lsn: number;
  /** If it appended entries, they are numbered from here without a gap. */
  firstEntryLsn?: number;
}

export class TableTransaction {
  private readonly changes: ChangeSpool;
  private readonly system: ChangeSpool;
  private entries?: EntrySpool;
  private reads?: ReadSet;
  private readonly checks: CommitCheck[] = [];
  private readonly keys = new KeyPacker();
  private readonly permit: WritePermit;
  private nowUs = -Infinity;
  private ended = false;
  private readonly openScans = new Set<RowIterator>();
  /** The error that aborted it, unless its caller did. */
  private failure?: unknown;

  constructor(private readonly session: Session, context?: OperationContext) {
    const { log } = session;
    this.permit = session.access.permit(context);
    this.changes = new ChangeSpool(batchBytesOf(log), () => new Spool(log));
    this.system = new ChangeSpool(Infinity, () => new Spool(log));
  }

  /** True until its caller has committed or aborted it. */
  get isUnfinished(): boolean {
    return !this.ended || this.failure !== undefined;
  }

  /** Whether a read has failed because something that was read before it has changed. */
  get isStale(): boolean {
    return this.reads?.staleBy !== undefined;
  }

  /** Whether it has read, and has nothing to commit. */
  get onlyReads(): boolean {
    return this.reads !== undefined && this.isEmpty;
  }

  private get isEmpty(): boolean {
    return this.changes.isEmpty && this.system.isEmpty && !this.entries && this.checks.length === 0;
  }

  requireOpen(): void {
    if (this.failure !== undefined) throw this.failure;
    if (this.ended) throw new WalError("closed", "the transaction has ended; begin another");
    this.session.requireOpen();
  }

  get(space: Buffer, key: Bytes): Buffer | undefined {
    this.requireOpen();
    const length = this.keys.pack(space, key);
    const text = this.keys.bytes.toString("latin1", 0, length);
    const own = this.spoolOf(space).get(text);
    if (own) return valueOf(own, this.reads?.snapshot.now ?? this.session.log.disk.now());
    const reads = this.readSet();
    const { snapshot } = reads;
    reads.addKey(text);
    return snapshot.get(space, key);
  }

  /** It sees the transaction's changes from before its first row, and none made since. */
  scan(space: Buffer, options: ScanOptions = {}): RowIterator {
    return this.rows(space, scanRequest(space, options, 0), options.limit);
  }

  private rows(space: Buffer, request: ScanRequest, limit = Infinity): RowIterator {
    this.requireOpen();
    const reads = this.readSet();
    request.now = reads.snapshot.now;
    const scan: RowIterator = new RowIterator(limit, () => {
      this.requireOpen();
      this.openScans.add(scan);
      let rows = reads.snapshot.rows(request);
      reads.addRange(request);
      for (const layer of this.spoolOf(space).layers(request, request.reverse)) {
        const changed = Iterator.from(layer).map(({ bytes, at }) => changedRow(bytes, at, request));
        rows = mergeRows(rows, changed, request.reverse);
      }
      return [this, rows];
    }, () => this.openScans.delete(scan));
    return scan;
  }

  put(space: Buffer, key: Bytes, value: Bytes, options?: RawPutOptions): void {
    const expiry = options ? expiryOf(options, this.session.log.disk) : NEVER;
    const bytes = toValue(value);
    if (options && conditionOf(options)) this.require(space, key, options);
    this.change(PUT, space, key, bytes, expiry);
  }

  delete(space: Buffer, key: Bytes, options?: DeleteOptions): void {
    const ifValue = options?.ifValue;
    if (ifValue !== undefined) this.require(space, key, { ifValue });
    this.change(DELETE, space, key, NO_BYTES, NEVER);
  }

  /** Returns the number of rows. */
  deleteRange(space: Buffer, range: KeyRange): number {
    let rows = 0;
    const request = { ...scanRequest(space, {}, 0), ...range, keysOnly: true };
    for (const { key } of this.rows(space, request)) {
      this.change(DELETE, space, key, NO_BYTES, NEVER);
      rows++;
    }
    return rows;
  }

  increment(
    space: Buffer,
    key: Bytes,
    by: number | bigint,
    { ttlMs }: IncrementOptions = {},
  ): number | bigint {
    checkAmount(by);
    let expiry = expiryOf({ ttlMs }, this.session.log.disk);
    const current = this.get(space, key);
    const treeKey = this.treeKey(space, key);
    const sum = sumOf(treeKey, current, by);
    if (current) {
      const own = this.spoolOf(space).get(treeKey.toString("latin1"));
      const stored = own
        ? changeExpiry(own.bytes, own.at)
        : this.reads!.snapshot.view.expiryOf(treeKey, 0, treeKey.length);
      expiry = keptExpiry(stored ?? NEVER);
    }
    this.change(PUT, space, key, Buffer.from(String(sum)), expiry);
    return sum;
  }

  private require(space: Buffer, key: Bytes, condition: PutOptions): void {
    const current = this.get(space, key);
    requireCondition(condition, this.treeKey(space, key), current);
  }

  /** It is valid until the next call that takes a key. */
  private treeKey(space: Buffer, key: Bytes): Buffer {
    return this.keys.bytes.subarray(0, this.keys.pack(space, key));
  }

  /** An entry's time is when it is appended, not when the transaction commits. */
  append(topic: string, data: Bytes, { time, ttlMs, delayMs, dueAt }: EntryOptions = {}): void {
    const options = { topic, time, ttlMs, delayMs, dueAt };
    checkEntryOptions(options);
    const nowUs = Math.round(this.session.log.disk.now() * 1000);
    // Entries that share a time share a run, so one time serves for a millisecond.
    if (Math.abs(nowUs - this.nowUs) >= 1000) this.nowUs = nowUs;
    const label = entryLabel(options, this.nowUs, this.permit.origin);
    this.addEntry(label, toValue(data, "an entry"));
  }

  addEntry(label: RunLabel, data: Uint8Array): void {
    this.requireOpen();
    try {
      (this.entries ??= new EntrySpool(this.session.log)).add(label, data);
    } catch (error) {
      this.abort();
      throw this.failure = error;
    }
  }

  check(check: CommitCheck): void {
    this.requireOpen();
    this.checks.push(check);
  }

  /** Whether it succeeds or fails, the transaction has ended. Only a large one reports progress. */
  async commit(onProgress?: ChangeSpool["onProgress"]): Promise<CommitResult> {
    this.requireOpen();
    this.changes.onProgress = onProgress;
    this.ended = true;
    const unmark = this.reads && this.session.access.markSnapshot(() => this.pause());
    try {
      const { session, changes, reads } = this;
      if (this.isEmpty) {
        if (!reads) session.log.refresh();
        return { lsn: reads?.lsn ?? session.log.end.lsn - 1 };
      }
      const permit = session.access.permit(this.permit.origin);
      return await (changes.spilled ? this.commitLarge(permit) : this.commitSmall(permit));
    } finally {
      unmark?.();
      this.release();
    }
  }

  /** Ends it without a commit. Rejects if the writes queued before change anything that it read. */
  async confirmReads(): Promise<void> {
    const { session, reads } = this;
    this.release();
    if (!reads) return;
    await session.access.write(
      this.permit,
      (writer) => reads.validate(session.lockedView(writer)),
    );
  }

  /** Lets go of its snapshot until its next read, unless a scan is still using it. */
  pause(): void {
    if (this.ended || this.openScans.size === 0) this.reads?.pause();
  }

  /** Drops the changes. It does nothing once the transaction has ended, or while it commits. */
  abort(): void {
    if (!this.ended) this.release();
  }

  private release(): void {
    this.ended = true;
    this.reads?.close();
    this.changes.close();
    this.entries?.close();
    this.entries = undefined;
  }

  private commitSmall(permit: WritePermit): Promise<CommitResult> {
    const { session, reads } = this;
    const changes = this.changes.memory.sort();
    return session.access.write(permit, (writer) => {
      if (this.entries) session.access.requireRoom(writer);
      // The snapshot is held until here, so that no checkpoint comes before the validation.
      reads?.close();
      const view = changes.count > 0
        ? session.writableView(writer, permit)
        : session.lockedView(writer);
      reads?.validate(view);
      const records = changes.count === 0 ? 0 : changes.count + 1;
      const extras = this.extras(writer, writer.nextLsn + records);
      commitSmall(session, writer, view, changes, extras);
      return resultOf(writer.nextLsn - 1, extras);
    });
  }

  private async commitLarge(permit: WritePermit): Promise<CommitResult> {
    const { session, reads } = this;
    reads?.close();
    if (this.entries && sparesNeeded(session.log.settings)) {
      await session.access.write(permit, (writer) => session.access.requireRoom(writer));
    }
    const commit = (): CommitResult => {
      let extras: CommitExtras | undefined;
      const lsn = commitLarge(session, permit, {
        chunks: (_update, chunkBytes) => this.changes.chunks(chunkBytes),
        validate: (view) => reads?.validate(view),
        extras: (writer) => extras = this.extras(writer, writer.nextLsn),
      });
      return resultOf(lsn, extras!);
    };
    return await session.access.withExclusivePages(() => session.lock.exclusively(commit));
  }

  private extras(writer: LogWriter, firstEntryLsn: number): CommitExtras {
    const { memory } = this.system;
    if (this.checks.length > 0) {
      const view = () => this.session.lockedView(writer);
      const rows = new SystemRows(view, (change) => memory.copy(change.bytes, 0));
      for (const check of this.checks) check(rows, firstEntryLsn, writer);
    }
    const { entries, permit: { origin } } = this;
    if (entries?.hasDelayed) writer.useFormat2();
    return { origin, system: memory.sort(), entries, firstEntryLsn };
  }

  private change(kind: number, space: Buffer, key: Bytes, value: Buffer, expiry: number): void {
    this.requireOpen();
    const length = this.keys.pack(space, key);
    try {
      this.spoolOf(space).add(kind, this.keys.bytes, length, value, expiry);
    } catch (error) {
      this.abort();
      throw this.failure = error;
    }
  }

  private spoolOf(space: Buffer): ChangeSpool {
    return space === SYSTEM_SPACE ? this.system : this.changes;
  }

  private readSet(): ReadSet {
    return this.reads ??= new ReadSet(this.session);
  }
}

function resultOf(lsn: number, { entries, firstEntryLsn }: CommitExtras): CommitResult {
  return entries ? { lsn, firstEntryLsn } : { lsn };
}
