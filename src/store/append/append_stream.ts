// Bulk append. Chunks of bytes are cut at a delimiter and go into frames without a copy for each entry.
import {
  checkEntryOptions,
  entryLabel,
  EntrySpool,
  fixedEntryOptions,
  type LogWriter,
  NEWLINE,
  type RunLabel,
  type WritePermit,
} from "../../log/mod.ts";
import { type Call, type Engine, fixedSource } from "../../engine/mod.ts";
import { WalError } from "../../errors.ts";
import { MIB } from "../../limits.ts";
import { appendSpooled, type DedupeKey, dedupeKeyOf, type LsnRange } from "./admission.ts";
import type { AppendOptions } from "./appends.ts";
import { type ChunkSource, ItemReader } from "./item_reader.ts";

/** How much of a synchronous source goes into one commit, before other writers get a turn. */
const COMMIT_BYTES = 32 * MIB;
const DELIMITERS = { lines: NEWLINE, null: 0, raw: undefined };

export interface AppendStreamOptions extends AppendOptions {
  /** Whether an entry ends at a newline (the default) or at a NUL, or is the whole input. */
  format?: "lines" | "null" | "raw";
  /** Keep all of the entries or none. They wait in a spool, and no lock is held until the end. */
  atomic?: boolean;
  /**
   * Told of each stretch of entries once it is acknowledged, also when the rest then fails.
   * A repeat under `dedupe` is told the LSNs of the first append.
   */
  onAcknowledged?: (range: LsnRange) => void;
}

export interface AppendStreamReport {
  entries: number;
  /** The LSN of the last entry or, if there was none, the store's last LSN. */
  lastLsn: number;
  /** Present if nothing was added, because an earlier append had the same `dedupe` key. */
  duplicate?: true;
}

class StreamAppender {
  readonly report: AppendStreamReport;
  private readonly permit: WritePermit;
  readonly key: DedupeKey | undefined;
  private ifLast: number | undefined;

  constructor(private readonly engine: Engine, private readonly options: AppendStreamOptions) {
    this.permit = engine.permit(options);
    checkEntryOptions(options);
    this.key = dedupeKeyOf(options);
    this.ifLast = options.ifLast;
    this.report = { entries: 0, lastLsn: 0 };
  }

  /** Commits the entries as they come. */
  async appendEach(items: ItemReader, call?: Call): Promise<void> {
    do {
      const first = items.next() ?? await items.wait();
      // Even an empty input is committed, so that its condition is checked.
      if (!first && this.report.entries > 0) return;
      let failure: { error: unknown } | undefined;
      await this.commit(
        first !== undefined,
        (writer, room) => failure = this.addReady(writer, items, first, room),
      );
      if (failure) throw failure.error;
      // Retention has to run between the commits, and it waits at the end of the queue.
      call?.detach();
      await this.engine.settled();
    } while (!items.ended);
  }

  /** Returns an error of the input rather than throwing it, so that what came before it is kept. */
  private addReady(writer: LogWriter, items: ItemReader, first: Buffer | undefined, room: number) {
    const label = this.label(writer.nowUs);
    const { rotations } = writer.appender;
    for (let some = first, bytes = 0; some;) {
      if (some.length > room - bytes) some = items.shorten(some, room - bytes);
      writer.addDelimited(label, some, items.delimiter!);
      bytes += some.length;
      if (bytes >= Math.min(room, COMMIT_BYTES) || writer.appender.rotations > rotations) return;
      try {
        some = items.next();
      } catch (error) {
        return { error };
      }
    }
  }

  /** Reads the whole input into a spool, and then commits that. */
  async appendAll(items: ItemReader): Promise<void> {
    const { delimiter } = items;
    const spool = new EntrySpool(this.engine.log);
    const firstLabel = this.label();
    try {
      for (let some; (some = items.next() ?? await items.wait());) {
        if (delimiter === undefined) spool.addChunk(firstLabel, some);
        else spool.addDelimited(this.label(), some, delimiter);
      }
      if (delimiter === undefined) spool.endChunks(firstLabel);
      spool.finish();
      const { engine, ifLast, key, report } = this;
      const range = await engine.write(
        this.permit,
        (writer) => appendSpooled(engine, writer, spool, ifLast, key),
      );
      if (range.duplicate) report.duplicate = true;
      this.acknowledge(range);
    } finally {
      spool.close();
    }
  }

  private label(nowUs: number = this.engine.log.disk.now() * 1000): RunLabel {
    return entryLabel(this.options, nowUs, this.permit.origin);
  }

  private async commit(
    hasEntries: boolean,
    add: (writer: LogWriter, room: number) => void,
  ): Promise<void> {
    const { engine } = this;
    let [firstLsn, nextLsn] = [0, 0];
    try {
      await engine.write(this.permit, (writer) => {
        const room = hasEntries ? engine.requireRoom(writer) : Infinity;
        writer.requireLast(this.ifLast);
        firstLsn = writer.nextLsn;
        // A commit that fails has still kept what a rotation acknowledged on the way.
        writer.onUndo(() => nextLsn = Math.min(nextLsn || Infinity, engine.log.head.acked.lsn));
        add(writer, room);
        nextLsn = writer.nextLsn;
      });
    } finally {
      this.acknowledge({ firstLsn, lastLsn: nextLsn - 1 });
    }
  }

  private acknowledge(range: LsnRange): void {
    const { firstLsn, lastLsn, duplicate } = range;
    if (this.ifLast !== undefined) this.ifLast = lastLsn;
    this.report.lastLsn = lastLsn;
    if (!duplicate) this.report.entries += lastLsn + 1 - firstLsn;
    if (lastLsn >= firstLsn) this.options.onAcknowledged?.(range);
  }
}

/** A short list of bytes, as one chunk that ends in the delimiter. Undefined for any other source. */
function joinedIfShort(source: ChunkSource, delimiter: number | undefined): Buffer | undefined {
  if (!Array.isArray(source) || !source.every((chunk) => chunk instanceof Uint8Array)) return;
  const bytes = source.reduce((sum, chunk) => sum + chunk.length, 0);
  if (bytes === 0 || bytes > MIB || delimiter === undefined) return undefined;
  const joined = Buffer.concat([...source, Buffer.of(delimiter)]);
  return joined[bytes - 1] === delimiter ? joined.subarray(0, bytes) : joined;
}

export async function appendStream(
  engine: Engine,
  source: ChunkSource,
  given: AppendStreamOptions,
): Promise<AppendStreamReport> {
  const options = fixedEntryOptions(given);
  const { format = "lines" } = options;
  if (!Object.hasOwn(DELIMITERS, format)) {
    throw new WalError("invalid", 'the format must be "lines", "null" or "raw"');
  }
  const appender = new StreamAppender(engine, options);
  const isWhole = options.atomic || format === "raw" || appender.key !== undefined;
  const short = joinedIfShort(source, DELIMITERS[format]);
  const items = new ItemReader(short ? [short] : fixedSource(source), DELIMITERS[format]);
  // This takes one write. A call around it would add a millisecond to the start of a command.
  if (short && !isWhole && engine.log.settings.maxSize === 0) {
    await appender.appendEach(items);
    return appender.report;
  }
  return await engine.call({}, async (call) => {
    // A source that may keep it waiting must not stop the handle's other calls.
    if (items.isAsync) call.detach();
    try {
      if (isWhole) await appender.appendAll(items);
      else await appender.appendEach(items, call);
    } finally {
      await items.close();
    }
    return appender.report;
  });
}
