import { hasCode } from "../../src/errors.ts";
import type { Log } from "../../src/log/log.ts";
import { RunReader } from "../../src/log/read/reader.ts";
import { entriesOf } from "./look.ts";
import { type Entry, insist, sameContent, type State } from "./state.ts";

/** A reader that stays in the middle of the log while other operations run. */
export class Follower {
  private readonly reader: RunReader;
  /** The states that the store has been in since the reader was last at the end. */
  private readonly states = new Set<State>();
  private lastLsn = 0;
  private truncated = false;

  constructor(private readonly log: Log) {
    this.reader = new RunReader(log, { includeExpired: true });
  }

  notice(states: readonly State[]): void {
    for (const state of states) this.states.add(state);
  }

  noticeTruncation(): void {
    this.truncated = true;
  }

  /** Reads some runs. False if it has been told, rightly, that it cannot go on. */
  read(runs: number, visible: readonly State[]): boolean {
    this.notice(visible);
    try {
      this.log.refresh();
      while (runs-- > 0 && this.readRun(visible));
      return true;
    } catch (error) {
      if (hasCode(error, "truncated") && this.truncated) return false;
      const overtaken = [...this.states].some((state) =>
        state.trimBefore > this.lastLsn + 1 || this.nextIn(state)?.releasable
      );
      if (hasCode(error, "released") && overtaken) return false;
      throw error;
    }
  }

  private readRun(visible: readonly State[]): boolean {
    const run = this.reader.next();
    const states = [...this.states];
    for (const entry of run ? entriesOf(run) : []) {
      const isNext = (state: State) => {
        const next = this.nextIn(state, this.lastLsn === 0 ? entry.lsn : 0);
        return next && sameContent(next, entry);
      };
      insist(states.some(isNext), `a follower got LSN ${entry.lsn} after LSN ${this.lastLsn}`);
      this.lastLsn = entry.lsn;
    }
    if (run) return true;
    const atEnd = states.some((state) => !this.nextIn(state, this.lastLsn === 0 ? Infinity : 0));
    insist(atEnd, `a follower found nothing after LSN ${this.lastLsn}`);
    if (visible.length === 1 && !this.nextIn(visible[0])) this.states.clear();
    return false;
  }

  /** What comes next. Entries below `startLsn` may have left the log before the reader set out. */
  private nextIn({ entries, trimBefore }: State, startLsn = 0): Entry | undefined {
    let next: Entry | undefined;
    for (const entry of entries) {
      const lsn = entry.lsn!;
      const gone = lsn < startLsn && (entry.releasable || lsn < trimBefore);
      if (lsn <= this.lastLsn || gone) continue;
      if (!next || lsn < next.lsn!) next = entry;
    }
    return next;
  }

  close(): void {
    this.reader.pause();
  }
}
