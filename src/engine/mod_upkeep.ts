// Checkpoints and retention, and the cursor rows that hold retention back. An append loads these
// only when upkeep is due.
export { checkpoint, type CheckpointReport, checkpointWithin, keepUp } from "./checkpoint.ts";
export {
  checkPosition,
  type Cursor,
  CURSOR_PREFIX,
  cursorKey,
  type CursorRows,
  decodeCursor,
  decodeCursors,
  isFromEarlierHistory,
  missedAfter,
  newCursor,
  pullCursorsBack,
  readCursor,
  writeCursor,
} from "./cursor_rows.ts";
export {
  cursorOfJobKey,
  describeJobKey,
  JOB_PREFIX,
  JOB_STATES,
  type JobRow,
  JobRows,
  type JobState,
  lastLsnOf,
  lsnOfJobText,
  UNFINISHED_STATES,
} from "./job_rows.ts";
export {
  decodeOperations,
  type Operation,
  OPERATION_PREFIX,
  recordOperation,
} from "./operations.ts";
export {
  type Hold,
  type RemovalPlan,
  type SegmentInfo,
  segmentInfos,
} from "./retention/removal_plan.ts";
export {
  currentPlan,
  type RemovalOptions,
  removePlanned,
  sealIfDone,
} from "./retention/retention.ts";
export { moveTopicCursors, movingCursorsIfPossible } from "./retention/topic_cursors.ts";
export { heldWarning } from "./retention/warnings.ts";
