// Brings a copy's page file up to date through the stage, so that it changes in the same commit as
// the log. Only the pages that differ are written: into a staging file, beside a shadow header that
// marks them as a checkpoint in progress. No old page is touched until that is committed.
//
// A page goes into the copy only if it is the version that its link describes, so neither rot nor a
// lost write in the source can replace a good page.
import { isKind } from "../errors.ts";
import { closing, type Disk, randomU32, writeNewFile } from "../io/mod.ts";
import { changedPages, holdsSameTree, soundPage } from "../lineage/mod.ts";
import type { Log } from "../log/mod.ts";
import {
  checkedRuns,
  copyPageFile,
  isLaterEpoch,
  type PageFile,
  type PageProgress,
  readPageHeader,
  readShadow,
  Staging,
  withPageFile,
} from "../pages/mod.ts";
import {
  encodeHeader,
  EPOCH_AT,
  FLAGS_AT,
  HAS_DRAWN_EPOCH,
  ID_AT,
  LSN_AT,
  PAGE_BYTES,
  pageDamage,
  type PageHeader,
  type PagePaths,
  pagePaths,
  RUN_PAGES,
  storedPageFault,
  u32,
  u64,
} from "../pages/mod_header.ts";
import { mismatch, pagePathsOf } from "../tables/mod.ts";

/** Each run compares this many unchanged pages too, so that rot in either file is found in time. */
const SAMPLE_PAGES = 512;

/** Checks what was just written: the staged pages if there are any, and otherwise all. */
export function checkPages(disk: Disk, paths: PagePaths): void {
  withPageFile(disk, paths, (file) => {
    file.requireStaging();
    if (!file.header.staged) return void checkedRuns(file).forEach(() => {});
    const page = Buffer.alloc(PAGE_BYTES);
    for (const id of file.stagedIds) {
      if (!file.readStaged(id, page)) throw pageDamage(paths.staging, id, "fails its checksum");
    }
  });
}

/** Without the key, only the cipher and the shadow can show a page file that has another key. */
function keyMismatch(log: Log, header: PageHeader): string | undefined {
  const shadow = readShadow(log.disk, pagePathsOf(log));
  const hasOtherTag = header.cipher !== 0 && shadow?.epoch === header.epoch &&
    Buffer.compare(shadow.tag, header.tag) !== 0;
  if (hasOtherTag || header.cipher !== log.encryption.cipher) {
    return "is not encrypted as the store is";
  }
}

/** The header of a store's page file, which must go with its log. The caller shares the lock. */
export function sourcePages(log: Log): PageHeader {
  const paths = pagePathsOf(log);
  const header = readPageHeader(log.disk, paths);
  const reason = mismatch(log, header, true) ?? keyMismatch(log, header);
  if (reason === undefined) return header;
  throw log.damage ?? pageDamage(paths.pages, 0, reason, "page-position");
}

/** Finishes an interrupted flush. False if the file is too damaged to build on. */
export function settlePages(disk: Disk, paths: PagePaths): boolean {
  try {
    withPageFile(disk, paths, (file) => {
      file.settle();
      if (!file.shadowIsCurrent()) file.rewriteHeaders();
    });
    return true;
  } catch (error) {
    if (isKind(error, "damaged")) return false;
    throw error;
  }
}

/**
 * An encrypted page that states no sum of links leaves only the backup as a witness: within one
 * file, no page goes back to an earlier flush.
 */
function requireNotOlder(from: PageFile, to: PageFile, page: Buffer, old: Buffer): void {
  const id = u32(page, ID_AT);
  const wentBack = from.header.cipher !== 0 && storedPageFault(old, id) === undefined &&
    !(page[FLAGS_AT] & HAS_DRAWN_EPOCH) && !isLaterEpoch(to.header.epoch, from.header.epoch) &&
    isLaterEpoch(u32(old, EPOCH_AT), u32(page, EPOCH_AT)) && u64(page, LSN_AT) < u64(old, LSN_AT) &&
    from.header.lastChangeLsn >= to.header.lastChangeLsn;
  if (!wentBack) return;
  throw pageDamage(from.paths.pages, id, "is older than its copy in the backup", "page-link");
}

/** Compares every page of the two files, and stages those that differ. */
function stageDifferences(
  from: PageFile,
  to: PageFile,
  into: Staging,
  progress?: PageProgress,
): void {
  const old = Buffer.allocUnsafe(RUN_PAGES * PAGE_BYTES);
  for (const [firstId, pages] of checkedRuns(from, progress)) {
    const present = Math.min(to.readRun(firstId, old), to.header.pageCount - firstId) * PAGE_BYTES;
    let changed = 0;
    for (let at = 0; at < pages.length; at += PAGE_BYTES) {
      const page = pages.subarray(at, at + PAGE_BYTES);
      const earlier = at < present ? old.subarray(at, at + PAGE_BYTES) : undefined;
      if (earlier?.equals(page)) continue;
      if (earlier) requireNotOlder(from, to, page, earlier);
      changed += page.copy(pages, changed);
    }
    if (changed > 0) into.write(pages.subarray(0, changed));
  }
}

