// Gathers what an import reads in one transaction, and commits it.
import { type Engine, findKeyUse, writeKeyUse } from "../engine/mod.ts";
import { type JobRow, JobRows, newCursor, readCursor, writeCursor } from "../engine/mod_upkeep.ts";
import {
  BLOCK_SPACE,
  blockKey,
  type Bytes,
  STAMPED,
  type SystemRows,
  tableSpace,
  type TableTransaction,
} from "../tables/mod.ts";
import { DEFAULT_TOPIC, type Origin, type RunLabel, Spool } from "../log/mod.ts";
import { counted } from "../units.ts";
import type { EntryFacts, ExchangedJob, ExchangedKey, ImportSink, RowTimes } from "./format.ts";
import { KIB } from "../limits.ts";
import type { ImportOptions, ImportReport } from "./import.ts";

const SCRATCH_BYTES = 64 * KIB;

/** A job that waits for the commit. Its `lsn` counts from the start of the input. */
interface HeldJob {
  cursor: string;
  row: JobRow;
  data?: () => Buffer;
  stderr?: () => Buffer;
}

export class Importer implements ImportSink {
  /** `consumed` is the number of LSNs that the input had taken before the cursor. */
  private readonly cursors = new Map<string, { topic: string | undefined; consumed: number }>();
  private readonly aside: Spool;
  private readonly scratch = Buffer.allocUnsafe(SCRATCH_BYTES);
  private readonly nowUs: number;
  private readonly origin: Origin | undefined;
  private readonly jobs: HeldJob[] = [];
  private readonly keys: ExchangedKey[] = [];
  /** The LSNs that the input takes: one for each entry, and one for each job that has none. */
  private taken = 0;
  private lastLabel: RunLabel | undefined;
  private hasDelayed = false;
  private table = "";
  private space: Buffer | undefined;

  constructor(
    private readonly engine: Engine,
    private readonly transaction: TableTransaction,
    private readonly options: ImportOptions,
    private readonly report: ImportReport,
  ) {
    this.aside = new Spool(engine.log);
    this.nowUs = Math.round(engine.log.disk.now() * 1000);
    this.origin = engine.permit(options).origin;
  }

  /** Valid until the next call. */
  private bytesOf(data: Bytes): Uint8Array {
    if (typeof data !== "string") return data;
    if (3 * data.length > SCRATCH_BYTES) return Buffer.from(data);
    return this.scratch.subarray(0, this.scratch.write(data));
  }

  private spaceOf(table: string): Buffer {
    if (table !== this.table) this.space = tableSpace(this.table = table);
    return this.space!;
  }

  entry(facts: EntryFacts, data: Bytes): void {
    const topic = this.options.topic ?? facts.topic ?? DEFAULT_TOPIC;
    const { timeUs = this.nowUs, expiresUs, dueUs, origin = this.origin } = facts;
    this.add({ topic, timeUs, expiresUs, dueUs, origin, takesLsn: true }, this.bytesOf(data));
    this.hasDelayed ||= dueUs !== undefined;
    this.report.entries++;
  }

  private add(label: RunLabel, data: Uint8Array): void {
    this.transaction.addEntry(this.lastLabel = label, data);
    this.taken++;
  }

  job({ cursor, data, stderr, ...job }: ExchangedJob): void {
    const { timeUs } = job;
    const topic = this.options.topic ?? job.topic;
    const hasEntry = job.count > 0 && job.count <= this.taken && this.lastLabel?.topic === topic &&
      this.lastLabel.timeUs === timeUs;
    // Its entry has been filtered out of the input, and there is nothing else to run.
    if (!hasEntry && !data) return;
    // An entry that has long expired gives the job an LSN, and no reader ever sees it.
    if (!hasEntry) {
      this.add({ topic, timeUs, expiresUs: 1, origin: undefined, takesLsn: true }, Buffer.alloc(0));
    }
    const count = hasEntry ? job.count : 1;
    // The attempt that was running belongs to the other store.
    const state = job.state === "running" ? "retrying" : job.state;
    this.jobs.push({
      cursor,
      row: { ...job, state, topic, lsn: this.taken + 1 - count, count, hasData: data && true },
      data: data && this.setAside(data),
      stderr: stderr && job.failure && this.setAside(stderr),
    });
  }

