import type { Disk } from "../io/mod.ts";
import type { OperationContext } from "../log/mod.ts";
import {
  BLOCK_SPACE,
  blockKey,
  type Bytes,
  newReference,
  type SizedRow,
  type Tables,
  toValue,
} from "../tables/mod.ts";
import { copyContext } from "../engine/mod.ts";
import { sourceOf } from "./snapshot.ts";

/** A block, without its data. */
export interface BlockInfo {
  reference: string;
  bytes: number;
}

/**
 * Blobs of up to 64 MiB, each known by the reference that `put` gives.
 *
 * ```ts
 * import { Store } from "walctl";
 *
 * await using store = await Store.open("media");
 * const reference = await store.blocks.put(new Uint8Array(100_000));
 * console.log(store.blocks.get(reference)?.length); // 100000
 * await store.blocks.delete(reference);
 * ```
 */
export class Blocks {
  readonly #tables: Tables;
  readonly #disk: Disk;

  /** @internal Use `Store.blocks`. */
  constructor(tables: Tables, disk: Disk) {
    this.#tables = tables;
    this.#disk = disk;
  }

  /** Resolves to a new reference, of 32 hexadecimal digits, once the block is acknowledged. */
  async put(data: Bytes, context?: OperationContext): Promise<string> {
    const reference = newReference(this.#disk);
    await this.#tables.put(BLOCK_SPACE, blockKey(reference), toValue(data, "a block"), {}, context);
    return reference;
  }

  /** A block's bytes, or undefined if there is none. */
  get(reference: string, context?: OperationContext): Buffer | undefined {
    return sourceOf(this.#tables, context).get(BLOCK_SPACE, blockKey(reference));
  }

  /** All blocks in the order of their references, from one snapshot, as `Table.scan` reads rows. */
  list(context?: OperationContext): IteratorObject<BlockInfo, undefined> {
    return sourceOf(this.#tables, context).scan(BLOCK_SPACE, {}, true)
      .map((row) => ({ reference: row.key.toString("hex"), bytes: (row as SizedRow).size }));
  }

  /** Resolves to whether there was such a block. */
  async delete(reference: string, context?: OperationContext): Promise<boolean> {
    return await this.#tables.delete(BLOCK_SPACE, blockKey(reference), copyContext(context));
  }
}
