// How checkpoints, trims and the like take their place in a handle's queue. Each starts when the
// earlier calls have taken effect, and holds the later ones back only for as long as they could
// change its outcome. Their code loads in their turn, so that an append does not pay for it.
import type { ArchiveDestination, ArchiveReport } from "../backup/mod.ts";
import { WalError } from "../errors.ts";
import {
  changeSettings,
  formatFor,
  type Job,
  type OperationContext,
  SETTINGS,
  type Settings,
} from "../log/mod.ts";
import { type PageReport, Tables } from "../tables/mod.ts";
import { copyContext, copyOptions, copySettings, type Engine, resolvePath } from "../engine/mod.ts";
import type { CheckpointReport, RemovalOptions } from "../engine/mod_upkeep.ts";
import type { VacuumOptions, VacuumReport } from "../tables/mod_vacuum.ts";
import type { StoreOptions } from "./options.ts";
import type { EraseReport, TrimReport, TruncateReport } from "../rewrite/mod.ts";
import type { LsnRange } from "./append/admission.ts";

/** Options of a call that discards data. */
export interface DiscardOptions<Plan> extends OperationContext {
  /**
   * Told what is about to go, after the call has been checked. If it returns false or throws, nothing
   * changes. Later calls on the handle wait for it.
   */
  consent?: (plan: Plan) => boolean | void | Promise<boolean | void>;
}

/** An archive's destination, whose directory may also be a `file:` URL. */
export type Destination =
  | ArchiveDestination
  | ({ directory: URL } & Pick<ArchiveDestination, "newArchive" | "recheck">);

/** Options of `Store.checkpoint`. */
export interface CheckpointOptions extends OperationContext {
  /** Bring this archive up to date after the tables are flushed, and before any segment is removed. */
  archive?: Destination;
  /** Told the bytes archived so far and the total. */
  onProgress?: (doneBytes: number, totalBytes: number) => void;
  /** Told what was archived, even if the rest of the checkpoint then fails. */
  onArchived?: (report: ArchiveReport) => void;
}

const loadApplication = () => import("./application.ts");

async function requireConsent<Plan>(
  { queue, log: { path: file } }: Engine,
  { consent }: DiscardOptions<Plan>,
  plan: () => Plan,
): Promise<void> {
  if (!consent || await queue.callback(() => consent(plan())) !== false) return;
  const message = `consent was refused, so nothing in ${file} was changed`;
  throw new WalError("invalid", message, { file, code: "no-consent" });
}

function janitorOf({ queue }: Engine, { janitor }: StoreOptions): RemovalOptions["janitor"] {
  return janitor && ((segment) => queue.callback(() => janitor(segment)));
}

async function retentionOptions(engine: Engine, options: StoreOptions): Promise<RemovalOptions> {
  const { application } = options;
  const keepAfterLsn = application &&
    await (await loadApplication()).checkpointApplication(engine, application);
  return { janitor: janitorOf(engine, options), keepAfterLsn };
}

/** The engine queues this one itself. */
export async function automatic(engine: Engine, options: StoreOptions): Promise<void> {
  const { keepUp } = await import("../engine/mod_upkeep.ts");
  await keepUp(engine, await retentionOptions(engine, options));
}

/** Runs a single write. It becomes a call of several steps only if it has to be recorded. */
async function recordedWrite<T>(
  engine: Engine,
  context: OperationContext | undefined,
  [action, detail]: [action: string, detail: string],
  job: Job<T>,
): Promise<T> {
  const permit = engine.permit(context);
  const write = (): Promise<T> => engine.write(permit, job);
  if (!permit.origin) return await write();
  return await engine.call({}, async () => {
    const { recordOperation } = await import("../engine/mod_upkeep.ts");
    return await recordOperation(engine, permit.origin, action, detail, write);
  });
}

export async function configure(
  engine: Engine,
  changes: Partial<Settings>,
  context?: OperationContext,
): Promise<void> {
  const wanted = copySettings(changes);
  const checked = changeSettings(engine.log.control.settings, wanted);
  const detail = SETTINGS.filter(({ key }) => wanted[key] !== undefined)
    .map(({ name, key, format }) => `${name} ${format(checked[key])}`).join(", ");
  await recordedWrite(engine, context, ["config", detail], (writer) => {
    const settings = changeSettings(engine.log.control.settings, wanted);
    writer.updateControl({ settings, ...formatFor(settings) });
  });
}

export function rotate(engine: Engine, context?: OperationContext): Promise<boolean> {
  return recordedWrite(engine, context, ["rotate", ""], (writer) => writer.rotate());
}

function fixedDestination(given: Destination, options: StoreOptions): ArchiveDestination {
  return "directory" in given
    ? { ...given, directory: resolvePath(given.directory, options) }
    : given;
}

