// Changes the B+tree, a sorted batch at a time.
//
// The tree is walked once in key order. A subtree that the batch does not touch is kept by its
// link. A page that it touches is taken apart, and its cells stream with the changes into the
// packer of its level, which makes new pages and passes their links to the level above. So:
//
//     a split    is a packer making more pages than it took apart
//     a merge    is taking the next page apart too, while a packer holds too little for a page
//     the root   is the one link left at the top, however many levels that took
import {
  BODY_BYTES,
  BRANCH,
  compareRanges,
  copyBytes,
  EMPTY_TREE,
  EPOCH_AT,
  ID_AT,
  LEAF,
  LEVEL_AT,
  NEVER,
  PAGE_BYTES,
  setU32,
  setU48,
  type Subtree,
  u16,
  u32,
  u48,
} from "../../pages/mod_header.ts";
import { freeOverflow, node, overflowLinkAt, type Pager, writeOverflow } from "../../pages/mod.ts";
import {
  changeEnd,
  changeExpiry,
  changeKind,
  type Changes,
  DELETE,
  KEY_AT,
  keyEnd,
} from "../transaction/changes.ts";
import { NodePacker, type PageSink } from "./node_packer.ts";
import { PageBudget } from "./read.ts";

/** A longer row keeps its value in overflow pages, so that any two rows fit a leaf. */
const MAX_INLINE_BYTES = BODY_BYTES / 2 - 16;

/**
 * Applies sorted changes and returns the new root. Rows that expire at or before `dropExpiredAt`
 * are removed on the way, wherever they are.
 */
export function applyChanges(
  pager: Pager,
  root: Subtree,
  changes: Changes,
  dropExpiredAt = -1,
): Subtree {
  if (changes.count === 0 && root.earliestExpiry > dropExpiredAt) return root;
  return new TreeChange(pager, changes, dropExpiredAt).run(root);
}

class TreeChange implements PageSink {
  private readonly packers: NodePacker[] = [];
  /** By level, a copy of the page being taken apart: the cache may reuse the original. */
  private readonly copies: Buffer[] = [];
  /** By level, pages taken apart. New pages take their ids in turn, so leaves keep their order. */
  private readonly spare: { ids: number[]; taken: number }[] = [];
  private readonly budget: PageBudget;
  private readonly key = Buffer.allocUnsafe(node.MAX_TREE_KEY_BYTES);

  constructor(
    private readonly pager: Pager,
    private readonly changes: Changes,
    private readonly now: number,
  ) {
    this.budget = new PageBudget(pager);
  }

  run(root: Subtree): Subtree {
    const { count } = this.changes;
    if (root.id !== 0) this.rewrite(root, 0, count);
    else for (let change = 0; change < count; change++) this.insert(this.changes.offsets[change]);
    const newRoot = this.finish();
    this.spare.forEach(({ ids, taken }) => {
      while (ids.length > taken) this.pager.free(ids.pop()!);
    });
    return newRoot;
  }

  open(level: number): Buffer {
    const spare = this.spare[level];
    const id = spare?.taken < spare?.ids.length ? spare.ids[spare.taken++] : this.pager.allocate();
    return this.pager.blank(id, level === 0 ? LEAF : BRANCH);
  }

  close(page: Buffer, key: Buffer, start: number, end: number, rows: number, expiry: number): void {
    const id = u32(page, ID_AT), epoch = u32(page, EPOCH_AT);
    const parent = this.packer(page[LEVEL_AT] + 1);
    let at = parent.reserve(end - start + node.CHILD_BYTES);
    at = copyBytes(key, start, end, parent.bytes, at);
    setU32(parent.bytes, at, id);
    setU32(parent.bytes, at + node.LINK_EPOCH_AT, epoch);
    setU48(parent.bytes, at + node.CHILD_ROWS_AT, rows);
    setU48(parent.bytes, at + node.CHILD_EXPIRY_AT, expiry);
    parent.added(end - start, at + node.CHILD_BYTES);
  }

  private packer(level: number): NodePacker {
    while (this.packers.length <= level) {
      this.packers.push(new NodePacker(this.packers.length, this));
    }
    return this.packers[level];
  }

  /** Takes a page apart and applies changes `[from, to)` to it. */
  private rewrite(tree: Subtree, from: number, to: number): void {
    this.budget.spend(tree.id);
    const page = this.copies[tree.level] ??= Buffer.allocUnsafe(PAGE_BYTES);
    page.set(this.pager.node(tree.id, tree.epoch, tree.level));
    (this.spare[tree.level] ??= { ids: [], taken: 0 }).ids.push(tree.id);
    if (tree.level === 0) this.rewriteLeaf(page, from, to);
    else this.rewriteBranch(page, tree.level, from, to);
  }

