// Finds the pages that a backup lacks at the cost of what has changed. A flush rewrites the path to
// the root, so the search goes down from there, and stops at each link that the backup shares.
import { soundPage, witnessesFlush } from "./pages_copies.ts";
import {
  BRANCH,
  EPOCH_AT,
  FREE,
  LEVEL_AT,
  NEXT_AT,
  PAGE_BYTES,
  pageDamage,
  storedPageFault,
  TYPE_AT,
  u32,
} from "../pages/mod_header.ts";
import { forEachLink, type PageFile } from "../pages/mod.ts";

/** The level that stands for a page of a long value. */
const OVERFLOW_LEVEL = -1;

/** Each link of a leaf or a branch, as its epoch by its id. */
function linksOf(page: Buffer | undefined): Map<number, number> {
  const links = new Map<number, number>();
  if (page && page[TYPE_AT] <= BRANCH) forEachLink(page, (id, epoch) => links.set(id, epoch));
  return links;
}

class PageDiff {
  readonly changed = new Set<number>();
  /** The flushes that both files are shown to have gone through. */
  private readonly sharedEpochs = new Set<number>();

  constructor(private readonly source: PageFile, private readonly backup: PageFile) {}

  visit(id: number, epoch: number, level: number): void {
    while (id !== 0) {
      const page = this.read(id);
      const isLinked = u32(page, EPOCH_AT) === epoch && page[TYPE_AT] !== FREE &&
        (page[TYPE_AT] > BRANCH ? OVERFLOW_LEVEL : page[LEVEL_AT]) === level;
      if (!isLinked || this.changed.has(id)) throw this.wrongPage(id);
      const old = soundPage(this.backup, id);
      if (!old?.equals(page)) this.changed.add(id);
      else if (level === OVERFLOW_LEVEL || witnessesFlush(page)) {
        return void this.sharedEpochs.add(epoch);
      }
      if (level !== OVERFLOW_LEVEL) return this.visitChildren(page, old, level);
      id = u32(page, NEXT_AT);
    }
  }

  /** Freed pages are put on top of the list, so its first unchanged page ends the changes. */
  visitFreelist(): void {
    for (let id = this.source.header.freeHead; id !== 0;) {
      const page = this.read(id);
      if (page[TYPE_AT] !== FREE || this.changed.has(id)) throw this.wrongPage(id);
      if (soundPage(this.backup, id)?.equals(page)) return;
      this.changed.add(id);
      id = u32(page, NEXT_AT);
    }
  }

  private visitChildren(page: Buffer, old: Buffer | undefined, level: number): void {
    const oldLinks = linksOf(old);
    for (const [id, epoch] of linksOf(page)) {
      if (oldLinks.get(id) === epoch && this.sharedEpochs.has(epoch)) continue;
      this.visit(id, epoch, level - 1);
    }
  }

  private read(id: number): Buffer {
    const page = Buffer.alloc(PAGE_BYTES);
    const isThere = id < this.source.header.pageCount && this.source.read(id, page);
    const fault = isThere ? storedPageFault(page, id) : "lies past the end of the file";
    if (fault === undefined) return page;
    throw pageDamage(this.source.paths.pages, id, fault);
  }

  private wrongPage(id: number): Error {
    const reason = "is not the page that its link describes";
    return pageDamage(this.source.paths.pages, id, reason, "page-link");
  }
}

/** The ids of the pages that differ, in order. Both files must be plain, so that links can be read. */
export function changedPages(source: PageFile, backup: PageFile): number[] {
  const diff = new PageDiff(source, backup);
  const { id, epoch, level } = source.header.root;
  diff.visit(id, epoch, level);
  diff.visitFreelist();
  return [...diff.changed].sort((a, b) => a - b);
}
