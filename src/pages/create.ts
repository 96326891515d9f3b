import { type Disk, writeNewFile } from "../io/mod.ts";
import type { Position } from "../log/mod.ts";
import { emptyHeader, encodeHeader, type PageHeader } from "./header.ts";

export const PAGE_FILE = "pages.db";
export const SHADOW_FILE = "pages.shadow";
export const STAGING_FILE = "pages.staging";
/** The files that belong together: whatever replaces one replaces all three. */
export const PAGE_FILES = [PAGE_FILE, SHADOW_FILE, STAGING_FILE] as const;

/** Where a page file and its companions are. */
export interface PagePaths {
  pages: string;
  shadow: string;
  staging: string;
}

/** The paths in a directory, or as a function resolves each name. */
export function pagePaths(place: string | ((name: string) => string)): PagePaths {
  const [pages, shadow, staging] = PAGE_FILES.map((name) =>
    typeof place === "string" ? `${place}/${name}` : place(name)
  );
  return { pages, shadow, staging };
}

/** Writes the synced files of an empty page file, over any old ones. The caller syncs the directory. */
export function createPageFile(
  disk: Disk,
  storePath: string,
  storeId: Uint8Array,
  cipher: number,
  position: Position,
): void {
  const paths = pagePaths(storePath);
  const header = emptyHeader(storeId, cipher, position);
  writeNewFile(disk, paths.pages, encodeHeader(header));
  writeCompanions(disk, paths, header);
}

/** Writes the shadow and the empty staging file of a page file that nobody has open yet. */
export function writeCompanions(disk: Disk, paths: PagePaths, header: PageHeader): void {
  writeNewFile(disk, paths.shadow, encodeHeader(header));
  writeNewFile(disk, paths.staging, new Uint8Array(0));
}
