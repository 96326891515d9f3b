// The few numbers that are worth an alert. None of them needs the log to be read through.
import { CURSOR_PREFIX, JobRows } from "../engine/mod_upkeep.ts";
import { Engine } from "../engine/mod.ts";
import { WalError } from "../errors.ts";
import { type Log, readRuns, Walker } from "../log/mod.ts";
import { checkpointLsn, PAGE_BYTES, type PageHeader } from "../pages/mod_header.ts";
import { type CursorInfo, describeCursors } from "../queue/mod.ts";
import { type SourceOptions, withPages, withSource } from "../source/mod.ts";
import { Tables, withSurvey } from "../tables/mod.ts";
import { type Inspected, inspected } from "./reports.ts";
import { listSegments } from "./summary.ts";

export interface CursorMetrics extends CursorInfo {
  /** When its oldest unfinished entry was written, or became due. Undefined if none is waiting. */
  oldestWaitingMs?: number;
}

/** Times are in milliseconds since 1970. */
export interface Metrics extends Inspected {
  firstLsn: number;
  lastLsn: number;
  durableLsn: number;
  segments: number;
  logBytes: number;
  pageBytes: number;
  checkpointLsn: number;
  /** When the last checkpoint that had anything to write ran, or else when the store was made. */
  checkpointMs: number;
  /** When an archive last took anything. Undefined if none has. */
  archivedMs?: number;
  /** Empty without the key. */
  cursors: CursorMetrics[];
}

/** A checkpoint leaves a mark in the log. If that has been removed, the log's first frame is later. */
function timeOfCheckpoint(log: Log, { position }: PageHeader): number {
  if (position.serial <= 1) return log.control.createdUs / 1000;
  const walker = new Walker(log, { lsn: Math.max(1, position.lsn - 1) });
  let timeUs = log.control.createdUs;
  try {
    for (let frame; (frame = walker.next());) {
      timeUs = frame.timeUs;
      if (frame.serial >= position.serial) break;
    }
  } finally {
    walker.close();
  }
  return timeUs / 1000;
}

function oldestWaiting(
  log: Log,
  { position, topic }: CursorInfo,
  retrying?: number,
): number | undefined {
  const from = Math.min(position + 1, retrying ?? Infinity);
  const nowUs = log.disk.now() * 1000;
  for (const run of readRuns(log, { from, topic, onGap() {} })) {
    // A delayed entry does not wait until it is due.
    return Math.min(Math.max(run.timeUs, run.dueUs ?? 0), nowUs) / 1000;
  }
  return undefined;
}

function cursorsOf(log: Log): CursorMetrics[] {
  const tables = new Engine(log).component(Tables);
  try {
    return tables.readSystem((system) =>
      describeCursors(log, system.scan(CURSOR_PREFIX), undefined, system).map((cursor) => {
        const jobs = new JobRows(system, cursor.name);
        const unfinished = (["running", "retrying"] as const).flatMap((state) => {
          for (const { lsn } of cursor[state] ? jobs.list(state) : []) return lsn;
          return [];
        });
        return {
          ...cursor,
          oldestWaitingMs: cursor.lag > 0
            ? oldestWaiting(log, cursor, Math.min(...unfinished))
            : undefined,
        };
      })
    );
  } finally {
    tables.close();
  }
}

/**
 * A store's sizes, LSNs and cursors, for monitoring.
 *
 * ```ts
 * import { inspectMetrics, Store } from "walctl";
 *
 * await using store = await Store.open("orders");
 * await store.append("order 1 paid");
 * await store.cursors.set("billing", 0);
 * const { cursors } = await inspectMetrics("orders");
 * console.log(cursors[0].lag); // 1
 * ```
 */
export function inspectMetrics(path: string | URL, options: SourceOptions = {}): Promise<Metrics> {
  return withSource(path, options, (source) => {
    if (source.kind !== "store") {
      throw new WalError("invalid", `metrics are for a store, and ${source.path} is not one`);
    }
    return withPages(source, (target) => {
      const log = source.log!;
      const { header, headerFault } = withSurvey(target, (survey) => ({ ...survey }));
      const file = target.paths.pages;
      if (!header) throw new WalError("damaged", `${file} ${headerFault}`, { file });
      const segments = listSegments(log);
      const archivings = log.control.archives?.flatMap(({ timeMs }) => timeMs ?? []) ?? [];
      return {
        ...inspected(source),
        firstLsn: log.firstLsn,
        lastLsn: log.end.lsn - 1,
        durableLsn: (log.storedHead ? log.head.durable : log.end).lsn - 1,
        segments: segments.length,
        logBytes: segments.reduce((sum, { bytes }) => sum + bytes, 0),
        pageBytes: header.pageCount * PAGE_BYTES,
        checkpointLsn: checkpointLsn(header),
        checkpointMs: timeOfCheckpoint(log, header),
        archivedMs: archivings.length > 0 ? Math.max(...archivings) : undefined,
        cursors: log.encryption.usable ? cursorsOf(log) : [],
      };
    });
  });
}