  dedupeKey(key: ExchangedKey): void {
    this.keys.push(key);
  }

  put(table: string, key: Bytes, value: Bytes, { expires, time }: RowTimes): void {
    if (expires === undefined && time !== undefined) expires = STAMPED + Math.max(time, 0);
    this.transaction.put(this.spaceOf(table), key, this.bytesOf(value), { expires });
    this.report.puts++;
  }

  delete(table: string, key: Bytes): void {
    this.transaction.delete(this.spaceOf(table), key);
    this.report.deletes++;
  }

  block(ref: string, data: Bytes): void {
    this.transaction.put(BLOCK_SPACE, blockKey(ref), data);
    this.report.blocks++;
  }

  cursor(name: string, filter: string | undefined): void {
    const topic = filter && (this.options.topic ?? filter);
    this.cursors.set(name, { topic, consumed: this.taken });
  }

  setAside(bytes: Buffer): () => Buffer {
    const handle = this.aside.append(bytes);
    return () => this.aside.read(handle);
  }

  async commit(): Promise<void> {
    const { report, transaction, engine: { log } } = this;
    const existing = new Set<string>();
    let jobsLeftOut = 0;
    transaction.check((rows, firstEntryLsn, writer) => {
      if (this.hasDelayed || this.jobs.length > 0) writer.useFormat2();
      for (const [name, { topic, consumed }] of this.cursors) {
        // Moving a cursor that is in use would skip the entries that are waiting for it.
        if (readCursor(log, rows, name)) existing.add(name);
        else {
          const position = firstEntryLsn + consumed - 1;
          writeCursor(log, rows, { ...newCursor(log, name), position, topicChosen: true, topic });
        }
      }
      jobsLeftOut = this.writeJobs(rows, firstEntryLsn - 1, existing);
      this.writeKeys(rows, firstEntryLsn - 1);
    });
    report.lastLsn = (await transaction.commit()).lsn;
    report.cursors = this.cursors.size - existing.size;
    for (const name of existing) {
      report.warnings.push(
        `cursor ${JSON.stringify(name)} exists already, and was left where it is`,
      );
    }
    if (jobsLeftOut === 0) return;
    const jobs = counted(jobsLeftOut, "job");
    report.warnings.push(`left out the state of ${jobs}, since the cursor was not imported`);
  }

  /** Returns the number of jobs that it left out. */
  private writeJobs(rows: SystemRows, lsnBefore: number, existing: Set<string>): number {
    const kept = this.jobs.filter(({ cursor, row }) =>
      !existing.has(cursor) && row.lsn + row.count - 1 <= (this.cursors.get(cursor)?.consumed ?? 0)
    );
    for (const { cursor, row, data, stderr } of kept) {
      const jobs = new JobRows(rows, cursor, this.engine.log.path);
      const lsn = lsnBefore + row.lsn;
      jobs.put({ ...row, lsn });
      if (data) jobs.putData(lsn, data());
      if (stderr) jobs.putStderr(lsn, stderr());
    }
    return this.jobs.length - kept.length;
  }

  private writeKeys(rows: SystemRows, lsnBefore: number): void {
    const { log } = this.engine;
    for (const { digest, expiresMs, lastEntry, count } of this.keys) {
      if (expiresMs <= log.disk.now() || findKeyUse(log, rows, digest)) continue;
      const lastLsn = lsnBefore + Math.min(lastEntry, this.taken);
      const firstLsn = Math.max(lastLsn - count, lsnBefore) + 1;
      writeKeyUse(log, rows, { digest, expiresMs, firstLsn, lastLsn });
    }
  }

  close(): void {
    this.aside.close();
  }
}
