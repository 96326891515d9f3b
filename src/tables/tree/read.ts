// Reads the B+tree: one key, a range in either direction, or the number of rows in a range.
import {
  cloneRange,
  copyBytes,
  LEAF,
  NEVER,
  NO_BYTES,
  PAGE_BYTES,
  RUN_PAGES,
  type Subtree,
  u16,
  u32,
} from "../../pages/mod_header.ts";
import { node, overflowLinkAt, type Pager, readOverflow } from "../../pages/mod.ts";
import type { KeyRange } from "./keys.ts";
import { type TableRecord, UNRECORDED } from "../transaction/record.ts";
import { type Row, rowOf, sizedRowOf, STAMPED } from "./row.ts";

export interface ScanRequest extends KeyRange {
  /** How many bytes to leave off each key: the prefix of its space. */
  skip: number;
  reverse: boolean;
  /** Rows that expire at or before this time are left out. */
  now: number;
  /** Gives each row as a `SizedRow`, so that long values are not read. */
  keysOnly: boolean;
}

/** Limits a walk to the file's size. In a damaged file, many links may lead to the same page. */
export class PageBudget {
  private left: number;

  constructor(private readonly pager: Pager) {
    this.left = pager.pageCount;
  }

  spend(id: number): void {
    if (--this.left < 0) throw this.pager.damage(id, "is linked to more than once", "page-link");
  }
}

/** Looks up keys. It keeps the last result in its fields, which hold until the pager's next call. */
export class RowFinder {
  /** The leaf where the key is or would go, or 0 in an empty tree. */
  leafId = 0;
  expiry = NEVER;
  /** After `locateValue`, the value is `[start, end)` of `bytes`. */
  bytes: Buffer = NO_BYTES;
  start = 0;
  end = 0;
  private index = 0;

  constructor(private readonly pager: Pager) {}

  find(root: Subtree, key: Buffer, start: number, end: number): boolean {
    let { id, epoch } = root;
    this.leafId = 0;
    if (id === 0) return false;
    for (let level = root.level; level > 0; level--) {
      const page = this.pager.node(id, epoch, level);
      const link = node.cellAt(page, node.childIndex(page, key, start, end) + 1) - node.CHILD_BYTES;
      id = u32(page, link);
      epoch = u32(page, link + node.LINK_EPOCH_AT);
    }
    const leaf = this.bytes = this.pager.node(this.leafId = id, epoch, 0);
    this.index = node.search(leaf, key, start, end);
    if (this.index < 0) return false;
    this.expiry = node.expiryOf(leaf, node.cellAt(leaf, this.index));
    return true;
  }

  get expires(): boolean {
    return this.expiry < STAMPED;
  }

  /** Sets the page and the before-image of a change. A value over `maxBytes` is not read. */
  describeBefore(root: Subtree, record: TableRecord, maxBytes: number): void {
    const found = this.find(root, record.key, record.keyStart, record.keyEnd);
    record.page = this.leafId;
    if (!found) return record.before.clear();
    if (node.valueLength(this.bytes, this.index) > maxBytes) return record.before.clear(UNRECORDED);
    this.locateValue();
    record.before.set(this.bytes, this.start, this.end, this.expiry);
  }

  /** Returns true if the value had to be gathered into a buffer of its own. */
  private locateValue(): boolean {
    const leaf = this.bytes;
    const cell = node.cellAt(leaf, this.index);
    this.start = node.valueAt(leaf, cell);
    this.end = node.cellAt(leaf, this.index + 1);
    if (!node.overflows(leaf, cell)) return false;
    this.bytes = readOverflow(this.pager, overflowLinkAt(leaf, this.start));
    this.start = 0;
    this.end = this.bytes.length;
    return true;
  }

  /** The value, as a copy that the caller may keep. */
  takeValue(): Buffer {
    const own = this.locateValue();
    const { bytes } = this;
    this.bytes = NO_BYTES;
    return own ? bytes : cloneRange(bytes, this.start, this.end);
  }
}

/** The cells `[first, end)` of a page that can hold keys in the range. */
function cellsIn(page: Buffer, level: number, range: KeyRange): [number, number] {
  const { low, high } = range;
  const end = node.lowerBound(page, high);
  return [
    level === 0 ? node.lowerBound(page, low) : node.childIndex(page, low, 0, low.length),
    end,
  ];
}

