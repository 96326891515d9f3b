// The page file moves from one whole state to the next. A flush goes:
//
//     1  pages past the old page count: in place, where nothing points to them yet      sync
//     2  all other pages, then the new header: to the staging file                      sync
//     3  page 0: the new header, marked "in progress"                    sync  <- the commit
//     4  the staged pages: into place                                                   sync
//     5  page 0 and the shadow: the new header, unmarked                                sync
//     6  the staging file is emptied
//
// A later open finds the header in force (see find_header.ts). If that is marked, the staged pages
// are read from the staging file; if not, anything in that file is left over.
//
// Reading never writes. The next flush first settles what an earlier one left.
import { WalError } from "../errors.ts";
import { type Disk, type DiskFile, openIfPresent, openOrCreate, parentOf } from "../io/mod.ts";
import type { PagePaths } from "./create.ts";
import { u32 } from "./fields.ts";
import { findHeader, type HeaderSource, readShadow } from "./find_header.ts";
import { encodeHeader, type PageHeader } from "./header.ts";
import { ID_AT, PAGE_BYTES, pageDamage, repairAdvice, RUN_PAGES } from "./page.ts";
import { Staging, writeRuns } from "./staging.ts";

interface WritableFiles {
  pages: DiskFile;
  shadow: DiskFile;
  staging: DiskFile;
}

/** Runs `work` on an open page file and closes it. */
export function withPageFile<T>(disk: Disk, paths: PagePaths, work: (file: PageFile) => T): T {
  const file = PageFile.open(disk, paths);
  try {
    return work(file);
  } finally {
    file.close();
  }
}

/** Stored pages by id, and the atomic flush. It knows nothing of keys or of what pages hold. */
export class PageFile {
  /** Set once a sync has failed. Nothing more may be written through this handle. */
  syncFailure?: unknown;
  private staging?: Staging;
  private writable?: WritableFiles;
  /** True from the first write of a flush until it is too late to take back. */
  private flushing = false;
  private grown = false;

  private constructor(
    readonly disk: Disk,
    readonly paths: PagePaths,
    private readonly file: DiskFile,
    public header: PageHeader,
    public headerSource: HeaderSource,
  ) {}

  /** `assumed` stands in for the header, for tools that go on when no copy of it is sound. */
  static open(disk: Disk, paths: PagePaths, assumed?: PageHeader): PageFile {
    const file = openIfPresent(disk, paths.pages, "read");
    if (!file) {
      const message = `${paths.pages} is missing; ${repairAdvice(paths.pages)}`;
      throw new WalError("damaged", message, { file: paths.pages, code: "page-file-missing" });
    }
    let staged: DiskFile | undefined;
    try {
      const [header, source] = assumed ? [assumed, "none" as const] : findHeader(disk, paths, file);
      const opened = new PageFile(disk, paths, file, header, source);
      staged = opened.header.staged && openIfPresent(disk, paths.staging, "read");
      opened.staging = staged && Staging.load(staged, opened.header);
      if (!opened.staging) staged?.close();
      return opened;
    } catch (error) {
      staged?.close();
      file.close();
      throw error;
    }
  }

  /** True if page 0 is marked or unsound, which `settle` puts right. */
  get interrupted(): boolean {
    return this.header.staged !== undefined || this.headerSource !== "page";
  }

  /** True if a checkpoint was in progress and its staged pages cannot be found. */
  get stagingLost(): boolean {
    return this.header.staged !== undefined && this.staging === undefined;
  }

  get stagedCount(): number {
    return this.staging?.count ?? 0;
  }

  get stagedIds(): Iterable<number> {
    return this.staging?.ids ?? [];
  }

  /** Refuses to go on from a checkpoint in progress whose pages are lost. */
  requireStaging(): void {
    if (!this.stagingLost) return;
    const reason = `marks a checkpoint in progress, but ${this.paths.staging} does not hold it`;
    throw pageDamage(this.file.path, 0, reason, "page-staging");
  }

  shadowIsCurrent(): boolean {
    const shadow = readShadow(this.disk, this.paths);
    return shadow !== undefined && encodeHeader(shadow).equals(encodeHeader(this.header));
  }

  /** False once the file has been deleted, moved or replaced. */
  isAtPath(): boolean {
    return this.file.isAtPath?.() ?? true;
  }

  size(): number {
    return this.file.size();
  }

  isStaged(id: number): boolean {
    return this.staging !== undefined && this.staging.has(id);
  }

  /** False if the page is not staged, or its staged copy is damaged. */
  readStaged(id: number, page: Buffer): boolean {
    return this.isStaged(id) && this.staging!.read(id, page);
  }

  /** Reads a page as stored, unchecked. False if the file ends before it does. */
  read(id: number, page: Buffer): boolean {
    // A damaged staged copy does no harm if the page had reached its place; its epoch will tell.
    if (this.readStaged(id, page)) return true;
    return this.file.read(page, id * PAGE_BYTES) === PAGE_BYTES;
  }

  /** Reads neighbouring pages from their places, staged or not. Returns how many there were. */
  readRun(firstId: number, pages: Buffer): number {
    return Math.floor(this.file.read(pages, firstId * PAGE_BYTES) / PAGE_BYTES);
  }

