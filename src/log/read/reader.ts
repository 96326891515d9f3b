// Reading entries: by LSN, time and topic, in either direction, as runs.
import { lsnRange, WalError } from "../../errors.ts";
import { firstReusedLsn } from "../lineage/history.ts";
import { MAX_DATA_BYTES, MIB } from "../../limits.ts";
import { keepRun, type Run, sliceRun } from "../format/body.ts";
import { Damage } from "../format/damage.ts";
import { ENTRIES, type Frame, GAP, REST, SPLIT } from "../format/frame.ts";
import type { Log } from "../log.ts";
import { PieceJoiner } from "../format/pieces.ts";
import type { Position } from "../format/position.ts";
import { Bookmark } from "./bookmark.ts";
import type { RunSearch } from "./search.ts";
import { Overtaken, Walker } from "./walker.ts";
import type { Zone } from "../format/zone.ts";

/** LSNs that a repair found lost. */
export interface Gap {
  firstLsn: number;
  lastLsn: number;
  /** False if it was recorded without the key, so that anyone could have written it. */
  confirmed: boolean;
}

/** Bounds are inclusive. */
export interface RunFilter {
  /** One topic, or any of several. */
  topic?: string | readonly string[];
  /** Picks entries by their data. */
  search?: RunSearch;
  from?: number;
  to?: number;
  sinceUs?: number;
  untilUs?: number;
  includeExpired?: boolean;
  /** Whether entries at `from` that have left the log are an error, as they are for a cursor. */
  mustStartAtFrom?: boolean;
  /** Told of damage, after which reading goes on. Without it, damage is thrown. */
  onDamage?: (error: WalError) => void;
  /** Without this, an unconfirmed gap is damage. */
  onGap?: (gap: Gap) => void;
}

/** Reads forwards. At the end it can go on after the log has been refreshed. */
export class RunReader {
  /** Every entry below this LSN has been returned or ruled out. */
  nextLsn: number;
  private readonly to: number;
  private history: number;
  private started: boolean;
  private walker: Walker | undefined;
  private resumeAt: Position | undefined;
  /** Where the log ended when the latest walk began. */
  private walkEnd: Bookmark | undefined;
  /** Where the last walk that got to its end stopped. What comes next must follow from there. */
  private reached: Bookmark | undefined;
  private runs: Run[] = [];
  private runIndex = 0;
  /** What the search found in the current run and has not been returned, last first. */
  private found: Run[] = [];
  private readonly topics: readonly string[] | undefined;
  private readonly pieces = new PieceJoiner(MAX_DATA_BYTES);
  private nowUs = 0;

  constructor(private readonly log: Log, private readonly filter: RunFilter) {
    this.nextLsn = filter.from ?? 0;
    this.topics = typeof filter.topic === "string" ? [filter.topic] : filter.topic;
    this.to = filter.to ?? Infinity;
    this.history = log.control.generations.history;
    this.started = filter.mustStartAtFrom ?? false;
  }

  /** Whether the upper bound has been reached, so that nothing more can come. */
  get done(): boolean {
    return this.nextLsn > this.to;
  }

  /** The next matching run, valid until the next call; undefined when there is none for now. */
  next(): Run | undefined {
    for (;;) {
      while (this.found.length === 0 && this.runIndex < this.runs.length) {
        const run = this.clip(this.runs[this.runIndex++]);
        if (!run) continue;
        if (!this.filter.search) return run;
        this.found = this.filter.search(run).reverse();
      }
      if (this.found.length > 0) return this.found.pop();
      try {
        if (this.done || !this.readFrame()) return this.pause();
      } catch (error) {
        if (error instanceof Overtaken) {
          this.pause();
          this.resumeAt = undefined;
          this.log.refresh();
        } else if (error instanceof Damage) this.meetDamage(error);
        else throw error;
      }
    }
  }

  private report(error: WalError): void {
    if (!this.filter.onDamage) throw error;
    this.filter.onDamage(error);
  }

  private meetDamage(damage: Damage): void {
    this.pieces.reset();
    const { lsn, resumeLsn = Infinity } = damage;
    const behind = lsn === undefined ? resumeLsn < this.nextLsn : resumeLsn <= this.nextLsn;
    if (!behind && (lsn ?? 0) <= this.to) {
      // A reader that is asked again meets the same damage again, and never slips past it.
      if (!this.filter.onDamage) this.pause();
      this.report(damage);
    } else if (!behind) this.nextLsn = this.to + 1;
  }

