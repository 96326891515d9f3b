import { refuseDedupe } from "./append/admission.ts";
import { hasCode } from "../errors.ts";
import { type Disk, monotonicMs, randomU32 } from "../io/mod.ts";
import { DEFAULT_TOPIC, type EntryOptions, type OperationContext } from "../log/mod.ts";
import {
  BLOCK_SPACE,
  blockKey,
  boundedRangeOf,
  type Bytes,
  type CommitResult,
  type DeleteOptions,
  type IncrementOptions,
  type KeyBounds,
  newReference,
  type PutOptions,
  rangeOf,
  type Row,
  type ScanOptions,
  Tables,
  tableSpace,
  type TableTransaction,
  toValue,
  waitForPageWriters,
} from "../tables/mod.ts";
import { type Call, copyContext, copyOptions, type Engine, fixedSource } from "../engine/mod.ts";
import type { ApplyOptions, ApplyReport, ApplySource } from "../exchange/mod_apply.ts";
import { finishJobIn, moveCursorIn } from "../queue/mod.ts";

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

  delete(table: string, key: Bytes, options?: DeleteOptions): void {
    this.#inner.delete(tableSpace(table), key, options);
  }

  /** Deletes the rows within the bounds, of which there must be one. Returns their number. */
  deleteRange(table: string, bounds: KeyBounds): number {
    const space = tableSpace(table);
    return this.#inner.deleteRange(space, boundedRangeOf(space, bounds));
  }

  /** Deletes all rows of a table, and returns their number. */
  drop(table: string): number {
    const space = tableSpace(table);
    return this.#inner.deleteRange(space, rangeOf(space));
  }

  /** As `Table.increment`. It reads the key, so it can conflict. */
  increment(table: string, key: Bytes, by?: number, options?: IncrementOptions): number;
  increment(table: string, key: Bytes, by: bigint, options?: IncrementOptions): bigint;
  increment(
    table: string,
    key: Bytes,
    by: number | bigint = 1,
    options?: IncrementOptions,
  ): number | bigint {
    return this.#inner.increment(tableSpace(table), key, by, options);
  }

  /** Adds an entry to a topic, by default `default`. It gets its LSN at the commit. */
  append(data: Bytes, options: EntryOptions = {}): void {
    refuseDedupe(options, "put a row with `{ ifAbsent }` in the same transaction");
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

  /**
   * Finishes a job that `consume` is running with `jobs` or `maxAttempts`, so that its effects happen
   * exactly once. The commit fails with kind `condition` if the job is not running.
   */
  finishJob(cursor: string, lsn: number): void {
    finishJobIn(this.#inner, cursor, lsn);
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

/** This many conflicts are retried at once. Later retries wait a random time first. */
const EAGER_RETRIES = 3;
const LONGEST_BACKOFF_MS = 50;

type Body<T> = (transaction: Transaction) => T | Promise<T>;

/**
 * One call of `Store.transaction`. It keeps its place in the handle's queue through all its tries,
 * and lets later calls pass only while its body waits for something, which may be one of them.
 */
class TransactionCall<T> {
  private conflicts = 0;
  /** False while a conflict could only be some other transaction's, thrown on by the body. */
  private mayRetry = false;
  private hasBeenPassed = false;

  constructor(
    private readonly engine: Engine,
    private readonly call: Call,
    private readonly body: Body<T>,
    private readonly context: OperationContext,
  ) {}

  /** After a conflict it runs the body again, for up to `waitMs`. */
  async run(): Promise<T> {
    const { log, log: { disk, waitMs } } = this.engine;
    // Overlapping transactions would keep a waiting checkpoint out for ever.
    const admission = waitForPageWriters(log);
    if (admission) await admission;
    const startMs = monotonicMs(disk);
    for (;; this.conflicts++) {
      try {
        return await this.tryOnce();
      } catch (error) {
        const timedOut = this.conflicts >= EAGER_RETRIES &&
          monotonicMs(disk) - startMs >= waitMs;
        if (!this.mayRetry || !hasCode(error, "conflict") || timedOut) throw error;
      }
      if (this.conflicts < EAGER_RETRIES) continue;
      if (!this.hasBeenPassed) this.call.hold();
      await disk.sleep(randomU32(disk) % Math.min(this.conflicts, LONGEST_BACKOFF_MS));
    }
  }

  private async tryOnce(): Promise<T> {
    const { engine, call, context } = this;
    const tables = engine.component(Tables);
    this.mayRetry = false;
    call.holdBriefly();
    // The body starts before the earlier writes are committed, and so may read what they replace.
    const mayReadTooEarly = this.conflicts === 0 && engine.queue.hasWorkAhead();
    const inner = tables.begin(context);
    call.releaseSnapshot = () => inner.pause();
    try {
      let result: T;
      try {
        const transaction = new Transaction(tables, engine.log.disk, context, inner);
        const returned = engine.queue.callback(() => this.body(transaction));
        result = isThenable(returned) ? await returned : returned;
      } catch (error) {
        this.mayRetry = inner.isStale;
        if (mayReadTooEarly) await this.confirmRefusal(inner);
        throw error;
      }
      this.mayRetry = true;
      this.hasBeenPassed ||= call.state === "passing";
      if (!inner.isUnfinished) return result;
      await this.pass(mayReadTooEarly && inner.onlyReads ? inner.confirmReads() : inner.commit());
      return result;
    } finally {
      inner.abort();
    }
  }

  /** The commit now stands for this call in the queue, so later writes can share its sync. */
  private pass(queued: Promise<unknown>): Promise<unknown> {
    this.call.letOthersPass();
    return queued;
  }

  /** A body may have thrown because it read a value that an earlier write replaces. Then it is retried. */
  private async confirmRefusal(inner: TableTransaction): Promise<void> {
    if (!inner.isUnfinished) return;
    await this.pass(inner.confirmReads()).catch((error) => {
      if (!hasCode(error, "conflict")) return;
      this.mayRetry = true;
      throw error;
    });
  }
}

function isThenable<T>(value: T | Promise<T>): value is Promise<T> {
  return typeof (value as Promise<T> | undefined)?.then === "function";
}

/** Runs `body` in a transaction and commits it. */
export function runTransaction<T>(
  engine: Engine,
  body: Body<T>,
  given?: OperationContext,
): Promise<T> {
  const context = copyContext(given);
  return engine.call(
    { startsEarly: true },
    (call) => new TransactionCall(engine, call, body, context).run(),
  );
}

/** Runs `Store.apply`. The JSON reader is loaded only here, so that other calls do not pay for it. */
export function runApply(
  engine: Engine,
  source: ApplySource,
  given: ApplyOptions,
): Promise<ApplyReport> {
  const options = copyOptions(given);
  source = fixedSource(source);
  return engine.call({}, async (call) => {
    const { applyLines } = await import("../exchange/mod_apply.ts");
    return await applyLines(engine, call, source, options);
  });
}
