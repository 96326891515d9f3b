// A backup goes over the log twice. The first pass holds no lock, and copies the bulk. The second
// shares the pages lock, as any reader of tables does, so that the page file stands still: it copies
// what has been added since, and the pages. Appends are never held up. See store_copy.ts for the rest.
import { closing, type Disk, listIfPresent, realDisk } from "../io/mod.ts";
import { KIB } from "../limits.ts";
import {
  Damage,
  indexNameOf,
  Layout,
  QUARANTINE,
  relateToCurrent,
  relateToNext,
  sealedEnd,
  type SegmentHeader,
  type SegmentName,
  WAL,
} from "../log/mod.ts";
import { passesThrough } from "../lineage/mod.ts";
import { PAGE_BYTES, pagePaths } from "../pages/mod_header.ts";
import { pagePathsOf } from "../tables/mod.ts";
import {
  type BackupState,
  checkReplaceable,
  claimPlace,
  type EarlierBackup,
  openEarlier,
  writeMarker,
} from "./backup_place.ts";
import { sourcePages, stagePages } from "./page_changes.ts";
import { PinnedLog } from "./pinned_log.ts";
import {
  checkContinuity,
  type CopyProgress,
  copySegment,
  emptyExtent,
  extendCopy,
  type Extent,
  indexBytesOf,
  surveySegment,
  walkFrames,
} from "./segment_copy.ts";
import { fileNameOf, finishStore, localPath, StoreCopy } from "./store_copy.ts";

/** A sync takes about as long as copying this much. */
const BYTES_PER_SYNC = 256 * KIB;
const FREE_SYNCS = 16;

/** Options of `backup`. */
export interface BackupOptions {
  /** Read all of the earlier backup, and replace whatever has rotted in it. */
  full?: boolean;
  /** Replace an earlier backup of this store even if it holds what the store no longer has. */
  overwrite?: boolean;
  disk?: Disk;
  /** How long to wait for a lock. The default is 30 seconds. */
  waitMs?: number;
  progress?: CopyProgress;
}

/** What a backup holds, and what it took to bring it up to date. */
export interface BackupReport {
  firstLsn: number;
  lastLsn: number;
  segments: number;
  segmentsCopied: number;
  pagesCopied: number;
  bytesCopied: number;
}

/** A diverged copy's segment may have just the right numbers, but the next one does not link to it. */
function checkLinks(source: PinnedLog, extents: Extent[]): void {
  for (const [index, { header, end }] of extents.slice(0, -1).entries()) {
    if (relateToNext(header, end.link, extents[index + 1].header) !== "diverged") continue;
    const file = source.layout.pathOf(`${WAL}/${fileNameOf(header)}`);
    throw new Damage("stale-segment", { file, offset: 0 });
  }
}

class BackupRun {
  private readonly held: Map<number, Extent>;
  private readonly staged = new Set<number>();
  /** For each segment that was written to, the place from which that was done. */
  private readonly written = new Map<number, Extent>();
  private readonly hasPages: boolean;
  private readonly states: BackupState[] = [];
  private bytesCopied = 0;
  /** The generation of the source that was found fit to replace the earlier backup. */
  private readonly checkedGeneration: number;

  constructor(
    private readonly source: PinnedLog,
    private readonly copy: StoreCopy,
    private readonly earlier: EarlierBackup | undefined,
    private readonly options: BackupOptions,
  ) {
    this.checkedGeneration = source.generation;
    this.held = new Map(earlier?.extents);
    this.hasPages = earlier !== undefined && finishStore(earlier.log);
    if (earlier) this.states.push({ tag: earlier.log.generation, serial: earlier.log.end.serial });
    // What was cut from an interrupted run is in the source too, or has been erased there.
    const quarantine = `${copy.path}/${QUARANTINE}`;
    for (const name of listIfPresent(copy.disk, quarantine)) {
      copy.disk.remove(`${quarantine}/${name}`);
    }
    copy.begin();
  }

  /** Lets other work of this process run between segments. */
  async copyBulk(): Promise<void> {
    const { source } = this;
    const names = source.segments().slice(0, -1);
    for (const [index, name] of names.entries()) {
      try {
        const before = this.bytesCopied;
        this.bring(name, false);
        const each = this.bytesCopied - before;
        if (each === 0) continue;
        const total = this.bytesCopied + each * (names.length - index - 1);
        this.options.progress?.(this.bytesCopied, total);
      } catch (error) {
        if (!source.wasOvertaken(error)) throw error;
      }
      await source.disk.sleep(0);
    }
  }

  /** The caller shares the source's pages lock. Retention may still take segments meanwhile. */
  copyRest(): { extents: Extent[]; pagesCopied: number } {
    const { source, copy, earlier, options } = this;
    const extents = source.untilWhole(() => {
      if (source.damage) throw source.damage;
      const wasRewritten = source.generation !== this.checkedGeneration;
      if (earlier && wasRewritten && !options.overwrite) checkReplaceable(source, earlier);
      writeMarker(source, copy.path, [...this.states, this.state]);
      const brought = source.segments().map((name) => this.bring(name, true));
      checkContinuity(source, brought);
      checkLinks(source, brought);
      return brought;
    });
    sourcePages(source);
    const sameKey = earlier?.log.control.generations.key === source.control.generations.key;
    const pagesCopied = stagePages(
      copy.disk,
      pagePathsOf(source),
      this.hasPages && sameKey ? pagePaths(copy.path) : undefined,
      copy.stage,
      (done, total) => options.progress?.(this.bytesCopied + done, this.bytesCopied + total),
      options.full || options.overwrite,
    );
    return { extents, pagesCopied };
  }

