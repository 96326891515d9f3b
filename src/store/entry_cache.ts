import { WalError } from "../errors.ts";
import { KIB } from "../limits.ts";
import { Bookmark, Damage, RunReader, sliceRun } from "../log/mod.ts";
import type { Engine } from "../engine/mod.ts";
import { entriesOfRun, type Entry } from "./entries.ts";

/** What an entry costs beside its data. */
const ENTRY_OVERHEAD_BYTES = 200;
/** A read is often followed by one of the next LSN, and finding the place is most of its cost. */
const READ_AHEAD_ENTRIES = 32;
const READ_AHEAD_BYTES = 32 * KIB;

/** Reads entries by LSN, and keeps those that were used last. */
export class EntryCache {
  hits = 0;
  misses = 0;
  bytes = 0;
  /** In order of use, the latest last. */
  private readonly entries = new Map<number, { entry: Entry; readAt: Bookmark }>();
  private generation = 0;

  constructor(private readonly engine: Engine, private readonly limitBytes: number) {}

  read(lsn: number): Entry | undefined {
    if (!Number.isSafeInteger(lsn)) throw new WalError("invalid", "an LSN must be a whole number");
    const log = this.engine.refreshed();
    if (log.generation !== this.generation) this.clear();
    this.generation = log.generation;
    if (lsn < log.firstLsn || lsn >= log.end.lsn) return undefined;
    if (this.entries.get(lsn)?.readAt.isUndone()) this.clear();
    const cached = this.entries.get(lsn);
    const readAt = cached?.readAt ?? new Bookmark(log);
    const entry = cached?.entry ?? this.load(lsn, readAt);
    if (cached) this.hits++;
    if (!entry) return undefined;
    this.keep(entry, readAt);
    if (entry.expires !== undefined && entry.expires <= log.disk.now()) return undefined;
    // The caller may change what it is given.
    return { ...entry, data: Buffer.from(entry.data) };
  }

  private load(lsn: number, readAt: Bookmark): Entry | undefined {
    this.misses++;
    const { log, gate } = this.engine;
    const reader = new RunReader(log, { from: lsn, to: lsn + READ_AHEAD_ENTRIES - 1 });
    let found: Entry | undefined;
    try {
      for (let bytes = 0, run; bytes < READ_AHEAD_BYTES && (run = reader.next());) {
        const fitting = Math.ceil(run.count * Math.min(1, READ_AHEAD_BYTES / run.payload.length));
        const entries = entriesOfRun(sliceRun(run, 0, fitting));
        if (run.lsn === lsn) found = entries[0];
        for (const entry of entries) this.keep(entry, readAt);
        bytes += run.payload.length;
      }
    } catch (error) {
      // Damage further on is no concern of this read.
      if (error instanceof Damage && (found || (error.lsn ?? 0) > lsn)) return found;
      if (error instanceof Damage && error.code !== "unconfirmed-gap") gate.noteDamage(error);
      throw error;
    } finally {
      reader.pause();
    }
    return found;
  }

  private keep(entry: Entry, readAt: Bookmark): void {
    const { entries } = this;
    const cost = entry.data.length + ENTRY_OVERHEAD_BYTES;
    if (cost > this.limitBytes) return;
    if (!entries.delete(entry.lsn)) this.bytes += cost;
    entries.set(entry.lsn, { entry, readAt });
    if (this.bytes <= this.limitBytes) return;
    // Going a little below the limit spares a walk over the deleted slots at every read.
    for (const [lsn, oldest] of entries) {
      entries.delete(lsn);
      this.bytes -= oldest.entry.data.length + ENTRY_OVERHEAD_BYTES;
      if (this.bytes <= this.limitBytes * 0.9) return;
    }
  }

  clear(): void {
    this.entries.clear();
    this.bytes = 0;
  }
}
