// The jobs and the dedupe keys of an export. The store names their entries by LSN, and an export has
// no LSNs, so it counts its entries instead.
import { type Cursor, JOB_STATES, type JobRow, JobRows, lastLsnOf } from "../engine/mod_upkeep.ts";
import { decodeKeyUse, DEDUPE_KEY_PREFIX } from "../engine/mod.ts";
import type { Log } from "../log/mod.ts";
import {
  type Bytes,
  type KeyBounds,
  type Row,
  SYSTEM_SPACE,
  SystemRows,
  type TableSnapshot,
} from "../tables/mod.ts";
import type { ExchangedJob, ExchangedKey } from "./format.ts";

class SnapshotRows extends SystemRows {
  constructor(private readonly snapshot: TableSnapshot) {
    super(() => snapshot.view, () => {});
  }

  override get(key: Bytes): Buffer | undefined {
    return this.snapshot.get(SYSTEM_SPACE, key);
  }

  override *range(bounds: KeyBounds): Generator<Row> {
    yield* this.snapshot.scan(SYSTEM_SPACE, bounds);
  }
}

/** The jobs of one cursor in one state, in order of LSN. */
interface JobList {
  cursor: Cursor;
  rows: JobRows;
  rest: Iterator<JobRow, undefined>;
  next: JobRow | undefined;
}

export class QueueState {
  /** Unfinished jobs that were left out, because retention or a trim has taken their entries. */
  missed = 0;
  private lists: JobList[];
  private readonly isNeeded: boolean;
  /** For each stretch of exported LSNs: its first and last, and how many entries came before it. */
  private readonly stretches: { first: number; last: number; before: number }[] = [];

  constructor(
    private readonly log: Log,
    private readonly snapshot: TableSnapshot,
    cursors: Cursor[],
  ) {
    const system = new SnapshotRows(snapshot);
    const byName = cursors.toSorted((a, b) => a.name < b.name ? -1 : 1);
    this.lists = (log.control.format === 2 ? byName : []).flatMap((cursor) => {
      const rows = new JobRows(system, cursor.name, log.path);
      return JOB_STATES.map((state) => {
        const rest = rows.list(state).filter((job) => job.lsn <= cursor.position);
        return { cursor, rows, rest, next: rest.next().value };
      });
    }).filter(({ next }) => next);
    this.isNeeded = this.lists.length > 0 ||
      snapshot.scan(SYSTEM_SPACE, { prefix: DEDUPE_KEY_PREFIX }).some(() => true);
  }

  /** Call it for all entries that are exported, in order. */
  noteEntries(first: number, count: number): void {
    if (!this.isNeeded) return;
    const stretch = this.stretches.at(-1);
    if (stretch?.last === first - 1) stretch.last += count;
    else this.stretches.push({ first, last: first + count - 1, before: this.countUpTo(first) });
  }

  private countUpTo(lsn: number): number {
    let [low, high] = [0, this.stretches.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.stretches[middle].first <= lsn) low = middle + 1;
      else high = middle;
    }
    const stretch = this.stretches[low - 1];
    return stretch ? stretch.before + Math.min(lsn, stretch.last) + 1 - stretch.first : 0;
  }

  /** The next job's line belongs after this LSN. Infinity if there is no job left. */
  get nextJobLsn(): number {
    return this.lists.reduce((least, list) => Math.min(least, endOf(list)), Infinity);
  }

  /** Takes the next job. Undefined if it has nothing left to run. */
  takeJob(): ExchangedJob | undefined {
    const lastLsn = this.nextJobLsn;
    const list = this.lists.find((list) => endOf(list) === lastLsn)!;
    const { lsn, state, topic, timeUs, expiresUs, attempts, dueUs, failure, hasData } = list.next!;
    list.next = list.rest.next().value;
    if (!list.next) this.lists = this.lists.filter((other) => other !== list);
    const data = hasData ? list.rows.data(lsn) : undefined;
    const count = this.countUpTo(lastLsn) - this.countUpTo(lsn - 1);
    if (count === 0 && !data) {
      if ((expiresUs ?? Infinity) > this.snapshot.now * 1000) this.missed += lastLsn + 1 - lsn;
      return undefined;
    }
    // An import gives such a job an LSN of its own, so it counts like an entry.
    if (count === 0) this.noteEntries(lsn, 1);
    const stderr = failure && list.rows.stderr(lsn);
    const facts = { state, topic, timeUs, expiresUs, attempts, dueUs, failure };
    return { cursor: list.cursor.name, ...facts, count, data, stderr };
  }

  /** Call it after the entries. */
  *keys(): Generator<ExchangedKey> {
    for (const row of this.snapshot.scan(SYSTEM_SPACE, { prefix: DEDUPE_KEY_PREFIX })) {
      const use = decodeKeyUse(this.log, row);
      if (!use) continue;
      const lastEntry = this.countUpTo(use.lastLsn);
      const count = lastEntry - this.countUpTo(use.firstLsn - 1);
      yield { digest: use.digest, expiresMs: use.expiresMs, lastEntry, count };
    }
  }
}

function endOf({ next, cursor }: JobList): number {
  return Math.min(lastLsnOf(next!), cursor.position);
}
