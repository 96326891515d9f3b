// Makes a directory a copy of a store in one step. It is a rewrite (see log/rewrite/rewrite.ts) whose
// content comes from elsewhere: segments, pages and a head go into the stage, are read back, and
// count once the control file says so. Until then the directory holds what it held before.
import type { PinnedLog } from "./pinned_log.ts";
import { WalError } from "../errors.ts";
import {
  afterLock,
  closing,
  type Disk,
  type DiskLock,
  randomU32,
  writeNewFile,
} from "../io/mod.ts";
import {
  bytesOfHead,
  clearStage,
  type Control,
  CONTROL_FILES,
  Damage,
  decodeHead,
  encodeControl,
  filesTag,
  HEAD,
  type Head,
  HEAD_BYTES,
  HeadWriter,
  indexNameOf,
  isUrl,
  Layout,
  LOCKS,
  Log,
  readControl,
  recover,
  removeSegments,
  type SegmentHeader,
  segmentName,
  STAGE,
  syncStage,
  WAL,
  writeControl,
} from "../log/mod.ts";
import { pagePaths } from "../pages/mod_header.ts";
import { storePath } from "../engine/mod.ts";
import { pagePathsOf } from "../tables/mod.ts";
import { checkPages, settlePages } from "./page_changes.ts";
import { type Extent, replaceContent, walkFrames } from "./segment_copy.ts";

/** Whether a directory that holds this name still counts as empty. */
export function isLeftover(name: string, leftovers: string[]): boolean {
  // A process that is killed while it makes a file for another owner leaves a `.new-` name.
  return ["lost+found", ".DS_Store", ...leftovers].includes(name) ||
    /^\.new-[\da-f-]{36}$/.test(name);
}

export function fileNameOf({ sequence, firstLsn, prefix }: SegmentHeader): string {
  return segmentName(sequence, firstLsn, prefix).name;
}

/** A URL is refused without being shown, as it may hold a password. */
export function localPath(path: string): string {
  if (!isUrl(path)) return storePath(path);
  throw new WalError(
    "invalid",
    "a URL can only be read as an archive; give a local directory here",
  );
}

/** The store as it will be once `control` is written. */
class StagedLayout extends Layout {
  constructor(disk: Disk, path: string, private readonly control: Control) {
    super(disk, path);
  }

  override readControl(): Control {
    return this.control;
  }
}

export class StoreCopy {
  readonly stage: string;
  committed = false;
  private readonly locks = new Map<"pages" | "write", DiskLock>();
  private isStaging = false;

  constructor(readonly disk: Disk, readonly path: string, readonly waitMs: number) {
    this.stage = `${path}/${STAGE}`;
  }

  /** Keeps out the directory's writers, and other copies, until `close`. */
  async lock(): Promise<void> {
    const layout = new Layout(this.disk, this.path);
    for (const name of ["pages", "write"] as const) {
      this.locks.set(name, layout.openLock(name, true)!);
    }
    await this.afterLock("write", () => {});
  }

  /**
   * Runs `work` while nobody reads the directory's tables. The pages lock is never held across an
   * `await`, because a reader in this process would block on it and keep us from going on.
   */
  withoutReaders<T>(work: () => T): Promise<T> {
    return this.afterLock("pages", () => this.thenUnlockPages(work));
  }

  /** As `withoutReaders`, while the source's page file stands still too. */
  async withPagesOf<T>(source: PinnedLog, work: (releaseSource: () => void) => T): Promise<T> {
    for (;; await this.withoutReaders(() => {})) {
      const done = await source.sharingPages((release) =>
        this.locks.get("pages")!.tryLock("exclusive") &&
        { result: this.thenUnlockPages(() => work(release)) }
      );
      if (done) return done.result;
    }
  }

  private afterLock<T>(name: "pages" | "write", work: () => T): Promise<T> {
    const { disk, path, waitMs } = this;
    const [what, file] = [`another process that is using ${path}`, `${path}/${LOCKS}/${name}`];
    const attempt = (): boolean => this.locks.get(name)!.tryLock("exclusive");
    return afterLock(disk, { what, file, waitMs, attempt }, work);
  }

  private thenUnlockPages<T>(work: () => T): T {
    try {
      return work();
    } finally {
      this.locks.get("pages")!.unlock();
    }
  }

  /** Starts an empty stage. An earlier one must not be part of an unfinished rewrite. */
  begin(): void {
    clearStage(this.disk, this.path);
    this.isStaging = true;
    this.disk.makeDirectory(this.stage);
    this.disk.makeDirectory(`${this.stage}/${WAL}`);
  }

