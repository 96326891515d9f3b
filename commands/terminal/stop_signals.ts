const SIGNALS = ["SIGTERM", "SIGINT"] as const;
const FATAL_SIGNALS = [...SIGNALS, "SIGHUP", "SIGQUIT"] as const;

/** Turns SIGTERM and SIGINT into a request to stop when the work in hand is done. */
export class StopSignals {
  private readonly controller = new AbortController();
  private catching = false;
  readonly signal: AbortSignal = this.controller.signal;
  readonly stop = (): void => this.controller.abort();

  /** While they are not caught, they end the process at once. */
  setCatching(catching: boolean): void {
    if (catching === this.catching) return;
    this.catching = catching;
    for (const name of SIGNALS) {
      if (catching) process.on(name, this.stop);
      else process.off(name, this.stop);
    }
  }
}

/** Awaits `work`. A signal that comes meanwhile still ends the process, but calls `leave` first. */
export async function onFatalSignal<T>(work: () => Promise<T>, leave: () => void): Promise<T> {
  const ignored = (await import("./inherited.ts")).ignoredSignals();
  const caught = FATAL_SIGNALS.filter((name) => !ignored.includes(name));
  const stopCatching = (): void => caught.forEach((name) => process.off(name, end));
  const end = (name: NodeJS.Signals): void => {
    leave();
    stopCatching();
    process.kill(process.pid, name);
  };
  for (const name of caught) process.on(name, end);
  try {
    return await work();
  } finally {
    // A signal that came together with the result is still to be handled.
    await new Promise((resolve) => setImmediate(resolve));
    stopCatching();
  }
}
