// A checkpoint: the tables into the page file, then archiving, then retention.
import { isDiskFull } from "../errors.ts";
import type { OperationContext } from "../log/access.ts";
import { Tables } from "../tables/tables.ts";
import type { Engine } from "./engine.ts";
import { currentPlan, release, type ReleaseOptions, sealIfDone } from "./retention.ts";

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

export interface CheckpointOptions extends ReleaseOptions {
  context?: OperationContext;
  /** Runs between the flush and retention. */
  archive?: () => Promise<void>;
}

export async function checkpoint(
  engine: Engine,
  options: CheckpointOptions = {},
): Promise<CheckpointReport> {
  const { context, keepAfterLsn, archive } = options;
  const consent = engine.consent(context);
  let flushed;
  try {
    flushed = await engine.part(Tables).checkpoint(context);
  } catch (error) {
    // What retention can free without the flush may be just the room that the flush lacks.
    if (!isDiskFull(error)) throw error;
    const { segments } = await release(engine, consent, currentPlan(engine, keepAfterLsn), options);
    if (segments === 0) throw error;
    flushed = await engine.part(Tables).checkpoint(context);
  }
  let plan = await sealIfDone(engine, consent, keepAfterLsn);
  if (archive) {
    await archive();
    plan = currentPlan(engine, keepAfterLsn);
  }
  const { segments, bytes } = await release(engine, consent, plan, options);
  if (plan.damage) throw plan.damage;
  const { lsn, redone, undone, pagesWritten } = flushed;
  return { lsn, redone, undone, pagesWritten, segmentsRemoved: segments, bytesFreed: bytes };
}

/** The automatic checkpoint and retention. It never waits for readers of the tables. */
export async function keepUp(engine: Engine, options: ReleaseOptions = {}): Promise<void> {
  const consent = engine.consent();
  const { settings, hasPending } = engine.refreshed();
  const { autoCheckpoint, maxSize, maxAgeMs, maxSegments, dropConsumed } = settings;
  const retains = maxSize + maxAgeMs + maxSegments > 0 || dropConsumed;
  const isWanted = (): boolean =>
    autoCheckpoint > 0 || (retains && currentPlan(engine, options.keepAfterLsn).hold === "tables");
  try {
    if (hasPending && isWanted()) engine.part(Tables).tryCheckpoint();
  } finally {
    if (!engine.gate.isPoisoned) {
      await release(
        engine,
        consent,
        await sealIfDone(engine, consent, options.keepAfterLsn),
        options,
      );
    }
  }
}