  /** Yields all pages after page 0, as stored and unchecked, in one buffer that it reuses. */
  *runs(): Generator<[firstId: number, pages: Buffer]> {
    const { pageCount } = this.header;
    const buffer = Buffer.allocUnsafe(RUN_PAGES * PAGE_BYTES);
    for (let first = 1; first < pageCount; first += RUN_PAGES) {
      const count = Math.min(RUN_PAGES, pageCount - first);
      const pages = buffer.subarray(0, count * PAGE_BYTES);
      const present = this.readRun(first, pages);
      for (let i = 0; i < count; i++) {
        if (i < present && !this.isStaged(first + i)) continue;
        if (this.read(first + i, pages.subarray(i * PAGE_BYTES, (i + 1) * PAGE_BYTES))) continue;
        throw pageDamage(this.file.path, first + i, "lies past the end of the file");
      }
      yield [first, pages];
    }
  }

  /** Adds stored pages, in order of id, to the flush. They take effect at `commit`. */
  write(pages: Buffer): void {
    const files = this.begin();
    let fresh = 0;
    while (fresh < pages.length && u32(pages, fresh + ID_AT) < this.header.pageCount) {
      fresh += PAGE_BYTES;
    }
    this.staging!.write(pages.subarray(0, fresh));
    writeRuns(files.pages, pages.subarray(fresh), (page) => u32(page, ID_AT));
    this.grown ||= fresh < pages.length;
  }

  commit(header: PageHeader): void {
    const files = this.begin();
    if (this.grown) this.sync(files.pages);
    this.flushing = this.grown = false;
    this.header = this.staging!.finish(header);
    this.applyStaged(files, false);
  }

  /**
   * Finishes or clears away what an interrupted flush left. With `force`, staged pages that are
   * lost are given up, which leaves damage for a check of the tree to find.
   */
  settle(force = false): void {
    const files = this.openForWriting();
    if (this.header.staged) {
      if (!force) this.requireStaging();
      // After a vacuum the shadow is still the old file's, so a torn page 0 would have no stand-in.
      const isOnlyCopy = this.headerSource === "page" && this.header.staged.count === 0;
      this.applyStaged(files, force, isOnlyCopy);
    } else if (this.headerSource !== "page" || files.staging.size() > 0) {
      // If the next step tears a header, only a staging file that is not empty shows it was a crash.
      this.sync(files.staging);
      this.rewriteHeaders();
      // A whole staging file must not come back once the pages that it counts on are overwritten.
      files.staging.truncate(0);
      this.sync(files.staging);
    }
    const size = this.header.pageCount * PAGE_BYTES;
    if (files.pages.size() > size) files.pages.truncate(size);
  }

  /** Writes both copies of the header, the doubtful one first, so that one is always sound. */
  rewriteHeaders(): void {
    const { pages, shadow } = this.openForWriting();
    for (const file of this.headerSource === "page" ? [shadow, pages] : [pages, shadow]) {
      file.write(encodeHeader(this.header), 0);
      this.sync(file);
    }
    this.headerSource = "page";
  }

  /**
   * Closes the files. With `tidy`, which needs the pages lock, it also frees the space of a flush
   * that was not committed.
   */
  close(tidy = true): void {
    const files = this.writable;
    try {
      if (tidy && files && this.flushing && this.syncFailure === undefined) {
        files.staging.truncate(0);
        if (this.grown) files.pages.truncate(this.header.pageCount * PAGE_BYTES);
      }
    } catch {
      // The next flush does the same, and the failure that led here is the one to report.
    }
    this.dropStaging();
    for (const file of [this.file, ...Object.values(files ?? {})]) file.close();
  }

  private begin(): WritableFiles {
    const files = this.openForWriting();
    if (!this.flushing) {
      this.settle();
      this.staging = new Staging(files.staging);
      this.flushing = true;
    }
    return files;
  }

  /** Steps 2 (its sync) to 6. Each is done again after a crash: a write may not have been synced. */
  private applyStaged(files: WritableFiles, force: boolean, keepsPage0 = false): void {
    this.sync(files.staging);
    if (!keepsPage0) files.pages.write(encodeHeader(this.header), 0);
    this.sync(files.pages);
    const page = Buffer.alloc(PAGE_BYTES);
    for (const id of this.staging?.copyTo(files.pages) ?? []) {
      if (force || (this.readRun(id, page) === 1 && this.staging!.matches(id, page))) continue;
      throw pageDamage(this.file.path, id, `is damaged in ${this.paths.staging}`, "page-staging");
    }
    if (this.stagedCount > 0) this.sync(files.pages);
    this.header = { ...this.header, staged: undefined };
    this.headerSource = "page";
    this.dropStaging();
    this.rewriteHeaders();
    files.staging.truncate(0);
  }

  private dropStaging(): void {
    if (this.staging?.file !== this.writable?.staging) this.staging?.file.close();
    this.staging = undefined;
  }

  private openForWriting(): WritableFiles {
    if (this.syncFailure !== undefined) throw this.syncFailure;
    if (this.writable) return this.writable;
    const opened: DiskFile[] = [];
    try {
      opened.push(this.disk.open(this.paths.pages, "update"));
      opened.push(openOrCreate(this.disk, this.paths.shadow));
      opened.push(openOrCreate(this.disk, this.paths.staging));
      // Whoever made the staging file may have died before its name was durable.
      this.disk.syncDirectory(parentOf(this.paths.staging));
    } catch (error) {
      for (const file of opened) file.close();
      throw error;
    }
    return this.writable = { pages: opened[0], shadow: opened[1], staging: opened[2] };
  }

  private sync(file: DiskFile): void {
    try {
      file.sync();
    } catch (error) {
      this.syncFailure = error;
      throw error;
    }
  }
}
