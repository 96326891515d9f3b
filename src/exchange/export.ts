// An export is one snapshot of a store: entries with the cursors among them, then rows, then blocks.
import { QueueState } from "./queue_state.ts";
import { lsnRange } from "../errors.ts";
import { KIB, MIB } from "../limits.ts";
import { type Gap, type Log, readRuns, sliceRun } from "../log/mod.ts";
import { countWaiting } from "../queue/mod.ts";
import { type Cursor, CURSOR_PREFIX, decodeCursors, missedAfter } from "../engine/mod_upkeep.ts";
import type { Engine } from "../engine/mod.ts";
import {
  BLOCK_SPACE,
  SYSTEM_SPACE,
  Tables,
  type TableSnapshot,
  tableSpace,
} from "../tables/mod.ts";
import { counted } from "../units.ts";
import { type FormatWriter, INCOMPLETE } from "./format.ts";
import type { ExchangeFormat } from "./format_names.ts";
import { noteBulkWork } from "../io/mod.ts";
import { checkFormat, FORMATS } from "./formats.ts";
import { JsonEncoder } from "./json/encoder.ts";

const CHUNK_BYTES = 64 * KIB;
const LINE_END = "}\n";
/** A block of zeros is valid UTF-8, but as JSON text it is six times as long. */
const MAX_GROWTH_BYTES = MIB;

export interface ExportOptions {
  /** The default is `walctl`, the only one that can hold everything. */
  format?: ExchangeFormat;
  /** Told of LSNs that a repair lost. */
  onGap?: (gap: Gap) => void;
  /** Told, at the end, of each thing that the export does not carry as it was. */
  onWarning?: (message: string) => void;
  /** Ends the export with the signal's reason. */
  signal?: AbortSignal;
}

export class Exporter {
  private readonly leftOut: string[] = [];
  private readonly warnings: string[] = [];
  private readonly output = new JsonEncoder(MAX_GROWTH_BYTES);
  private readonly format: ExchangeFormat;
  private readonly writer: FormatWriter;
  private readonly log: Log;
  private readonly snapshot: TableSnapshot;

  /** Takes the snapshot, which `chunks` closes. */
  constructor(private readonly engine: Engine, private readonly options: ExportOptions) {
    checkFormat(options.format);
    options.signal?.throwIfAborted();
    this.log = engine.log;
    this.format = options.format ?? "walctl";
    this.writer = FORMATS[this.format].writer(this.output, this.log.disk.now());
    this.snapshot = engine.component(Tables).snapshot();
  }

  /** The caller may keep each chunk. After a failure, the last one marks the export incomplete. */
  *chunks(): Generator<Buffer> {
    try {
      yield* this.entriesAndCursors();
      yield* this.rows();
      yield* this.blocks();
    } catch (error) {
      if (this.output.length > 0) yield this.output.takeToKeep();
      yield Buffer.from(`{"type":"${INCOMPLETE}"}\n`);
      throw error;
    } finally {
      this.snapshot.close();
    }
    if (this.output.length > 0) yield this.output.takeToKeep();
    for (const warning of this.allWarnings()) this.options.onWarning?.(warning);
  }

  private get hasChunk(): boolean {
    return this.output.length >= CHUNK_BYTES;
  }

  /** The last line's end is held back, so that an export that is killed never looks whole. */
  private *giveChunk(): Generator<Buffer> {
    const chunk = this.output.takeToKeep().subarray(0, -LINE_END.length);
    this.output.raw(LINE_END);
    noteBulkWork(chunk.length);
    yield chunk;
    this.engine.gate.checkOpen();
    this.options.signal?.throwIfAborted();
  }

  private leaveOut(count: number, one: string, many?: string): void {
    if (count > 0) this.leftOut.push(counted(count, one, many));
  }

  /** The cursors that the format can hold. The one that is furthest behind comes last. */
  private cursors(cursors: Cursor[]): Cursor[] {
    const { log } = this;
    if (!this.writer.cursor) {
      this.leaveOut(cursors.length, "cursor");
      return [];
    }
    for (const { name, position } of cursors) {
      const missed = missedAfter(log, position);
      if (!missed) continue;
      const range = lsnRange(missed.firstLsn, missed.lastLsn);
      this.warnings.push(
        `cursor ${JSON.stringify(name)} missed ${range}, which the export cannot show`,
      );
    }
    return cursors.sort((a, b) => b.position - a.position);
  }

