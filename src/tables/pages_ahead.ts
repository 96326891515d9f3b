// The one check of the page file that a writer of entries makes. It loads nothing else of the tables.
import { readSmallFile } from "../io/mod.ts";
import type { Log } from "../log/mod.ts";
import { decodeHeader, PAGE_BYTES, PAGE_FILE, pageDamage } from "../pages/mod_header.ts";

export const PAGES_AHEAD = "holds changes from past the end of the log";

/**
 * Refuses a log that is shorter than the page file remembers it. Writing to it would hand out LSNs
 * again, which the tables and the cursors would then pass over. The caller holds the write lock.
 */
export function requireLogReachesPages(log: Log): void {
  const file = log.resolve(PAGE_FILE);
  let header;
  try {
    const page = readSmallFile(log.disk, file, PAGE_BYTES);
    header = page && decodeHeader(page, file);
  } catch {
    // Entries do not need the page file, so one that cannot be read does not stop them.
    return;
  }
  if (!header || header.position.serial <= log.end.serial) return;
  if (Buffer.compare(header.storeId, log.storeId) !== 0) return;
  throw pageDamage(file, 0, PAGES_AHEAD, "page-position");
}
