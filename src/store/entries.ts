// Entries as the library hands them out.
import { WalError } from "../errors.ts";
import { millisecondsOf } from "../limits.ts";
import {
  Damage,
  followRuns,
  type Gap,
  itemLength,
  type OperationContext,
  readRuns,
  readRunsBackwards,
  reverseRun,
  type Run,
  type RunFilter,
  searchFor,
  sliceRun,
  startOfLast,
} from "../log/mod.ts";
import type { Engine } from "../engine/mod.ts";

/** One entry of the log. Times are milliseconds since 1970. */
export interface Entry {
  lsn: number;
  time: number;
  topic: string;
  data: Buffer;
  expires?: number;
  /** Set if the entry was appended with a delay. */
  dueAt?: number;
  principal?: string;
  requestId?: string;
}

/** Which entries to read. All that is given applies, and bounds are inclusive. */
export interface EntryFilter extends OperationContext {
  /** One topic, or any of several. */
  topic?: string | readonly string[];
  /** Only entries whose data holds this text or these bytes, or matches this pattern as UTF-8. */
  grep?: string | Uint8Array | RegExp;
  from?: number;
  to?: number;
  since?: number | Date;
  until?: number | Date;
  /** Only the last so many of those that match. */
  last?: number;
  limit?: number;
  includeExpired?: boolean;
  /** With this, reading goes on past damage, and past entries that retention took meanwhile. */
  onDamage?: (error: WalError) => void;
  /** Told of LSNs that a repair recorded as lost. Without it an unconfirmed gap is damage. */
  onGap?: (gap: Gap) => void;
}

export interface ReadOptions extends EntryFilter {
  /** Newest first. */
  reverse?: boolean;
}

export interface FollowOptions extends EntryFilter {
  /** Ends the iteration. */
  signal?: AbortSignal;
}

/** Their data are views of one copy of the run, so they outlive it. */
export function entriesOfRun(run: Run): Entry[] {
  const { topic, expiresUs, origin } = run;
  const payload = run.lengths ? Buffer.from(run.payload) : run.payload;
  const time = run.timeUs / 1000;
  const entries: Entry[] = [];
  for (let index = 0, at = 0; index < run.count; index++, at++) {
    const data = payload.subarray(at, at += itemLength(run, index));
    const entry: Entry = { lsn: run.lsn + index, time, topic, data };
    if (expiresUs !== Infinity) entry.expires = expiresUs / 1000;
    if (run.dueUs !== undefined) entry.dueAt = run.dueUs / 1000;
    entries.push(origin ? { ...entry, ...origin } : entry);
  }
  return entries;
}

function runFilterOf(engine: Engine, filter: EntryFilter): RunFilter {
  for (const name of ["from", "to", "last", "limit", "since", "until"] as const) {
    const isTime = name === "since" || name === "until";
    const value = (isTime ? millisecondsOf(filter[name]) : filter[name]) ?? 0;
    const isCount = value === Infinity || (Number.isInteger(value) && value >= 0);
    if (isTime ? typeof value === "number" && !Number.isNaN(value) : isCount) continue;
    const expected = isTime ? "milliseconds since 1970, or a Date" : "a whole number, 0 or more";
    throw new WalError("invalid", `${name} must be ${expected}`);
  }
  const { topic, from, to = Infinity, since = -Infinity, until = Infinity, last } = filter;
  const { grep, includeExpired, onDamage, onGap, snapshot } = filter;
  const isSearchable = typeof grep === "string" || grep instanceof RegExp ||
    grep instanceof Uint8Array;
  if (grep !== undefined && !isSearchable) {
    throw new WalError("invalid", "grep must be a string, bytes or a RegExp");
  }
  const runs = {
    topic: Array.isArray(topic) ? [...topic] : topic,
    search: grep === undefined ? undefined : searchFor(grep),
    from,
    to: Math.min(to, snapshot?.lsn ?? Infinity),
    sinceUs: Math.round(Number(since) * 1000),
    untilUs: Math.round(Number(until) * 1000),
    includeExpired,
    onDamage,
    onGap,
  };
  const log = engine.refreshed();
  return last === undefined ? runs : { ...runs, from: startOfLast(log, runs, last) };
}

/** Hands on the runs, or their last entries first, until `left.count` entries have gone by. */
function* limited(
  engine: Engine,
  runs: Iterable<Run>,
  left: { count: number },
  reverse = false,
): Generator<Run> {
  if (left.count === 0) return;
  try {
    for (const run of runs) {
      const count = Math.min(run.count, left.count);
      if (reverse) yield* reverseRun(sliceRun(run, run.count - count, run.count));
      else yield sliceRun(run, 0, count);
      if ((left.count -= count) === 0) return;
      engine.gate.checkOpen();
    }
  } catch (error) {
    if (error instanceof Damage && error.code !== "unconfirmed-gap") engine.gate.noteDamage(error);
    throw error;
  }
}

/** The runs that the options select, up to the end of the log as it is now. */
export function selectedRuns(engine: Engine, options: ReadOptions): Generator<Run> {
  const filter = runFilterOf(engine, options);
  filter.to = Math.min(filter.to!, engine.log.end.lsn - 1);
  const { reverse, limit = Infinity } = options;
  const read = reverse ? readRunsBackwards : readRuns;
  return limited(engine, read(engine.log, filter), { count: limit }, reverse);
}

export function readEntries(engine: Engine, options: ReadOptions): IteratorObject<Entry> {
  const runs = selectedRuns(engine, options);
  return (function* (): Generator<Entry> {
    for (const run of runs) yield* entriesOfRun(run);
  })();
}

export function countEntries(engine: Engine, filter: EntryFilter): number {
  return selectedRuns(engine, { ...filter, reverse: false }).reduce(
    (sum, run) => sum + run.count,
    0,
  );
}

/** Each batch has at least one entry, and otherwise at most `maxBytes` of data. */
export function* inBatches(entries: Iterable<Entry>, maxBytes: number): Generator<Entry[]> {
  let batch: Entry[] = [];
  let bytes = 0;
  try {
    for (const entry of entries) {
      // Empty entries count for a byte, or a batch of them would have no bound.
      const size = entry.data.length || 1;
      if (batch.length > 0 && bytes + size > maxBytes) yield batch.splice(0);
      bytes = batch.length === 0 ? size : bytes + size;
      batch.push(entry);
    }
  } catch (error) {
    // What came before the damage is good.
    if (batch.length > 0) yield batch;
    batch = [];
    throw error;
  }
  if (batch.length > 0) yield batch;
}

/** What `convert` makes of each run that the options select, now and as the log grows. */
export function followedRuns<T>(
  engine: Engine,
  options: FollowOptions,
  closed: AbortSignal,
  convert: (run: Run) => T[],
): AsyncGenerator<T> {
  const filter = runFilterOf(engine, options);
  const signal = options.signal ? AbortSignal.any([options.signal, closed]) : closed;
  const left = { count: options.limit ?? Infinity };
  return (async function* (): AsyncGenerator<T> {
    if (left.count === 0 || signal.aborted) return;
    for await (const runs of followRuns(engine.log, filter, signal)) {
      for (const run of limited(engine, runs, left)) {
        for (const item of convert(run)) {
          yield item;
          if (signal.aborted) return;
        }
      }
      if (left.count === 0) return;
    }
  })();
}

export function followEntries(
  engine: Engine,
  options: FollowOptions,
  closed: AbortSignal,
): AsyncGenerator<Entry> {
  return followedRuns(engine, options, closed, entriesOfRun);
}
