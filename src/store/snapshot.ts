import { WalError } from "../errors.ts";
import type { OperationContext } from "../log/mod.ts";
import {
  BLOCK_SPACE,
  blockKey,
  type Bytes,
  type KeyBounds,
  type Row,
  type ScanOptions,
  type Tables,
  type TableSnapshot,
  tableSpace,
  type TableSummary,
} from "../tables/mod.ts";

const opened = new WeakMap<object, { tables: Tables; inner: TableSnapshot }>();

/** What a read with this context goes to: the context's snapshot, or else the tables as they are. */
export function sourceOf(tables: Tables, context?: OperationContext): Tables | TableSnapshot {
  if (context?.snapshot === undefined) return tables;
  const known = opened.get(context.snapshot);
  if (known?.tables === tables) return known.inner;
  throw new WalError("invalid", "the snapshot must come from `snapshot()` of the same store");
}

/**
 * All tables and blocks as of one commit. Writers go on beside it, but checkpoints and large
 * transactions wait until it is closed.
 *
 * ```ts
 * import { Store } from "walctl";
 *
 * await using store = await Store.open("shop");
 * await store.table("stock").put("apples", "12");
 * using snapshot = store.snapshot();
 * await store.table("stock").put("apples", "11");
 * console.log(snapshot.get("stock", "apples")?.toString()); // 12
 * ```
 */
export class Snapshot implements Disposable {
  /** The last LSN that it sees. */
  readonly lsn: number;
  readonly #inner: TableSnapshot;

  /** @internal Use `Store.snapshot`. */
  constructor(tables: Tables) {
    const inner = this.#inner = tables.snapshot();
    this.lsn = inner.lsn;
    opened.set(this, { tables, inner });
  }

  /** The value of a key, or undefined if there is none. */
  get(table: string, key: Bytes): Buffer | undefined {
    return this.#inner.get(tableSpace(table), key);
  }

  /** Rows in the order of their keys' bytes. */
  scan(table: string, options?: ScanOptions): IteratorObject<Row, undefined> {
    return this.#inner.scan(tableSpace(table), options);
  }

  /** The number of rows within the bounds. */
  count(table: string, bounds?: KeyBounds): number {
    return this.#inner.count(tableSpace(table), bounds);
  }

  /** The tables that have rows, by name. */
  tables(): TableSummary[] {
    return this.#inner.tables();
  }

  /** A block's bytes, or undefined if there is none. */
  getBlock(reference: string): Buffer | undefined {
    return this.#inner.get(BLOCK_SPACE, blockKey(reference));
  }

  close(): void {
    this.#inner.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }
}
