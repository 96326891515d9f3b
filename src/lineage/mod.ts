// How two copies of a store, a segment or a page are related: the same, one the ancestor of the
// other, or diverged. Where nothing can show it, they count as diverged. Repair, backup, archiving,
// restore and ship all ask here. The rules that the log's own readers need lie in log/lineage/.
export {
  isSameStore,
  isSameVersion,
  relateDataKeys,
  relateRewrites,
  relateSecrets,
  restoredFrom,
  wasRestoredFrom,
} from "./controls.ts";
export { relatePagesToLog, stampedEnd } from "./pages.ts";
export {
  holdsSameTree,
  pageRelater,
  type PagesOfStore,
  relateCopyToLog,
  soundPage,
} from "./pages_copies.ts";
export { changedPages } from "./pages_diff.ts";
export { inSegment, segmentHeaderAt } from "./peek.ts";
export {
  branchOff,
  compareFrames,
  compareHistories,
  compareStores,
  forkSince,
  historyOf,
  passesThrough,
} from "./stores.ts";
