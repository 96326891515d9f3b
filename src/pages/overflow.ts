// A value too long for a leaf is a chain of overflow pages of one epoch, each full but the last.
import { setU16, setU32, u16, u32 } from "./fields.ts";
import { LINK_EPOCH_AT, LINK_LENGTH_AT } from "./node.ts";
import {
  BODY_AT,
  BODY_BYTES,
  NEXT_AT,
  OVERFLOW,
  PAGE_BYTES,
  type PageLink,
  USED_AT,
} from "./page.ts";
import type { Pager } from "./pager.ts";

export interface OverflowLink extends PageLink {
  length: number;
}

export function overflowLinkAt(bytes: Buffer, at: number): OverflowLink {
  const length = u32(bytes, at + LINK_LENGTH_AT);
  return { id: u32(bytes, at), epoch: u32(bytes, at + LINK_EPOCH_AT), length };
}

/** Writes `[start, end)` of `bytes` as a chain, and returns its first page. */
export function writeOverflow(pager: Pager, bytes: Buffer, start: number, end: number): number {
  const first = pager.allocate();
  for (let id = first; start < end; start += BODY_BYTES) {
    const length = Math.min(BODY_BYTES, end - start);
    const next = start + length < end ? pager.allocate() : 0;
    const page = pager.blank(id, OVERFLOW);
    setU16(page, USED_AT, length);
    setU32(page, NEXT_AT, next);
    bytes.copy(page, BODY_AT, start, start + length);
    id = next;
  }
  return first;
}

const page = Buffer.allocUnsafe(PAGE_BYTES);

/** Visits each page of a chain. The length bounds the walk, so a cycle ends as damage. */
export function walkOverflow(
  pager: Pager,
  link: OverflowLink,
  visit: (id: number, page: Buffer, offset: number) => void,
): void {
  let id = link.id;
  let adjacent = true;
  for (let offset = 0; offset < link.length; offset += BODY_BYTES) {
    const left = link.length - offset;
    pager.readInto(id, page, adjacent ? Math.ceil(left / BODY_BYTES) - 1 : 0);
    pager.expect(page, id, OVERFLOW, link.epoch, 0);
    const next = u32(page, NEXT_AT);
    if (
      u16(page, USED_AT) !== Math.min(left, BODY_BYTES) || (next === 0) !== (left <= BODY_BYTES)
    ) {
      throw pager.damage(id, "does not fit the length of its value", "page-link");
    }
    visit(id, page, offset);
    adjacent = next === id + 1;
    id = next;
  }
}

export function readOverflow(pager: Pager, link: OverflowLink): Buffer {
  if (link.length > pager.pageCount * BODY_BYTES) {
    throw pager.damage(link.id, "begins a value longer than the file", "page-link");
  }
  const value = Buffer.allocUnsafe(link.length);
  walkOverflow(pager, link, (_id, page, offset) => {
    page.copy(value, offset, BODY_AT, BODY_AT + u16(page, USED_AT));
  });
  return value;
}

export function freeOverflow(pager: Pager, link: OverflowLink): void {
  const ids: number[] = [];
  walkOverflow(pager, link, (id) => ids.push(id));
  // Last first, so that the freelist hands them out again in ascending order.
  for (const id of ids.reverse()) pager.free(id);
}
