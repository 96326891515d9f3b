// A progress bar on stderr. It is drawn by the work itself, which seldom yields to a timer.
import { formatSize } from "../../src/text.ts";
import { isTerminal, STDERR, terminalColumns } from "./descriptor.ts";
import { escapeControls } from "./escape.ts";
import { showStatus } from "./output.ts";

/** Work that ends sooner shows nothing. */
const QUIET_MS = 400;
const REDRAW_MS = 100;
const BAR_COLUMNS = 24;

export class Progress {
  private readonly startedMs = performance.now();
  private nextDrawMs = this.startedMs + QUIET_MS;

  constructor(private readonly label: string, private totalBytes?: number) {}

  /** Cheap enough to call for every frame. */
  update(doneBytes: number, totalBytes: number | undefined = this.totalBytes): void {
    this.totalBytes = totalBytes;
    const nowMs = performance.now();
    if (nowMs < this.nextDrawMs) return;
    if (!isTerminal(STDERR) || process.env.TERM === "dumb") return this.done();
    this.nextDrawMs = nowMs + REDRAW_MS;
    const rate = formatSize(Math.round(doneBytes * 1000 / (nowMs - this.startedMs)));
    const line = `${escapeControls(this.label)}  ${this.amount(doneBytes)}  ${rate}/s`;
    showStatus(line.slice(0, terminalColumns(STDERR) - 1));
  }

  /** Clears the bar. Later updates are ignored. */
  done(): void {
    this.nextDrawMs = Infinity;
    showStatus("");
  }

  private amount(doneBytes: number): string {
    if (!this.totalBytes) return formatSize(doneBytes);
    const share = Math.min(Math.max(doneBytes / this.totalBytes, 0), 1);
    const bar = "#".repeat(Math.round(share * BAR_COLUMNS)).padEnd(BAR_COLUMNS, "-");
    return `[${bar}] ${Math.floor(share * 100)}% of ${formatSize(this.totalBytes)}`;
  }
}
