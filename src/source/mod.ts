// What a path or a URL is (a store, a lone file, an archive or a server), and reading it however
// damaged it may be. Nothing here writes.
export {
  archivedControl,
  archivedName,
  type ArchivedSegment,
  type ArchiveIndex,
  encodeIndex,
  readIndex,
  retiredName,
} from "./archive_index.ts";
export { ArchiveLayout } from "./archive_layout.ts";
export {
  AmendedLayout,
  type CheckTarget,
  type CheckTargetOptions,
  hasPages,
  logOf,
  openCheckTarget,
  withPages,
} from "./check_target.ts";
export { readSegmentHeader } from "./control_from_segments.ts";
export type { RecoveredControl } from "./lost_control.ts";
export { closeAny, openAny, type SourceOptions, withSource } from "./open.ts";
export { closeArchiveLayout, openArchiveLayout } from "./open_archive.ts";
export type { RemoteOptions } from "./remote/options.ts";
export { scanDirectory } from "./scan.ts";
