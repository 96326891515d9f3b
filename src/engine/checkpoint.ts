// A checkpoint: the tables into the page file, then archiving, then retention.
import { isDiskFull, type WalError } from "../errors.ts";
import { afterLock, monotonicMs } from "../io/mod.ts";
import { type OperationContext, PagesQueue, withReserve } from "../log/mod.ts";
import { Tables } from "../tables/mod.ts";
import type { Engine } from "./engine.ts";
import type { RemovalPlan } from "./retention/removal_plan.ts";
import {
  currentPlan,
  type RemovalOptions,
  removePlanned,
  sealIfDone,
} from "./retention/retention.ts";
import { heldWarning } from "./retention/warnings.ts";

/** How long the automatic checkpoint waits for readers. The wait doubles each time that they stay. */
const FIRST_WAIT_MS = 125;
const LONGEST_WAIT_MS = 1000;
/** Its wait holds up new readers, so after waiting in vain it rests for this many times as long. */
const REST_FACTOR = 8;

/** What the upkeep of one engine remembers between its runs. */
interface UpkeepState {
  waitMs: number;
  restsUntilMs: number;
  /** The last warning, which is not given twice in a row. */
  warned?: string;
}

const upkeepStates = new WeakMap<Engine, UpkeepState>();

/** What a checkpoint did. */
export interface CheckpointReport {
  /** The last LSN that the page file accounts for. */
  lsn: number;
  /** Table changes repeated from the log, and those of an interrupted transaction taken back. */
  redone: number;
  undone: number;
  pagesWritten: number;
  segmentsRemoved: number;
  bytesFreed: number;
}

export interface CheckpointOptions extends RemovalOptions {
  context?: OperationContext;
  /** Runs between the flush and retention. */
  archive?: () => Promise<void>;
}

export async function checkpoint(
  engine: Engine,
  options: CheckpointOptions = {},
): Promise<CheckpointReport> {
  const { context, keepAfterLsn, archive } = options;
  const permit = engine.permit(context);
  let flushed;
  let early = { segments: 0, bytes: 0 };
  try {
    flushed = await engine.component(Tables).checkpoint(context);
  } catch (error) {
    // What retention can free without the flush may be just the room that the flush lacks.
    if (!isDiskFull(error)) throw error;
    early = await removePlanned(engine, permit, currentPlan(engine, keepAfterLsn), options);
    const flush = () => engine.component(Tables).checkpoint(context);
    flushed = await withReserve(engine.log, "checkpoint", flush);
  }
  let plan = await sealIfDone(engine, permit, keepAfterLsn);
  if (archive) {
    await archive();
    plan = currentPlan(engine, keepAfterLsn);
  }
  const { segments, bytes } = await removePlanned(engine, permit, plan, options);
  if (plan.damage) throw plan.damage;
  const { log } = engine;
  const warning = plan.hold === "archive" && !archive
    ? heldWarning(log, `remove segments from ${log.path}`, plan.hold)
    : plan.hold === "application" && limitWarning(engine, plan);
  if (warning) engine.warn(warning);
  const { lsn, redone, undone, pagesWritten } = flushed;
  return {
    lsn,
    redone,
    undone,
    pagesWritten,
    segmentsRemoved: early.segments + segments,
    bytesFreed: early.bytes + bytes,
  };
}

function limitWarning({ log }: Engine, { overdue, hold }: RemovalPlan): WalError | undefined {
  return overdue && heldWarning(log, `keep ${log.path} within its ${overdue}`, hold);
}

/** Flushes the tables if their readers leave within `waitMs`. New readers queue behind it. */
export async function checkpointWithin(engine: Engine, waitMs: number): Promise<boolean> {
  const { log } = engine;
  const tables = engine.component(Tables);
  const place = PagesQueue.of(log).join();
  let isDone = false;
  const attempt = (waitedMs: number): boolean =>
    (isDone = tables.tryCheckpoint() !== undefined) || waitedMs >= waitMs || place.hold();
  try {
    const wait = { what: "readers of the tables", file: log.path, waitMs: Infinity, attempt };
    await afterLock(log.disk, wait, () => {});
    return isDone;
  } finally {
    place.leave();
  }
}

/** False if a checkpoint is wanted and readers kept it out. */
async function flushIfWanted(
  engine: Engine,
  state: UpkeepState,
  keepAfterLsn?: number,
): Promise<boolean> {
  const log = engine.refreshed();
  const { autoCheckpoint, maxSize, maxAgeMs, maxSegments, dropConsumed } = log.settings;
  const retains = maxSize + maxAgeMs + maxSegments > 0 || dropConsumed;
  const holdsSegments = (): boolean =>
    retains && currentPlan(engine, keepAfterLsn).hold === "tables";
  if (!log.hasPending || (autoCheckpoint === 0 && !holdsSegments())) return true;
  try {
    if (engine.component(Tables).tryCheckpoint()) return true;
  } catch (error) {
    // The reserve is only for a checkpoint that gives space back.
    if (!isDiskFull(error) || !holdsSegments()) throw error;
    return await withReserve(log, "checkpoint", () => checkpointWithin(engine, state.waitMs));
  }
  const isPressing = (autoCheckpoint > 0 && log.backlogBytes >= autoCheckpoint) || holdsSegments();
  if (!isPressing || monotonicMs(log.disk) < state.restsUntilMs) return false;
  const isDone = await checkpointWithin(engine, Math.min(state.waitMs, log.waitMs));
  state.restsUntilMs = isDone ? 0 : monotonicMs(log.disk) + REST_FACTOR * state.waitMs;
  if (!isDone) state.waitMs = Math.min(2 * state.waitMs, LONGEST_WAIT_MS);
  return isDone;
}

/** The automatic checkpoint and retention. It waits for readers of the tables only briefly. */
export async function keepUp(engine: Engine, options: RemovalOptions = {}): Promise<void> {
  const permit = engine.permit();
  const state = upkeepStates.get(engine) ?? { waitMs: FIRST_WAIT_MS, restsUntilMs: 0 };
  upkeepStates.set(engine, state);
  let isKeptOut = false;
  try {
    isKeptOut = !await flushIfWanted(engine, state, options.keepAfterLsn);
  } finally {
    if (!engine.gate.isPoisoned) {
      const plan = await sealIfDone(engine, permit, options.keepAfterLsn);
      await removePlanned(engine, permit, plan, options);
      // Damage hides a segment's age, and so stops `max-age`.
      const blocking = engine.log.settings.maxAgeMs > 0 ? plan.damage : undefined;
      const warning = plan.hold === "tables" && !isKeptOut
        ? undefined
        : limitWarning(engine, plan) ?? blocking;
      if (warning && warning.message !== state.warned) engine.warn(warning);
      state.warned = warning?.message;
    }
  }
}
