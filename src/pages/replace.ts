// Puts another page file in the place of a store's own, in one rename.
//
// The rename cannot change the shadow too. So the new file's header is marked as a checkpoint in
// progress that has no staged pages, and whoever next settles the file writes the shadow.
import { closing, crc32 } from "../io/mod.ts";
import { NO_BYTES } from "./fields.ts";
import { encodeHeader } from "./header.ts";
import { PAGE_BYTES } from "./page.ts";
import type { PageFile } from "./page_file.ts";

/**
 * Both files must be settled, and hold the same rows at the same place in the log. The caller holds
 * both locks, and afterwards settles the file, which also syncs its directory.
 */
export function replacePageFile(own: PageFile, replacement: PageFile): void {
  const { disk } = own;
  const writeFirstPage = (path: string, page: Buffer): void =>
    closing(disk.open(path, "update"), (file) => {
      file.write(page, 0);
      file.sync();
    });
  const staged = { count: 0, checksum: crc32(NO_BYTES) };
  writeFirstPage(replacement.paths.pages, encodeHeader({ ...replacement.header, staged }));
  // The mark needs a staging file of this length. A header in it could be taken for the old file's.
  writeFirstPage(own.paths.staging, Buffer.alloc(PAGE_BYTES));
  disk.rename(replacement.paths.pages, own.paths.pages);
}
