// Cursors as the library shows them.
import type { Gap, OperationContext } from "../log/mod.ts";
import { copyContext, copyOptions, type Engine } from "../engine/mod.ts";
import {
  type Attempt,
  type Consumed,
  type ConsumeFailure,
  consumeRuns,
  type CursorInfo,
  deleteCursor,
  type Deliver,
  listCursors,
  setCursor,
} from "../queue/mod.ts";
import { recordOperation } from "../engine/mod_upkeep.ts";
import type { WalError } from "../errors.ts";
import { Delivery } from "./delivery.ts";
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
  /**
   * Run up to this many handlers at once, in any order. A job that fails holds up no other. All
   * consumers with this option share the cursor's work.
   */
  jobs?: number;
  /** Count attempts in the store, and set a job aside as dead after this many. */
  maxAttempts?: number;
  /** An attempt that takes longer has failed, and its signal is aborted. */
  timeoutMs?: number;
  /** The first wait between attempts, which then doubles. The default is 100. */
  backoffMs?: number;
  /** Stops it once the handlers that are running have ended. */
  signal?: AbortSignal;
  /**
   * With this, a handler that throws is tried again with back-off. Throw from it to give up. With
   * `jobs` or `maxAttempts`, failures are retried in any case, and this is only told of them.
   */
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
   * returned. A new cursor starts at the oldest entry. It rejects with what the handler throws,
   * unless `jobs` or `maxAttempts` is given, which keep failures in the store.
   */
  consume(
    cursor: string,
    handler: (entry: Entry, attempt: Attempt) => unknown,
    options: ConsumeOptions = {},
  ): Promise<Consumed> {
    return this.consumeBatches(
      cursor,
      1,
      (entries, attempt) => handler(entries[0], attempt),
      options,
    );
  }

  /** As `consume`, with up to `size` entries a call: those that are there, up to about 64 MiB. */
  consumeBatches(
    cursor: string,
    size: number,
    handler: (entries: Entry[], attempt: Attempt) => unknown,
    options: ConsumeOptions = {},
  ): Promise<Consumed> {
    const deliver: Deliver = (runs, attempt) =>
      handler(Array.from(runs, entriesOfRun).flat(), attempt);
    return this.#consume(cursor, { ...copyOptions(options), batch: size }, deliver);
  }

  /**
   * As `consume`, for a handler that passes entries on as bytes. With `batch`, a delivery has up to
   * that many entries. Without it, the entries stream in deliveries of about 256 KiB, and the cursor
   * moves every 100 ms and on catching up.
   *
   * ```ts
   * import { writeSync } from "node:fs";
   * import { Store } from "walctl";
   *
   * await using store = await Store.open("clicks");
   * await store.appendBatch(["home", "cart"]);
   * await store.cursors.deliver("printer", (delivery) => {
   *   for (const chunk of delivery.chunks("json")) writeSync(1, chunk);
   * });
   * ```
   */
  deliver(
    cursor: string,
    handler: (delivery: Delivery) => unknown,
    options: ConsumeOptions & { batch?: number } = {},
  ): Promise<Consumed> {
    return this.#consume(cursor, copyOptions(options), Delivery.to(this.#engine.log, handler));
  }

  #consume(
    cursor: string,
    options: ConsumeOptions & { batch?: number },
    deliver: Deliver,
  ): Promise<Consumed> {
    const engine = this.#engine;
    const context = copyContext(options);
    const signal = options.signal ? AbortSignal.any([options.signal, this.#closed]) : this.#closed;
    // It makes its cursor in its place in the queue, and then runs beside the later calls.
    return engine.call({}, (call) => {
      const start = (): Promise<Consumed> => {
        const consuming = consumeRuns(
          engine,
          cursor,
          { ...options, signal, context },
          (runs, attempt) => engine.queue.callback(() => deliver(runs, attempt)),
        );
        call.detach();
        return consuming;
      };
      return options.peek ? start() : recordOperation(engine, context, "consume", cursor, start);
    });
  }

  /** Only a call that names who makes it is recorded, and so takes more than one write. */
  #recorded<T>(
    context: OperationContext,
    action: string,
    detail: string,
    work: () => Promise<T>,
  ): Promise<T> {
    const engine = this.#engine;
    if ((context.principal ?? context.requestId) === undefined) return work();
    return engine.call({}, () => recordOperation(engine, context, action, detail, work));
  }

  /** Sorted by name. With `onDamage`, a lag leaves out the entries that cannot be read. */
  list(options: { onDamage?: (error: WalError) => void } = {}): CursorInfo[] {
    return listCursors(this.#engine, options.onDamage);
  }

  /**
   * Puts a cursor, made if it is absent, after `lsn`, and with `topic` gives it that filter. It
   * resolves to the position, which is higher if the log no longer reaches back that far. `"start"` is
   * before the oldest entry, and `"end"` after the newest. The cursor forgets its jobs, except for
   * those up to there that are dead or have been.
   */
  set(
    cursor: string,
    lsn: number | "start" | "end",
    options: OperationContext & { topic?: string } = {},
  ): Promise<number> {
    const [{ topic }, context] = [options, copyContext(options)];
    const work = () => setCursor(this.#engine, cursor, lsn, { topic, context });
    return this.#recorded(context, "cursor set", `${cursor} ${lsn}`, work);
  }

  /** Resolves to false if there was no such cursor. */
  delete(cursor: string, options?: OperationContext): Promise<boolean> {
    const context = copyContext(options);
    const work = () => deleteCursor(this.#engine, cursor, context);
    return this.#recorded(context, "cursor delete", cursor, work);
  }
}
