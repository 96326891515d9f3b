// How a page, or a page file, from a copy of a store is related to the store's own.
//
// A page's version is its id and its epoch. An epoch that was drawn at random names one flush of one
// file. An epoch that was merely counted does not: a rebuilt file and a diverged copy count to the
// same numbers, so such a page needs a witness that both files went through that very flush.
import type { Log, Relation } from "../log/mod.ts";
import {
  BRANCH,
  encodeHeader,
  EPOCH_AT,
  FLAGS_AT,
  FREE,
  HAS_DRAWN_EPOCH,
  PAGE_BYTES,
  type PageHeader,
  storedPageFault,
  TYPE_AT,
  u32,
} from "../pages/mod_header.ts";
import type { PageFile } from "../pages/mod.ts";
import { relatePagesToLog, timeBefore } from "./pages.ts";

/** A page file with the log that it lies beside. */
export interface PagesOfStore {
  file: PageFile;
  log: Log;
}

/** The page as it is stored, if it passes its checksum. */
export function soundPage(file: PageFile, id: number): Buffer | undefined {
  const page = Buffer.alloc(PAGE_BYTES);
  const isThere = id > 0 && id < file.header.pageCount && file.read(id, page);
  return isThere && storedPageFault(page, id) === undefined ? page : undefined;
}

/**
 * Whether finding this very page in two files shows that both went through the flush that wrote it.
 * A branch of a counted epoch does not, since it can be the same over different rows.
 */
export function witnessesFlush(page: Buffer): boolean {
  return (page[FLAGS_AT] & HAS_DRAWN_EPOCH) !== 0 ||
    (page[TYPE_AT] !== BRANCH && page[TYPE_AT] !== FREE);
}

/** How the page file of a copy is related to the history of the store whose log is `log`. */
export function relateCopyToLog(copy: PagesOfStore, log: Log): Relation {
  const { header } = copy.file;
  const relation = relatePagesToLog(header, log);
  if (relation !== "unknown") return relation;
  const [ours, theirs] = [log, copy.log].map((one) => timeBefore(one, header.position));
  if (ours === undefined || theirs === undefined) return "unknown";
  return ours === theirs ? "ancestor" : "diverged";
}

/** Whether a header of the store's own links to the very tree that the copy has. */
export function holdsSameTree(copy: PageFile, own: PageHeader): boolean {
  if (encodeHeader(own).equals(encodeHeader(copy.header)) && own.position.stamp) return true;
  const { id, epoch } = copy.header.root;
  const root = soundPage(copy, id);
  return own.root.id === id && own.root.epoch === epoch && root !== undefined &&
    (root[FLAGS_AT] & HAS_DRAWN_EPOCH) !== 0;
}

/** The latest counted epoch that both files are shown to have gone through, or 0. */
function lastSharedFlush(own: PagesOfStore, copy: PagesOfStore): number {
  const relation = relateCopyToLog(copy, own.log);
  if (relation === "diverged") return 0;
  const [ours, theirs] = [own.file.header, copy.file.header];
  const [a, b] = [own.log.control.generations, copy.log.control.generations];
  // A rebuild is a rewrite, and a restore starts a new history.
  const isSameFile = relation === "ancestor" && a.rewrite === b.rewrite && a.branch === b.branch;
  let shared = isSameFile || encodeHeader(ours).equals(encodeHeader(theirs)) ? theirs.epoch : 0;
  for (let id = 1; id < Math.min(ours.pageCount, theirs.pageCount); id++) {
    const [mine, other] = [soundPage(own.file, id), soundPage(copy.file, id)];
    if (!mine || !other || u32(mine, EPOCH_AT) !== u32(other, EPOCH_AT)) continue;
    if (!mine.equals(other)) return 0;
    if (witnessesFlush(mine)) shared = Math.max(shared, u32(mine, EPOCH_AT));
  }
  return shared;
}

/**
 * Returns a test for a sound page of the copy. `same` means that a link of the store's own which
 * states that page's id and epoch means that very page.
 */
export function pageRelater(own: PagesOfStore, copy: PagesOfStore): (page: Buffer) => Relation {
  let shared: number | undefined;
  return (page) => {
    if (page[FLAGS_AT] & HAS_DRAWN_EPOCH) return "same";
    return u32(page, EPOCH_AT) <= (shared ??= lastSharedFlush(own, copy)) ? "same" : "unknown";
  };
}