/** Yields a private copy of each leaf that can hold keys in the range. */
function* leavesIn(pager: Pager, root: Subtree, request: ScanRequest): Generator<Buffer> {
  const budget = new PageBudget(pager);
  const step = request.reverse ? -1 : 1;
  let leavesRead = 0;

  function* visit(tree: Subtree): Generator<Buffer> {
    budget.spend(tree.id);
    const page = cloneRange(pager.node(tree.id, tree.epoch, tree.level), 0, PAGE_BYTES);
    if (tree.level === 0) return yield page;
    const [first, end] = cellsIn(page, tree.level, request);
    const idOf = (index: number) => u32(page, node.cellAt(page, index + 1) - node.CHILD_BYTES);
    for (let i = step > 0 ? first : end - 1; i >= first && i < end; i += step) {
      const child = node.childOf(page, i);
      // A short scan goes through the cache. A longer one bypasses it and reads ahead, by no
      // more than it has read so far.
      if (tree.level > 1 || leavesRead++ < 2) {
        yield* visit(child);
        continue;
      }
      const most = Math.min(leavesRead, RUN_PAGES, step > 0 ? end - 1 - i : i - first);
      let ahead = 0;
      while (Math.abs(ahead) < most && idOf(i + ahead + step) === child.id + ahead + step) {
        ahead += step;
      }
      budget.spend(child.id);
      const leaf = Buffer.allocUnsafe(PAGE_BYTES);
      pager.readInto(child.id, leaf, ahead);
      pager.expect(leaf, child.id, LEAF, child.epoch, 0);
      yield leaf;
    }
  }

  if (root.id !== 0) yield* visit(root);
}

/** Rows one at a time; undefined after the last. Cheaper than an iterator, which boxes each. */
export interface RowSource<T = Row> {
  next(): T | undefined;
}

/** The rows of a range. Keys and values are views of one copy of each leaf. */
export class TreeScan implements RowSource {
  private readonly leaves: Generator<Buffer>;
  private leaf: Buffer = NO_BYTES;
  private keys: Buffer = NO_BYTES;
  private keysUsed = 0;
  private index = 0;
  private left = 0;

  constructor(private readonly pager: Pager, root: Subtree, private readonly request: ScanRequest) {
    this.leaves = leavesIn(pager, root, request);
  }

  next(): Row | undefined {
    const { request } = this;
    for (;;) {
      while (this.left <= 0) if (!this.nextLeaf()) return undefined;
      const { leaf, index } = this;
      this.index += request.reverse ? -1 : 1;
      this.left--;
      const cell = node.cellAt(leaf, index);
      const expiry = node.expiryOf(leaf, cell);
      if (expiry <= request.now) continue;
      const key = this.keyOf(cell);
      if (request.keysOnly) return sizedRowOf(key, node.valueLength(leaf, index), expiry);
      const at = node.valueAt(leaf, cell);
      const value = node.overflows(leaf, cell)
        ? readOverflow(this.pager, overflowLinkAt(leaf, at))
        : leaf.subarray(at, node.cellAt(leaf, index + 1));
      return rowOf(key, value, expiry);
    }
  }

  private keyOf(cell: number): Buffer {
    const { leaf } = this;
    const rest = cell + node.CELL_HEAD_BYTES;
    const restEnd = rest + (u16(leaf, cell) & node.KEY_LENGTH_MASK);
    const prefix = node.prefixAt(leaf) + this.request.skip;
    const prefixEnd = node.cellAt(leaf, 0);
    if (prefix >= prefixEnd) return leaf.subarray(rest + prefix - prefixEnd, restEnd);
    if (this.keysUsed + prefixEnd - prefix + restEnd - rest > this.keys.length) {
      this.keys = Buffer.allocUnsafe(PAGE_BYTES);
      this.keysUsed = 0;
    }
    const start = this.keysUsed;
    const middle = copyBytes(leaf, prefix, prefixEnd, this.keys, start);
    this.keysUsed = copyBytes(leaf, rest, restEnd, this.keys, middle);
    return this.keys.subarray(start, this.keysUsed);
  }

  private nextLeaf(): boolean {
    const { done, value } = this.leaves.next();
    if (done) return false;
    const [first, end] = cellsIn(this.leaf = value, 0, this.request);
    this.index = this.request.reverse ? end - 1 : first;
    this.left = end - first;
    return true;
  }
}

/** Counts the live rows of a range, reading only its two edges and pages with expired rows. */
export function countRows(pager: Pager, root: Subtree, range: KeyRange, now: number): number {
  const budget = new PageBudget(pager);

  function count(tree: Subtree, atLowEdge: boolean, atHighEdge: boolean): number {
    if (!atLowEdge && !atHighEdge && tree.earliestExpiry > now) return tree.rows;
    budget.spend(tree.id);
    const page = cloneRange(pager.node(tree.id, tree.epoch, tree.level), 0, PAGE_BYTES);
    const [first, end] = cellsIn(page, tree.level, range);
    let rows = 0;
    for (let i = first; i < end; i++) {
      const isLow = atLowEdge && i === first, isHigh = atHighEdge && i === end - 1;
      if (tree.level > 0) rows += count(node.childOf(page, i), isLow, isHigh);
      else if (node.expiryOf(page, node.cellAt(page, i)) > now) rows++;
    }
    return rows;
  }

  return root.id === 0 ? 0 : count(root, true, true);
}
