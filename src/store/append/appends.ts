// The ways to append: an entry, a batch that is in memory, and a batch or an entry that is built up.
import {
  type AppendConditions,
  appendSpooled,
  appendWhole,
  type DedupeKey,
  dedupeKeyOf,
  type LsnRange,
  refuseDedupe,
} from "./admission.ts";
import { WalError } from "../../errors.ts";
import { checkDataSize, millisecondsOf } from "../../limits.ts";
import {
  checkEntryOptions,
  entryLabel,
  type EntryOptions,
  EntrySpool,
  fixedEntryOptions,
  ITEM_OVERHEAD,
  joinItems,
  type OperationContext,
  releaseItems,
  type RunLabel,
} from "../../log/mod.ts";
import { type Bytes, toBuffer } from "../../tables/mod.ts";
import type { Engine } from "../../engine/mod.ts";

export interface AppendOptions extends EntryOptions, AppendConditions, OperationContext {}

function bytesOf(data: Bytes): Uint8Array {
  const bytes = data instanceof Uint8Array ? data : toBuffer("an entry", data);
  checkDataSize("an entry", bytes.length);
  return bytes;
}

export function append(engine: Engine, data: Bytes, options: AppendOptions): Promise<number> {
  try {
    if (options.dedupe !== undefined || options.dedupeForMs !== undefined) {
      return appendBatch(engine, [data], options).then(({ lastLsn }) => lastLsn);
    }
    const permit = engine.permit(options);
    const given = bytesOf(data);
    checkEntryOptions(options);
    const { topic, ttlMs, delayMs, ifLast } = options;
    const time = millisecondsOf(options.time);
    const dueAt = millisecondsOf(options.dueAt);
    // The caller may fill its buffer again before the write runs.
    const bytes = given === data ? engine.queue.copyForWrite(given) : given;
    return engine.write(permit, (writer) => {
      engine.requireRoom(writer);
      if (ifLast !== undefined) writer.requireLast(ifLast);
      const label = entryLabel(
        { topic, time, ttlMs, delayMs, dueAt },
        writer.nowUs,
        permit.origin,
      );
      return writer.addEntry(label, bytes);
    });
  } catch (error) {
    // An async function would cost every append a second promise.
    return Promise.reject(error);
  }
}

export async function appendBatch(
  engine: Engine,
  entries: Iterable<Bytes>,
  given: AppendOptions,
): Promise<LsnRange> {
  const options = fixedEntryOptions(given);
  if (typeof entries === "string" || entries instanceof Uint8Array) {
    throw new WalError("invalid", "a batch is a list of entries; for one entry, use append");
  }
  const permit = engine.permit(options);
  checkEntryOptions(options);
  const parts = joinItems(entries, bytesOf);
  const key = dedupeKeyOf(options);
  let [count, bytes] = [0, 0];
  for (const { lengths } of parts) {
    count += lengths.length;
    for (const length of lengths) bytes += length + ITEM_OVERHEAD;
  }
  const range = await engine.write(permit, (writer) => {
    const label = entryLabel(options, writer.nowUs, permit.origin);
    const isDelayed = label.dueUs !== undefined;
    const add = (): void => parts.forEach((part) => writer.addJoined(label, part));
    return appendWhole(engine, writer, {
      ifLast: options.ifLast,
      key,
      count,
      bytes,
      isDelayed,
      add,
    });
  });
  releaseItems(parts);
  return range;
}

/** Entries that wait in a spool, holding no lock, until they are committed or rolled back. */
class Pending {
  private spool: EntrySpool | undefined;
  private readonly origin: RunLabel["origin"];
  private readonly options: AppendOptions;
  private readonly key: DedupeKey | undefined;

  constructor(private readonly engine: Engine, options: AppendOptions) {
    this.options = fixedEntryOptions(options);
    this.origin = engine.permit(options).origin;
    checkEntryOptions(options);
    this.key = dedupeKeyOf(options);
    this.spool = new EntrySpool(engine.log);
  }

  label(options?: EntryOptions): RunLabel {
    if (options) checkEntryOptions(options);
    refuseDedupe(options, "give it to `beginBatch`");
    const nowUs = this.engine.log.disk.now() * 1000;
    return entryLabel(options ? { ...this.options, ...options } : this.options, nowUs, this.origin);
  }

  /** A step that fails may have left half of its work, so it ends the whole. */
  step(work: (spool: EntrySpool) => void): EntrySpool {
    const { spool } = this;
    if (!spool) throw new WalError("closed", "it has already been committed or rolled back");
    try {
      work(spool);
      return spool;
    } catch (error) {
      this.rollback();
      throw error;
    }
  }

  async commit(finish: (spool: EntrySpool) => void): Promise<LsnRange> {
    const { engine, options } = this;
    const spool = this.step((spool) => {
      finish(spool);
      spool.finish();
    });
    this.spool = undefined;
    try {
      return await engine.write(
        engine.permit(options),
        (writer) => appendSpooled(engine, writer, spool, options.ifLast, this.key),
      );
    } finally {
      spool.close();
    }
  }

  rollback(): void {
    this.spool?.close();
    this.spool = undefined;
  }
}

/**
 * Entries that become visible together, however many there are. It holds no lock until `commit`.
 *
 * ```ts
 * import { Store } from "walctl";
 *
 * await using store = await Store.open("events");
 * using batch = store.beginBatch({ topic: "clicks" });
 * for (let n = 0; n < 100_000; n++) batch.append(`click ${n}`);
 * console.log(await batch.commit()); // { firstLsn: 1, lastLsn: 100000 }
 * ```
 */
export class Batch implements Disposable {
  readonly #pending: Pending;

  /** @internal Use `Store.beginBatch`. */
  constructor(engine: Engine, options: AppendOptions) {
    this.#pending = new Pending(engine, options);
  }

  /** The data is copied. If this throws, the batch has been rolled back. */
  append(data: Bytes, options?: EntryOptions): void {
    this.#pending.step((spool) => spool.add(this.#pending.label(options), bytesOf(data)));
  }

  commit(): Promise<LsnRange> {
    return this.#pending.commit(() => {});
  }

  /** After `commit` it does nothing. */
  rollback(): void {
    this.#pending.rollback();
  }

  [Symbol.dispose](): void {
    this.rollback();
  }
}

/**
 * One entry that is written in chunks. It holds no lock until `commit`.
 *
 * ```ts
 * import { Store } from "walctl";
 *
 * await using store = await Store.open("uploads");
 * using entry = store.beginEntry();
 * entry.write("first half, ");
 * entry.write("second half");
 * console.log(await entry.commit()); // 1
 * ```
 */
export class EntryWriter implements Disposable {
  readonly #pending: Pending;
  readonly #label: RunLabel;

  /** @internal Use `Store.beginEntry`. */
  constructor(engine: Engine, options: AppendOptions) {
    this.#pending = new Pending(engine, options);
    this.#label = this.#pending.label();
  }

  /** The chunk is copied. If this throws, the entry has been rolled back. */
  write(chunk: Bytes): void {
    this.#pending.step((spool) => spool.addChunk(this.#label, bytesOf(chunk)));
  }

  /** Resolves to the entry's LSN. */
  async commit(): Promise<number> {
    return (await this.#pending.commit((spool) => spool.endChunks(this.#label))).lastLsn;
  }

  /** After `commit` it does nothing. */
  rollback(): void {
    this.#pending.rollback();
  }

  [Symbol.dispose](): void {
    this.rollback();
  }
}
