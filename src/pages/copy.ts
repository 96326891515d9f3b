// Copies of a page file, for backups and conversions. The caller holds the pages lock, shared at
// least, or the write lock. A copy of a file in mid-checkpoint has that checkpoint finished.
import type { Encryption } from "../crypto/mod.ts";
import { isKind, WalError } from "../errors.ts";
import { closing, type Disk } from "../io/mod.ts";
import { type PagePaths, pagePaths, writeCompanions } from "./create.ts";
import {
  encodeHeader,
  isAuthentic,
  type PageHeader,
  type PageState,
  withHeaderTag,
} from "./header.ts";
import { LinkLedger, stateLinkSum, WRONG_PAGE } from "./ledger.ts";
import { PAGE_BYTES, PageCodec, pageDamage, repairAdvice, storedPageFault } from "./page.ts";
import { PageFile, withPageFile } from "./page_file.ts";

/** Told the bytes done so far and the total. */
export type PageProgress = (doneBytes: number, totalBytes: number) => void;

/** The header in force: its position, open transaction, store id and cipher. Needs no key. */
export function readPageHeader(disk: Disk, paths: PagePaths): PageHeader {
  return withPageFile(disk, paths, (file) => file.header);
}

/**
 * Writes all three page files into `directory`, with every page decrypted by `from` and encrypted by
 * `to`. The files are synced; the caller syncs the directory.
 */
export function reencryptPageFile(
  disk: Disk,
  source: PagePaths,
  from: Encryption,
  directory: string,
  to: Encryption,
  progress?: PageProgress,
): void {
  withPageFile(disk, source, (file) => {
    file.requireStaging();
    if (!isAuthentic(file.header, from)) {
      throw pageDamage(source.pages, 0, "fails authentication", "page-header");
    }
    const decoder = new PageCodec(from, file.header.storeId);
    const encoder = new PageCodec(to, file.header.storeId);
    const header = withHeaderTag({ ...file.header, cipher: to.cipher, staged: undefined }, to);
    const paths = pagePaths(directory);
    const runs = checkedRuns(file, progress, (page, id) => {
      const fault = decoder.decode(page, id);
      if (fault !== undefined) return fault;
      if (to.cipher !== 0) stateLinkSum(page);
      encoder.encode(page);
    });
    writeWhole(disk, paths.pages, header, runs);
    writeCompanions(disk, paths, header);
  });
}

/**
 * Makes the page files in `directory` the same as the source, durably and without the key. Onto an
 * earlier copy it writes only the pages that differ. A crash leaves the old copy or the new.
 */
export function copyPageFile(
  disk: Disk,
  source: PagePaths,
  directory: string,
  progress?: PageProgress,
): { header: PageHeader; pagesWritten: number } {
  return withPageFile(disk, source, (file) => {
    file.requireStaging();
    const header = { ...file.header, staged: undefined };
    const paths = pagePaths(directory);
    const runs = checkedRuns(file, progress);
    const earlier = openEarlierCopy(disk, paths, header);
    if (earlier) {
      try {
        return { header, pagesWritten: update(earlier, header, runs) };
      } finally {
        earlier.close();
      }
    }
    const partial = `${paths.pages}.partial`;
    writeWhole(disk, partial, header, runs);
    disk.rename(partial, paths.pages);
    disk.syncDirectory(directory);
    writeCompanions(disk, paths, header);
    disk.syncDirectory(directory);
    return { header, pagesWritten: header.pageCount };
  });
}

/**
 * Writes a settled copy of an open page file into `directory`. With `moved`, which needs the key,
 * the copy stands at another place in the log. The caller syncs the directory.
 */
export function copyOpenPageFile(
  disk: Disk,
  file: PageFile,
  directory: string,
  moved?: { state: Partial<PageState>; encryption: Encryption },
): void {
  const same = { ...file.header, ...moved?.state, staged: undefined };
  const header = moved ? withHeaderTag(same, moved.encryption) : same;
  const paths = pagePaths(directory);
  writeWhole(disk, paths.pages, header, checkedRuns(file));
  writeCompanions(disk, paths, header);
}

type Runs = Generator<[firstId: number, pages: Buffer]>;

/** Yields every page that passes `check`. It throws at the end if one is stale or foreign. */
export function* checkedRuns(
  file: PageFile,
  progress?: PageProgress,
  check: (page: Buffer, id: number) => string | undefined = storedPageFault,
): Runs {
  const { pageCount } = file.header;
  const ledger = new LinkLedger(file.header);
  for (const [firstId, pages] of file.runs()) {
    for (let at = 0; at < pages.length; at += PAGE_BYTES) {
      const id = firstId + at / PAGE_BYTES;
      const page = pages.subarray(at, at + PAGE_BYTES);
      const fault = check(page, id);
      if (fault !== undefined) throw pageDamage(file.paths.pages, id, fault);
      ledger.add(page);
    }
    yield [firstId, pages];
    progress?.(firstId * PAGE_BYTES + pages.length, pageCount * PAGE_BYTES);
  }
  if (!ledger.hasWrongPage) return;
  const { pages } = file.paths;
  const message = `${pages} ${WRONG_PAGE}; ${repairAdvice(pages)}`;
  throw new WalError("damaged", message, { file: pages, code: "page-link" });
}

function writeWhole(disk: Disk, path: string, header: PageHeader, runs: Runs): void {
  disk.remove(path);
  closing(disk.open(path, "create"), (target) => {
    target.write(encodeHeader(header), 0);
    for (const [firstId, pages] of runs) target.write(pages, firstId * PAGE_BYTES);
    target.sync();
  });
}

/** The copy that is there, if a flush can turn it into the new one. */
function openEarlierCopy(disk: Disk, paths: PagePaths, header: PageHeader): PageFile | undefined {
  let file: PageFile | undefined;
  try {
    file = PageFile.open(disk, paths);
    const old = file.header;
    if (old.pageCount <= header.pageCount && old.epoch <= header.epoch) {
      file.settle();
      return file;
    }
  } catch (error) {
    if (!isKind(error, "damaged")) {
      file?.close();
      throw error;
    }
  }
  file?.close();
}

function update(copy: PageFile, header: PageHeader, runs: Runs): number {
  let written = 0;
  let old: Buffer | undefined;
  for (const [firstId, pages] of runs) {
    old ??= Buffer.allocUnsafe(pages.length);
    const present = copy.readRun(firstId, old) * PAGE_BYTES;
    let changed = 0;
    for (let at = 0; at < pages.length; at += PAGE_BYTES) {
      const isOld = at < present && firstId + at / PAGE_BYTES < copy.header.pageCount;
      if (isOld && pages.compare(old, at, at + PAGE_BYTES, at, at + PAGE_BYTES) === 0) continue;
      pages.copyWithin(changed, at, at + PAGE_BYTES);
      changed += PAGE_BYTES;
    }
    if (changed > 0) copy.write(pages.subarray(0, changed));
    written += changed / PAGE_BYTES;
  }
  if (written > 0 || !encodeHeader(header).equals(encodeHeader(copy.header))) copy.commit(header);
  else if (!copy.shadowIsCurrent()) copy.rewriteHeaders();
  return written;
}
