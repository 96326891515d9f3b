// Chooses the header in force among page 0, the shadow and the staging file.
//
//     page 0 marked, and staged     page 0
//     shadow marked, and staged     the shadow: that is how a backup hands over its changes
//     page 0 unsound                the staging file if it is whole and no older than the shadow,
//                                   else the shadow
//     both sound, and different     the one that matches the pages; see `shadowWins`
import { closing, type Disk, type DiskFile, openIfPresent, readSmallFile } from "../io/mod.ts";
import type { PagePaths } from "./create.ts";
import { isLaterEpoch } from "./epoch.ts";
import { u32 } from "./fields.ts";
import { decodeHeader, type PageHeader } from "./header.ts";
import { EPOCH_AT, PAGE_BYTES, pageDamage, storedPageFault } from "./page.ts";
import { Staging } from "./staging.ts";

export type HeaderSource = "page" | "staging" | "shadow" | "none";

/** The header in the shadow file, if it is sound. */
export function readShadow(disk: Disk, paths: PagePaths): PageHeader | undefined {
  const bytes = readSmallFile(disk, paths.shadow, PAGE_BYTES);
  return bytes && decodeHeader(bytes, paths.shadow);
}

function withStaging<T>(disk: Disk, paths: PagePaths, read: (file: DiskFile) => T): T | undefined {
  const file = openIfPresent(disk, paths.staging, "read");
  return file && closing(file, read);
}

function hasRootOf(file: DiskFile, { root }: PageHeader): boolean {
  const page = Buffer.alloc(PAGE_BYTES);
  return root.id !== 0 && file.read(page, root.id * PAGE_BYTES) === PAGE_BYTES &&
    storedPageFault(page, root.id) === undefined && u32(page, EPOCH_AT) === root.epoch;
}

/**
 * Either copy may be what a lost or misdirected write left. A flush overwrites the root that it
 * replaces, so the root that is there shows which header is current. If neither has its root there,
 * the later one counts, so that old rows never pass for current ones.
 */
function shadowWins(file: DiskFile, own: PageHeader, shadow: PageHeader): boolean {
  if (own.epoch === shadow.epoch && own.position.serial === shadow.position.serial) return false;
  if (hasRootOf(file, own)) return false;
  if (hasRootOf(file, shadow)) return true;
  if (Buffer.compare(own.storeId, shadow.storeId) !== 0 || own.cipher !== shadow.cipher) {
    return false;
  }
  const ahead = shadow.position.serial - own.position.serial;
  const isLater = ahead > 0 || (ahead === 0 && isLaterEpoch(shadow.epoch, own.epoch));
  // A whole older file, of a time when there were no rows, is sound by itself.
  const isWhole = own.root.id === 0 && file.size() === own.pageCount * PAGE_BYTES;
  return isLater && !isWhole;
}

export function findHeader(
  disk: Disk,
  paths: PagePaths,
  file: DiskFile,
): [PageHeader, HeaderSource] {
  const isStaged = (header: PageHeader): boolean =>
    header.staged !== undefined &&
    withStaging(disk, paths, (staging) => Staging.load(staging, header)) !== undefined;
  const page = Buffer.alloc(PAGE_BYTES);
  const own = decodeHeader(page.subarray(0, file.read(page, 0)), file.path);
  const shadow = readShadow(disk, paths);
  if (own) {
    const prefersShadow = shadow && !isStaged(own) &&
      (isStaged(shadow) || shadowWins(file, own, shadow));
    return prefersShadow ? [shadow, "shadow"] : [own, "page"];
  }
  const staged = withStaging(disk, paths, Staging.wholeHeader);
  if (staged && !(shadow && isLaterEpoch(shadow.epoch, staged.epoch))) return [staged, "staging"];
  if (shadow) return [shadow, "shadow"];
  throw pageDamage(file.path, 0, "is not a sound header, and has no sound copy", "page-header");
}
