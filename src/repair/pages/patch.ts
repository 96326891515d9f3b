// Mends single pages, from a copy or by correcting a flipped bit. Nothing is written: the patches are
// laid over the file, and each is kept only if the ordinary check then finds no fault with its page.
import { closing } from "../../io/mod.ts";
import { correctFlippedBit } from "../../pages/mod.ts";
import { PAGE_BYTES } from "../../pages/mod_header.ts";
import { checkPageFile, type PageCheck } from "../../inspect/mod.ts";
import type { PageTarget } from "../../tables/mod.ts";

export interface Patch {
  page: Buffer;
  /** The offset in the page of the byte that was corrected. Undefined for a page from a copy. */
  correctedAt?: number;
}

/** Offers a page in place of the damaged one with this id. */
export type PatchSource = (id: number) => Patch | undefined;

export function correctionsOf({ disk, paths }: PageTarget): PatchSource {
  return (id) => {
    const page = Buffer.alloc(PAGE_BYTES);
    closing(disk.open(paths.pages, "read"), (file) => file.read(page, id * PAGE_BYTES));
    const correctedAt = correctFlippedBit(page, id);
    return correctedAt === undefined ? undefined : { page, correctedAt };
  };
}

/**
 * Tries the sources in order for each damaged page. Mending a branch may show damage below it.
 * `overlay` gives the file as it would be with pages at these offsets.
 */
export function patchPages(
  check: PageCheck,
  sources: PatchSource[],
  overlay: (pages: Map<number, Buffer>) => PageTarget,
): { patched: PageTarget; patches: Map<number, Patch> } {
  const patches = new Map<number, Patch>();
  const tries = new Map<number, number>();
  for (;;) {
    let changed = false;
    for (const id of new Set(check.problems.flatMap(({ page }) => page ?? []))) {
      changed = patches.delete(id) || changed;
      let next = tries.get(id) ?? 0;
      let patch: Patch | undefined;
      while (!patch && next < sources.length) patch = sources[next++](id);
      tries.set(id, next);
      if (patch) patches.set(id, patch);
      changed ||= patch !== undefined;
    }
    const patched = overlay(
      new Map(patches.entries().map(([id, { page }]) => [id * PAGE_BYTES, page])),
    );
    if (!changed) return { patched, patches };
    check = checkPageFile(patched);
  }
}
