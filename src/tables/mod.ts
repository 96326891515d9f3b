// Tables, blocks and system rows: a B+tree (tree/), transactions (transaction/), and recovery from
// the log (recovery/). A page reaches the disk only after the log is durable up to its changes.
export { mismatch, mismatchKind, pagePathsOf, pageTargetOf, recordsFrom } from "./location.ts";
export { PagesLock, waitForPageWriters } from "./pages_lock.ts";
export {
  type Break,
  breaksAfter,
  findBreaks,
  type History,
  historyBefore,
  startOf,
} from "./recovery/history.ts";
export { analyse, PAST_DAMAGE, redo, type RedoState } from "./recovery/replay.ts";
export {
  lonePagePaths,
  NOWHERE,
  orDamage,
  type PageTarget,
  type Survey,
  withSurvey,
} from "./recovery/survey.ts";
export { SystemRows } from "./system_rows.ts";
export { type ScanOptions, TableSnapshot, type TableSummary } from "./table_snapshot.ts";
export { type FlushReport, type PageReport, Tables, type TableStats } from "./tables.ts";
export { Changes, DELETE, PUT } from "./transaction/changes.ts";
export type { IncrementOptions } from "./transaction/counter.ts";
export type { DeleteRangeOptions } from "./transaction/delete_range.ts";
export {
  checkRow,
  type DeleteOptions,
  type PutOptions,
  type RawPutOptions,
} from "./transaction/put_options.ts";
export {
  ABSENT,
  CHANGE,
  COMMIT,
  COMPENSATION,
  Image,
  SYSTEM,
  TableRecord,
  UNRECORDED,
} from "./transaction/record.ts";
export { type CommitResult, TableTransaction } from "./transaction/table_transaction.ts";
export { applyChanges } from "./tree/apply.ts";
export {
  BLOCK_SPACE,
  blockKey,
  boundedRangeOf,
  type Bytes,
  describeKey,
  describeRow,
  isBlockReference,
  type KeyBounds,
  type NamedKey,
  nameKey,
  newReference,
  pastPrefix,
  rangeOf,
  SYSTEM_SPACE,
  TABLE_KEYS,
  tableSpace,
  toBuffer,
  toValue,
} from "./tree/keys.ts";
export { countRows, TreeScan } from "./tree/read.ts";
export { type Row, type SizedRow, STAMPED } from "./tree/row.ts";
