// Finds the leaves of a damaged tree that can be believed, and the key ranges that none covers.
//
// A leaf is believed if a sound link describes it. Below a damaged branch there are no links, but a
// freed page is overwritten, so a sound leaf that lies in that branch's range is one of its own.
import { WalError } from "../errors.ts";
import { cloneRange, compareBytes, NO_BYTES, u32 } from "../pages/fields.ts";
import type { Subtree } from "../pages/header.ts";
import * as node from "../pages/node.ts";
import { BRANCH, EPOCH_AT, LEAF, LEVEL_AT, PAGE_BYTES, RUN_PAGES, TYPE_AT } from "../pages/page.ts";
import type { Pager } from "../pages/pager.ts";
import { isInOrder } from "./check.ts";
import { orDamage } from "./survey.ts";

/** Keys from `low` up to but not including `high`, or to the end. */
export interface Hole {
  low: Buffer;
  high?: Buffer;
  /** How many rows it had, where a sound page says so. */
  rows?: number;
}

export interface Salvage {
  leaves: number[];
  /** In order. Some of `leaves` may lie in them. */
  holes: Hole[];
}

interface Orphan {
  id: number;
  epoch: number;
  first: Buffer;
  last: Buffer;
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
  const leaves: number[] = [];
  const holes: Hole[] = [];
  const belowBranches: (Hole & { epoch: number })[] = [];

  function walk(tree: Subtree, low: Buffer, high: Buffer | undefined): void {
    const page = seen[tree.id] ? undefined : orDamage(() => {
      return cloneRange(pager.node(tree.id, tree.epoch, tree.level), 0, PAGE_BYTES);
    });
    if (!page || page instanceof WalError || !isInOrder(page, low, high)) {
      holes.push({ low, high, rows: tree.rows });
      if (tree.level > 0) belowBranches.push({ low, high, epoch: tree.epoch });
      return;
    }
    seen[tree.id] = 1;
    if (tree.level === 0) return void leaves.push(tree.id);
    for (let index = 0, count = node.cellCount(page); index < count; index++) {
      const next = index + 1 < count ? node.keyOf(page, index + 1) : high;
      walk(node.childOf(page, index), node.keyOf(page, index), next);
    }
  }

  if (root.id !== 0) walk(root, NO_BYTES, undefined);
  if (belowBranches.length === 0) return { leaves, holes };
  const own = findOrphans(pager, seen).orphans.filter(({ first, last, epoch }) => {
    const hole = holeOf(belowBranches, first);
    return hole && isInHole(hole, last) && epoch <= hole.epoch;
  });
  return { leaves: leaves.concat(newestOf(own)), holes };
}

/** With no header there is no root. `whole` is true if the pages show no sign of a loss. */
export function salvageLeaves(pager: Pager): { leaves: number[]; whole: boolean } {
  const { orphans, whole } = findOrphans(pager, new Uint8Array(pager.pageCount));
  const leaves = newestOf(orphans);
  return { leaves, whole: whole && leaves.length === orphans.length };
}

function findOrphans(pager: Pager, seen: Uint8Array): { orphans: Orphan[]; whole: boolean } {
  const page = Buffer.alloc(PAGE_BYTES);
  const orphans: Orphan[] = [];
  const epochs = new Map<number, number>();
  /** By page, the newest epoch that a link to it states. */
  const linked = new Map<number, number>();
  let whole = pager.pageCount > 1;
  for (let id = 1; id < pager.pageCount; id++) {
    if (seen[id]) continue;
    const unread = orDamage(() => pager.readInto(id, page, RUN_PAGES)) instanceof WalError;
    if (!unread && page[TYPE_AT] !== LEAF && page[TYPE_AT] !== BRANCH) continue;
    if (unread || !isInOrder(page, NO_BYTES, undefined)) {
      whole = false;
      continue;
    }
    const epoch = u32(page, EPOCH_AT), count = node.cellCount(page);
    epochs.set(id, epoch);
    if (page[LEVEL_AT] === 0) {
      orphans.push({ id, epoch, first: node.keyOf(page, 0), last: node.keyOf(page, count - 1) });
      continue;
    }
    for (let index = 0; index < count; index++) {
      const child = node.childOf(page, index);
      linked.set(child.id, Math.max(child.epoch, linked.get(child.id) ?? 0));
    }
  }
  whole &&= epochs.size - linked.size <= 1 &&
    linked.entries().every(([id, epoch]) => epochs.get(id) === epoch);
  // A leaf that is older than a link to it is what a lost write left behind.
  return { orphans: orphans.filter(({ id, epoch }) => epoch >= (linked.get(id) ?? 0)), whole };
}

/** Of leaves whose keys overlap, only the newest can be part of the tree. */
function newestOf(orphans: Orphan[]): number[] {
  const kept: Orphan[] = [];
  for (const orphan of orphans.sort((a, b) => compareBytes(a.first, b.first))) {
    const before = kept.at(-1);
    if (!before || compareBytes(before.last, orphan.first) < 0) kept.push(orphan);
    else if (orphan.epoch > before.epoch) kept[kept.length - 1] = orphan;
  }
  return kept.map(({ id }) => id);
}