  private rewriteBranch(page: Buffer, level: number, from: number, to: number): void {
    const count = node.cellCount(page);
    for (let index = 0; index < count; index++) {
      const end = index + 1 < count ? this.firstNotBelow(page, index + 1, from, to) : to;
      const expiry = u48(page, node.cellAt(page, index + 1) - node.EXPIRY_BYTES);
      if (end > from || expiry <= this.now || !this.packBelow(level)) {
        if (level === 1) this.packer(0).inherit(node.keyOf(page, index));
        this.rewrite(node.childOf(page, index), from, end);
      } else this.packer(level).keep(page, index);
      from = end;
    }
  }

  /** The first of changes `[from, to)` whose key is not below that of a branch cell. */
  private firstNotBelow(page: Buffer, index: number, from: number, to: number): number {
    if (from === to) return from;
    const { bytes, offsets } = this.changes;
    const length = node.copyKey(page, index, this.key, 0);
    // The first probe is the next change, which settles it for most cells.
    for (let probe = from; from < to; probe = (from + to) >> 1) {
      const at = offsets[probe];
      if (compareRanges(bytes, at + KEY_AT, keyEnd(bytes, at), this.key, 0, length) < 0) {
        from = probe + 1;
      } else to = probe;
    }
    return from;
  }

  /** Packs what the levels below hold. False if one holds too little, and needs a merge. */
  private packBelow(level: number): boolean {
    for (let below = 0; below < level; below++) {
      const packer = this.packer(below);
      if (packer.underfull) return false;
      packer.flush(false);
    }
    return true;
  }

  private rewriteLeaf(page: Buffer, from: number, to: number): void {
    const { bytes, offsets } = this.changes;
    let index = 0;
    for (let change = from; change < to; change++) {
      const at = offsets[change];
      const found = node.search(page, bytes, at + KEY_AT, keyEnd(bytes, at));
      for (const place = found < 0 ? ~found : found; index < place; index++) this.keep(page, index);
      if (found === index) this.drop(page, index++);
      this.insert(at);
    }
    for (const count = node.cellCount(page); index < count; index++) this.keep(page, index);
  }

  private keep(page: Buffer, index: number): void {
    const cell = node.cellAt(page, index);
    if (u16(page, cell) & node.EXPIRES_FLAG && node.expiryOf(page, cell) <= this.now) {
      this.drop(page, index);
    } else this.packer(0).keep(page, index);
  }

  private drop(page: Buffer, index: number): void {
    const cell = node.cellAt(page, index);
    if (node.overflows(page, cell)) {
      freeOverflow(this.pager, overflowLinkAt(page, node.valueAt(page, cell)));
    }
  }

  private insert(change: number): void {
    const from = this.changes.bytes;
    const expiry = changeExpiry(from, change);
    if (changeKind(from, change) === DELETE || expiry <= this.now) return;
    const key = change + KEY_AT, value = keyEnd(from, change), end = changeEnd(from, change);
    const inline = end - key <= MAX_INLINE_BYTES;
    const packer = this.packer(0);
    let at = packer.reserve(Math.min(end - key, MAX_INLINE_BYTES) + node.EXPIRY_BYTES);
    const { bytes } = packer;
    if (inline && expiry === NEVER) {
      return packer.added(value - key, copyBytes(from, key, end, bytes, at));
    }
    let head = value - key;
    at = copyBytes(from, key, value, bytes, at);
    if (expiry !== NEVER) {
      head |= node.EXPIRES_FLAG;
      setU48(bytes, at, expiry);
      at += node.EXPIRY_BYTES;
    }
    if (inline) return packer.added(head, copyBytes(from, value, end, bytes, at));
    setU32(bytes, at, writeOverflow(this.pager, from, value, end));
    setU32(bytes, at + node.LINK_EPOCH_AT, this.pager.epoch);
    setU32(bytes, at + node.LINK_LENGTH_AT, end - value);
    packer.added(head | node.OVERFLOW_FLAG, at + node.OVERFLOW_LINK_BYTES);
  }

  /** Packs level after level until one link is left. */
  private finish(): Subtree {
    for (let level = 0; level < this.packers.length; level++) {
      const packer = this.packers[level];
      const isTop = this.packers.every((other, above) => above <= level || other.count === 0);
      if (level > 0 && isTop && packer.count === 1) {
        return node.subtreeAt(packer.bytes, packer.firstPayloadAt, level - 1);
      }
      packer.flush(true);
    }
    return EMPTY_TREE;
  }
}
