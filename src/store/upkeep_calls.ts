// How a handle's checkpoints, trims, truncations and archiving take their place in its queue. Each
// starts when the earlier calls have taken effect, and holds the later ones back only for as long
// as they could change its outcome.
import { type ArchiveDestination, type ArchiveReport, archiveSegments } from "../backup/mod.ts";
import {
  changeSettings,
  DEFAULT_SETTINGS,
  type OperationContext,
  SETTINGS,
  type Settings,
} from "../log/mod.ts";
import { type PageReport, Tables } from "../tables/mod.ts";
import { checkpointApplication, savedLsn } from "./application.ts";
import { absolutePath, copyContext, copySettings, type Engine } from "../engine/mod.ts";
import {
  checkpoint as checkpointStore,
  type CheckpointReport,
  keepUp,
  recordOperation,
  type ReleaseOptions,
} from "../engine/mod_upkeep.ts";
import type { StoreOptions } from "./options.ts";
import {
  freeHidden,
  hideEntries,
  type TrimReport,
  truncate as truncateStore,
  type TruncateReport,
} from "../rewrite/mod.ts";

async function releaseOptionsOf(engine: Engine, options: StoreOptions): Promise<ReleaseOptions> {
  const { janitor, application } = options;
  return { janitor, keepAfterLsn: application && await checkpointApplication(engine, application) };
}

/** The engine queues this one itself. */
export async function automatic(engine: Engine, options: StoreOptions): Promise<void> {
  await keepUp(engine, await releaseOptionsOf(engine, options));
}

/** Runs `write`, a single write. It becomes a call of several steps only if it has to be recorded. */
async function recorded<T>(
  engine: Engine,
  given: OperationContext | undefined,
  [action, detail]: [action: string, detail: () => string],
  write: (context: OperationContext) => Promise<T>,
): Promise<T> {
  const context = copyContext(given);
  if (!engine.consent(context).origin) return await write(context);
  return await engine.call(
    {},
    () => recordOperation(engine, context, action, detail(), () => write(context)),
  );
}

export async function configure(
  engine: Engine,
  changes: Partial<Settings>,
  given?: OperationContext,
): Promise<void> {
  const wanted = copySettings(changes);
  const detail = (): string => {
    const checked = changeSettings(DEFAULT_SETTINGS, wanted);
    return SETTINGS.filter(({ key }) => wanted[key] !== undefined)
      .map(({ name, key, format }) => `${name} ${format(checked[key])}`).join(", ");
  };
  await recorded(engine, given, ["config", detail], (context) => engine.configure(wanted, context));
}

export function rotate(engine: Engine, given?: OperationContext): Promise<boolean> {
  return recorded(
    engine,
    given,
    ["rotate", () => ""],
    (context) => engine.write(engine.consent(context), (writer) => writer.rotate()),
  );
}

export async function checkpoint(
  engine: Engine,
  options: StoreOptions,
  given?: OperationContext,
): Promise<CheckpointReport> {
  const context = copyContext(given);
  engine.consent(context);
  return await engine.call({ needsPages: true }, (call) => {
    call.letOthersPass();
    const work = async (): Promise<CheckpointReport> =>
      await checkpointStore(engine, { context, ...await releaseOptionsOf(engine, options) });
    return engine.alone(() => recordOperation(engine, context, "checkpoint", "", work));
  });
}

export function recover(engine: Engine, given?: OperationContext): Promise<PageReport> {
  const context = copyContext(given);
  return engine.call({ needsPages: true }, (call) => {
    call.letOthersPass();
    return engine.part(Tables).recover(context);
  });
}

export function trim(
  engine: Engine,
  { janitor, application }: StoreOptions,
  before: number | "all",
  given?: OperationContext,
): Promise<TrimReport> {
  const context = copyContext(given);
  return engine.call({ needsPages: true }, async (call) => {
    // An earlier checkpoint may be saving the state that allows this trim.
    if (application) await engine.afterPassedCalls();
    const keepAfterLsn = application && savedLsn(engine, application);
    const options = { context, janitor, keepAfterLsn };
    const detail = before === "all" ? "all" : `before LSN ${before}`;
    return await recordOperation(engine, context, "trim", detail, async () => {
      await hideEntries(engine, before, options);
      call.letOthersPass();
      return await engine.alone(() => freeHidden(engine, options));
    });
  });
}

export function truncate(
  engine: Engine,
  afterLsn: number,
  given?: OperationContext,
): Promise<TruncateReport> {
  const context = copyContext(given);
  return engine.call({ needsPages: true }, async () => {
    // An earlier erasure that is still waiting must not meet new entries under its LSNs.
    await engine.afterPassedCalls();
    return await truncateStore(engine, afterLsn, context);
  });
}

export async function archive(
  engine: Engine,
  given: ArchiveDestination,
  context?: OperationContext,
): Promise<ArchiveReport> {
  const options = { context: copyContext(context) };
  const destination = "directory" in given
    ? { ...given, directory: absolutePath(given.directory, engine.log.disk) }
    : given;
  return await engine.call({ needsPages: true }, async (call) => {
    call.letOthersPass();
    // What an earlier call erases must not reach the archive.
    await engine.afterPassedCalls();
    call.detach();
    return await archiveSegments(engine, destination, options);
  });
}