  /** Writes the cursors that stand before `lsn`, by name, so that the order owes nothing to LSNs. */
  private writeCursorsBefore(lsn: number, cursors: Cursor[]): void {
    if (cursors.length === 0 || cursors.at(-1)!.position >= lsn) return;
    const due = cursors.splice(cursors.findLastIndex(({ position }) => position >= lsn) + 1);
    for (const { name, topic } of due.sort((a, b) => a.name < b.name ? -1 : 1)) {
      this.writer.cursor!(name, topic);
    }
  }

  /** A job's line comes before that of its cursor, and after those of the cursors behind it. */
  private *jobsBefore(lsn: number, queue: QueueState, cursors: Cursor[]): Generator<Buffer> {
    while (queue.nextJobLsn < lsn) {
      this.writeCursorsBefore(queue.nextJobLsn, cursors);
      const job = queue.takeJob();
      if (job) this.writer.job!(job);
      if (this.hasChunk) yield* this.giveChunk();
    }
  }

  private leaveOutQueue(queue: QueueState): void {
    let jobs = 0;
    for (; queue.nextJobLsn < Infinity; jobs++) queue.takeJob();
    this.leaveOut(jobs, "job's state", "jobs' states");
    this.leaveOut(queue.keys().reduce((count) => count + 1, 0), "dedupe key");
  }

  private *entriesAndCursors(): Generator<Buffer> {
    const { log, writer } = this;
    const all = decodeCursors(log, this.snapshot.scan(SYSTEM_SPACE, { prefix: CURSOR_PREFIX }));
    const queue = new QueueState(log, this.snapshot, all);
    const cursors = this.cursors(all);
    if (!writer.job) this.leaveOutQueue(queue);
    if (!writer.entries) {
      return this.leaveOut(
        countWaiting(log, { position: 0, topic: undefined }),
        "entry",
        "entries",
      );
    }
    const bounds = { from: log.firstLsn, to: this.snapshot.lsn, mustStartAtFrom: true };
    for (const run of readRuns(log, { ...bounds, onGap: this.options.onGap })) {
      for (let from = 0, to; from < run.count; from = to) {
        if (queue.nextJobLsn < run.lsn + from) {
          yield* this.jobsBefore(run.lsn + from, queue, cursors);
        }
        this.writeCursorsBefore(run.lsn + from, cursors);
        to = Math.min(
          run.count,
          Math.min(cursors.at(-1)?.position ?? Infinity, queue.nextJobLsn) + 1 - run.lsn,
        );
        queue.noteEntries(run.lsn + from, to - from);
        writer.entries(sliceRun(run, from, to));
      }
      if (this.hasChunk) yield* this.giveChunk();
    }
    yield* this.jobsBefore(Infinity, queue, cursors);
    this.writeCursorsBefore(Infinity, cursors);
    if (!writer.dedupeKey) return;
    for (const key of queue.keys()) {
      writer.dedupeKey(key);
      if (this.hasChunk) yield* this.giveChunk();
    }
    if (queue.missed === 0) return;
    this.warnings.push(`left out ${counted(queue.missed, "unfinished job")} whose entry is gone`);
  }

  private *rows(): Generator<Buffer> {
    const { snapshot, writer } = this;
    const tables = snapshot.tables();
    if (!writer.row) return this.leaveOut(tables.reduce((sum, { rows }) => sum + rows, 0), "row");
    for (const { name } of tables) {
      for (const row of snapshot.scan(tableSpace(name))) {
        writer.row(name, row);
        if (this.hasChunk) yield* this.giveChunk();
      }
    }
  }

  private *blocks(): Generator<Buffer> {
    const { snapshot, writer } = this;
    if (!writer.block) return this.leaveOut(snapshot.count(BLOCK_SPACE), "block");
    for (const { key, value } of snapshot.scan(BLOCK_SPACE)) {
      writer.block(key.toString("hex"), value);
      if (this.hasChunk) yield* this.giveChunk();
    }
  }

  private allWarnings(): string[] {
    const { writer, format } = this;
    const lost = [...this.leftOut, ...writer.losses?.() ?? []];
    const loss = `left out what the ${format} format cannot hold: ${lost.join("; ")}`;
    return [...lost.length > 0 ? [loss] : [], ...writer.warnings?.() ?? [], ...this.warnings];
  }
}
