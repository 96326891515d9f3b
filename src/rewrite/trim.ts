import { amended, isDiskFull, WalError } from "../errors.ts";
import {
  type Log,
  type LogWriter,
  type OperationContext,
  readRuns,
  readRunsBackwards,
  withReserve,
} from "../log/mod.ts";
import { Tables } from "../tables/mod.ts";
import {
  checkpointWithin,
  heldWarning,
  moveTopicCursors,
  movingCursorsIfPossible,
  recordOperation,
  type RemovalOptions,
  type RemovalPlan,
  removePlanned,
  sealIfDone,
} from "../engine/mod_upkeep.ts";
import type { Engine } from "../engine/mod.ts";

/** The entries are hidden already, so a trim does not wait long for a reader of the tables. */
const READERS_WAIT_MS = 1000;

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
    `${log.end.lsn - 1}; to hide every entry, trim before LSN ${log.end.lsn}`;
  throw new WalError("invalid", message, { file: log.path, lsn: beforeLsn });
}

/**
 * The LSN of the first entry that is no older than a time, or the next LSN if there is none. Times
 * need not be in order, so older entries may follow it. It throws at damage, which may hide any time.
 */
export function firstLsnSince(log: Log, timeMs: number): number {
  if (Number.isNaN(timeMs)) throw new WalError("invalid", "the time to trim before is not valid");
  const nextLsn = log.end.lsn;
  for (const run of readRuns(log, { sinceUs: Math.round(timeMs * 1000), to: nextLsn - 1 })) {
    return run.lsn;
  }
  return nextLsn;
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

export interface HideOptions {
  context?: OperationContext;
  /** The last entry that the application has saved. A function is asked under the write lock. */
  keepAfterLsn?: number | ((writer: LogWriter) => number | undefined);
}

export interface TrimOptions extends RemovalOptions {
  context?: OperationContext;
  /** Called when the entries are hidden, before their segments are removed. */
  onHidden?: () => void;
}

function checkSaved(log: Log, liveLsn: number, savedLsn: number): void {
  if (liveLsn <= savedLsn) return;
  const message = `cannot trim LSN ${liveLsn} from ${log.path}: the application has saved its ` +
    `entries only up to LSN ${savedLsn}; trim before LSN ${savedLsn + 1}, or let it save more`;
  throw new WalError("condition", message, { file: log.path, lsn: savedLsn });
}

/** Hides the entries below an LSN, or all. Its write is queued before it returns. */
export async function hideEntries(
  engine: Engine,
  before: number | "all",
  { context, keepAfterLsn }: HideOptions = {},
): Promise<void> {
  const { log } = engine;
  const permit = engine.permit(context);
  // A second try, on a full disk, must not take in entries that were appended after the call.
  let trimBefore = before === "all" ? undefined : before;
  const hide = (writer: LogWriter, movesCursors: boolean): void => {
    writer.commit();
    checkTrim(log, trimBefore ??= log.end.lsn);
    if (trimBefore <= log.firstLsn) return;
    const liveLsn = lastLiveBefore(log, trimBefore);
    const savedLsn = typeof keepAfterLsn === "function" ? keepAfterLsn(writer) : keepAfterLsn;
    checkSaved(log, liveLsn, savedLsn ?? Infinity);
    if (movesCursors && liveLsn > 0) {
      moveTopicCursors(log, engine.component(Tables).system(writer), liveLsn);
    }
    writer.updateControl({ trimBefore, releasedLsn: Math.max(log.control.releasedLsn, liveLsn) });
  };
  await movingCursorsIfPossible(
    log,
    (movesCursors) =>
      engine.write(permit, (writer) => hide(writer, movesCursors), { freeingSpace: true }),
  );
}

/** Frees the segments that hold nothing needed. It says so if anything keeps hidden entries. */
export async function freeHidden(engine: Engine, options: TrimOptions = {}): Promise<TrimReport> {
  const { log } = engine;
  const permit = engine.permit(options.context);
  const report = { segmentsRemoved: 0, bytesFreed: 0 };
  const removeAll = async (): Promise<RemovalPlan> => {
    const plan = await sealIfDone(engine, permit, options.keepAfterLsn);
    const { segments, bytes } = await removePlanned(engine, permit, plan, options);
    report.segmentsRemoved += segments;
    report.bytesFreed += bytes;
    return plan;
  };
  let { hold } = await removeAll();
  if (hold === "tables" && await flushTables(engine)) {
    hold = (await removeAll()).hold;
    // Another writer has just added table changes, and its own checkpoint will free the segment.
    if (hold === "tables") hold = undefined;
  }
  const warning = heldWarning(log, `free the space of the hidden entries of ${log.path}`, hold);
  if (warning) engine.warn(warning);
  return { firstLsn: log.firstLsn, ...report };
}

async function flushTables(engine: Engine): Promise<boolean> {
  const { log } = engine;
  const waitMs = Math.min(READERS_WAIT_MS, log.waitMs);
  try {
    return await withReserve(log, "checkpoint", () => checkpointWithin(engine, waitMs));
  } catch (error) {
    if (!isDiskFull(error)) throw error;
    throw amended(
      error as WalError,
      "the entries are hidden, but their segments hold table changes that have to be " +
        "checkpointed first; free some space, and run the trim again",
    );
  }
}

export function trim(
  engine: Engine,
  before: number | "all",
  options: TrimOptions = {},
): Promise<TrimReport> {
  const detail = before === "all" ? "all" : `before LSN ${before}`;
  return recordOperation(engine, options.context, "trim", detail, async () => {
    await hideEntries(engine, before, options);
    options.onHidden?.();
    return await engine.runExclusive(() => freeHidden(engine, options));
  });
}
