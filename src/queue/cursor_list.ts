// Where cursors stand, and how far behind they are.
import { type Cursor, type CursorRows, decodeCursors, missedAfter } from "../engine/mod_upkeep.ts";
import {
  type DamageHandler,
  ENTRIES,
  type Log,
  type Run,
  SPLIT,
  stepThrough,
  untilSettled,
  Walker,
  type Zone,
} from "../log/mod.ts";

/** A cursor, as `Store.cursors` lists it. */
export interface CursorInfo {
  name: string;
  /** The last LSN that it has consumed. */
  position: number;
  /** Its filter, if it has one. */
  topic?: string;
  /** How many entries are waiting for it. */
  lag: number;
  /** Set if retention or a trim has taken entries that it had not consumed. */
  missed?: { firstLsn: number; lastLsn: number };
}

type Place = Pick<Cursor, "position" | "topic">;

/**
 * Counts what waits for any number of cursors in one pass. It keeps a running total for each topic,
 * and notes for each cursor what that total was at its position.
 */
class LagCounter {
  /** The key undefined stands for all topics. */
  private readonly totals = new Map<string | undefined, number>();
  private readonly passed = new Map<Place, number>();
  /** The cursors that the count has yet to reach, with the nearest last. */
  private readonly ahead: Place[];
  private readonly hasTopics: boolean;
  private readonly nowUs: number;
  readonly from: number;

  constructor(log: Log, places: Place[]) {
    this.ahead = places.toSorted((a, b) => b.position - a.position);
    for (const { topic } of places) this.totals.set(topic, 0);
    this.hasTopics = places.some(({ topic }) => topic !== undefined);
    this.from = Math.max(this.nearestLsn, log.firstLsn);
    this.nowUs = log.disk.now() * 1000;
  }

  /** The first LSN that waits for the nearest cursor ahead. */
  private get nearestLsn(): number {
    return (this.ahead.at(-1)?.position ?? Infinity) + 1;
  }

  private reach(lsn: number): void {
    while (this.nearestLsn <= lsn) {
      const place = this.ahead.pop()!;
      this.passed.set(place, this.totals.get(place.topic)!);
    }
  }

  private add(topic: string | undefined, entries: number): void {
    const total = this.totals.get(topic);
    if (total !== undefined) this.totals.set(topic, total + entries);
  }

  /** False if the zone's frames have to be read. */
  countZone(zone: Zone): boolean {
    if (zone.nextLsn <= this.from || zone.maxExpiresUs <= this.nowUs) return true;
    if (zone.lsn < this.from || zone.minExpiresUs <= this.nowUs) return false;
    this.reach(zone.lsn);
    if (this.nearestLsn < zone.nextLsn || (this.hasTopics && !zone.topics)) return false;
    this.add(undefined, zone.entries);
    for (const [topic, { entries }] of zone.topics ?? []) this.add(topic, entries);
    return true;
  }

  countRun(run: Run): void {
    if (run.erased || run.expiresUs <= this.nowUs) return;
    const nextLsn = run.lsn + run.count;
    for (let lsn = Math.max(run.lsn, this.from), end; lsn < nextLsn; lsn = end) {
      this.reach(lsn);
      end = Math.min(nextLsn, this.nearestLsn);
      this.add(undefined, end - lsn);
      this.add(run.topic, end - lsn);
    }
  }

  lagOf(place: Place): number {
    const total = this.totals.get(place.topic)!;
    return total - (this.passed.get(place) ?? total);
  }
}

/** Reads only the frames that the indexes do not answer for, and each of those once. */
export function countLags(log: Log, places: Place[], onDamage?: DamageHandler): number[] {
  const counter = new LagCounter(log, places);
  const { from } = counter;
  if (from >= log.end.lsn) return places.map(() => 0);
  const walker = new Walker(log, { lsn: from, skip: (zone) => counter.countZone(zone) });
  stepThrough(walker, () => {
    const frame = walker.next();
    if (frame?.kind !== ENTRIES) return frame !== undefined;
    if (frame.flags & SPLIT || frame.firstLsn + frame.count <= from) return true;
    for (const run of walker.runs(frame)) counter.countRun(run);
    return true;
  }, onDamage);
  return places.map((place) => counter.lagOf(place));
}

export function countWaiting(log: Log, place: Place, onDamage?: DamageHandler): number {
  return countLags(log, [place], onDamage)[0];
}

/** `rows` are the system rows under `CURSOR_PREFIX`. */
export function describeCursors(
  log: Log,
  rows: CursorRows,
  onDamage?: DamageHandler,
): CursorInfo[] {
  const cursors = decodeCursors(log, rows);
  const lags = untilSettled(log, () => countLags(log, cursors, onDamage));
  return cursors.map(({ name, position, topic }, index) => {
    const lag = lags[index];
    const missed = missedAfter(log, position);
    return { name, position, ...topic !== undefined && { topic }, lag, ...missed && { missed } };
  });
}

/** With the field names that `--json` prints. */
export function cursorJson({ name, position, topic, lag, missed }: CursorInfo): object {
  const range = missed && { first_lsn: missed.firstLsn, last_lsn: missed.lastLsn };
  return { name, position, topic: topic ?? null, lag, missed: range };
}
