// Cursors and their consumers. A cursor's move is logged after the entries that it passes, so no
// crash keeps the move and loses them.
export { type Attempt, type Deliver, RunningAttempt } from "./attempts.ts";
export { consumeRuns } from "./consume.ts";
export { Consumer } from "./consumer.ts";
export {
  countLags,
  countWaiting,
  type CursorInfo,
  describeCursors,
  listCursors,
} from "./cursor_list.ts";
export {
  checkCursorNames,
  deleteCursor,
  ensureCursor,
  findCursor,
  finishJobIn,
  moveCursorIn,
  writeCursors,
} from "./cursors.ts";
export { takeHandlerLock } from "./handler_lock.ts";
export { dropJobs, type JobInfo, listJobs, retryJobs } from "./jobs.ts";
export type { Consumed, ConsumeFailure } from "./plan.ts";
export { setCursor } from "./set_cursor.ts";
