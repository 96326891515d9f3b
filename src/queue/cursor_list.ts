// Where cursors stand, and how far behind they are.
import type { Engine } from "../engine/mod.ts";
import { type SystemRows, Tables } from "../tables/mod.ts";
import { asItStands, missedJobs } from "./jobs.ts";
import {
  type Cursor,
  CURSOR_PREFIX,
  type CursorRows,
  decodeCursors,
  JobRows,
  type JobState,
  lastLsnOf,
  missedAfter,
} from "../engine/mod_upkeep.ts";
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
  /** How many entries it has yet to finish, its running, retrying and delayed jobs included. */
  lag: number;
  /** Set if retention or a trim has taken entries that it had not consumed. */
  missed?: { firstLsn: number; lastLsn: number };
  /** The number of its jobs in each state. Each is absent if it is 0. */
  running?: number;
  retrying?: number;
  delayed?: number;
  dead?: number;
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

function describeJobs(log: Log, system: SystemRows, cursor: Cursor): Partial<CursorInfo> {
  const rows = new JobRows(system, cursor.name, log.path);
  const counts: Partial<Record<JobState, number>> = {};
  const add = (state: JobState, count: number): void => {
    if (count > 0) counts[state] = (counts[state] ?? 0) + count;
  };
  for (const job of rows.list("running")) {
    if (job.lsn <= cursor.position) add(asItStands(log, cursor, job).state, 1);
  }
  for (const state of ["retrying", "delayed", "dead"] as const) {
    add(state, rows.count(state, cursor.position));
  }
  const lost = missedJobs(log, rows);
  if (lost.length === 0) return counts;
  const firstLsn = lost.reduce((lowest, { lsn }) => Math.min(lowest, lsn), Infinity);
  const lastLsn = lost.reduce((highest, job) => Math.max(highest, lastLsnOf(job)), 0);
  return { ...counts, missed: { firstLsn, lastLsn: Math.min(lastLsn, log.firstLsn - 1) } };
}

/** With `onDamage`, a lag leaves out the entries that cannot be read. */
export function listCursors(engine: Engine, onDamage?: DamageHandler): CursorInfo[] {
  const { log } = engine;
  const { cursors, jobs } = engine.component(Tables).readSystem((system) => {
    const cursors = decodeCursors(log, system.scan(CURSOR_PREFIX));
    const jobs = log.control.format === 2
      ? cursors.map((cursor) => describeJobs(log, system, cursor))
      : [];
    return { cursors, jobs };
  });
  return describe(log, cursors, jobs, onDamage);
}

/** `rows` are the system rows under `CURSOR_PREFIX`. Jobs are counted only if `system` is given. */
export function describeCursors(
  log: Log,
  rows: CursorRows,
  onDamage?: DamageHandler,
  system?: SystemRows,
): CursorInfo[] {
  const cursors = decodeCursors(log, rows);
  const jobs = system ? cursors.map((cursor) => describeJobs(log, system, cursor)) : [];
  return describe(log, cursors, jobs, onDamage);
}

function describe(
  log: Log,
  cursors: Cursor[],
  jobs: Partial<CursorInfo>[],
  onDamage?: DamageHandler,
): CursorInfo[] {
  const lags = untilSettled(log, () => countLags(log, cursors, onDamage));
  return cursors.map(({ name, position, topic }, index) => {
    const { running = 0, retrying = 0, delayed = 0 } = jobs[index] ?? {};
    const lag = lags[index] + running + retrying + delayed;
    const missed = missedAfter(log, position);
    const filter = topic !== undefined && { topic };
    return { name, position, ...filter, lag, ...jobs[index], ...missed && { missed } };
  });
}
