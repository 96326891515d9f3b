// Topics in a local store, which other processes may use at the same time.
import { hasCode, isKind, type WalError } from "../../errors.ts";
import { Store } from "../../store/mod.ts";
import { type Log, untilSettled } from "../../log/mod.ts";
import { countLags, findCursor } from "../../queue/mod.ts";
import type { Engine } from "../../engine/mod.ts";
import { PagesLock, Tables } from "../../tables/mod.ts";
import type { Backend, Demand, Failures } from "../server/backend.ts";
import { topicCursorName } from "../protocol/cursor_names.ts";
import type { Put } from "../protocol/protocol.ts";
import { PutBatcher } from "./put_batch.ts";
import { TopicReader } from "./topic_reader.ts";
import { ONLY_NODE, TopicStates } from "./topic_state.ts";
import { Topics, type WhenReadable } from "./topics.ts";

/** Each holds a read buffer and up to three descriptors: two for its lock, and one for a segment. */
const MOST_OPEN_READERS = 16;
/** How often cursors are saved under `commitEvery`, and the checkpoint and retention run. */
const UPKEEP_EVERY_MS = 1000;

/** The failure that shows that the handle is closed or poisoned, or that its store has gone. */
function whyUnservable({ gate, log }: Engine): unknown {
  try {
    gate.checkOpen();
    gate.checkPoison();
    log.load(false);
  } catch (error) {
    const kinds = ["key", "not-a-store", "version"] as const;
    const isLost = kinds.some((kind) => isKind(error, kind)) || hasCode(error, "ENOENT", "ENOTDIR");
    // Any other failure may pass, and the requests that meet it report it.
    if (isLost || gate.closed || gate.isPoisoned) return error;
  }
}

export class StoreBackend implements Backend {
  private readonly pagesLock: PagesLock;
  private readonly whenReadable: WhenReadable = async (read) =>
    await this.pagesLock.whenShared(read);
  private readonly known: Topics;
  private readonly batcher: PutBatcher;
  private readonly states: TopicStates;
  /** The least recently used comes first. */
  private readonly readers = new Map<string, TopicReader>();
  /** Readers that were pushed out and still have their files open. */
  private closingCount = 0;

  private readonly engine: Engine;
  private readonly timer: ReturnType<typeof setInterval>;

  /** GET cursors are saved once `commitEvery` entries have been taken, and every second. */
  constructor(
    store: Store,
    private readonly onUnservable: (error: unknown) => void,
    private readonly commitEvery = 1,
  ) {
    const engine = this.engine = Store.engineOf(store);
    // A damaged store is refused now, and not at each request.
    engine.permit();
    this.pagesLock = new PagesLock(engine.log);
    this.known = new Topics(engine, this.whenReadable);
    this.batcher = new PutBatcher(engine);
    this.states = new TopicStates(engine.log);
    this.known.noteAppended();
    this.timer = setInterval(() => this.keepUp(), UPKEEP_EVERY_MS);
  }

  private keepUp(): void {
    const { engine } = this;
    const failure = whyUnservable(engine);
    if (failure) return this.onUnservable(failure);
    const warn = (error: WalError): void => engine.warn(error);
    this.saveCursors().catch(warn);
    this.closeIdleReaders().catch(warn);
    this.known.noteAppended();
    engine.startUpkeep();
  }

  register(topic: string): Promise<void> {
    return this.known.register(topic);
  }

  put(puts: Put[], done: (failures?: Failures) => void): void {
    if (!puts.every(({ topic }) => this.known.isKnownRegistered(topic))) {
      return void this.putChecking(puts).then(done);
    }
    this.batcher.add(puts, (kept, error) => {
      if (kept === puts.length) done();
      else done(new Map([...puts.keys()].slice(kept).map((at) => [at, error])));
    });
  }

