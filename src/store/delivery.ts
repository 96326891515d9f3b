// The entries that a consumer hands over in one go.
import type { DiskLock } from "../io/mod.ts";
import { keepRun, type Log, type Run } from "../log/mod.ts";
import { type Deliver, type RunningAttempt, takeHandlerLock } from "../queue/mod.ts";
import { entriesOfRun, type Entry } from "./entries.ts";
import { type EntryFormat, runFormatter } from "./replay.ts";

type Formatters = Partial<Record<EntryFormat, (run: Run) => Buffer>>;

/** What the handler of `Cursors.deliver` gets. Its entries can be read once, in either form. */
export class Delivery {
  /** These four describe the entries that have been read so far. */
  firstLsn = 0;
  lastLsn = 0;
  count = 0;
  /** Empty if the entries have different topics. */
  topic = "";

  readonly #log: Log;
  readonly #attempt: RunningAttempt;
  readonly #formatters: Formatters;
  #runs: Iterator<Run>;
  #lock: DiskLock | undefined;

  private constructor(
    log: Log,
    runs: Iterable<Run>,
    attempt: RunningAttempt,
    formatters: Formatters,
  ) {
    this.#log = log;
    this.#runs = runs[Symbol.iterator]();
    this.#attempt = attempt;
    this.#formatters = formatters;
  }

  /** @internal Use `Cursors.deliver`. */
  static to(log: Log, handler: (delivery: Delivery) => unknown): Deliver {
    const formatters: Formatters = {};
    return async (runs, attempt) => {
      const delivery = new Delivery(log, runs, attempt, formatters);
      try {
        const handling = handler(delivery);
        // Other reads may reuse the log's buffers while the handler waits.
        delivery.#runs = Iterator.from(delivery.#runs).map(keepRun).toArray().values();
        await handling;
      } finally {
        // Closing alone would leave it held by anything that a child put in the background.
        delivery.#lock?.unlock();
        delivery.#lock?.close();
      }
    };
  }

  /** 1, and one more for each retry. */
  get attempt(): number {
    return this.#attempt.number;
  }

  /** Aborted when `timeoutMs` has passed. */
  get signal(): AbortSignal {
    return this.#attempt.signal;
  }

  #nextRun(): Run | undefined {
    const run: Run | undefined = this.#runs.next().value;
    if (!run) return undefined;
    this.topic = this.count === 0 || run.topic === this.topic ? run.topic : "";
    this.firstLsn ||= run.lsn;
    this.lastLsn = run.lsn + run.count - 1;
    this.count += run.count;
    return run;
  }

  /** The entries as bytes, without copying. A chunk is valid until the next one or an `await`. */
  *chunks(format: EntryFormat = "lines"): Generator<Buffer> {
    const bytesOf = this.#formatters[format] ??= runFormatter(format);
    for (let run; (run = this.#nextRun());) yield bytesOf(run);
  }

  *entries(): Generator<Entry> {
    for (let run; (run = this.#nextRun());) yield* entriesOfRun(run);
  }

  /**
   * Descriptors for a child process to inherit. If this process is killed and the child is not, the
   * next consumer waits for the child here. It gives up after 5 s, and tells `onOrphan`. A job
   * stays running for as long as such a child lives.
   */
  async lockForChild(onOrphan: () => void = () => {}): Promise<readonly number[]> {
    const { slot } = this.#attempt;
    if (slot) {
      slot.isLent = true;
      return slot.lock.descriptors ?? [];
    }
    this.#lock ??= await takeHandlerLock(this.#log, this.#attempt.cursor, onOrphan);
    return this.#lock.descriptors ?? [];
  }
}
