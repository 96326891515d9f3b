// Finds the leaves of a damaged tree, says which are proven to be current, and names the key ranges
// that no proven link covers.
//
// Below a damaged branch there are no links. A freed page is overwritten, so a sound leaf in that
// branch's range is one of its own, unless a lost write has left an old version there. So such a
// leaf is proven only if
//
//     the flush that wrote the branch wrote it too, for that was the last to touch the range
//     what is left of the branch still holds the link to it
//     a branch that is proven in one of these ways links to it
import { WalError } from "../../errors.ts";
import {
  BRANCH,
  cloneRange,
  compareBytes,
  EPOCH_AT,
  LEVEL_AT,
  NO_BYTES,
  PAGE_BYTES,
  type PageLink,
  RUN_PAGES,
  setU32,
  storedPageFault,
  type Subtree,
  TYPE_AT,
  u32,
} from "../../pages/mod_header.ts";
import { node, type Pager } from "../../pages/mod.ts";
import { isInOrder } from "../../inspect/mod.ts";
import { orDamage } from "../../tables/mod.ts";

/** Keys from `low` up to but not including `high`, or to the end. */
export interface Hole {
  low: Buffer;
  high?: Buffer;
  /** How many rows it had, where a sound page says so. */
  rows?: number;
}

export interface Leaf {
  id: number;
  /** `unproven` may be an old version. `suspect` lies near a wrong page, and may be foreign too. */
  standing: "proven" | "unproven" | "suspect";
}

export interface Salvage {
  leaves: Leaf[];
  /** In order. Some of `leaves` may lie in them. */
  holes: Hole[];
}

/** A sound leaf or branch that no walk from the root reaches. */
interface Orphan extends PageLink {
  level: number;
  first: Buffer;
  last: Buffer;
  children: PageLink[];
}

interface LostBranch extends Hole {
  link: Subtree;
  /** What its place holds, and whether that is a sound page, though the wrong one. */
  remains: Buffer;
  isReplaced: boolean;
}

export function isInHole({ low, high }: Hole, key: Buffer): boolean {
  return compareBytes(key, low) >= 0 && (high === undefined || compareBytes(key, high) < 0);
}

/** The hole that a key lies in, among holes that are in order. */
export function holeOf<T extends Hole>(holes: T[], key: Buffer): T | undefined {
  let low = 0;
  for (let high = holes.length; low < high;) {
    const middle = (low + high) >>> 1;
    if (compareBytes(holes[middle].low, key) <= 0) low = middle + 1;
    else high = middle;
  }
  return low > 0 && isInHole(holes[low - 1], key) ? holes[low - 1] : undefined;
}

export function salvageTree(pager: Pager, root: Subtree): Salvage {
  const seen = new Uint8Array(pager.pageCount);
  const leaves: Leaf[] = [];
  const holes: Hole[] = [];
  const branches: LostBranch[] = [];

  function walk(tree: Subtree, low: Buffer, high: Buffer | undefined): void {
    const page = seen[tree.id] ? undefined : orDamage(() => {
      return cloneRange(pager.node(tree.id, tree.epoch, tree.level), 0, PAGE_BYTES);
    });
    if (!page || page instanceof WalError || !isInOrder(page, low, high)) {
      holes.push({ low, high, rows: tree.rows });
      if (tree.level === 0) return;
      const remains = Buffer.alloc(PAGE_BYTES);
      pager.file.read(tree.id, remains);
      const isReplaced = storedPageFault(remains, tree.id) === undefined;
      return void branches.push({ low, high, link: tree, remains, isReplaced });
    }
    seen[tree.id] = 1;
    if (tree.level === 0) return void leaves.push({ id: tree.id, standing: "proven" });
    for (let index = 0, count = node.cellCount(page); index < count; index++) {
      const next = index + 1 < count ? node.keyOf(page, index + 1) : high;
      walk(node.childOf(page, index), node.keyOf(page, index), next);
    }
  }

  if (root.id !== 0) walk(root, NO_BYTES, undefined);
  if (branches.length === 0) return { leaves, holes };
  // Ages keep their order when epochs wrap around.
  const ageOf = (epoch: number): number => (pager.header.epoch - epoch) >>> 0;
  const below = Map.groupBy(findOrphans(pager, seen).orphans, ({ first, last, epoch }) => {
    const branch = holeOf(branches, first);
    return branch && isInHole(branch, last) && ageOf(epoch) >= ageOf(branch.link.epoch)
      ? branch
      : undefined;
  });
  const found = branches.flatMap((branch) => leavesBelow(branch, below.get(branch) ?? [], ageOf));
  return { leaves: leaves.concat(found), holes };
}

