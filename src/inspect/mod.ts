// All that only looks: verification, summaries, lists of records and maps. It goes on past damage,
// and never writes.
export { checkFiles } from "./check_files.ts";
export { findUnlinked } from "./check_links.ts";
export { checkLog, gapOf, type LogCheck, type OnProgress, segmentBytes } from "./check_log.ts";
export { checkPages, isIrreversible } from "./check_pages.ts";
export { inspect, inspectMap, inspectPage } from "./inspect.ts";
export { inspectFrames, inspectRecords, type ListOptions } from "./listings.ts";
export { type SegmentMap, type SliceKind, SLICES } from "./map.ts";
export { type CursorMetrics, inspectMetrics, type Metrics } from "./metrics.ts";
export { checkPageFile, isInOrder, type PageCheck } from "./pages/check.ts";
export {
  type CellDescription,
  describeRecord,
  type ImageDescription,
  type RecordDescription,
} from "./pages/describe.ts";
export { Findings, type Problem, problemAt } from "./problem.ts";
export type {
  Inspected,
  Inspection,
  ListedDamage,
  ListedFrame,
  ListedRecord,
  Listing,
  LogInspection,
  MapInspection,
  PageFileInspection,
  PageInspection,
} from "./reports.ts";
export { listGaps, type SegmentSummary } from "./summary.ts";
export { inspectTimeline, type Timeline } from "./timeline.ts";
export { type Verification, verify, verifyOpened, type VerifyOptions } from "./verify.ts";
export { type BadStep, type Step, walkLog } from "./walk.ts";
