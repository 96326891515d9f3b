import { isDiskFull, WalError } from "../errors.ts";
import type { OperationContext } from "../log/access.ts";
import type { Log } from "../log/log.ts";
import { readRunsBackwards } from "../log/reader.ts";
import { Tables } from "../tables/tables.ts";
import type { Engine } from "./engine.ts";
import { release, type ReleaseOptions, sealIfDone } from "./retention.ts";

/** What a trim did. */
export interface TrimReport {
  /** The lowest LSN that can still be read. */
  firstLsn: number;
  segmentsRemoved: number;
  bytesFreed: number;
}

export function checkTrim(log: Log, beforeLsn: number): void {
  if (!Number.isSafeInteger(beforeLsn) || beforeLsn < 0) {
    throw new WalError("invalid", "the LSN to trim before must be a whole number");
  }
  if (beforeLsn <= log.end.lsn) return;
  const message = `cannot trim ${log.path} before LSN ${beforeLsn}: its last LSN is ` +
    `${log.end.lsn - 1}; to hide every entry, use --all`;
  throw new WalError("invalid", message, { file: log.path, lsn: beforeLsn });
}

/** The last entry that a reader would miss, so that a cursor past it is not told of a loss. */
function lastLiveBefore(log: Log, beforeLsn: number): number {
  let damaged = false;
  const filter = { to: beforeLsn - 1, onDamage: () => damaged = true, onGap: () => {} };
  for (const run of readRunsBackwards(log, filter)) {
    return damaged ? beforeLsn - 1 : run.lsn + run.count - 1;
  }
  return damaged ? beforeLsn - 1 : 0;
}

/** Hides the entries below an LSN, or all, and frees the segments that then hold nothing needed. */
export async function trim(
  engine: Engine,
  before: number | "all",
  options: ReleaseOptions & { context?: OperationContext } = {},
): Promise<TrimReport> {
  const { log } = engine;
  const consent = engine.consent(options.context);
  await engine.write(consent, (writer) => {
    writer.commit();
    const trimBefore = before === "all" ? log.end.lsn : before;
    checkTrim(log, trimBefore);
    if (trimBefore <= log.firstLsn) return;
    const releasedLsn = Math.max(log.control.releasedLsn, lastLiveBefore(log, trimBefore));
    writer.updateControl({ trimBefore, releasedLsn });
  }, { freeingSpace: true });

  const report = { segmentsRemoved: 0, bytesFreed: 0 };
  for (let flushed = false;; flushed = true) {
    const plan = await sealIfDone(engine, consent, options.keepAfterLsn);
    const { segments, bytes } = await release(engine, consent, plan, options);
    report.segmentsRemoved += segments;
    report.bytesFreed += bytes;
    if (plan.hold !== "tables" || flushed) break;
    try {
      if (!engine.part(Tables).tryCheckpoint()) break;
    } catch (error) {
      if (!isDiskFull(error)) throw error;
    }
  }
  return { firstLsn: log.firstLsn, ...report };
}
