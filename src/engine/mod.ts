// An open store: the write gate, the queue of calls, and group commit. Calls on one handle take
// effect in the order in which they were made, and closing waits for them all.
export {
  copyContext,
  copyOptions,
  copySecret,
  copySettings,
  fixedSource,
  type PathOptions,
  pathText,
  refuseMisplacedSecret,
  resolvePath,
} from "./arguments.ts";
export {
  decodeKeyUse,
  DEDUPE_KEY_PREFIX,
  expiredKeyRows,
  findKeyUse,
  keyRowsOfLostEntries,
  writeKeyUse,
} from "./dedupe_rows.ts";
export { Engine, type EngineOptions } from "./engine.ts";
export { lostRanges } from "./lost_entries.ts";
export { storePath, unlockLog, type UnlockOptions } from "./open.ts";
export { Call } from "./queued.ts";