  segmentPath(header: SegmentHeader): string {
    return `${this.stage}/${WAL}/${fileNameOf(header)}`;
  }

  stageIndex(header: SegmentHeader, bytes: Buffer): void {
    const path = indexNameOf(this.segmentPath(header));
    if (bytes.length > 0) writeNewFile(this.disk, path, bytes);
    else this.disk.remove(path);
  }

  /**
   * Makes the directory the store that `control` and `head` describe. `extents` are all its
   * segments, staged or in place, and `unread` the places from which to read back what was written.
   */
  commit(control: Control, head: Head, extents: Extent[], unread: Extent[]): void {
    const { disk, path } = this;
    const kept = new Set(extents.map(({ header }) => fileNameOf(header)));
    removeSegments(disk, this.stage, (_, name) => !kept.has(name.replace(/\.idx$/, ".wal")));
    const old = readControl(disk, path).control;
    const sequences = new Set(extents.map(({ header }) => header.sequence));
    const remove = new Layout(disk, path).segments({ ...control, rewrite: undefined })
      .filter(({ sequence }) => !sequences.has(sequence) && sequence < head.sequence)
      .map(({ name }) => `${WAL}/${name}`);
    const revision = (old?.revision ?? 0) + 1;
    const next = { ...control, revision, rewrite: { lastSequence: head.sequence, remove } };
    this.stageHead(next, head);
    syncStage(disk, path);
    this.readBack(next, extents, unread);

    this.committed = true;
    if (old) {
      this.markChanging();
      writeControl(disk, path, next);
    } else replaceContent(disk, `${path}/${CONTROL_FILES[0]}`, encodeControl(next));
    const log = new Log(new Layout(disk, path));
    try {
      finishStore(log);
    } finally {
      log.close();
    }
  }

  private stageHead(control: Control, head: Head): void {
    const own: Head = {
      ...head,
      filesTag: filesTag(control),
      revision: control.revision,
      bootId: this.disk.bootId(),
      changing: false,
      doubt: false,
      durable: head.acked,
      reserved: 0,
      pagesTag: randomU32(this.disk),
    };
    writeNewFile(this.disk, `${this.stage}/${HEAD}`, bytesOfHead(own));
  }

  /** A reader keeps the old head open, so only that file can tell it to look for the new one. */
  private markChanging(): void {
    const path = `${this.path}/${HEAD}`;
    if (!this.disk.stat(path)) return;
    closing(this.disk.open(path, "update"), (file) => {
      const bytes = Buffer.alloc(HEAD_BYTES);
      const head = decodeHead(bytes.subarray(0, file.read(bytes, 0)));
      if (head) file.write(bytesOfHead({ ...head, tick: head.tick + 1, changing: true }), 0);
    });
  }

  private readBack(control: Control, extents: Extent[], unread: Extent[]): void {
    const { disk, path } = this;
    const ends = new Map(extents.map(({ header, end }) => [header.sequence, end]));
    const log = new Log(new StagedLayout(disk, path, control), { readOnly: true });
    try {
      log.refresh();
      if (log.damage) throw log.damage;
      for (const from of unread.filter(({ header }) => ends.has(header.sequence))) {
        if (walkFrames(log, from).link === ends.get(from.header.sequence)!.link) continue;
        throw new Damage("cut-short", { file: this.segmentPath(from.header) });
      }
      const pages = pagePathsOf(log);
      if (pages.shadow.startsWith(this.stage)) checkPages(disk, pages);
    } catch (error) {
      if (!(error instanceof WalError) || error.kind !== "damaged") throw error;
      const message = `${error.file} does not read back as it was written; check that disk`;
      throw new WalError("system", message, { file: error.file, code: "EIO", cause: error });
    } finally {
      log.close();
    }
  }

  /** Gives back the space of a stage that was not committed, and lets go of the directory. */
  close(): void {
    try {
      if (this.isStaging && !this.committed) clearStage(this.disk, this.path);
    } catch {
      // The next run does the same, and the failure that led here is the one to report.
    }
    for (const lock of this.locks.values()) lock.close();
    this.locks.clear();
  }
}

/** Finishes what a copy or a crash left half done. */
export function finishStore(log: Log): void {
  const heads = new HeadWriter(log);
  try {
    recover(heads, { allowDamage: true });
  } finally {
    heads.close();
  }
  settlePages(log.disk, pagePaths(log.path));
}
