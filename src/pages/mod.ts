// The page file, and a bounded cache over it. The file moves from one whole state to the next, and
// every page that is read is checked. Nothing here knows what the pages hold.
export * as node from "./node.ts";

export {
  checkedRuns,
  copyOpenPageFile,
  copyPageFile,
  type PageProgress,
  readPageHeader,
  reencryptPageFile,
} from "./copy.ts";
export { isLaterEpoch } from "./epoch.ts";
export { readShadow } from "./find_header.ts";
export { CHECKED_BYTES, correctFlippedBit } from "./flipped_bit.ts";
export { LinkLedger, WRONG_PAGE } from "./ledger.ts";
export {
  CELL_HEAD_BYTES,
  cellAt,
  cellCount,
  CHILD_EXPIRY_AT,
  CHILD_ROWS_AT,
  EXPIRES_FLAG,
  forEachLink,
  KEY_LENGTH_MASK,
  MAX_TREE_KEY_BYTES,
  prefixAt,
  SLOT_BYTES,
} from "./node.ts";
export {
  freeOverflow,
  overflowLinkAt,
  readOverflow,
  walkOverflow,
  writeOverflow,
} from "./overflow.ts";
export { PageFile, withPageFile } from "./page_file.ts";
export { newPagerStats, Pager, type PagerStats } from "./pager.ts";
export { replacePageFile } from "./replace.ts";
export { Staging } from "./staging.ts";
