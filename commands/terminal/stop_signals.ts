const SIGNALS = ["SIGTERM", "SIGINT"] as const;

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
