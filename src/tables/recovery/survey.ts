// Opens a page file however damaged it is, for the tools that check, describe and salvage it.
import { type Encryption, PASSTHROUGH } from "../../crypto/mod.ts";
import { isKind, type WalError } from "../../errors.ts";
import type { Disk } from "../../io/mod.ts";
import {
  emptyHeader,
  isAuthentic,
  PAGE_BYTES,
  type PageHeader,
  type PagePaths,
  withHeaderTag,
} from "../../pages/mod_header.ts";
import { newPagerStats, PageFile, Pager } from "../../pages/mod.ts";

/** A page file to look at. Hold the pages lock, shared, if it is in a live store. */
export interface PageTarget {
  disk: Disk;
  paths: PagePaths;
  /** Leave it out for a lone file, whose pages can then be read only if it is not encrypted. */
  encryption?: Encryption;
  storeId?: Uint8Array;
}

/** The paths for a page file given by itself: it is read without a shadow or a staging file. */
export function lonePagePaths(path: string): PagePaths {
  return { pages: path, shadow: `${path}/none`, staging: `${path}/none` };
}

export interface Survey {
  /** Undefined if the file is missing. */
  file?: PageFile;
  /** Undefined if no copy of the header can be trusted; `headerFault` then says why. */
  header?: PageHeader;
  headerFault?: string;
  /** The header is sound, and is not this store's. */
  isForeign?: boolean;
  /** Undefined if the pages cannot be decrypted. */
  pager?: Pager;
  /** The pages that there are to read, page 0 included. */
  pageCount: number;
}

export const NOWHERE = { sequence: 0, salt: 0, offset: 0, lsn: 0, serial: 0 };
const CACHE_BYTES = 1 << 20;

/** Runs `work`, and returns the error in place of the result if it finds damage. */
export function orDamage<T>(work: () => T): T | WalError {
  try {
    return work();
  } catch (error) {
    if (isKind(error, "damaged")) return error;
    throw error;
  }
}

export function withSurvey<T>(target: PageTarget, work: (survey: Survey) => T): T {
  const survey = openSurvey(target);
  try {
    return work(survey);
  } finally {
    survey.file?.close();
  }
}

function openSurvey(target: PageTarget): Survey {
  const { disk, paths, encryption = PASSTHROUGH } = target;
  const stat = disk.stat(paths.pages);
  if (stat === undefined) return { headerFault: "is missing", pageCount: 0 };
  const pagesPresent = Math.floor(stat.size / PAGE_BYTES);
  let file = orDamage(() => PageFile.open(disk, paths));
  let headerFault = "has no sound header";
  if (file instanceof PageFile) {
    const fault = foreignHeaderFault(file.header, target);
    if (fault === undefined) {
      const { header } = file;
      const pageCount = Math.min(header.pageCount, Math.max(1, pagesPresent));
      return { file, header, pageCount, pager: pagerFor(file, encryption, pageCount) };
    }
    headerFault = fault;
    file.close();
  }
  const isForeign = file instanceof PageFile;
  const empty = emptyHeader(target.storeId ?? new Uint8Array(16), encryption.cipher, NOWHERE);
  const assumed = { ...empty, pageCount: Math.max(1, pagesPresent) };
  file = PageFile.open(
    disk,
    paths,
    encryption.usable ? withHeaderTag(assumed, encryption) : assumed,
  );
  const { pageCount } = assumed;
  return { file, headerFault, isForeign, pageCount, pager: pagerFor(file, encryption, pageCount) };
}

function foreignHeaderFault(
  header: PageHeader,
  { storeId, encryption }: PageTarget,
): string | undefined {
  if (storeId && Buffer.compare(storeId, header.storeId) !== 0) return "belongs to another store";
  if (encryption && encryption.cipher !== header.cipher) return "is not encrypted as the store is";
  if (encryption?.usable && !isAuthentic(header, encryption)) {
    return "has a header that fails authentication";
  }
}

function pagerFor(file: PageFile, encryption: Encryption, pageCount: number): Pager | undefined {
  if (!encryption.usable || encryption.cipher !== file.header.cipher) return;
  const pager = new Pager(file, encryption, newPagerStats(CACHE_BYTES));
  pager.pageCount = pageCount;
  return pager;
}
