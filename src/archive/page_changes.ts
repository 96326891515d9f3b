// Brings a copy's page file up to date through the stage, so that it changes in the same commit as
// the log. Only the pages that differ are written: into a staging file, beside a shadow header that
// marks them as a checkpoint in progress. No old page is touched until that is committed.
import { isKind } from "../errors.ts";
import type { Disk } from "../io/disk.ts";
import { closing, writeNewFile } from "../io/files.ts";
import type { Log } from "../log/log.ts";
import { copyPageFile, type PageProgress, readPageHeader } from "../pages/copy.ts";
import { type PagePaths, pagePaths } from "../pages/create.ts";
import { encodeHeader, type PageHeader } from "../pages/header.ts";
import { PAGE_BYTES, pageDamage, storedPageFault } from "../pages/page.ts";
import { type PageFile, withPageFile } from "../pages/page_file.ts";
import { Staging } from "../pages/staging.ts";
import { mismatch, pagePathsOf } from "../tables/location.ts";

function checkRun(file: PageFile, firstId: number, pages: Buffer): void {
  for (let at = 0, id = firstId; at < pages.length; at += PAGE_BYTES, id++) {
    const fault = storedPageFault(pages.subarray(at, at + PAGE_BYTES), id);
    if (fault !== undefined) throw pageDamage(file.paths.pages, id, fault);
  }
}

/** Checks every page's checksum. It needs no key. */
export function checkPages(disk: Disk, paths: PagePaths): void {
  withPageFile(disk, paths, (file) => {
    file.requireStaging();
    for (const [firstId, pages] of file.runs()) checkRun(file, firstId, pages);
  });
}

/** The header of a store's page file, which must go with its log. The caller shares the lock. */
export function sourcePages(log: Log): PageHeader {
  const paths = pagePathsOf(log);
  const header = readPageHeader(log.disk, paths);
  const reason = mismatch(log, header);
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

function stageDifferences(
  from: PageFile,
  to: PageFile,
  into: Staging,
  progress?: PageProgress,
): void {
  let old: Buffer | undefined;
  for (const [firstId, pages] of from.runs()) {
    checkRun(from, firstId, pages);
    old ??= Buffer.allocUnsafe(pages.length);
    const present = Math.min(to.readRun(firstId, old), to.header.pageCount - firstId) * PAGE_BYTES;
    let changed = 0;
    for (let at = 0; at < pages.length; at += PAGE_BYTES) {
      const end = at + PAGE_BYTES;
      if (at < present && pages.compare(old, at, end, at, end) === 0) continue;
      pages.copyWithin(changed, at, end);
      changed += PAGE_BYTES;
    }
    if (changed > 0) into.write(pages.subarray(0, changed));
    progress?.(firstId * PAGE_BYTES + pages.length, from.header.pageCount * PAGE_BYTES);
  }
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
 * there is none. Returns the number of pages written.
 */
export function stagePages(
  disk: Disk,
  source: PagePaths,
  earlier: PagePaths | undefined,
  stage: string,
  progress?: PageProgress,
): number {
  const staged = pagePaths(stage);
  for (const path of Object.values(staged)) disk.remove(path);
  if (!earlier) return copyPageFile(disk, source, stage, progress).pagesWritten;
  const compare = (from: PageFile, to: PageFile): number =>
    closing(disk.open(staged.staging, "create"), (file) => {
      from.requireStaging();
      const staging = new Staging(file);
      stageDifferences(from, to, staging, progress);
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
