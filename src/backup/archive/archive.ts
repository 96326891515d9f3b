// Archiving. The sealed segments are written first and then the index. Only after that may retention
// remove them from the store.
import { isSameVersion, passesThrough } from "../../lineage/mod.ts";
import { afterLock } from "../../io/mod.ts";
import { MIB } from "../../limits.ts";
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
import {
  type ArchiveDestination,
  type ArchiveWriter,
  archiveWriterFor,
  openArchiveLock,
} from "./writer.ts";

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
  /** LSNs whose archived file is missing or cut short, and that the store no longer has. */
  missing?: { lsn: number; lastLsn: number }[];
}

/** One pass over one view of the log. */
class ArchiveRound {
  /** Retention may remove the segments up to this one, since the published index covers them. */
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
    private readonly archive: ArchiveWriter,
    private readonly report: ArchiveReport,
  ) {
    const { head } = log;
    const isSealed = head.sealed && head.durable.offset === head.acked.offset;
    this.sealed = log.segments().filter(({ sequence }) => sequence < head.sequence || isSealed);
  }

  async run(isNew: boolean, recheck: boolean, progress?: CopyProgress): Promise<void> {
    const { log, archive } = this;
    const old = archive.readIndex();
    if (old) {
      const { entries, retires } = takeOver(log, this.sealed, archive, old, isNew);
      if (retires) await retire(log.disk, archive, old);
      for (const entry of entries) this.entries.set(entry.sequence, entry);
      this.superseded = old.superseded;
      this.published = encodeIndex(old);
    } else if (!isNew) checkMayStart(log, archive);
    // Without an index, the first release would read the segments, and one of them may not show that
    // it holds something of format 2.
    const isUnmarked = log.control.format === 2 && old?.control.format !== 2;
    if (isUnmarked && !archive.isRemote) await this.publish(0);
    const knownSequence = this.segments.at(-1)?.sequence ?? 0;
    const due = this.sealed.filter((name) => !this.isArchived(name, recheck));
    const total = due.reduce((sum, name) => sum + surveySegment(this.log, name).size, 0);
    let [done, publishedAt] = [0, 0];
    for (const name of due) {
      try {
        done += await this.add(name);
      } catch (error) {
        // An index saves sending these segments again. If it fails too, the first error is reported.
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
      const lastLsn = (this.archive.hasWhole(entry) ? entry.firstLsn : entry.end.lsn) - 1;
      return lsn <= lastLsn ? [{ lsn, lastLsn }] : [];
    });
    if (missing.length > 0) this.report.missing = missing;
  }

  private isArchived(name: SegmentName, recheck: boolean): boolean {
    const entry = this.entries.get(name.sequence);
    if (!entry || !this.archive.hasWhole(entry)) return false;
    const { rewrite } = this.log.control.generations;
    const { salt, end } = entry;
    if (entry.rewrite !== rewrite && !passesThrough(this.log, name, salt, end)) return false;
    if (recheck && !this.archive.matches(this.log, name, entry)) return false;
    this.entries.set(name.sequence, { ...entry, rewrite });
    return true;
  }

  private async add(name: SegmentName): Promise<number> {
    const { log, archive } = this;
    const { header } = surveySegment(log, name);
    const { sequence, firstLsn, firstSerial, salt } = header;
    const old = this.entries.get(sequence);
    const file = old && isSameVersion(old, header)
      ? old.file
      : archivedName(log.control, name, salt);
    const end = await archive.putSegment(log, name, header, file);
    const zones = indexBytesOf(log, name, { header, end });
    const indexed = zones.length > 0;
    if (indexed) await archive.put(indexNameOf(file), zones);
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

  /** The files that were just replaced and that no retired index names, so that they may go. */
  private takeDisposable(): string[] {
    const { log, archive, report } = this;
    if (this.replaced.length === 0) return [];
    const needed = filesOfRetired(log.disk, archive);
    return this.replaced.flatMap(({ file, rewrite }) => {
      const index = needed(file);
      if (!index) return [file];
      if ((log.control.erasedAt ?? 0) > rewrite) (report.retained ??= []).push({ file, index });
      return [];
    });
  }

  private async publish(sequence: number): Promise<void> {
    const { log, archive, segments } = this;
    const fresh = this.takeDisposable();
    // A restored store may bring a file that was once replaced back into use.
    const inUse = new Set(segments.map(({ file }) => file));
    const superseded = [...this.superseded, ...fresh].filter((file) => !inUse.has(file));
    const index = { control: archivedControl(log.control), segments, superseded };
    const bytes = encodeIndex(index);
    if (!this.published?.equals(bytes)) await archive.publish(bytes);
    [this.published, this.superseded, this.replaced.length] = [bytes, superseded, 0];
    [this.safeSequence, this.mark] = [sequence, markOf(archive, index)];
    const left = new Set(archive.discard(superseded));
    this.report.superseded.push(...fresh.filter((file) => left.has(file)));
  }
}

/**
 * Notes in the control file how far the archive goes. It returns false if the segments were replaced
 * in the meantime, so that what was archived may be stale.
 */
async function recordArchived(
  access: LogAccess,
  options: ArchiveOptions,
  generation: number,
  { safeSequence, mark }: ArchiveRound,
): Promise<boolean> {
  return await access.write(access.permit(options.context), (writer) => {
    if (access.log.generation !== generation) return false;
    const { control } = access.log;
    const timeMs = Math.floor(access.log.disk.now());
    const archivedSequence = Math.max(safeSequence, control.archivedSequence);
    const archives = mark ? withMark(control.archives, { ...mark, timeMs }) : control.archives;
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
  access.permit(options.context);
  const { disk, layout, encryption, control, waitMs } = access.log;
  const report: ArchiveReport = { segments: 0, bytes: 0, archivedSequence: 0, superseded: [] };
  const log = new PinnedLog(layout, { readOnly: true });
  log.unlock(encryption, control);
  const archive = archiveWriterFor(log, destination);
  let isNew = destination.newArchive === true;
  // Nothing is made on a mount point whose disk is away.
  if (!isNew && !disk.stat(archive.directory)) checkMayStart(log, archive);
  const lock = openArchiveLock(disk, archive);
  try {
    const attempt = (): boolean => lock.tryLock("exclusive");
    const what = "another checkpoint to finish archiving";
    await afterLock(disk, { what, file: archive.directory, waitMs, attempt }, () => {});
    for (let tries = 1;; tries++) {
      log.pin();
      const round = new ArchiveRound(log, archive, report);
      try {
        await round.run(isNew, destination.recheck === true, options.progress);
      } catch (error) {
        if (tries < ATTEMPTS && log.wasOvertaken(error)) continue;
        await recordArchived(access, options, log.generation, round).catch(() => {});
        throw error;
      } finally {
        isNew &&= !round.mark;
      }
      if (!await recordArchived(access, options, log.generation, round)) continue;
      return { ...report, archivedSequence: access.log.control.archivedSequence };
    }
  } finally {
    lock.close();
    log.close();
  }
}
