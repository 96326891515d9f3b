// Checks every link of a page file in one pass over its stored pages, without the key.
//
// Each page is linked to exactly once. So on each level, the hashes of the links (id and epoch) and
// the hashes of the pages have the same sum, unless some page is not the version that was linked to.
// The links of an encrypted page cannot be read, so it states their sum in its plaintext header.
import { setU32, u32 } from "./fields.ts";
import type { PageHeader } from "./header.ts";
import { forEachLink } from "./node.ts";
import {
  BRANCH,
  CIPHER_AT,
  EPOCH_AT,
  FLAGS_AT,
  FREE,
  ID_AT,
  LEVEL_AT,
  NEXT_AT,
  OVERFLOW,
  STATES_LINK_SUM,
  TYPE_AT,
} from "./page.ts";

const OVERFLOW_LEVEL = -1;
const FREE_LEVEL = -2;

function hashOf(id: number, epoch: number): number {
  let hash = Math.imul(id, 0x9e3779b1) ^ epoch;
  hash = Math.imul(hash ^ hash >>> 16, 0x85ebca6b);
  hash = Math.imul(hash ^ hash >>> 13, 0xc2b2ae35);
  return hash ^ hash >>> 16;
}

function linkSum(node: Buffer): number {
  let sum = 0;
  forEachLink(node, (id, epoch) => sum = sum + hashOf(id, epoch) | 0);
  return sum;
}

/** Prepares a plaintext page for being encrypted. */
export function stateLinkSum(page: Buffer): void {
  if (page[TYPE_AT] > BRANCH) return;
  setU32(page, NEXT_AT, linkSum(page));
  page[FLAGS_AT] |= STATES_LINK_SUM;
}

export class LinkLedger {
  /** By level, the sum of the links less the sum of the pages. */
  private readonly balances = new Map<number, number>();
  /** Levels below an encrypted page that states no sum. */
  private readonly unchecked = new Set<number>();

  constructor({ root, freeHead }: PageHeader) {
    if (root.id !== 0) this.book(root.level, hashOf(root.id, root.epoch));
    if (freeHead !== 0) this.book(FREE_LEVEL, hashOf(freeHead, 0));
  }

  /** Takes a stored page that has passed its checksum. */
  add(page: Buffer): void {
    const type = page[TYPE_AT], next = u32(page, NEXT_AT);
    const level = type === FREE ? FREE_LEVEL : type === OVERFLOW ? OVERFLOW_LEVEL : page[LEVEL_AT];
    // A link of the freelist states no epoch.
    const epoch = type === FREE ? 0 : u32(page, EPOCH_AT);
    this.book(level, -hashOf(u32(page, ID_AT), epoch));
    if (type > BRANCH) this.book(level, next === 0 ? 0 : hashOf(next, epoch));
    else if (page[CIPHER_AT] === 0) this.book(level - 1, linkSum(page));
    else if (page[FLAGS_AT] & STATES_LINK_SUM) this.book(level - 1, next);
    else this.unchecked.add(level - 1);
  }

  /** Once every page has been added: whether any is shown to be stale or foreign. */
  get hasWrongPage(): boolean {
    return this.balances.entries().some(([level, sum]) => sum !== 0 && !this.unchecked.has(level));
  }

  private book(level: number, amount: number): void {
    this.balances.set(level, (this.balances.get(level) ?? 0) + amount | 0);
  }
}

/** It completes "FILE ...". */
export const WRONG_PAGE = "holds a page that is not the one that its link describes";
