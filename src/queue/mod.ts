// Cursors and their consumers. A cursor's move is logged after the entries that it passes, so no
// crash keeps the move and loses them.
export {
  type Attempt,
  type Consumed,
  type ConsumeFailure,
  consumeRuns,
  type Deliver,
} from "./consume.ts";
export { Consumer } from "./consumer.ts";
export { countLags, countWaiting, type CursorInfo, describeCursors } from "./cursor_list.ts";
export {
  checkCursorNames,
  deleteCursor,
  ensureCursor,
  findCursor,
  listCursors,
  moveCursorIn,
  setCursor,
  writeCursors,
} from "./cursors.ts";
export { takeHandlerLock } from "./handler_lock.ts";
