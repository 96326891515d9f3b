// An export is one snapshot of a store: entries with the cursors among them, then rows, then blocks.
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
import type { FormatName, FormatWriter } from "./format.ts";
import { FORMATS } from "./formats.ts";
import { JsonEncoder } from "./json/encoder.ts";

const WRITE_BYTES = 64 * KIB;
const LINE_END = "}\n";
/** A block of zeros is valid UTF-8, but as JSON text it is six times as long. */
const MAX_GROWTH_BYTES = MIB;

export interface ExportOptions {
  format: FormatName;
  /** The bytes are valid only during the call. */
  write(bytes: Buffer): void;
  onGap?: (gap: Gap) => void;
}

class Exporter {
  private readonly leftOut: string[] = [];
  private readonly warnings: string[] = [];
  private readonly output = new JsonEncoder(MAX_GROWTH_BYTES);
  private readonly writer: FormatWriter;

  constructor(
    private readonly log: Log,
    private readonly snapshot: TableSnapshot,
    private readonly options: ExportOptions,
  ) {
    this.writer = FORMATS[options.format].writer(this.output, log.disk.now());
  }

  /** The last line's end is held back, so that an export that is killed never looks whole. */
  private writeIfFull(): void {
    if (this.output.length < WRITE_BYTES) return;
    this.options.write(this.output.take().subarray(0, -LINE_END.length));
    this.output.raw(LINE_END);
  }

  /** Writes the lines that are finished. */
  flush(): void {
    this.options.write(this.output.take());
  }

  private leaveOut(count: number, one: string, many?: string): void {
    if (count > 0) this.leftOut.push(counted(count, one, many));
  }

  /** Those that the format can hold, the one furthest behind last. */
  private cursors(): Cursor[] {
    const { log, snapshot } = this;
    const cursors = decodeCursors(log, snapshot.scan(SYSTEM_SPACE, { prefix: CURSOR_PREFIX }));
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

  entriesAndCursors(): void {
    const { log, writer } = this;
    const cursors = this.cursors();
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
        this.writeCursorsBefore(run.lsn + from, cursors);
        to = Math.min(run.count, (cursors.at(-1)?.position ?? Infinity) + 1 - run.lsn);
        writer.entries(sliceRun(run, from, to));
      }
      this.writeIfFull();
    }
    this.writeCursorsBefore(Infinity, cursors);
  }

  rows(): void {
    const { snapshot, writer } = this;
    const tables = snapshot.tables();
    if (!writer.row) return this.leaveOut(tables.reduce((sum, { rows }) => sum + rows, 0), "row");
    for (const { name } of tables) {
      for (const row of snapshot.scan(tableSpace(name))) {
        writer.row(name, row);
        this.writeIfFull();
      }
    }
  }

  blocks(): void {
    const { snapshot, writer } = this;
    if (!writer.block) return this.leaveOut(snapshot.count(BLOCK_SPACE), "block");
    for (const { key, value } of snapshot.scan(BLOCK_SPACE)) {
      writer.block(key.toString("hex"), value);
      this.writeIfFull();
    }
  }

  allWarnings(): string[] {
    const { writer, options } = this;
    const lost = [...this.leftOut, ...writer.losses?.() ?? []];
    const loss = `left out what the ${options.format} format cannot hold: ${lost.join("; ")}`;
    return [...lost.length > 0 ? [loss] : [], ...writer.warnings?.() ?? [], ...this.warnings];
  }
}

/** Returns a sentence for each thing that the export does not carry as it was. */
export function exportStore(engine: Engine, options: ExportOptions): string[] {
  const snapshot = engine.part(Tables).snapshot();
  const exporter = new Exporter(engine.log, snapshot, options);
  try {
    exporter.entriesAndCursors();
    exporter.rows();
    exporter.blocks();
    return exporter.allWarnings();
  } finally {
    snapshot.close();
    exporter.flush();
  }
}