  private matches(run: Run): boolean {
    const { sinceUs = -Infinity, untilUs = Infinity } = this.filter;
    return !run.erased && (this.topics?.includes(run.topic) ?? true) &&
      run.timeUs >= sinceUs && run.timeUs <= untilUs && run.expiresUs > this.nowUs;
  }

  private skips(zone: Zone): boolean {
    // A zone that ends at the LSN wanted may hold its first pieces.
    if (zone.nextLsn < this.nextLsn) return true;
    const { sinceUs = -Infinity, untilUs = Infinity } = this.filter;
    return zone.gaps === 0 && (zone.maxTimeUs < sinceUs || zone.minTimeUs > untilUs ||
      zone.maxExpiresUs <= this.nowUs ||
      this.topics?.every((topic) => zone.topics?.has(topic) === false) === true);
  }

  private clip(run: Run): Run | undefined {
    const first = Math.max(0, this.nextLsn - run.lsn);
    const end = Math.min(run.count, this.to + 1 - run.lsn);
    if (first >= run.count) return undefined;
    this.nextLsn = Math.min(run.lsn + run.count, this.to + 1);
    return first < end && this.matches(run) ? sliceRun(run, first, end) : undefined;
  }

  /** Reports a truncation or a removal of entries that affects the place reached. */
  private checkPlace(): void {
    const { control, firstLsn, path } = this.log;
    if (control.generations.history !== this.history) {
      const fork = firstReusedLsn(control, this.history);
      if (this.started && fork < this.nextLsn) {
        const message =
          `${path} was truncated below LSN ${this.nextLsn}, which had been reached; ` +
          "start reading again";
        throw new WalError("damaged", message, { file: path, lsn: fork, code: "truncated" });
      }
      this.history = control.generations.history;
      this.resumeAt = undefined;
    }
    if (this.nextLsn < firstLsn) {
      const lsn = Math.max(this.nextLsn, 1);
      const lastLsn = Math.min(control.releasedLsn, this.to);
      if (this.started && lastLsn >= lsn) {
        const message = `${lsnRange(lsn, lastLsn)} left ${path}, by a trim or by retention, ` +
          "before being read";
        this.report(
          new WalError("damaged", message, { file: path, lsn, lastLsn, code: "released" }),
        );
      }
      this.nextLsn = firstLsn;
      this.resumeAt = undefined;
    }
    this.started = true;
  }

  /** Returns the first frame of a new walk. */
  private startWalk(): Frame | undefined {
    this.checkPlace();
    this.walkEnd = new Bookmark(this.log);
    this.nowUs = this.filter.includeExpired ? -Infinity : this.log.disk.now() * 1000;
    const { log, reached, resumeAt: from } = this;
    this.walker = new Walker(log, { from, lsn: this.nextLsn, skip: (zone) => this.skips(zone) });
    let frame;
    try {
      return frame = this.walker.next();
    } finally {
      // In a log that has gone back, what the walk met, good or bad, means nothing.
      if (reached && !(frame && reached.leadsTo(frame))) this.requireSameLog(reached);
    }
  }

  private requireSameLog(reached: Bookmark): void {
    if (!reached.isUndone()) return;
    this.pause();
    throw reached.undoneError();
  }

  /** False at the end of the log. */
  private readFrame(): boolean {
    if (!this.walker && this.resumeAt && this.reached?.isAtEnd) return false;
    const frame = this.walker ? this.walker.next() : this.startWalk();
    const walker = this.walker!;
    if (!frame) {
      this.reached = this.walkEnd;
      this.resumeAt = walker.position;
      this.nextLsn = Math.max(this.nextLsn, this.resumeAt.lsn);
      return false;
    }
    if (frame.firstLsn > this.to) this.nextLsn = frame.firstLsn;
    else if (frame.firstLsn + frame.count > this.nextLsn || frame.firstLsn >= this.nextLsn) {
      if (frame.kind === ENTRIES) this.readEntries(walker, frame);
      else if (frame.kind === GAP) this.passGap(walker, frame);
    }
    return true;
  }

