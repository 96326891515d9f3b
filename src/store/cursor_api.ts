// Cursors as the library shows them.
import type { Gap, OperationContext } from "../log/mod.ts";
import { copyContext, copyOptions, type Engine } from "../engine/mod.ts";
import {
  type Consumed,
  type ConsumeFailure,
  consumeRuns,
  type CursorInfo,
  deleteCursor,
  type Deliver,
  listCursors,
  setCursor,
} from "../queue/mod.ts";
import { entriesOfRun, type Entry } from "./entries.ts";

/** How entries are delivered, and when the cursor moves. */
export interface ConsumeOptions extends Omit<OperationContext, "snapshot"> {
  /** Only this topic. A cursor remembers the filter that it was first consumed with. */
  topic?: string;
  /** Stop after this many entries. */
  limit?: number;
  /** Stop before the entry that would bring the data past this, unless it is the first. */
  maxBytes?: number;
  /** Wait for new entries, until the signal is aborted or the store is closed. */
  follow?: boolean;
  /** Never make or move the cursor. */
  peek?: boolean;
  /** Move the cursor before the handler is called, so that a crash loses and never repeats. */
  atMostOnce?: boolean;
  /** Move the cursor once for this many entries, so that a crash repeats up to as many. */
  commitEvery?: number;
  /** Stops it once the handler in hand has ended. */
  signal?: AbortSignal;
  /** With this, a handler that throws is tried again with back-off. Throw from it to give up. */
  onFailure?: (failure: ConsumeFailure) => void;
  /** Told of LSNs that a repair recorded as lost. Without it an unconfirmed gap is damage. */
  onGap?: (gap: Gap) => void;
}

/**
 * Named, durable places in the log, which make it a queue.
 *
 * ```ts
 * import { Store } from "walctl";
 *
 * await using store = await Store.open("jobs");
 * await store.appendBatch(["resize a.png", "resize b.png"]);
 * await store.cursors.consume("worker", (entry) => console.log(entry.data.toString()));
 * console.log(store.cursors.list()); // [{ name: "worker", position: 2, lag: 0 }]
 * ```
 */
export class Cursors {
  readonly #engine: Engine;
  readonly #closed: AbortSignal;

  /** @internal Use `Store.cursors`. */
  constructor(engine: Engine, closed: AbortSignal) {
    this.#engine = engine;
    this.#closed = closed;
  }

  /**
   * Calls `handler` for each entry after the cursor, in order, and moves the cursor when it has
   * returned. A new cursor starts at the oldest entry. It rejects with what the handler throws.
   */
  consume(
    cursor: string,
    handler: (entry: Entry) => unknown,
    options: ConsumeOptions = {},
  ): Promise<Consumed> {
    return this.consumeBatches(cursor, 1, (entries) => handler(entries[0]), options);
  }

  /** As `consume`, with up to `size` entries a call: those that are there, up to about 64 MiB. */
  consumeBatches(
    cursor: string,
    size: number,
    handler: (entries: Entry[]) => unknown,
    options: ConsumeOptions = {},
  ): Promise<Consumed> {
    const signal = options.signal ? AbortSignal.any([options.signal, this.#closed]) : this.#closed;
    const deliver: Deliver = (runs) => handler(Array.from(runs, entriesOfRun).flat());
    const plan = { ...copyOptions(options), batch: size, signal, context: copyContext(options) };
    // It makes its cursor in its place in the queue, and then runs beside the later calls.
    return this.#engine.call({}, (call) => {
      const consuming = consumeRuns(this.#engine, cursor, plan, deliver);
      call.detach();
      return consuming;
    });
  }

  /** By name. */
  list(): CursorInfo[] {
    return listCursors(this.#engine);
  }

  /**
   * Puts a cursor, made if it is absent, after `lsn`, and with `topic` gives it that filter. It
   * resolves to the position, which is higher if the log no longer reaches back that far.
   */
  set(
    cursor: string,
    lsn: number,
    options: OperationContext & { topic?: string } = {},
  ): Promise<number> {
    return setCursor(this.#engine, cursor, lsn, { topic: options.topic, context: options });
  }

  /** Resolves to false if there was no such cursor. */
  delete(cursor: string, context?: OperationContext): Promise<boolean> {
    return deleteCursor(this.#engine, cursor, context);
  }
}
