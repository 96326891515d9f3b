import type { ArchiveReport } from "../backup/mod.ts";
import { WalError } from "../errors.ts";
import { realDisk } from "../io/mod.ts";
import { Engine, type PathOptions, pathText, resolvePath, storePath } from "../engine/mod.ts";
import { MIB } from "../limits.ts";
import {
  type OperationContext,
  segmentName,
  type Settings,
  takeCensus,
  untilSettled,
} from "../log/mod.ts";
import {
  type Bytes,
  type FlushReport,
  type PageReport,
  Tables,
  type TableStats,
  type TableSummary,
} from "../tables/mod.ts";
import { append, appendBatch, type AppendOptions, Batch, EntryWriter } from "./append/appends.ts";
import type { LsnRange } from "./append/admission.ts";
import type { CipherName } from "../crypto/mod.ts";
import {
  appendStream,
  type AppendStreamOptions,
  type AppendStreamReport,
} from "./append/append_stream.ts";
import type { ChunkSource } from "./append/item_reader.ts";
import {
  replay,
  replayFollowing,
  type ReplayFollowingOptions,
  type ReplayOptions,
} from "./replay.ts";
import { Blocks } from "./blocks.ts";
import { type CheckpointReport, type SegmentInfo, segmentInfos } from "../engine/mod_upkeep.ts";
import { Jobs } from "./job_api.ts";
import { Cursors } from "./cursor_api.ts";
import {
  countEntries,
  type Entry,
  type EntryFilter,
  followEntries,
  type FollowOptions,
  inBatches,
  readEntries,
  type ReadOptions,
} from "./entries.ts";
import { EntryCache } from "./entry_cache.ts";
import type { CheckpointOptions, Destination, DiscardOptions } from "./upkeep_calls.ts";
import type { EraseReport, TrimReport, TruncateReport } from "../rewrite/mod.ts";
import { engineOptionsOf, fixedOptions, type StoreOptions } from "./options.ts";
import { exportLines, importLines } from "./exchange_calls.ts";
import type { ExportOptions, ImportOptions, ImportReport } from "../exchange/mod.ts";
import { runApply, runTransaction, Transaction } from "./transaction.ts";
import type { ApplyOptions, ApplyReport, ApplySource } from "../exchange/mod_apply.ts";
import { Snapshot } from "./snapshot.ts";
import { Table } from "./table.ts";
import type { VacuumOptions, VacuumReport } from "../tables/mod_vacuum.ts";
import * as upkeep from "./upkeep_calls.ts";

const NO_OPTIONS = {};

/** What this handle has done since it was opened. */
export interface StoreStats {
  /** Writes, the group commits that they shared, and the syncs of the log. */
  writes: number;
  commits: number;
  syncs: number;
  entryCache: { hits: number; misses: number; bytes: number };
  tables: TableStats;
}

/**
 * A log, with tables beside it, in a directory that many processes may use at once. Reads are
 * synchronous. A write resolves when it is acknowledged, and concurrent writes share one sync.
 * Calls on one handle take effect in the order in which they were made.
 *
 * ```ts
 * import { Store } from "walctl";
 *
 * await using store = await Store.open("orders");
 * await store.append("order 1 paid", { topic: "payments" });
 * await store.appendBatch(["order 2 paid", "order 2 shipped"]);
 * for (const { lsn, data } of store.entries({ from: 2 })) console.log(lsn, data.toString());
 * ```
 */
export class Store implements AsyncDisposable, Disposable {
  readonly #engine: Engine;
  readonly #options: StoreOptions;
  readonly #cache: EntryCache;
  /** Made at first use, since a short command would feel the cost of aborting it. */
  #closing: AbortController | undefined;
  #isClosed = false;
  readonly #givenPath: string;
  #retentionTimer: ReturnType<typeof setInterval> | undefined;

  private constructor(engine: Engine, givenPath: string, options: StoreOptions) {
    this.#givenPath = givenPath;
    this.#engine = engine;
    this.#options = options;
    this.#cache = new EntryCache(engine, options.entryCacheSize ?? 8 * MIB);
  }

  /** Opens a store, and by default creates it if it is missing. */
  static async open(path: string | URL, options: StoreOptions = {}): Promise<Store> {
    return await Store.#start(path, fixedOptions(options), false);
  }

  /** Creates a store, and fails if there is one. */
  static async create(path: string | URL, options: StoreOptions = {}): Promise<Store> {
    return await Store.#start(path, fixedOptions(options), true);
  }

  /** Whether there is a store at this path, even a damaged one. It changes nothing. */
  static async exists(path: string | URL, options: PathOptions = {}): Promise<boolean> {
    const { disk = realDisk } = options;
    const resolved = storePath(resolvePath(path, options));
    return (await import("../engine/mod_create.ts")).storeExists(disk, resolved);
  }

