// The slotted body of a leaf or a branch. Offsets count from the start of the page.
//
//     slots    u16 offset of each cell in key order, and one more for the end of the last
//     prefix   the bytes that all keys of the page begin with; it runs up to the first cell
//     cells    u16 length of the rest of the key, with flags; the rest of the key; the payload
//
//     leaf payload     u48 expiry, if flagged; then the value, or if flagged an overflow link:
//                      u32 first page, u32 epoch, u32 length of the value
//     branch payload   u32 child, u32 child's epoch, u48 rows below, u48 earliest expiry below
//
// A branch cell's key is no greater than any key below it, and greater than every key to its left.
import { MAX_DATA_BYTES, MAX_KEY_BYTES, MAX_NAME_BYTES } from "../limits.ts";
import { copyBytes, u16, u32, u48 } from "./fields.ts";
import { NEVER, type Subtree } from "./header.ts";
import { BODY_AT, CELLS_AT, LEVEL_AT, USED_AT } from "./page.ts";

/** A table's name with its length, and a key. Three branch cells of this size fit a page. */
export const MAX_TREE_KEY_BYTES = 1 + MAX_NAME_BYTES + MAX_KEY_BYTES;

export const KEY_LENGTH_MASK = 0x07ff;
export const EXPIRES_FLAG = 0x4000;
export const OVERFLOW_FLAG = 0x8000;

export const SLOT_BYTES = 2;
export const CELL_HEAD_BYTES = 2;
export const EXPIRY_BYTES = 6;

export const LINK_EPOCH_AT = 4;
export const LINK_LENGTH_AT = 8;
export const OVERFLOW_LINK_BYTES = 12;
export const CHILD_ROWS_AT = 8;
export const CHILD_EXPIRY_AT = 14;
export const CHILD_BYTES = 20;

export function cellCount(page: Buffer): number {
  return u16(page, CELLS_AT);
}

/** Where a cell starts. It ends where the next one starts. */
export function cellAt(page: Buffer, index: number): number {
  return u16(page, BODY_AT + SLOT_BYTES * index);
}

export function prefixAt(page: Buffer): number {
  return BODY_AT + SLOT_BYTES * (cellCount(page) + 1);
}

export function payloadAt(page: Buffer, cell: number): number {
  return cell + CELL_HEAD_BYTES + (u16(page, cell) & KEY_LENGTH_MASK);
}

export function expiryOf(page: Buffer, cell: number): number {
  return u16(page, cell) & EXPIRES_FLAG ? u48(page, payloadAt(page, cell)) : NEVER;
}

/** Where a leaf cell's value, or its overflow link, starts. */
export function valueAt(page: Buffer, cell: number): number {
  return payloadAt(page, cell) + (u16(page, cell) & EXPIRES_FLAG ? EXPIRY_BYTES : 0);
}

export function overflows(page: Buffer, cell: number): boolean {
  return (u16(page, cell) & OVERFLOW_FLAG) !== 0;
}

export function valueLength(page: Buffer, index: number): number {
  const cell = cellAt(page, index);
  const value = valueAt(page, cell);
  return overflows(page, cell)
    ? u32(page, value + LINK_LENGTH_AT)
    : cellAt(page, index + 1) - value;
}

export function childOf(page: Buffer, index: number): Subtree {
  return subtreeAt(page, cellAt(page, index + 1) - CHILD_BYTES, page[LEVEL_AT] - 1);
}

/** Calls `visit` for each child of a branch, or for the first page of each long value of a leaf. */
export function forEachLink(page: Buffer, visit: (id: number, epoch: number) => void): void {
  const isBranch = page[LEVEL_AT] > 0;
  for (let index = 0, count = cellCount(page); index < count; index++) {
    if (!isBranch && !overflows(page, cellAt(page, index))) continue;
    const link = cellAt(page, index + 1) - (isBranch ? CHILD_BYTES : OVERFLOW_LINK_BYTES);
    visit(u32(page, link), u32(page, link + LINK_EPOCH_AT));
  }
}

/** Decodes the payload of a branch cell. */
export function subtreeAt(bytes: Buffer, at: number, level: number): Subtree {
  return {
    id: u32(bytes, at),
    epoch: u32(bytes, at + LINK_EPOCH_AT),
    level,
    rows: u48(bytes, at + CHILD_ROWS_AT),
    earliestExpiry: u48(bytes, at + CHILD_EXPIRY_AT),
  };
}

