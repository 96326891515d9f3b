// Archiving: sealed segments go to a shelf, then the index, and only then may retention take them.
import { WalError } from "../errors.ts";
import { afterLock } from "../io/waiting.ts";
import { MIB } from "../limits.ts";
import type { LogAccess, OperationContext } from "../log/access.ts";
import { indexNameOf, type SegmentName } from "../log/segment_header.ts";
import {
  archivedControl,
  archivedName,
  type ArchivedSegment,
  type ArchiveIndex,
  encodeIndex,
  retiredName,
} from "./archive_index.ts";
import { forkBetween } from "./lineage.ts";
import { PinnedLog } from "./pinned_log.ts";
import { type CopyProgress, indexBytesOf, passesThrough, surveySegment } from "./segment_copy.ts";
import { type ArchiveDestination, openShelf, type Shelf } from "./shelf.ts";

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
}

/** One pass over one view of the log. */
class Round {
  /** The last segment that the published index answers for. */
  safeSequence = 0;
  private readonly sealed: SegmentName[];
  private readonly entries = new Map<number, ArchivedSegment>();
  private superseded: string[] = [];
  /** How many of those the user has been told of. */
  private reported = 0;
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

  async run(progress?: CopyProgress): Promise<void> {
    const old = this.shelf.readIndex();
    if (old) await this.takeOver(old);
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
  }

  private refusal(what: string): WalError {
    const file = this.shelf.directory;
    const message = `${file} holds the archive of ${what}; archive ${this.log.path} somewhere else`;
    return new WalError("invalid", message, { file });
  }

  /** Keeps what an earlier index has of this history and this key. */
  private async takeOver(old: ArchiveIndex): Promise<void> {
    const { control } = this.log;
    if (old.control.storeId !== control.storeId) throw this.refusal("another store");
    const fork = forkBetween(old.control, control);
    if (!fork) throw this.refusal("a history that this store does not come from");
    const sameKey = old.control.generations.key === control.generations.key;
    if (sameKey && fork.sequence === Infinity) this.checkSameLog(old);
    else await this.shelf.put(retiredName(old.control), encodeIndex(old));

    const names = new Map(this.sealed.map((name) => [name.sequence, name]));
    // Deleting its oldest files is how an archive is pruned.
    const first = old.segments.findIndex((entry) => this.shelf.holds(entry));
    for (const entry of sameKey && first >= 0 ? old.segments.slice(first) : []) {
      const name = names.get(entry.sequence);
      if (entry.sequence < fork.sequence || (name && this.matches(name, entry))) {
        this.entries.set(entry.sequence, entry);
      }
    }
    this.superseded = old.superseded;
    this.reported = old.superseded.length;
    this.published = encodeIndex(old);
  }

  /** Two copies of a store that were both written to have the same id and generations. */
  private checkSameLog({ control, segments }: ArchiveIndex): void {
    const last = segments.at(-1);
    const { generations, start } = this.log.control;
    const name = this.sealed.find(({ sequence }) => sequence === last?.sequence);
    const isBehind = !last || last.sequence < start.sequence ||
      (name && (last.rewrite < generations.rewrite || this.matches(name, last)));
    if (isBehind && control.generations.rewrite <= generations.rewrite) return;
    throw this.refusal("another copy of this store, which has gone its own way");
  }

  private matches(name: SegmentName, { salt, end }: ArchivedSegment): boolean {
    return passesThrough(this.log, name, salt, end);
  }

  private isArchived(name: SegmentName): boolean {
    const entry = this.entries.get(name.sequence);
    if (!entry || !this.shelf.holds(entry)) return false;
    const { rewrite } = this.log.control.generations;
    if (entry.rewrite !== rewrite && !this.matches(name, entry)) return false;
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
    if (old && old.file !== file) this.superseded = [...this.superseded, old.file];
    this.report.segments++;
    this.report.bytes += end.offset;
    return end.offset;
  }

  private async publish(sequence: number): Promise<void> {
    const segments = [...this.entries.values()].sort((a, b) => a.sequence - b.sequence);
    const control = archivedControl(this.log.control);
    const index = encodeIndex({ control, segments, superseded: this.superseded });
    if (!this.published?.equals(index)) await this.shelf.publish(index);
    this.safeSequence = sequence;
    const left = this.shelf.discard(this.superseded);
    this.report.superseded.push(...left.slice(this.reported));
    this.reported = this.superseded.length;
    this.published = index;
  }
}

/** False if the files were replaced in the meantime, so that what was archived may be stale. */
async function release(
  access: LogAccess,
  options: ArchiveOptions,
  generation: number,
  sequence: number,
): Promise<boolean> {
  return await access.write(access.consent(options.context), (writer) => {
    if (access.log.generation !== generation) return false;
    const archivedSequence = Math.max(sequence, access.log.control.archivedSequence);
    if (archivedSequence > access.log.control.archivedSequence) {
      writer.updateControl({ archivedSequence });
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
  const [shelf, lock] = openShelf(log, destination);
  try {
    const attempt = (): boolean => lock.tryLock("exclusive");
    const what = "another checkpoint to finish archiving";
    await afterLock(disk, { what, file: shelf.directory, waitMs, attempt }, () => {});
    for (let tries = 1;; tries++) {
      log.pin();
      const round = new Round(log, shelf, report);
      try {
        await round.run(options.progress);
      } catch (error) {
        if (tries < ATTEMPTS && log.wasOvertaken(error)) continue;
        await release(access, options, log.generation, round.safeSequence).catch(() => {});
        throw error;
      }
      if (!await release(access, options, log.generation, round.safeSequence)) continue;
      return { ...report, archivedSequence: access.log.control.archivedSequence };
    }
  } finally {
    lock.close();
    log.close();
  }
}