  private readEntries(walker: Walker, frame: Frame): void {
    let runs = walker.runs(frame);
    if (frame.flags & (SPLIT | REST)) {
      if (!this.matches(runs[0])) return;
      const whole = this.pieces.add(frame, runs[0], walker.segment!.path);
      runs = whole ? [whole] : [];
    }
    this.runs = runs;
    this.runIndex = 0;
  }

  private passGap(walker: Walker, frame: Frame): void {
    const { onGap } = this.filter;
    const { firstLsn, offset } = frame;
    const lastLsn = firstLsn + frame.count - 1;
    const confirmed = !this.log.codec.isUnconfirmedGap(frame);
    if (confirmed) walker.runs(frame);
    else if (!onGap) {
      throw new Damage("unconfirmed-gap", {
        file: walker.segment!.path,
        offset,
        lsn: firstLsn,
        lastLsn,
      });
    }
    if (frame.count > 0 || !confirmed) onGap?.({ firstLsn, lastLsn, confirmed });
  }

  /** Lets go of the open file. The reader can go on afterwards. */
  pause(): undefined {
    this.walker?.close();
    this.walker = undefined;
    this.runs = [];
    this.found = [];
    this.pieces.reset();
  }
}

/** The matching runs up to the end of the log as it is now. Each is valid until the next. */
export function* readRuns(log: Log, filter: RunFilter): Generator<Run> {
  const reader = new RunReader(log, {
    ...filter,
    to: Math.min(filter.to ?? Infinity, log.end.lsn - 1),
  });
  try {
    for (let run; (run = reader.next());) yield run;
  } finally {
    reader.pause();
  }
}

/** The most that reading backwards holds at once, beyond one entry. */
const WINDOW_BYTES = 8 * MIB;

/** LSNs at which to cut a segment's part of `[from, to]` into windows, highest last. */
function windowStarts(log: Log, from: number, to: number): number[] {
  const name = log.segments().findLast((segment) => segment.firstLsn <= to);
  if (!name) return [from];
  const starts = [name.firstLsn];
  const skip = (zone: Zone): boolean => starts.push(zone.lsn, zone.nextLsn) > 0;
  const walker = new Walker(log, { lsn: to, skip, oneSegment: true });
  try {
    walker.next();
  } catch (error) {
    // The forward read of the window meets the same thing, and deals with it.
    if (!(error instanceof WalError)) throw error;
  } finally {
    walker.close();
  }
  return [...new Set(starts.map((lsn) => Math.max(lsn, from)))].filter((lsn) => lsn <= to);
}

/** Runs that may be kept, last first. The items within a run stay in their order. */
export function* readRunsBackwards(log: Log, filter: RunFilter): Generator<Run> {
  const from = Math.max(filter.from ?? 0, log.firstLsn);
  let to = Math.min(filter.to ?? Infinity, log.end.lsn - 1);
  let starts: number[] = [];
  while (to >= from) {
    if (starts.length === 0) starts = windowStarts(log, from, to);
    let start = starts.pop()!;
    let window: (Run | WalError)[] = [];
    let bytes = 0;
    const onDamage = (error: WalError): void => void window.push(error);
    for (
      const run of readRuns(log, { ...filter, from: start, to, mustStartAtFrom: true, onDamage })
    ) {
      if (bytes > WINDOW_BYTES) {
        // Compressed or unindexed: leave what came so far for a window of its own.
        starts.push(start);
        [start, window, bytes] = [run.lsn, [], 0];
      }
      window.push(keepRun(run));
      bytes += run.payload.length + 256;
    }
    for (const item of window.reverse()) {
      if (!(item instanceof WalError)) yield item;
      else if (filter.onDamage) filter.onDamage(item);
      else throw item;
    }
    to = start - 1;
  }
}

/** The LSN from which the filter matches the last `count` entries, or all if there are fewer. */
export function startOfLast(log: Log, filter: RunFilter, count: number): number | undefined {
  if (count === 0) return Math.max(log.end.lsn, filter.from ?? 0);
  // The read that follows reports what this one passes.
  const quiet = { ...filter, onGap: filter.onGap && (() => {}), onDamage: () => {} };
  for (const run of readRunsBackwards(log, quiet)) {
    if ((count -= run.count) <= 0) return run.lsn - count;
  }
  return filter.from;
}
