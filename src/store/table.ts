import type { OperationContext } from "../log/mod.ts";
import {
  type Bytes,
  type KeyBounds,
  type PutOptions,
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
  delete(key: Bytes, context?: OperationContext): Promise<boolean> {
    return this.#tables.delete(this.#space, key, context);
  }
}