  static async #start(
    path: string | URL,
    options: StoreOptions,
    mustBeNew: boolean,
  ): Promise<Store> {
    path = pathText(path);
    const engine = await Engine.open(resolvePath(path, options), {
      ...engineOptionsOf(options),
      ...mustBeNew && { mode: "new" },
      upkeep: options.upkeep === false ? undefined : (engine) => upkeep.automatic(engine, options),
    });
    try {
      if (options.application) {
        const { recoverApplication } = await import("./application.ts");
        await recoverApplication(engine, options.application);
      }
    } catch (error) {
      engine.closeNow();
      throw error;
    }
    const store = new Store(engine, storePath(path), options);
    if (options.retentionIntervalMs && !options.readOnly) {
      const intervalMs = Math.min(options.retentionIntervalMs, 2 ** 31 - 1);
      store.#retentionTimer = setInterval(() => engine.startUpkeep(), intervalMs);
      // A timer alone must not keep the process alive.
      store.#retentionTimer.unref?.();
    }
    return store;
  }

  /** @internal */
  static engineOf(store: Store): Engine {
    return store.#engine;
  }

  get #closedSignal(): AbortSignal {
    return this.#isClosed ? AbortSignal.abort() : (this.#closing ??= new AbortController()).signal;
  }

  get #tables(): Tables {
    return this.#engine.component(Tables);
  }

  /** The path as it was given, or the absolute one if the working directory has changed since. */
  get path(): string {
    const { path } = this.#engine.log;
    return resolvePath(this.#givenPath, this.#options) === path ? this.#givenPath : path;
  }

  /** Tells stores apart. A store's backups, and what is restored from them, have the same one. */
  get id(): string {
    return this.#engine.log.control.storeId;
  }

  /** Undefined for a store that is not encrypted. */
  get cipher(): CipherName | undefined {
    return this.#engine.refreshed().control.key?.cipher;
  }

  /** What unlocks the store; undefined if it is not encrypted. */
  get secretKind(): "key" | "passphrase" | undefined {
    const { key } = this.#engine.refreshed().control;
    return key && (key.scrypt ? "passphrase" : "key");
  }

  /** The lowest LSN that can be read, or the next one if there is none. */
  get firstLsn(): number {
    return this.#engine.refreshed().firstLsn;
  }

  /** The highest LSN that has been handed out, by any process. */
  get lastLsn(): number {
    return this.#engine.refreshed().end.lsn - 1;
  }

  /** The highest LSN that is known to survive a power cut. */
  get durableLsn(): number {
    return this.#engine.refreshed().durableLsn;
  }

  /** The store's own settings. */
  get settings(): Settings {
    return structuredClone(this.#engine.refreshed().control.settings);
  }

  configure(changes: Partial<Settings>, context?: OperationContext): Promise<void> {
    return upkeep.configure(this.#engine, changes, context);
  }

  /** Resolves to the entry's LSN. The data is copied. */
  append(data: Bytes, options: AppendOptions = NO_OPTIONS): Promise<number> {
    return append(this.#engine, data, options);
  }

  /** Appends all of the entries or none. They are copied. */
  appendBatch(entries: Iterable<Bytes>, options: AppendOptions = NO_OPTIONS): Promise<LsnRange> {
    return appendBatch(this.#engine, entries, options);
  }

  /**
   * Appends an entry for each line of a stream of bytes, or as `format` says. Each chunk of an
   * asynchronous source is committed when it comes. A synchronous source is read under the write
   * lock, up to 32 MiB to a commit, so it should not block. Other calls may come between commits.
   *
   * ```ts
   * import { Store } from "walctl";
   *
   * await using store = await Store.open("events");
   * const { body } = new Response("one\ntwo\nthree\n");
   * console.log(await store.appendStream(body!)); // { entries: 3, lastLsn: 3 }
   * ```
   */
  appendStream(
    source: ChunkSource,
    options: AppendStreamOptions = NO_OPTIONS,
  ): Promise<AppendStreamReport> {
    return appendStream(this.#engine, source, options);
  }

  /** Begins a batch that may be larger than memory, and whose entries may differ in topic. */
  beginBatch(options: AppendOptions = NO_OPTIONS): Batch {
    return new Batch(this.#engine, options);
  }

  /** Begins an entry that is written in chunks. */
  beginEntry(options: AppendOptions = NO_OPTIONS): EntryWriter {
    return new EntryWriter(this.#engine, options);
  }

  /** Resolves when every write made so far has been acknowledged, or has failed. */
  async flush(): Promise<void> {
    this.#engine.gate.checkOpen();
    await this.#engine.flush();
    for (let aside; (aside = this.#engine.queue.whenNoneAside());) {
      await aside;
      await this.#engine.flush();
    }
  }

  /** Makes all that has been written durable, whatever the schedule. */
  sync(): Promise<void> {
    return this.#engine.sync();
  }

  /** The entry with this LSN; undefined if it is gone, has expired or is not an entry. */
  read(lsn: number, context?: OperationContext): Entry | undefined {
    return lsn > (context?.snapshot?.lsn ?? Infinity) ? undefined : this.#cache.read(lsn);
  }

  /** Streams entries up to the end of the log as it is now. Others may append meanwhile. */
  entries(options: ReadOptions = NO_OPTIONS): IteratorObject<Entry> {
    return readEntries(this.#engine, options);
  }

  /** As `entries`, in lists of at most `maxBytes` of data, or else of one entry. */
  batches(maxBytes: number, options: ReadOptions = NO_OPTIONS): IteratorObject<Entry[]> {
    if (!(maxBytes > 0)) throw new WalError("invalid", "maxBytes must be more than 0");
    return inBatches(this.entries(options), maxBytes);
  }

  /**
   * Streams entries, and then waits for more, until the signal is aborted or the store is closed.
   *
   * ```ts
   * import { Store } from "walctl";
   *
   * await using store = await Store.open("events");
   * setTimeout(() => store.append("hello"), 10);
   * for await (const entry of store.follow({ limit: 1 })) console.log(entry.data.toString());
   * ```
   */
  follow(options: FollowOptions = NO_OPTIONS): AsyncIterableIterator<Entry> {
    return followEntries(this.#engine, options, this.#closedSignal);
  }

  /**
   * As `entries`, but as chunks of bytes with many entries in each, which is much quicker.
   *
   * ```ts
   * import { Store } from "walctl";
   *
   * await using store = await Store.open("events");
   * await store.appendBatch(["one", "two"]);
   * for (const chunk of store.replay({ format: "json" })) console.log(chunk.toString());
   * ```
   */
  replay(options: ReplayOptions = NO_OPTIONS): IteratorObject<Buffer> {
    return replay(this.#engine, options);
  }

  /** As `follow`, in the chunks of `replay`. */
  replayFollowing(options: ReplayFollowingOptions = NO_OPTIONS): AsyncIterableIterator<Buffer> {
    return replayFollowing(this.#engine, options, this.#closedSignal);
  }

  /**
   * The number of entries. Those that have expired count until their segment goes. With a filter, it
   * reads the log, and counts what `entries` would give.
   */
  count(filter?: EntryFilter): number {
    if (filter) return countEntries(this.#engine, filter);
    const log = this.#engine.refreshed();
    return untilSettled(log, () => takeCensus(log).entries);
  }

  /** The topics that have entries, with the number of those and the bytes of their data. */
  topics(): { name: string; entries: number; bytes: number }[] {
    const log = this.#engine.refreshed();
    const { topics } = untilSettled(log, () => takeCensus(log, { byTopic: true }));
    return [...topics].map(([name, totals]) => ({ name, ...totals }))
      .sort((a, b) => a.name < b.name ? -1 : 1);
  }

  /** The bytes that the log takes on disk. */
  size(): number {
    return this.segments().reduce((sum, segment) => sum + segment.bytes, 0);
  }

  /** Oldest first. */
  segments(): SegmentInfo[] {
    return segmentInfos(this.#engine.refreshed());
  }

  /** Loads JSON Lines from chunks of bytes, all or nothing. They may be compressed. */
  import(
    source: Iterable<Bytes> | AsyncIterable<Bytes>,
    options: ImportOptions = NO_OPTIONS,
  ): Promise<ImportReport> {
    return importLines(this.#engine, source, options);
  }

  /**
   * Streams one snapshot of the whole store as JSON Lines, in chunks that the caller may keep.
   *
   * ```ts
   * import { Store } from "walctl";
   *
   * await using from = await Store.open("orders");
   * await using to = await Store.open("orders.copy");
   * await to.import(from.export());
   * ```
   */
  export(options: ExportOptions = NO_OPTIONS): AsyncIterableIterator<Buffer> {
    return exportLines(this.#engine, options);
  }

  /** The segment that takes the appends. Unlike `segments`, it costs the same in a store of any size. */
  newestSegment(): Pick<SegmentInfo, "file" | "firstLsn"> {
    const log = this.#engine.refreshed();
    const { sequence, firstLsn } = log.head;
    return { file: log.segmentPath(segmentName(sequence, firstLsn)), firstLsn };
  }

  /** Named, durable places in the log, and the consuming of what lies after them. */
  get cursors(): Cursors {
    return new Cursors(this.#engine, this.#closedSignal);
  }

  /** The entries that cursors have passed and not finished: running, retrying, delayed or dead. */
  get jobs(): Jobs {
    return new Jobs(this.#engine);
  }

  table(name: string): Table {
    return new Table(this.#tables, name);
  }

  /** The tables that have rows. */
  tables(): TableSummary[] {
    return this.#tables.listTables();
  }

  get blocks(): Blocks {
    return new Blocks(this.#tables, this.#engine.log.disk);
  }

  /** Pass it as `{ snapshot }` to any read. Close it when done. */
  snapshot(): Snapshot {
    return new Snapshot(this.#tables);
  }

  begin(context?: OperationContext): Transaction {
    return new Transaction(this.#tables, this.#engine.log.disk, context);
  }

  /**
   * Commits if `work` returns, and aborts if it throws. After a conflict it runs `work` again. Later
   * calls wait for it, except while `work` is waiting for I/O or a timer.
   */
  transaction<T>(
    work: (transaction: Transaction) => T | Promise<T>,
    context?: OperationContext,
  ): Promise<T> {
    return runTransaction(this.#engine, work, context);
  }

  /**
   * Commits JSON Lines of puts, deletes and appends as one transaction, as `walctl kv apply` does.
   *
   * ```ts
   * import { Store } from "walctl";
   *
   * await using store = await Store.open("state");
   * await store.apply('{"op":"put","table":"jobs","key":"42","value":"done"}\n');
   * ```
   */
  apply(source: ApplySource, options: ApplyOptions = NO_OPTIONS): Promise<ApplyReport> {
    return runApply(this.#engine, source, options);
  }

  /** Rolls back an interrupted transaction now, rather than at the next use of a table. */
  recover(context?: OperationContext): Promise<PageReport> {
    return upkeep.recover(this.#engine, context);
  }

  /** Writes about `maxPages` changed pages ahead of the next checkpoint, unless readers are busy. */
  flushPages(maxPages: number, context?: OperationContext): FlushReport | undefined {
    return this.#tables.flush(maxPages, context);
  }

  /** Flushes the tables, and removes the oldest segments that nothing needs. */
  checkpoint(options?: CheckpointOptions): Promise<CheckpointReport> {
    return upkeep.checkpoint(this.#engine, this.#options, options);
  }

  /** Brings an archive up to the last sealed segment, after which a checkpoint may remove them. */
  archive(destination: Destination, context?: OperationContext): Promise<ArchiveReport> {
    return upkeep.archive(this.#engine, this.#options, destination, context);
  }

  /**
   * Gives the page file's free pages back to the file system, by packing its rows into a new file.
   * It needs room for that copy. Other processes go on reading and writing meanwhile.
   *
   * ```ts
   * import { Store } from "walctl";
   *
   * await using store = await Store.open("site");
   * await store.table("cache").drop();
   * const { bytesBefore, bytesAfter } = await store.vacuum();
   * console.log(`${bytesBefore - bytesAfter} bytes freed`);
   * ```
   */
  vacuum(options: VacuumOptions = NO_OPTIONS): Promise<VacuumReport> {
    return upkeep.vacuum(this.#engine, options);
  }

  /** Seals the newest segment and starts another. Resolves to false if it was still empty. */
  rotate(context?: OperationContext): Promise<boolean> {
    return upkeep.rotate(this.#engine, context);
  }

  /**
   * Hides the entries below an LSN, or all of them, and frees whole segments. LSNs go on. Given a
   * time, it hides those ahead of the first entry that is no older than that.
   */
  trim(before: number | Date | "all", options?: DiscardOptions<LsnRange>): Promise<TrimReport> {
    return upkeep.trim(this.#engine, this.#options, before, options);
  }

  /** Drops all that follows an LSN, so that the LSNs after it are used again. */
  truncate(after: number, options?: DiscardOptions<LsnRange>): Promise<TruncateReport> {
    return upkeep.truncate(this.#engine, after, options);
  }

  /** Removes entries from every file of the store, all at once. The other LSNs stay. */
  erase(lsns: Iterable<number>, options?: DiscardOptions<EraseReport>): Promise<EraseReport> {
    return upkeep.erase(this.#engine, lsns, options);
  }

  stats(): StoreStats {
    const { hits, misses, bytes } = this.#cache;
    const tables = this.#tables.stats();
    return { ...this.#engine.counters, entryCache: { hits, misses, bytes }, tables };
  }

  #stop(): void {
    clearInterval(this.#retentionTimer);
    this.#isClosed = true;
    this.#closing?.abort();
    this.#cache.clear();
  }

  /**
   * Stops consumers and followers, waits for every call that is under way, syncs unless the schedule
   * is `never`, and closes all files. Later calls fail with kind `closed`.
   */
  close(): Promise<void> {
    this.#stop();
    return this.#engine.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** As `close`, but it blocks, so it finishes only the writes. Other calls fail as `closed`. */
  [Symbol.dispose](): void {
    this.#stop();
    this.#engine.closeNow();
  }
}