function remainsLinkTo({ remains, link }: LostBranch, { id, epoch }: PageLink): boolean {
  const bytes = Buffer.alloc(8);
  setU32(bytes, 0, id);
  setU32(bytes, node.LINK_EPOCH_AT, epoch);
  return u32(remains, EPOCH_AT) === link.epoch && remains.includes(bytes);
}

function leavesBelow(branch: LostBranch, orphans: Orphan[], ageOf: AgeOf): Leaf[] {
  const linked = new Set<string>();
  const proven = new Set<Orphan>();
  for (const orphan of orphans.toSorted((a, b) => b.level - a.level)) {
    const isProven = orphan.epoch === branch.link.epoch ||
      linked.has(`${orphan.id} ${orphan.epoch}`) ||
      (!branch.isReplaced && remainsLinkTo(branch, orphan));
    if (!isProven) continue;
    proven.add(orphan);
    for (const { id, epoch } of orphan.children) linked.add(`${id} ${epoch}`);
  }
  const rest = branch.isReplaced ? "suspect" : "unproven";
  return newestLeaves(orphans, ageOf).map((leaf) => ({
    id: leaf.id,
    standing: proven.has(leaf) ? "proven" : rest,
  }));
}

/** With no header there is no root. `whole` is true if the pages form one tree, and lack nothing. */
export function salvageLeaves(pager: Pager): { leaves: Leaf[]; whole: boolean } {
  const { orphans, allRead } = findOrphans(pager, new Uint8Array(pager.pageCount));
  const epochs = new Map(orphans.map(({ id, epoch }) => [id, epoch]));
  const links = orphans.flatMap(({ children }) => children);
  const kept = newestLeaves(orphans, (epoch) => -epoch);
  const whole = allRead && pager.pageCount > 1 && orphans.length - links.length <= 1 &&
    links.every(({ id, epoch }) => epochs.get(id) === epoch) &&
    kept.length === orphans.filter(({ level }) => level === 0).length;
  return { leaves: kept.map(({ id }) => ({ id, standing: whole ? "proven" : "suspect" })), whole };
}

function findOrphans(pager: Pager, seen: Uint8Array): { orphans: Orphan[]; allRead: boolean } {
  const page = Buffer.alloc(PAGE_BYTES);
  const orphans: Orphan[] = [];
  let allRead = true;
  for (let id = 1; id < pager.pageCount; id++) {
    if (seen[id]) continue;
    const unread = orDamage(() => pager.readInto(id, page, RUN_PAGES)) instanceof WalError;
    if (!unread && page[TYPE_AT] > BRANCH) continue;
    if (unread || !isInOrder(page, NO_BYTES, undefined)) {
      allRead = false;
      continue;
    }
    const level = page[LEVEL_AT];
    const children: PageLink[] = [];
    if (level > 0) node.forEachLink(page, (id, epoch) => children.push({ id, epoch }));
    const [first, last] = [node.keyOf(page, 0), node.keyOf(page, node.cellCount(page) - 1)];
    orphans.push({ id, epoch: u32(page, EPOCH_AT), level, first, last, children });
  }
  return { orphans, allRead };
}

type AgeOf = (epoch: number) => number;

/** Leaves out each leaf that is shown to be stale: by a newer link to it, or a newer overlapping leaf. */
function newestLeaves(orphans: Orphan[], ageOf: AgeOf): Orphan[] {
  const linkAges = new Map<number, number>();
  for (const { id, epoch } of orphans.flatMap(({ children }) => children)) {
    linkAges.set(id, Math.min(ageOf(epoch), linkAges.get(id) ?? Infinity));
  }
  const leaves = orphans.filter(({ id, epoch, level }) =>
    level === 0 && ageOf(epoch) <= (linkAges.get(id) ?? Infinity)
  );
  const kept: Orphan[] = [];
  for (const leaf of leaves.sort((a, b) => compareBytes(a.first, b.first))) {
    const before = kept.at(-1);
    if (!before || compareBytes(before.last, leaf.first) < 0) kept.push(leaf);
    else if (ageOf(leaf.epoch) < ageOf(before.epoch)) kept[kept.length - 1] = leaf;
  }
  return kept;
}