/** Whether a stretch of the pages that are taken to be unchanged is sound and the same in both. */
function sampleAgrees(from: PageFile, to: PageFile, changed: ReadonlySet<number>): boolean {
  const count = from.header.pageCount - 1;
  const first = randomU32(from.disk) % count;
  for (let step = 0; step < SAMPLE_PAGES; step++) {
    const id = 1 + (first + step) % count;
    if (changed.has(id)) continue;
    const [page, old] = [soundPage(from, id), soundPage(to, id)];
    if (!page || !old?.equals(page)) return false;
  }
  return true;
}

/**
 * The links of an encrypted file cannot be followed without the key, so the source is read whole.
 * If it still has a page of the backup's last flush, it grew out of the backup, and only its later
 * pages can differ.
 */
function stageEncryptedChanges(
  from: PageFile,
  to: PageFile,
  into: Staging,
  progress?: PageProgress,
): boolean {
  const { epoch } = to.header.root;
  // After the epochs have wrapped around, their order says nothing.
  if (from.header.epoch < epoch) return false;
  const changed = new Set<number>();
  let grewOutOfBackup = false;
  for (const [firstId, pages] of checkedRuns(from, progress)) {
    for (let at = 0, id = firstId; at < pages.length; at += PAGE_BYTES, id++) {
      const own = u32(pages, at + EPOCH_AT);
      if (own > epoch) changed.add(id);
      else if (own === epoch && !grewOutOfBackup) {
        const page = pages.subarray(at, at + PAGE_BYTES);
        grewOutOfBackup = soundPage(to, id)?.equals(page) === true;
      }
    }
  }
  return grewOutOfBackup && stageListed(from, to, into, [...changed]);
}

function stageListed(
  from: PageFile,
  to: PageFile,
  into: Staging,
  changed: number[],
  progress?: PageProgress,
): boolean {
  if (!sampleAgrees(from, to, new Set(changed))) return false;
  for (let done = 0; done < changed.length; done += RUN_PAGES) {
    const run = changed.slice(done, done + RUN_PAGES).map((id) => {
      const page = soundPage(from, id);
      if (!page) throw pageDamage(from.paths.pages, id, "fails its checksum");
      return page;
    });
    into.write(Buffer.concat(run));
    progress?.((done + run.length) * PAGE_BYTES, changed.length * PAGE_BYTES);
  }
  return true;
}

/**
 * Stages the differences without reading the whole backup. False if that cannot be done, or if the
 * sample shows that one of the files has rotted.
 */
function stageChanges(
  from: PageFile,
  to: PageFile,
  into: Staging,
  progress?: PageProgress,
): boolean {
  const { header } = from;
  if (header.pageCount <= SAMPLE_PAGES || to.size() < to.header.pageCount * PAGE_BYTES) {
    return false;
  }
  const isSame = holdsSameTree(to, header) && header.pageCount === to.header.pageCount &&
    header.freeHead === to.header.freeHead;
  if (isSame) return sampleAgrees(from, to, new Set());
  if (header.cipher !== 0) return stageEncryptedChanges(from, to, into, progress);
  return stageListed(from, to, into, changedPages(from, to), progress);
}

/** Every page must have its place in the file, as it has in a checkpoint. */
function grow(disk: Disk, path: string, pageCount: number): void {
  closing(disk.open(path, "update"), (file) => {
    file.truncate(pageCount * PAGE_BYTES);
    file.sync();
  });
}

/**
 * Stages what makes the settled page file at `earlier` the same as `source`, or all of `source` if
 * there is none. With `full` it compares every page. Returns the number of pages written.
 */
export function stagePages(
  disk: Disk,
  source: PagePaths,
  earlier: PagePaths | undefined,
  stage: string,
  progress?: PageProgress,
  full = false,
): number {
  const staged = pagePaths(stage);
  for (const path of Object.values(staged)) disk.remove(path);
  if (!earlier) return copyPageFile(disk, source, stage, progress).pagesWritten;
  const compare = (from: PageFile, to: PageFile): number =>
    closing(disk.open(staged.staging, "create"), (file) => {
      from.requireStaging();
      const staging = new Staging(file);
      if (full || !stageChanges(from, to, staging, progress)) {
        stageDifferences(from, to, staging, progress);
      }
      const header = { ...from.header, staged: undefined };
      if (staging.count === 0 && encodeHeader(header).equals(encodeHeader(to.header))) return 0;
      writeNewFile(disk, staged.shadow, encodeHeader(staging.finish(header)));
      file.sync();
      if (header.pageCount > to.header.pageCount) grow(disk, earlier.pages, header.pageCount);
      return staging.count + 1;
    });
  const written = withPageFile(
    disk,
    source,
    (from) => withPageFile(disk, earlier, (to) => compare(from, to)),
  );
  if (written === 0) disk.remove(staged.staging);
  return written;
}