export async function checkpoint(
  engine: Engine,
  handle: StoreOptions,
  given: CheckpointOptions = {},
): Promise<CheckpointReport> {
  const { archive: wanted, onProgress: progress, onArchived } = given ?? {};
  const destination = wanted && fixedDestination(wanted, handle);
  const context = copyContext(given);
  engine.permit(context);
  const archive = destination && (async (): Promise<void> => {
    const { archiveSegments } = await import("../backup/mod.ts");
    const report = await archiveSegments(engine, destination, { context, progress });
    onArchived?.(report);
  });
  return await engine.call({ needsPages: true }, async (call) => {
    const { checkpoint, recordOperation } = await import("../engine/mod_upkeep.ts");
    call.letOthersPass();
    // What an earlier call erases must not reach the archive.
    if (archive) await engine.afterPassedCalls();
    const work = async (): Promise<CheckpointReport> =>
      await checkpoint(engine, { context, archive, ...await retentionOptions(engine, handle) });
    return await engine.runExclusive(() =>
      recordOperation(engine, context, "checkpoint", "", work)
    );
  });
}

export async function archive(
  engine: Engine,
  handle: StoreOptions,
  given: Destination,
  context?: OperationContext,
): Promise<ArchiveReport> {
  const options = { context: copyContext(context) };
  const destination = fixedDestination(given, handle);
  return await engine.call({ needsPages: true }, async (call) => {
    const { archiveSegments } = await import("../backup/mod.ts");
    call.letOthersPass();
    // What an earlier call erases must not reach the archive.
    await engine.afterPassedCalls();
    call.detach();
    return await archiveSegments(engine, destination, options);
  });
}

export function recover(engine: Engine, given?: OperationContext): Promise<PageReport> {
  const context = copyContext(given);
  return engine.call({ needsPages: true }, (call) => {
    call.letOthersPass();
    return engine.component(Tables).recover(context);
  });
}

export function trim(
  engine: Engine,
  handle: StoreOptions,
  given: number | Date | "all",
  givenOptions: DiscardOptions<LsnRange> = {},
): Promise<TrimReport> {
  const options = copyOptions(givenOptions);
  const { application } = handle;
  const timeMs = given instanceof Date ? given.getTime() : NaN;
  return engine.call({ needsPages: true }, async (call) => {
    const { checkTrim, firstLsnSince, trim } = await import("../rewrite/mod.ts");
    let before = given instanceof Date ? firstLsnSince(engine.refreshed(), timeMs) : given;
    await requireConsent(engine, options, () => {
      const log = engine.refreshed();
      // Entries that arrive while a person reads the question are not among those agreed to.
      checkTrim(log, before = before === "all" ? log.end.lsn : before);
      return { firstLsn: log.firstLsn, lastLsn: before - 1 };
    });
    // An earlier checkpoint may be saving the state that allows this trim.
    if (application) await engine.afterPassedCalls();
    return await trim(engine, before, {
      context: options,
      janitor: janitorOf(engine, handle),
      keepAfterLsn: application && (await loadApplication()).savedLsn(engine, application),
      onHidden: () => call.letOthersPass(),
    });
  });
}

export function truncate(
  engine: Engine,
  afterLsn: number,
  given: DiscardOptions<LsnRange> = {},
): Promise<TruncateReport> {
  const options = copyOptions(given);
  return engine.call({ needsPages: true }, async () => {
    const { planTruncate, truncate } = await import("../rewrite/mod.ts");
    // An earlier erasure that is still waiting must not meet new entries under its LSNs.
    await engine.afterPassedCalls();
    await requireConsent(engine, options, () => {
      const log = engine.refreshed();
      planTruncate(log, afterLsn);
      return { firstLsn: afterLsn + 1, lastLsn: log.end.lsn - 1 };
    });
    return await truncate(engine, afterLsn, options);
  });
}

export async function erase(
  engine: Engine,
  given: Iterable<number>,
  givenOptions: DiscardOptions<EraseReport> = {},
): Promise<EraseReport> {
  const [lsns, options] = [[...given], copyOptions(givenOptions)];
  engine.permit(options);
  return await engine.call({ needsPages: true }, async (call) => {
    const { erase, planErase } = await import("../rewrite/mod.ts");
    await requireConsent(engine, options, () => {
      const { erased, quarantineRemoved } = planErase(engine, lsns);
      return { erased, quarantineRemoved };
    });
    return await erase(engine, lsns, options, () => {
      // Once the entries are known to exist, later writes need not wait while we wait for readers.
      const { end } = engine.refreshed();
      if (lsns.every((lsn) => lsn < end.lsn)) call.letOthersPass();
    });
  });
}

/** Later calls wait for it, since a checkpoint among them would wait anyway. */
export async function vacuum(engine: Engine, given: VacuumOptions): Promise<VacuumReport> {
  const options = copyOptions(given);
  engine.permit(options);
  return await engine.call({ needsPages: true }, async () => {
    const { vacuum } = await import("../tables/mod_vacuum.ts");
    const { recordOperation } = await import("../engine/mod_upkeep.ts");
    const work = (): Promise<VacuumReport> => vacuum(engine.component(Tables), options);
    return await recordOperation(engine, options, "vacuum", "", work);
  });
}
