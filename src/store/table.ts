import type { OperationContext } from "../log/mod.ts";
import {
  boundedRangeOf,
  type Bytes,
  type DeleteOptions,
  type DeleteRangeOptions,
  type IncrementOptions,
  type KeyBounds,
  type PutOptions,
  rangeOf,
  type Row,
  type ScanOptions,
  type Tables,
  tableSpace,
} from "../tables/mod.ts";
import { sourceOf } from "./snapshot.ts";

/**
 * Keys and values in the order of the keys' bytes. A table exists for as long as it has rows. Each
 * write is a transaction of its own; reads are synchronous and see all that has been committed.
 *
 * ```ts
 * import { Store } from "walctl";
 *
 * await using store = await Store.open("site");
 * const sessions = store.table("sessions");
 * await sessions.put("user:ada", "signed in", { ttlMs: 60_000, ifAbsent: true });
 * for (const { key, value } of sessions.scan({ prefix: "user:" })) console.log(`${key} ${value}`);
 * await sessions.delete("user:ada");
 * ```
 */
export class Table {
  readonly #tables: Tables;
  readonly #space: Buffer;

  /** @internal Use `Store.table`. */
  constructor(tables: Tables, readonly name: string) {
    this.#tables = tables;
    this.#space = tableSpace(name);
  }

  /** The value of a key, or undefined if there is none. */
  get(key: Bytes, context?: OperationContext): Buffer | undefined {
    return sourceOf(this.#tables, context).get(this.#space, key);
  }

  /**
   * Rows from one snapshot, which is held from the first row until the iterator ends. `for…of` ends
   * it even on `break`; after calling `next` by hand, call `return`.
   */
  scan(options?: ScanOptions & OperationContext): IteratorObject<Row, undefined> {
    return sourceOf(this.#tables, options).scan(this.#space, options);
  }

  /** The number of rows within the bounds. It does not read them all. */
  count(options?: KeyBounds & OperationContext): number {
    return sourceOf(this.#tables, options).count(this.#space, options);
  }

  /** Sets a key's value. Resolves to the LSN of the commit once that is acknowledged. */
  put(key: Bytes, value: Bytes, options?: PutOptions & OperationContext): Promise<number> {
    return this.#tables.put(this.#space, key, value, options, options);
  }

  /** Resolves to whether there was such a row. */
  delete(key: Bytes, options?: DeleteOptions & OperationContext): Promise<boolean> {
    return this.#tables.delete(this.#space, key, options);
  }

  /**
   * Adds to the whole number that a key holds, from 0 if it is absent, and resolves to the sum. Any
   * number of processes may do so at once. With a bigint as `by`, the sum is one too.
   *
   * ```ts
   * import { Store } from "walctl";
   *
   * await using store = await Store.open("site");
   * console.log(await store.table("hits").increment("/about", 1, { ttlMs: 60_000 })); // 1
   * ```
   */
  increment(
    key: Bytes,
    by?: number,
    options?: IncrementOptions & OperationContext,
  ): Promise<number>;
  increment(key: Bytes, by: bigint, options?: IncrementOptions & OperationContext): Promise<bigint>;
  increment(
    key: Bytes,
    by: number | bigint = 1,
    options?: IncrementOptions & OperationContext,
  ): Promise<number | bigint> {
    return this.#tables.increment(this.#space, key, by, options);
  }

  /**
   * Deletes the rows within the bounds, all or none, and resolves to their number. It takes bounded
   * memory. At least one bound must be given.
   *
   * ```ts
   * import { Store } from "walctl";
   *
   * await using store = await Store.open("site");
   * await store.table("runs").put("2025-12-31", "ok");
   * console.log(await store.table("runs").deleteRange({ prefix: "2025-" })); // 1
   * ```
   */
  async deleteRange(options: KeyBounds & DeleteRangeOptions & OperationContext): Promise<number> {
    return await this.#tables.deleteRange(boundedRangeOf(this.#space, options), options);
  }

  /** As `deleteRange`, for all rows. */
  drop(options?: DeleteRangeOptions & OperationContext): Promise<number> {
    return this.#tables.deleteRange(rangeOf(this.#space), options);
  }
}
