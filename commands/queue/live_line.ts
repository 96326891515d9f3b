// The line at the bottom of a terminal that shows how the jobs of a cursor stand.
import type { CursorInfo, Store } from "../../src/mod.ts";
import { isTerminal, STDERR, terminalColumns } from "../terminal/descriptor.ts";
import { showStatus } from "../terminal/output.ts";

const REDRAW_MS = 200;
/** Counting a large backlog takes a while, so it gets no more than this share of the time. */
const COUNTING_SHARE = 1 / 20;
const RATE_WINDOW_MS = 5000;

export function showsLiveLine(): boolean {
  return isTerminal(STDERR) && process.env.TERM !== "dumb";
}

/** The jobs done and the rate are this process's. The other counts are the whole cursor's. */
export class LiveLine {
  done = 0;
  private cursor: Partial<CursorInfo> = {};
  private countAtMs = 0;
  private readonly samples = [{ atMs: performance.now(), done: 0 }];
  private readonly timer = setInterval(() => this.draw(), REDRAW_MS);

  constructor(private readonly store: Store, private readonly name: string) {}

  private count(): void {
    const startMs = performance.now();
    if (startMs < this.countAtMs) return;
    try {
      const cursors = this.store.cursors.list({ onDamage: () => {} });
      this.cursor = cursors.find(({ name }) => name === this.name) ?? {};
    } catch {
      // The consumer meets the same failure, and reports it.
    }
    this.countAtMs = startMs + (performance.now() - startMs) / COUNTING_SHARE;
  }

  private draw(): void {
    this.count();
    const { done, samples, cursor: { lag = 0, running = 0, retrying = 0, dead = 0 } } = this;
    const atMs = performance.now();
    while (samples.length > 1 && samples[0].atMs < atMs - RATE_WINDOW_MS) samples.shift();
    const rate = (done - samples[0].done) * 1000 / (atMs - samples[0].atMs);
    samples.push({ atMs, done });
    const line = `${done} done, ${running} running, ${lag - running - retrying} waiting, ` +
      `${retrying} retrying, ${dead} dead, ${rate.toFixed(rate < 10 ? 1 : 0)}/s`;
    showStatus(line.slice(0, terminalColumns(STDERR) - 1));
  }

  close(): void {
    clearInterval(this.timer);
    showStatus("");
  }
}
