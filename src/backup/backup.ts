// A backup goes over the log twice. The first pass holds no lock, and copies the bulk. The second
// shares the pages lock, as any reader of tables does, so that the page file stands still: it copies
// what has been added since, and the pages. Appends are never held up. See store_copy.ts for the rest.
import { copyOptions, type PathOptions, resolvePath } from "../engine/mod.ts";
import { settlePages, sourcePages, stagePages } from "./page_changes.ts";
import { passesThrough, relateDataKeys } from "../lineage/mod.ts";
import { closing, listIfPresent, realDisk } from "../io/mod.ts";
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
export interface BackupOptions extends PathOptions {
  /** Read all of the earlier backup, and replace whatever has rotted in it. */
  full?: boolean;
  /** Replace an earlier backup of this store even if it holds what the store no longer has. */
  overwrite?: boolean;
  /** How long to wait for a lock. The default is 30 seconds. */
  waitMs?: number;
  onProgress?: CopyProgress;
  /** Another name for `onProgress`. */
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

/** Frames that are added to the backup itself count at once, so their link is checked beforehand. */
function checkLinkAhead(source: PinnedLog, held: Extent): void {
  const next = source.segments().find(({ sequence }) => sequence > held.header.sequence);
  if (!next) return;
  const whole = { header: held.header, end: walkFrames(source, held) };
  checkLinks(source, [whole, emptyExtent(surveySegment(source, next).header)]);
}

class BackupRun {
  /** How much the copy has of each segment, by sequence. */
  private readonly held: Map<number, Extent>;
  private readonly staged = new Set<number>();
  /** For each segment that was written to, the place from which that was done. */
  private readonly written = new Map<number, Extent>();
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
    if (earlier) finishStore(earlier.log);
    if (earlier) this.states.push({ tag: earlier.log.generation, serial: earlier.log.end.serial });
    // A torn tail from an interrupted run is not worth keeping: the source has it, or has erased it.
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
        this.update(name, false);
        const each = this.bytesCopied - before;
        if (each === 0) continue;
        const total = this.bytesCopied + each * (names.length - index - 1);
        this.options.onProgress?.(this.bytesCopied, total);
      } catch (error) {
        if (!source.wasOvertaken(error)) throw error;
      }
      await source.disk.sleep(0);
    }
  }

  /** The caller holds the pages locks of both. Retention may still remove segments meanwhile. */
  copyRest(): { extents: Extent[]; pagesCopied: number } {
    const { source, copy, earlier, options } = this;
    const extents = source.untilWhole(() => {
      if (source.damage) throw source.damage;
      const wasRewritten = source.generation !== this.checkedGeneration;
      if (earlier && wasRewritten && !options.overwrite) checkReplaceable(source, earlier);
      writeMarker(source, copy.path, [...this.states, this.state]);
      const updated = source.segments().map((name) => this.update(name, true));
      checkContinuity(source, updated);
      checkLinks(source, updated);
      return updated;
    });
    sourcePages(source);
    const canBuildOnPages = earlier !== undefined &&
      relateDataKeys(earlier.log.control, source.control) === "same" &&
      settlePages(copy.disk, pagePaths(copy.path));
    const pagesCopied = stagePages(
      copy.disk,
      pagePathsOf(source),
      canBuildOnPages ? pagePaths(copy.path) : undefined,
      copy.stage,
      (done, total) => options.onProgress?.(this.bytesCopied + done, this.bytesCopied + total),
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

  /** Brings the copy of one segment up to date. Without `mayChangeBackup`, it writes only the stage. */
  private update(name: SegmentName, mayChangeBackup: boolean): Extent {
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
    if (inPlace) checkLinkAhead(source, held);

    // If this fails half way, a later try must not build on the file.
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

  /** Notices a segment that has gone back to what the backup holds, since nothing reads such a one. */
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

  /** Extending the backup's newest segment repeats each sync of the source, so a copy may be quicker. */
  private extendsCheaply(held: Extent): boolean {
    const { source, earlier } = this;
    const isNewest = earlier?.log.head.sequence === held.header.sequence && !earlier.log.damage;
    if (!isNewest || earlier.log.generation !== source.generation) return false;
    // The first release must refuse the backup before any of it is in format 2.
    if (earlier.log.control.format !== source.control.format) return false;
    let [syncs, synced] = [0, held.end.offset];
    walkFrames(source, held, (frame) => {
      if (frame.durable > synced) [syncs, synced] = [syncs + 1, frame.offset];
    });
    return syncs <= FREE_SYNCS + held.end.offset / BYTES_PER_SYNC;
  }
}

/**
 * Makes `destination` a verified copy of a store, which may be in use. Run again, it copies only
 * what has changed; if it is interrupted, the earlier backup stands. It needs no key. It refuses
 * a directory that holds anything but a backup of this store and, without `overwrite`, a backup
 * that holds what the store has lost.
 *
 * ```ts
 * import { backup, Store } from "walctl";
 *
 * const store = await Store.open("journal");
 * await store.append("first");
 * const { lastLsn } = await backup("journal", "journal.backup");
 * console.log(lastLsn); // 1
 * await store.close();
 * ```
 */
export async function backup(
  store: string | URL,
  destination: string | URL,
  options: BackupOptions = {},
): Promise<BackupReport> {
  options = copyOptions(options);
  options.onProgress ??= options.progress;
  const { disk = realDisk, waitMs } = options;
  const [from, path] = [store, destination].map((given) => localPath(resolvePath(given, options)));
  const source = new PinnedLog(new Layout(disk, from), { readOnly: true, waitMs });
  const copy = new StoreCopy(disk, path, source.waitMs);
  let earlier: EarlierBackup | undefined;
  try {
    source.pin();
    if (source.damage) throw source.damage;
    claimPlace(source, path);
    await copy.lock();
    const run = await copy.withoutReaders(() => {
      earlier = source.untilWhole(() => openEarlier(source, path, options));
      return new BackupRun(source, copy, earlier, options);
    });
    await run.copyBulk();
    return await copy.withPagesOf(source, (releaseSource) => {
      const { extents, pagesCopied } = run.copyRest();
      releaseSource();
      return run.commit(extents, pagesCopied);
    });
  } finally {
    earlier?.log.close();
    copy.close();
    source.close();
  }
}