  commit(extents: Extent[], pagesCopied: number): BackupReport {
    const { source, copy, written } = this;
    if (written.size + pagesCopied > 0 || !this.hasSameControl) {
      copy.commit(source.control, source.head, extents, [...written.values()]);
    }
    writeMarker(source, copy.path, [this.state]);
    return {
      firstLsn: source.firstLsn,
      lastLsn: source.end.lsn - 1,
      segments: extents.length,
      segmentsCopied: extents.filter(({ header }) => written.has(header.sequence)).length,
      pagesCopied,
      bytesCopied: this.bytesCopied + pagesCopied * PAGE_BYTES,
    };
  }

  private get hasSameControl(): boolean {
    const [ours, theirs] = [this.earlier?.log, this.source]
      .map((log) => JSON.stringify({ ...log?.control, revision: 0, end: log?.end }));
    return ours === theirs && !this.earlier?.log.damage;
  }

  private get state(): BackupState {
    return { tag: this.source.generation, serial: this.source.end.serial };
  }

  /** Sees to it that the copy has this segment as the source has it now. */
  private bring(name: SegmentName, mayChangeBackup: boolean): Extent {
    const { source, copy } = this;
    const { header, size } = surveySegment(source, name);
    this.checkSource(name, header, size);
    const found = this.held.get(name.sequence);
    const held = found && passesThrough(source, name, found.header.salt, found.end)
      ? found
      : undefined;
    if (held?.end.offset === size) return held;
    const isStaged = this.staged.has(name.sequence);
    const inPlace = held && !isStaged && this.extendsCheaply(held);
    if (inPlace && !mayChangeBackup) return held;

    // Should this fail half way, the file is not to be built on.
    this.held.delete(name.sequence);
    const from = held && (isStaged || inPlace) ? held : emptyExtent(header);
    const path = inPlace ? `${copy.path}/${WAL}/${fileNameOf(header)}` : copy.segmentPath(header);
    const end = from === held
      ? closing(
        copy.disk.open(path, "update"),
        (file) => extendCopy(source, from, file, { live: inPlace }),
      )
      : copySegment(source, header, copy.disk, path);
    const extent = { header, end };
    const index = indexBytesOf(source, name, extent);
    if (inPlace) copy.disk.remove(indexNameOf(path));
    else this.staged.add(name.sequence);
    copy.stageIndex(header, index);
    if (from !== held || !this.written.has(name.sequence)) this.written.set(name.sequence, from);
    this.held.set(name.sequence, extent);
    this.bytesCopied += end.offset - (from === held ? from.end.offset : 0);
    return extent;
  }

  /** A segment that has gone back to what the backup holds is not read, so this must notice it. */
  private checkSource(name: SegmentName, header: SegmentHeader, size: number): void {
    const { source, earlier } = this;
    const file = source.segmentPath(name);
    if (relateToCurrent(source.control, header) !== "same") {
      throw new Damage("stale-segment", { file, offset: 0 });
    }
    // Of the backup's segments, only the newest can be without its seal.
    const isSealedSince = name.sequence === earlier?.log.head.sequence &&
      name.sequence < source.end.sequence;
    if (isSealedSince && !sealedEnd(source.openSegment(name))) {
      throw new Damage("cut-short", { file, offset: size });
    }
  }

  /** Adding to the backup's newest segment takes a sync for each that the source made. */
  private extendsCheaply(held: Extent): boolean {
    const { source, earlier } = this;
    const isNewest = earlier?.log.head.sequence === held.header.sequence && !earlier.log.damage;
    if (!isNewest || earlier.log.generation !== source.generation) return false;
    let [syncs, synced] = [0, held.end.offset];
    walkFrames(source, held, (frame) => {
      if (frame.durable > synced) [syncs, synced] = [syncs + 1, frame.offset];
    });
    return syncs <= FREE_SYNCS + held.end.offset / BYTES_PER_SYNC;
  }
}

/** Makes `destination` a copy of a store that may be in use, or brings an earlier one up to date. */
export async function backup(
  store: string,
  destination: string,
  options: BackupOptions = {},
): Promise<BackupReport> {
  const { disk = realDisk, waitMs } = options;
  const path = localPath(destination);
  const source = new PinnedLog(new Layout(disk, localPath(store)), { readOnly: true, waitMs });
  const copy = new StoreCopy(disk, path, source.waitMs);
  let earlier: EarlierBackup | undefined;
  try {
    source.pin();
    if (source.damage) throw source.damage;
    claimPlace(source, path);
    await copy.lock();
    earlier = source.untilWhole(() => openEarlier(source, path, options));
    const run = new BackupRun(source, copy, earlier, options);
    await run.copyBulk();
    const { extents, pagesCopied } = await source.sharingPages(() => run.copyRest());
    return run.commit(extents, pagesCopied);
  } finally {
    earlier?.log.close();
    copy.close();
    source.close();
  }
}