  private async putChecking(puts: Put[]): Promise<Failures> {
    const refusals = new Map<string, unknown>();
    for (const topic of new Set(puts.map((put) => put.topic))) {
      await this.known.prepareForPut(topic).catch((error) => refusals.set(topic, error));
    }
    const failures: Failures = new Map();
    const accepted: number[] = [];
    puts.forEach(({ topic }, at) =>
      refusals.has(topic) ? failures.set(at, refusals.get(topic)) : accepted.push(at)
    );
    if (accepted.length === 0) return failures;
    return await new Promise((resolve) =>
      this.batcher.add(accepted.map((at) => puts[at]), (kept, error) => {
        for (const at of accepted.slice(kept)) failures.set(at, error);
        resolve(failures);
      })
    );
  }

  async take(topic: string, demand: Demand): Promise<Uint8Array[] | undefined> {
    const { readers } = this;
    await this.known.require(topic);
    while (!readers.has(topic) && readers.size + this.closingCount >= MOST_OPEN_READERS) {
      await this.closeOneReader();
    }
    const reader = readers.get(topic) ??
      new TopicReader(this.engine, this.whenReadable, topic, this.commitEvery);
    readers.delete(topic);
    readers.set(topic, reader);
    return await reader.take(demand);
  }

  private async closeOneReader(): Promise<void> {
    const idle = this.readers.entries().find(([, reader]) => !reader.isBusy);
    // One that is being closed makes room soon.
    if (this.closingCount > 0) return await new Promise((resume) => setImmediate(resume));
    if (!idle) return await Promise.race(this.readers.values().map((reader) => reader.settled()));
    // Until it is closed it holds the cursor's lock, for which a successor waits.
    this.readers.delete(idle[0]);
    this.closingCount++;
    await idle[1].close().finally(() => this.closingCount--);
  }

  async state(topic: string): Promise<object> {
    const { engine } = this;
    await this.known.require(topic);
    return await this.whenReadable(() => {
      const log = engine.refreshed();
      return this.states.describe(topic, this.positionOf(topic, log));
    });
  }

  lags(topics: string[]): Promise<number[]> {
    return this.whenReadable(() => {
      const log = this.engine.refreshed();
      const places = topics.map((topic) => ({ topic, position: this.positionOf(topic, log) }));
      return untilSettled(log, () => countLags(log, places));
    });
  }

  private positionOf(topic: string, log: Log): number {
    const saved = findCursor(this.engine, topicCursorName("serve", topic))?.position;
    return this.readers.get(topic)?.unsavedPosition ?? saved ?? log.firstLsn - 1;
  }

  metrics(): Promise<object> {
    const { engine } = this;
    return this.whenReadable(() => {
      const { checkpointLsn, cache } = engine.component(Tables).stats();
      const lastLsn = engine.log.end.lsn - 1;
      const { hits, misses, evictions, cached } = cache;
      return {
        id: ONLY_NODE,
        state: "Leader",
        current_leader: ONLY_NODE,
        last_log_index: lastLsn,
        last_applied: lastLsn,
        checkpoint_lsn: checkpointLsn,
        ...engine.counters,
        cache: { hits, misses, evictions, pages: cached },
      };
    });
  }

  topics(): Promise<string[]> {
    return this.known.list();
  }

  /** Saves the cursors that `commitEvery` has let run ahead. */
  private async saveCursors(): Promise<void> {
    const ahead = this.readers.values().filter((reader) => reader.unsavedPosition !== undefined);
    await Promise.all(ahead.map((reader) => reader.save()));
  }

  /** Closes the readers that no GET has used since the last call. Their files may be deleted ones. */
  private async closeIdleReaders(): Promise<void> {
    const closing = [];
    for (const [topic, reader] of this.readers) {
      if (!reader.wasUsed && !reader.isBusy && reader.unsavedPosition === undefined) {
        this.readers.delete(topic);
        closing.push(reader.close());
      }
      reader.wasUsed = false;
    }
    await Promise.all(closing);
  }

  /** Leaves the store open. */
  async close(): Promise<void> {
    clearInterval(this.timer);
    try {
      await Promise.all(this.readers.values().map((reader) => reader.close()));
      await this.engine.settled();
      this.engine.gate.checkPoison();
    } finally {
      this.pagesLock.close();
    }
  }
}
