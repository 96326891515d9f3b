// Replaces any set of a store's files at once:
//
//     1  write the new files under stage/, and sync them
//     2  write the control file, with a new generation and `rewrite` set        <- the commit
//     3  move the files into place, and write the control file without `rewrite`
//     4  write a head for the new files, and their indexes
//
// After a crash in step 3, readers look in the stage first, and the next writer finishes it.
import type { Encryption } from "../../crypto/mod.ts";
import { WalError } from "../../errors.ts";
import { afterLock, parentOf } from "../../io/mod.ts";
import { type Control, filesTag, isRemovable } from "../format/control.ts";
import { Damage } from "../format/damage.ts";
import { HeadWriter } from "../write/head_writer.ts";
import { rebuildIndex } from "../write/indexer.ts";
import { LOCKS, segmentsIn, STAGE, WAL } from "../layout.ts";
import type { Log } from "../log.ts";
import { PagesQueue } from "../pages_queue.ts";
import { recover } from "../write/recover.ts";
import { newSegmentHeader, SegmentBuilder } from "./segment_builder.ts";
import {
  type Generations,
  indexNameOf,
  type SegmentName,
  segmentName,
} from "../format/segment_header.ts";
import { clearStage, stagedNames, syncStage } from "./stage.ts";
import { type RewrittenEnd, type StagedSegment, versionsAfter } from "../format/versions.ts";
import { WriteLock } from "../write/write_lock.ts";

export class Rewrite {
  /**
   * The control file to be. Change it before making segments, whose headers come from it. Its
   * rewrite generation has already been raised.
   */
  control: Control;
  /** Segments after this one are removed. It grows to take in those that are staged. */
  lastSequence: number;
  /** The encryption that goes with `control`, if the key changes. */
  encryption: Encryption | undefined;
  committed = false;
  private readonly removed = new Set<string>();
  private builder: SegmentBuilder | undefined;
  private readonly built = new Map<number, StagedSegment>();

  constructor(readonly log: Log, readonly heads: HeadWriter) {
    const { generations } = log.control;
    this.control = {
      ...log.control,
      generations: { ...generations, rewrite: generations.rewrite + 1 },
    };
    this.lastSequence = log.head.sequence;
  }

  /** The directory in which to write new page files. They must be synced. */
  get stage(): string {
    const path = this.log.layout.pathOf(STAGE);
    this.log.disk.makeDirectory(path);
    return path;
  }

  /** Where to write, and sync, the new content of `pages.…` or `quarantine/…`. */
  pathOf(name: string): string {
    const path = `${this.stage}/${name}`;
    this.log.disk.makeDirectory(parentOf(path));
    return path;
  }

  /** Starts the segment that replaces any of this sequence. The caller must `finish` it. */
  segment(
    start: { sequence: number; lsn: number; serial: number },
    createdUs?: number,
    generations: Generations = this.control.generations,
  ): SegmentBuilder {
    const { disk } = this.log;
    // The segment before may be replaced too, so a rewritten one names no seal.
    const header = newSegmentHeader(disk, { ...this.control, generations }, { ...start, link: 0 });
    header.createdUs = createdUs ?? header.createdUs;
    const name = this.log.fileNameOf(segmentName(start.sequence, start.lsn));
    const path = this.pathOf(`${WAL}/${name}`);
    this.closeBuilder();
    this.lastSequence = Math.max(this.lastSequence, start.sequence);
    return this.builder = new SegmentBuilder(disk, path, header);
  }

  /** Starts a segment in place of `name`, with its start and its age. The caller must `finish` it. */
  replacementOf(name: SegmentName): SegmentBuilder {
    const segment = this.log.openSegment(name);
    segment.close();
    const { header, path: file } = segment;
    if (!header) throw new Damage("bad-segment-header", { file, offset: 0 });
    const start = { sequence: name.sequence, lsn: name.firstLsn, serial: header.firstSerial };
    const { generations } = this.control;
    // A segment keeps the history in which it was written, unless this rewrite starts a new one.
    const isNewHistory = generations.history !== this.log.control.generations.history;
    const { history, branch } = isNewHistory ? generations : header.generations;
    return this.segment(start, header.createdUs, { ...generations, history, branch });
  }

