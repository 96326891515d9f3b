// Reads the entries of whatever holds some: a store, one segment file, an archive or a URL.
import type { Secret, WrappedKey } from "../crypto/mod.ts";
import {
  copyOptions,
  Engine,
  type PathOptions,
  resolvePath,
  storePath,
  unlockLog,
} from "../engine/mod.ts";
import { WalError } from "../errors.ts";
import { type Disk, realDisk } from "../io/mod.ts";
import { isArchive, Layout, Log, LoneLayout } from "../log/mod.ts";
import type { RemoteOptions } from "../source/mod.ts";
import {
  countEntries,
  type Entry,
  type EntryFilter,
  followEntries,
  type FollowOptions,
  readEntries,
  type ReadOptions,
} from "./entries.ts";
import {
  replay,
  replayFollowing,
  type ReplayFollowingOptions,
  type ReplayOptions,
} from "./replay.ts";

export interface OpenLogOptions extends PathOptions {
  secret?: Secret;
  /** Called for an encrypted log if no `secret` was given. */
  askSecret?: (key: WrappedKey) => Promise<Secret>;
  waitMs?: number;
  /** For a URL. */
  remote?: RemoteOptions;
}

/** A log that is open for reading. Its methods are those of `Store`. It never writes. */
export class LogReader implements AsyncDisposable {
  readonly #engine: Engine;
  readonly #closeFiles: () => unknown;
  readonly #closed = new AbortController();

  /** @internal Use `openLog`. */
  constructor(engine: Engine, closeFiles: () => unknown) {
    this.#engine = engine;
    this.#closeFiles = closeFiles;
  }

  /** Whether this is a store, which can be followed, and not a segment, an archive or a URL. */
  get canGrow(): boolean {
    return this.#engine.log.layout.canGrow;
  }

  get firstLsn(): number {
    return this.#engine.refreshed().firstLsn;
  }

  get lastLsn(): number {
    return this.#engine.refreshed().end.lsn - 1;
  }

  entries(options: ReadOptions = {}): IteratorObject<Entry> {
    return readEntries(this.#engine, options);
  }

  /** The number of entries that `entries` would give. */
  count(filter: EntryFilter = {}): number {
    return countEntries(this.#engine, filter);
  }

  replay(options: ReplayOptions = {}): IteratorObject<Buffer> {
    return replay(this.#engine, options);
  }

  follow(options: FollowOptions = {}): AsyncIterableIterator<Entry> {
    return followEntries(this.#growing, options, this.#closed.signal);
  }

  replayFollowing(options: ReplayFollowingOptions = {}): AsyncIterableIterator<Buffer> {
    return replayFollowing(this.#growing, options, this.#closed.signal);
  }

  get #growing(): Engine {
    if (this.canGrow) return this.#engine;
    throw new WalError(
      "invalid",
      "only a store can be followed, not a segment, an archive or a URL",
    );
  }

  async close(): Promise<void> {
    if (this.#closed.signal.aborted) return;
    this.#closed.abort();
    this.#engine.closeNow();
    await this.#closeFiles();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

async function openLayout(
  disk: Disk,
  target: string,
  remote: RemoteOptions | undefined,
): Promise<[Layout, close: () => unknown]> {
  if (isArchive(disk, target)) {
    const { closeArchiveLayout, openArchiveLayout } = await import("../source/mod.ts");
    const layout = await openArchiveLayout(target, remote, disk);
    return [layout, () => closeArchiveLayout(layout)];
  }
  const isFile = disk.stat(target)?.kind === "file";
  return [isFile ? new LoneLayout(disk, target) : new Layout(disk, storePath(target)), () => {}];
}

/**
 * Opens a store, a segment file, an archive or the URL of one, for reading.
 *
 * ```ts
 * import { openLog, Store } from "walctl";
 *
 * await using store = await Store.open("orders");
 * await store.appendBatch(["order 1 paid", "order 2 paid"]);
 * await using log = await openLog(store.segments()[0].file);
 * for (const { lsn, data } of log.entries()) console.log(lsn, data.toString());
 * ```
 */
export async function openLog(
  target: string | URL,
  options: OpenLogOptions = {},
): Promise<LogReader> {
  const { disk = realDisk, secret, askSecret, waitMs, remote } = copyOptions(options);
  const [layout, close] = await openLayout(disk, resolvePath(target, options), remote);
  let log;
  try {
    log = new Log(layout, { readOnly: true, waitMs });
    await unlockLog(log, { secret, askSecret });
    log.refresh();
    return new LogReader(new Engine(log), close);
  } catch (error) {
    log?.close();
    await close();
    throw error;
  }
}
