import { hasCode } from "../errors.ts";
import type { Disk } from "../io/disk.ts";
import { randomU32 } from "../io/files.ts";
import type { LogAccess, OperationContext } from "../log/access.ts";
import { DEFAULT_TOPIC, type EntryOptions } from "../log/label.ts";
import {
  BLOCK_SPACE,
  blockKey,
  type Bytes,
  newReference,
  tableSpace,
  toValue,
} from "../tables/keys.ts";
import type { PutOptions } from "../tables/put_options.ts";
import type { Row } from "../tables/row.ts";
import type { ScanOptions } from "../tables/table_snapshot.ts";
import type { CommitResult, TableTransaction } from "../tables/table_transaction.ts";
import type { Tables } from "../tables/tables.ts";
import { moveCursorIn } from "./cursor_move.ts";

/**
 * Changes to tables, blocks and topics that are committed all or none. It may be larger than memory.
 * Its reads see one snapshot and its own changes. If anything that it read has changed by the time
 * it commits, the commit throws a `WalError` of kind `condition` with the code `conflict`.
 *
 * ```ts
 * import { Store } from "walctl";
 *
 * await using store = await Store.open("bank");
 * await store.transaction((transaction) => {
 *   const balance = Number(transaction.get("accounts", "ada") ?? 0);
 *   transaction.put("accounts", "ada", String(balance + 5));
 *   transaction.append("ada +5", { topic: "ledger" });
 * });
 * ```
 */
export class Transaction implements Disposable {
  readonly #inner: TableTransaction;
  readonly #disk: Disk;

  /** @internal Use `Store.begin` or `Store.transaction`. */
  constructor(
    tables: Tables,
    disk: Disk,
    context?: OperationContext,
    inner: TableTransaction = tables.begin(context),
  ) {
    this.#inner = inner;
    this.#disk = disk;
  }

  /** The value of a key, or undefined if there is none. */
  get(table: string, key: Bytes): Buffer | undefined {
    return this.#inner.get(tableSpace(table), key);
  }

  /** Rows in the order of their keys' bytes. Changes made after its first row are not among them. */
  scan(table: string, options?: ScanOptions): IteratorObject<Row, undefined> {
    return this.#inner.scan(tableSpace(table), options);
  }

  /** A condition that does not hold throws at once, and leaves the transaction open. */
  put(table: string, key: Bytes, value: Bytes, options?: PutOptions): void {
    this.#inner.put(tableSpace(table), key, value, options);
  }

  delete(table: string, key: Bytes): void {
    this.#inner.delete(tableSpace(table), key);
  }

  /** Adds an entry to a topic, by default `default`. It gets its LSN at the commit. */
  append(data: Bytes, options: EntryOptions = {}): void {
    this.#inner.append(options.topic ?? DEFAULT_TOPIC, data, options);
  }

  /** Returns the new block's reference, which the same transaction can put in a row. */
  putBlock(data: Bytes): string {
    const reference = newReference(this.#disk);
    this.#inner.put(BLOCK_SPACE, blockKey(reference), toValue(data, "a block"));
    return reference;
  }

  /** A block's bytes, or undefined if there is none. */
  getBlock(reference: string): Buffer | undefined {
    return this.#inner.get(BLOCK_SPACE, blockKey(reference));
  }

  deleteBlock(reference: string): void {
    this.#inner.delete(BLOCK_SPACE, blockKey(reference));
  }

  /**
   * Moves a cursor to `lsn` with this commit, which gives exactly-once effects. The commit fails
   * with kind `condition` if the cursor has got there already, or is not at `from`.
   */
  moveCursor(name: string, lsn: number, options: { from?: number } = {}): void {
    moveCursorIn(this.#inner, name, lsn, options.from);
  }

  /** Resolves once it is acknowledged. If it rejects, the transaction has been aborted. */
  commit(): Promise<CommitResult> {
    return this.#inner.commit();
  }

  /** Drops all its changes. After `commit` it does nothing. */
  abort(): void {
    this.#inner.abort();
  }

  [Symbol.dispose](): void {
    this.abort();
  }
}

/** Conflicts that are retried at once, before the retries begin to spread out. */
const EAGER_RETRIES = 3;
const LONGEST_BACKOFF_MS = 50;

/** Runs `work` in a transaction and commits it. After a conflict it runs again, for up to `waitMs`. */
export async function runTransaction<T>(
  { log: { disk, waitMs } }: LogAccess,
  tables: Tables,
  work: (transaction: Transaction) => T | Promise<T>,
  context?: OperationContext,
): Promise<T> {
  const startMs = disk.now();
  for (let conflicts = 0;; conflicts++) {
    const inner = tables.begin(context);
    const transaction = new Transaction(tables, disk, context, inner);
    let committing = false;
    try {
      const result = await work(transaction);
      committing = true;
      if (inner.isUnfinished) await transaction.commit();
      return result;
    } catch (error) {
      const timedOut = conflicts >= EAGER_RETRIES && Math.abs(disk.now() - startMs) >= waitMs;
      if (!committing || !hasCode(error, "conflict") || timedOut) throw error;
    } finally {
      transaction.abort();
    }
    if (conflicts < EAGER_RETRIES) continue;
    await disk.sleep(randomU32(disk) % Math.min(conflicts, LONGEST_BACKOFF_MS));
  }
}