  /** Removes `pages.…`, `wal/…` or `quarantine/…` with the commit, unless it is replaced. */
  remove(name: string): void {
    if (!isRemovable(name)) throw new Error(`${name} is not a file that a rewrite may remove`);
    this.removed.add(name);
  }

  private closeBuilder(): void {
    if (!this.builder) return;
    const { header, point, sealed } = this.builder;
    this.built.set(header.sequence, { header, point, sealed });
    this.builder.close();
    this.builder = undefined;
  }

  /** Where the log will end. Undefined if that is in no segment. */
  private newEnd(): RewrittenEnd | undefined {
    const { log: { head }, lastSequence: sequence } = this;
    const staged = this.built.get(sequence);
    if (!staged && head.sequence !== sequence) return undefined;
    const { firstLsn, salt } = staged?.header ?? head;
    const [point, sealed] = staged ? [staged.point, staged.sealed] : [head.acked, head.sealed];
    return { filesTag: filesTag(this.control), sequence, firstLsn, salt, sealed, point };
  }

  commit(): void {
    const { log, heads, encryption, lastSequence } = this;
    if (filesTag(this.control) === log.generation) throw new Error("no generation was raised");
    const staged = new Set(stagedNames(log.disk, log.path));
    // What an archive holds of a replaced segment no longer counts.
    const [first] = segmentsIn(log.disk, log.layout.pathOf(`${STAGE}/${WAL}`));
    const unchanged = Math.min(lastSequence, (first?.sequence ?? Infinity) - 1);
    const archivedSequence = Math.min(this.control.archivedSequence, unchanged);
    const remove = [...this.removed].filter((name) => !staged.has(name));
    this.closeBuilder();
    const versions = versionsAfter(
      log.control,
      this.control,
      [...this.built.values()],
      this.newEnd(),
    );
    syncStage(log.disk, log.path);
    this.committed = true;
    heads.changeControl(
      { ...this.control, archivedSequence, versions, rewrite: { lastSequence, remove } },
      (control) => encryption && log.unlock(encryption, control),
    );
    recover(heads, { allowDamage: true });
    if (!log.encryption.usable || log.damage) return;
    for (const name of log.segments()) {
      try {
        const file = `${WAL}/${name.name}`;
        if (staged.has(file) && !staged.has(indexNameOf(file))) rebuildIndex(log, name);
      } catch (error) {
        // An index is only a hint.
        if (!(error instanceof WalError)) throw error;
      }
    }
  }

  close(): void {
    this.builder?.close();
    if (!this.committed) clearStage(this.log.disk, this.log.path);
  }
}

/**
 * Calls `work` with both locks held and the log recovered; nothing changes unless it commits. With
 * `allowDamage` a damaged tail is left for `work` to deal with.
 *
 * Neither lock is held across an `await`. A read of the tables in this process waits by blocking,
 * so it would wait for a holder that can never run.
 */
export async function rewriteStore<T>(
  log: Log,
  work: (rewrite: Rewrite) => T,
  options: { allowDamage?: boolean } = {},
): Promise<T> {
  const writeLock = new WriteLock(log.layout, log.waitMs);
  const pagesLock = log.lock("pages");
  const place = PagesQueue.of(log).join();
  const readers = { what: "readers of the tables", file: log.layout.pathOf(`${LOCKS}/pages`) };
  const wait = {
    ...readers,
    waitMs: log.waitMs,
    attempt(waitedMs: number): boolean {
      if (!pagesLock.tryLock("exclusive")) {
        // Give up our turn at the write lock, or every writer would wait for the readers too.
        writeLock.close();
        Object.assign(wait, readers);
        return place.hold();
      }
      if (writeLock.attempt(waitedMs)) return true;
      pagesLock.unlock();
      Object.assign(wait, { what: writeLock.what, file: writeLock.file });
      return false;
    },
  };
  const locked = (): T => {
    const heads = new HeadWriter(log);
    let rewrite: Rewrite | undefined;
    try {
      recover(heads, { ...options, sync: true });
      return work(rewrite = new Rewrite(log, heads));
    } finally {
      try {
        rewrite?.close();
      } finally {
        log.distrust();
        heads.close();
        writeLock.close();
        pagesLock.unlock();
      }
    }
  };
  try {
    return await afterLock(log.disk, wait, locked);
  } finally {
    writeLock.close();
    pagesLock.close();
    place.leave();
  }
}
