// Where a store's page file is, and whether it matches the log.
import { WalError } from "../errors.ts";
import { relatePagesToLog } from "../lineage/mod.ts";
import {
  type Log,
  type LogRecord,
  type Position,
  readPendingRecords,
  type RecordOptions,
  repairAdvice,
} from "../log/mod.ts";
import { pageDamage, type PageHeader, type PagePaths, pagePaths } from "../pages/mod_header.ts";
import { PageFile, Pager, type PagerStats } from "../pages/mod.ts";
import { breaksAfter } from "./recovery/history.ts";
import { PAGES_AHEAD } from "./pages_ahead.ts";
import type { TableRecord } from "./transaction/record.ts";
import type { PageTarget } from "./recovery/survey.ts";

/** The current page files. They are in the stage while a committed rewrite is unfinished. */
export function pagePathsOf(log: Log): PagePaths {
  return pagePaths((name) => log.resolve(name));
}

export function pageTargetOf(log: Log): PageTarget {
  return {
    disk: log.disk,
    paths: pagePathsOf(log),
    encryption: log.encryption,
    storeId: log.storeId,
  };
}

/** Whether `backup` made this directory, which it marks with a file of that name. */
export function isBackup({ disk, layout }: Log): boolean {
  return disk.stat(layout.pathOf("backup"))?.kind === "file";
}

/** The ways in which a sound page file can fail to go with a log. Each completes "FILE ...". */
export const MISMATCHES = {
  foreign: "belongs to another store",
  diverged: "comes from a copy of the store that was written to separately",
  ahead: PAGES_AHEAD,
  released: "is older than the start of the log",
  gap: "is older than a gap in the log, which may have held changes to the tables",
} as const;

/**
 * Undefined if the two can be used together. Only a `thorough` look finds a page file that is older
 * than a gap once the head has forgotten the last checkpoint.
 */
export function mismatchKind(
  log: Log,
  header: PageHeader,
  thorough = false,
): keyof typeof MISMATCHES | undefined {
  if (Buffer.compare(header.storeId, log.storeId) !== 0) return "foreign";
  const relation = relatePagesToLog(header, log);
  if (relation === "diverged") return "diverged";
  if (relation === "descendant") return "ahead";
  const from = header.openTransaction?.from ?? header.position;
  if (from.serial <= log.control.releasedSerial) return "released";
  const mayBeOld = thorough || header.position.serial < log.head.appliedSerial;
  if (mayBeOld && breaksAfter(log, header).length > 0) return "gap";
}

/** Why a sound page file and a log cannot be used together. It completes "page 0 of FILE ...". */
export function mismatch(log: Log, header: PageHeader, thorough = false): string | undefined {
  const kind = mismatchKind(log, header, thorough);
  return kind && MISMATCHES[kind];
}

/** Opens the page file. The caller holds the pages lock or the write lock, and `log` is fresh. */
export function openPager(log: Log, stats: PagerStats): Pager {
  const file = PageFile.open(log.disk, pagePathsOf(log));
  try {
    const reason = mismatch(log, file.header);
    if (reason === undefined) return new Pager(file, log.encryption, stats);
    throw log.damage ?? pageDamage(file.paths.pages, 0, reason, "page-position");
  } catch (error) {
    file.close();
    throw error;
  }
}

/** Decodes each record of the log from a position on into `record`, and yields its place. */
export function* recordsFrom(
  log: Log,
  from: Position,
  record: TableRecord,
  options?: RecordOptions,
): Generator<LogRecord> {
  // Segments without records may have been removed since the position was taken.
  const { start } = log.control;
  if (from.sequence < start.sequence) from = { ...start, salt: 0, offset: 0 };
  for (const logged of readPendingRecords(log, from, options)) {
    if (record.decode(logged.bytes)) yield logged;
    else throw undecodable(log, logged);
  }
}

function undecodable(log: Log, { position, lsn }: LogRecord): WalError {
  const name = log.segments().find(({ sequence }) => sequence === position.sequence);
  const file = name ? log.segmentPath(name) : log.path;
  const { offset } = position;
  const message = `${file} at offset ${offset}: a table record cannot be decoded; ` +
    repairAdvice(log.path);
  return new WalError("damaged", message, { file, offset, lsn, code: "bad-record" });
}
