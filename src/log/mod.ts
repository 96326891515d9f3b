// The log: its bytes (format/), reading it (read/), and adding to it (write/).
//
// What a commit acknowledges is on the disk as far as the sync schedule promises. Every byte that is
// read is checked, readers never write, and a torn tail is never taken for damage.
export { ARCHIVED_NAME, INDEX_FILE, INDEX_NAME, isArchive, isUrl } from "./archive_names.ts";
export {
  ITEM_OVERHEAD,
  itemLength,
  keepRun,
  NEWLINE,
  type Origin,
  parseRuns,
  reverseRun,
  type Run,
  type RunLabel,
  sliceRun,
} from "./format/body.ts";
export { FrameCodec } from "./format/codec.ts";
export {
  type ArchiveMark,
  type Branch,
  cipherOf,
  type Control,
  CONTROL_FILES,
  correctControl,
  decodeControl,
  encodeControl,
  filesTag,
  formatOf,
  isRemovable,
  LONGEST_CONTROL_BYTES,
  readControl,
  writeControl,
} from "./format/control.ts";
export { disownsSegments, outrunsHead } from "./format/control_choice.ts";
export { Damage, type DamageKind, repairAdvice } from "./format/damage.ts";
export {
  bareLabel,
  BATCH,
  decodeFrameHeader,
  encodeFrame,
  ENTRIES,
  follows,
  type Frame,
  FRAME_HEADER_BYTES,
  FRAME_MARKER,
  type FrameHeader,
  type FrameLabel,
  GAP,
  holdsData,
  JOINED,
  KIND_NAMES,
  MARK,
  MAX_FRAME_BYTES,
  MORE,
  OPEN,
  pointAfter,
  pointBefore,
  RECORDS,
  REST,
  RESUMED,
  SEAL,
  serialAfter,
  SPLIT,
  type StoredBody,
  TRANSACTION,
  ZSTD,
} from "./format/frame.ts";
export { bytesOfHead, decodeHead, type Head, HEAD_BYTES, headOfNewSegment } from "./format/head.ts";
export { joinItems, releaseItems } from "./format/joined_items.ts";
export {
  checkEntryOptions,
  DEFAULT_TOPIC,
  entryLabel,
  type EntryOptions,
  fixedEntryOptions,
} from "./format/label.ts";
export { PieceJoiner } from "./format/pieces.ts";
export { type Point, type Position, positionAt } from "./format/position.ts";
export {
  decodeSegmentHeader,
  encodeSegmentHeader,
  firstPoint,
  indexNameOf,
  isPrefix,
  parseSegmentName,
  SEGMENT_HEADER_BYTES,
  SEGMENT_MAGIC,
  type SegmentHeader,
  type SegmentName,
  segmentName,
} from "./format/segment_header.ts";
export {
  changeSettings,
  DEFAULT_SETTINGS,
  formatFor,
  formatSetting,
  listSettings,
  parseSetting,
  segmentLimit,
  type SettingInfo,
  SETTINGS,
  type Settings,
  sparesNeeded,
  type SyncSchedule,
} from "./format/settings.ts";
export { versionOf } from "./format/versions.ts";
export {
  addToZone,
  addToZones,
  emptyZone,
  encodeZone,
  type Zone,
  zoneNumber,
} from "./format/zone.ts";
export {
  HEAD,
  holdsRemains,
  Layout,
  LOCKS,
  QUARANTINE,
  segmentsIn,
  SPOOL,
  STAGE,
  WAL,
} from "./layout.ts";
export {
  branchOff,
  compareHistories,
  firstReusedLsn,
  forkSince,
  historyOf,
} from "./lineage/history.ts";
export { leadsTo, type Relation } from "./lineage/relation.ts";
export {
  belongsTo,
  isNamedRightly,
  mayHoldErased,
  relateFrames,
  relateToCurrent,
  relateToNext,
} from "./lineage/segments.ts";
export { DEFAULT_WAIT_MS, Log, type LogOptions } from "./log.ts";
export { controlAround, LoneLayout } from "./lone_layout.ts";
export { PagesQueue } from "./pages_queue.ts";
export { Bookmark } from "./read/bookmark.ts";
export { followRuns, TailWatcher } from "./read/follow.ts";
export { parsePattern } from "./read/pattern.ts";
export {
  type Gap,
  readRuns,
  readRunsBackwards,
  type RunFilter,
  RunReader,
  startOfLast,
} from "./read/reader.ts";
export {
  type LogRecord,
  MAX_RECORD_BYTES,
  readPendingRecords,
  readRecords,
  type RecordOptions,
} from "./read/records.ts";
export { searchFor } from "./read/search.ts";
export { sealedEnd, Segment } from "./read/segment.ts";
export {
  type DamageHandler,
  stepThrough,
  takeCensus,
  walkSegment,
  zonesOf,
} from "./read/summary.ts";
export { Overtaken, untilSettled, Walker, type WalkOptions } from "./read/walker.ts";
export { newSegmentHeader, SegmentBuilder } from "./rewrite/segment_builder.ts";
export { clearStage, removeSegments, syncStage } from "./rewrite/stage.ts";
export type { Job, LogAccess, OperationContext, WritePermit } from "./write/access.ts";
export { EntrySpool } from "./write/entry_spool.ts";
export { HeadWriter } from "./write/head_writer.ts";
export { LEAST_INDEXED_BYTES, rebuildIndex } from "./write/indexer.ts";
export { Packer } from "./write/packer.ts";
export { Postponed } from "./write/postponed.ts";
export { recover, type RecoverOptions } from "./write/recover.ts";
export {
  fillReserve,
  isReserveLow,
  isReserveWhole,
  type Purpose,
  withReserve,
} from "./write/reserve.ts";
export { SegmentAge } from "./write/segment_age.ts";
export { Spool } from "./write/spool.ts";
export { LOCK_NAMES, WriteLock } from "./write/write_lock.ts";
export { LogWriter } from "./write/writer.ts";