/** Copies a cell's whole key to `at` in `to`, and returns the offset after it. */
export function copyKey(page: Buffer, index: number, to: Buffer, at: number): number {
  const cell = cellAt(page, index);
  at = copyBytes(page, prefixAt(page), cellAt(page, 0), to, at);
  return copyBytes(page, cell + CELL_HEAD_BYTES, payloadAt(page, cell), to, at);
}

export function keyOf(page: Buffer, index: number): Buffer {
  const restLength = u16(page, cellAt(page, index)) & KEY_LENGTH_MASK;
  const key = Buffer.allocUnsafe(cellAt(page, 0) - prefixAt(page) + restLength);
  copyKey(page, index, key, 0);
  return key;
}

/** The index of the cell with this key, or the complement (`~`) of where it would go. */
export function search(page: Buffer, key: Buffer, start: number, end: number): number {
  let high = cellCount(page);
  for (let at = prefixAt(page), stop = cellAt(page, 0); at < stop; at++, start++) {
    if (start === end || key[start] < page[at]) return ~0;
    if (key[start] > page[at]) return ~high;
  }
  const length = end - start;
  let low = 0;
  while (low < high) {
    const middle = (low + high) >> 1;
    const rest = cellAt(page, middle) + CELL_HEAD_BYTES;
    const restLength = u16(page, rest - CELL_HEAD_BYTES) & KEY_LENGTH_MASK;
    const shared = length < restLength ? length : restLength;
    let i = 0;
    while (i < shared && key[start + i] === page[rest + i]) i++;
    const order = i < shared ? key[start + i] - page[rest + i] : length - restLength;
    if (order === 0) return middle;
    if (order < 0) high = middle;
    else low = middle + 1;
  }
  return ~low;
}

/** The index of the first cell whose key is not below `key`. */
export function lowerBound(page: Buffer, key: Buffer): number {
  const index = search(page, key, 0, key.length);
  return index < 0 ? ~index : index;
}

/** The index of the branch cell under which a key belongs. */
export function childIndex(page: Buffer, key: Buffer, start: number, end: number): number {
  const index = search(page, key, start, end);
  return index >= 0 ? index : Math.max(0, ~index - 1);
}

/** What is wrong with the slots and cells. If nothing is, every offset in the page is safe to use. */
export function nodeFault(page: Buffer): string | undefined {
  const count = cellCount(page);
  const end = BODY_AT + u16(page, USED_AT);
  if (count === 0 || prefixAt(page) > end) return "has an impossible number of cells";
  let cell = cellAt(page, 0);
  const prefixLength = cell - prefixAt(page);
  if (prefixLength < 0 || cellAt(page, count) !== end) return "has slots that do not fit it";
  const isBranch = page[LEVEL_AT] > 0;
  for (let index = 1; index <= count; index++) {
    const next = cellAt(page, index);
    if (next > end || next < cell + CELL_HEAD_BYTES) return "has slots that do not fit it";
    const head = u16(page, cell);
    const restLength = head & KEY_LENGTH_MASK;
    const payloadLength = next - cell - CELL_HEAD_BYTES - restLength;
    const sound = isBranch
      ? head === restLength && payloadLength === CHILD_BYTES
      : head === restLength
      ? payloadLength >= 0
      : isFlaggedCellSound(page, head, payloadLength, next);
    if (!sound || prefixLength + restLength > MAX_TREE_KEY_BYTES) return "has a malformed cell";
    cell = next;
  }
}

function isFlaggedCellSound(page: Buffer, head: number, length: number, end: number): boolean {
  if (head & ~(KEY_LENGTH_MASK | EXPIRES_FLAG | OVERFLOW_FLAG)) return false;
  if (head & EXPIRES_FLAG) length -= EXPIRY_BYTES;
  if (!(head & OVERFLOW_FLAG)) return length >= 0;
  if (length !== OVERFLOW_LINK_BYTES) return false;
  const valueBytes = u32(page, end - OVERFLOW_LINK_BYTES + LINK_LENGTH_AT);
  return valueBytes > 0 && valueBytes <= MAX_DATA_BYTES;
}
