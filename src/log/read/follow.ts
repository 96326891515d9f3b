import { monotonicMs } from "../../io/mod.ts";
import type { Run } from "../format/body.ts";
import { HEAD } from "../layout.ts";
import type { Log } from "../log.ts";
import { type RunFilter, RunReader } from "./reader.ts";

/** A watch can miss a change, on a network file system or when the head is made anew. */
const POLL_MS = 250;
const RELOAD_EVERY_MS = 5000;

/** Waits for a log to change. Make it before the read that finds the end, so nothing is missed. */
export class TailWatcher {
  private changed = true;
  private wake: (() => void) | undefined;
  private readonly unwatch: () => void;
  private readonly notify = (): void => {
    this.changed = true;
    this.wake?.();
  };

  constructor(private readonly log: Log, private readonly signal?: AbortSignal) {
    this.unwatch = log.disk.watch(log.layout.pathOf(HEAD), this.notify);
    signal?.addEventListener("abort", this.notify);
  }

  /** Resolves with the log refreshed, when it may have changed. False once the signal is aborted. */
  async wait(): Promise<boolean> {
    const { log } = this;
    await new Promise<void>((resolve) => {
      // Even with news waiting, signals and timers get their turn.
      if (this.changed) return void setImmediate(resolve);
      const timer = setTimeout(resolve, POLL_MS);
      this.wake = () => resolve(clearTimeout(timer));
    });
    this.wake = undefined;
    this.changed = false;
    if (this.signal?.aborted) return false;
    if (monotonicMs(log.disk) - log.loadedAtMs > RELOAD_EVERY_MS) log.distrust();
    log.refresh();
    return true;
  }

  close(): void {
    this.unwatch();
    this.signal?.removeEventListener("abort", this.notify);
    this.wake?.();
  }
}

/**
 * Each time the log grows, yields its new runs, each valid until the next. It ends at the filter's
 * upper bound or when the signal is aborted.
 */
export async function* followRuns(
  log: Log,
  filter: RunFilter,
  signal?: AbortSignal,
): AsyncGenerator<Iterable<Run>> {
  const watcher = new TailWatcher(log, signal);
  const reader = new RunReader(log, filter);
  function* available(): Generator<Run> {
    for (let run; (run = reader.next());) yield run;
  }
  try {
    do yield available(); while (!reader.done && await watcher.wait());
  } finally {
    reader.pause();
    watcher.close();
  }
}
