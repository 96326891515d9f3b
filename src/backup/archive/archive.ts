// Archiving: sealed segments go to a shelf, then the index, and only then may retention take them.
import { afterLock } from "../../io/mod.ts";
import { MIB } from "../../limits.ts";
import { passesThrough } from "../../lineage/mod.ts";
import {
  type ArchiveMark,
  indexNameOf,
  type LogAccess,
  type OperationContext,
  type SegmentName,
} from "../../log/mod.ts";
import {
  archivedControl,
  archivedName,
  type ArchivedSegment,
  encodeIndex,
} from "../../source/mod.ts";
import { checkMayStart, markOf, withMark } from "./marks.ts";
import { filesOfRetired, retire } from "./retired.ts";
import { takeOver } from "./takeover.ts";
import { PinnedLog } from "../pinned_log.ts";
import { type CopyProgress, indexBytesOf, surveySegment } from "../segment_copy.ts";
import { type ArchiveDestination, openShelfLock, type Shelf, shelfOf } from "./shelf.ts";

/** An interruption loses at most this much work. */
const PUBLISH_BYTES = 1024 * MIB;
const ATTEMPTS = 100;

export interface ArchiveOptions {
  context?: OperationContext;
  progress?: CopyProgress;
}

/** What one round of archiving did. */
export interface ArchiveReport {
  segments: number;
  bytes: number;
  /** Every segment up to this one is in the archive, if the store still had it. */
  archivedSequence: number;
  /** Uploaded files that an erasure or a repair has just replaced. They are yours to delete. */
  superseded: string[];
  /** Files that an erasure has just replaced, and that stay because a retired index needs them. */
  retained?: { file: string; index: string }[];
  /** LSNs in the midst of the archive that neither it nor the store has. */
  missing?: { lsn: number; lastLsn: number }[];
}

/** One pass over one view of the log. */
class Round {
  /** The last segment that the published index answers for. */
  safeSequence = 0;
  /** Describes the published index. */
  mark: ArchiveMark | undefined;
  private readonly sealed: SegmentName[];
  private readonly entries = new Map<number, ArchivedSegment>();
  /** Files that earlier rounds replaced. */
  private superseded: string[] = [];
  /** Segments that have been replaced since the index was last published. */
  private readonly replaced: ArchivedSegment[] = [];
  private published: Buffer | undefined;

  constructor(
    private readonly log: PinnedLog,
    private readonly shelf: Shelf,
    private readonly report: ArchiveReport,
  ) {
    const { head } = log;
    const isSealed = head.sealed && head.durable.offset === head.acked.offset;
    this.sealed = log.segments().filter(({ sequence }) => sequence < head.sequence || isSealed);
  }

  async run(isNew: boolean, progress?: CopyProgress): Promise<void> {
    const { log, shelf } = this;
    const old = shelf.readIndex();
    if (old) {
      const { entries, retires } = takeOver(log, this.sealed, shelf, old, isNew);
      if (retires) await retire(log.disk, shelf, old);
      for (const entry of entries) this.entries.set(entry.sequence, entry);
      this.superseded = old.superseded;
      this.published = encodeIndex(old);
    } else if (!isNew) checkMayStart(log, shelf);
    const knownSequence = this.segments.at(-1)?.sequence ?? 0;
    const due = this.sealed.filter((name) => !this.isArchived(name));
    const total = due.reduce((sum, name) => sum + surveySegment(this.log, name).size, 0);
    let [done, publishedAt] = [0, 0];
    for (const name of due) {
      try {
        done += await this.add(name);
      } catch (error) {
        // What got through need not be sent again, but the first failure is the one to report.
        if (done > publishedAt) await this.publish(name.sequence - 1).catch(() => {});
        throw error;
      }
      progress?.(done, total);
      if (done - publishedAt < PUBLISH_BYTES) continue;
      await this.publish(name.sequence);
      publishedAt = done;
    }
    await this.publish(this.sealed.at(-1)?.sequence ?? 0);
    this.reportMissing(knownSequence);
  }

  private get segments(): ArchivedSegment[] {
    return [...this.entries.values()].sort((a, b) => a.sequence - b.sequence);
  }

  /** Reports lost files, and a stretch after `knownSequence` that left the store unarchived. */
  private reportMissing(knownSequence: number): void {
    const missing = this.segments.flatMap((entry, at, all) => {
      const before = all[at - 1];
      const isNewHole = before?.sequence >= knownSequence && before.end.lsn < entry.firstLsn;
      const lsn = isNewHole ? before.end.lsn : entry.firstLsn;
      const lastLsn = (this.shelf.holds(entry) ? entry.firstLsn : entry.end.lsn) - 1;
      return lsn <= lastLsn ? [{ lsn, lastLsn }] : [];
    });
    if (missing.length > 0) this.report.missing = missing;
  }

