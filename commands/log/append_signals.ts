// What a signal does to `append`. Ctrl-C reaches the whole pipeline, and the producer's last words
// are often the ones that matter, so it gets a moment to write them.
import type { Store } from "../../src/mod.ts";

const GRACE_MS = 1000;

export class AppendSignals {
  /** The signal that has asked for a stop, while the producer's time is running. */
  caught: NodeJS.Signals | undefined;
  private isCatching = false;

  constructor(private readonly hasProducer: boolean) {}

  /** From here on, a signal closes the store first, which syncs what the schedule still owes. */
  async catchFor(store: Store): Promise<void> {
    if (this.isCatching) return;
    this.isCatching = true;
    const ignored = (await import("../terminal/inherited.ts")).ignoredSignals();
    for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
      if (ignored.includes(signal)) continue;
      const end = (): void => {
        store[Symbol.dispose]();
        endBy(signal);
      };
      process.on(signal, () => {
        if (this.caught || !this.hasProducer || signal === "SIGHUP") return end();
        this.caught = signal;
        setTimeout(end, GRACE_MS);
      });
    }
  }

  /** Once the input has ended, the process still ends by the signal, as a shell expects. */
  async passOn(): Promise<void> {
    if (!this.caught) return;
    endBy(this.caught);
    await new Promise((resume) => setTimeout(resume, GRACE_MS));
  }
}

function endBy(signal: NodeJS.Signals): void {
  process.removeAllListeners(signal);
  process.kill(process.pid, signal);
}