  private isArchived(name: SegmentName): boolean {
    const entry = this.entries.get(name.sequence);
    if (!entry || !this.shelf.holds(entry)) return false;
    const { rewrite } = this.log.control.generations;
    const { salt, end } = entry;
    if (entry.rewrite !== rewrite && !passesThrough(this.log, name, salt, end)) return false;
    this.entries.set(name.sequence, { ...entry, rewrite });
    return true;
  }

  private async add(name: SegmentName): Promise<number> {
    const { log, shelf } = this;
    const { header } = surveySegment(log, name);
    const { sequence, firstLsn, firstSerial, salt } = header;
    const old = this.entries.get(sequence);
    const file = old?.salt === salt ? old.file : archivedName(log.control, name, salt);
    const end = await shelf.putSegment(log, name, header, file);
    const zones = indexBytesOf(log, name, { header, end });
    const indexed = zones.length > 0;
    if (indexed) await shelf.put(indexNameOf(file), zones);
    const { rewrite } = log.control.generations;
    this.entries.set(sequence, {
      file,
      sequence,
      firstLsn,
      firstSerial,
      salt,
      end,
      rewrite,
      indexed,
    });
    if (old && old.file !== file) this.replaced.push(old);
    this.report.segments++;
    this.report.bytes += end.offset;
    return end.offset;
  }

  /** Of the files just replaced, those that may go: the ones that no retired index names. */
  private takeDisposable(): string[] {
    const { log, shelf, report } = this;
    if (this.replaced.length === 0) return [];
    const needed = filesOfRetired(log.disk, shelf);
    return this.replaced.flatMap(({ file, rewrite }) => {
      const index = needed(file);
      if (!index) return [file];
      if ((log.control.erasedAt ?? 0) > rewrite) (report.retained ??= []).push({ file, index });
      return [];
    });
  }

  private async publish(sequence: number): Promise<void> {
    const { log, shelf, segments } = this;
    const fresh = this.takeDisposable();
    // A restored store may bring a file that was once replaced back into use.
    const inUse = new Set(segments.map(({ file }) => file));
    const superseded = [...this.superseded, ...fresh].filter((file) => !inUse.has(file));
    const index = { control: archivedControl(log.control), segments, superseded };
    const bytes = encodeIndex(index);
    if (!this.published?.equals(bytes)) await shelf.publish(bytes);
    [this.published, this.superseded, this.replaced.length] = [bytes, superseded, 0];
    [this.safeSequence, this.mark] = [sequence, markOf(shelf, index)];
    const left = new Set(shelf.discard(superseded));
    this.report.superseded.push(...fresh.filter((file) => left.has(file)));
  }
}

/** False if the files were replaced in the meantime, so that what was archived may be stale. */
async function release(
  access: LogAccess,
  options: ArchiveOptions,
  generation: number,
  { safeSequence, mark }: Round,
): Promise<boolean> {
  return await access.write(access.consent(options.context), (writer) => {
    if (access.log.generation !== generation) return false;
    const { control } = access.log;
    const archivedSequence = Math.max(safeSequence, control.archivedSequence);
    const archives = mark ? withMark(control.archives, mark) : control.archives;
    if (archivedSequence > control.archivedSequence || archives !== control.archives) {
      writer.updateControl({ archivedSequence, archives });
    }
    return true;
  });
}

/** Brings an archive up to the store's last sealed segment. It needs no key. */
export async function archiveSegments(
  access: LogAccess,
  destination: ArchiveDestination,
  options: ArchiveOptions = {},
): Promise<ArchiveReport> {
  // A store that may not be written is refused before anything is copied.
  access.consent(options.context);
  const { disk, layout, sealer, control, waitMs } = access.log;
  const report: ArchiveReport = { segments: 0, bytes: 0, archivedSequence: 0, superseded: [] };
  const log = new PinnedLog(layout, { readOnly: true });
  log.unlock(sealer, control);
  const shelf = shelfOf(log, destination);
  let isNew = destination.newArchive === true;
  // Nothing is made on a mount point whose disk is away.
  if (!isNew && !disk.stat(shelf.directory)) checkMayStart(log, shelf);
  const lock = openShelfLock(disk, shelf);
  try {
    const attempt = (): boolean => lock.tryLock("exclusive");
    const what = "another checkpoint to finish archiving";
    await afterLock(disk, { what, file: shelf.directory, waitMs, attempt }, () => {});
    for (let tries = 1;; tries++) {
      log.pin();
      const round = new Round(log, shelf, report);
      try {
        await round.run(isNew, options.progress);
      } catch (error) {
        if (tries < ATTEMPTS && log.wasOvertaken(error)) continue;
        await release(access, options, log.generation, round).catch(() => {});
        throw error;
      } finally {
        isNew &&= !round.mark;
      }
      if (!await release(access, options, log.generation, round)) continue;
      return { ...report, archivedSequence: access.log.control.archivedSequence };
    }
  } finally {
    lock.close();
    log.close();
  }
}
