// All that only looks: verification, summaries, lists of records and maps. It goes on past damage,
// and never writes.
export { checkFiles } from "./check_files.ts";
export { findUnlinked } from "./check_links.ts";
export { checkLog, gapOf, type LogCheck, type OnProgress, segmentBytes } from "./check_log.ts";
export { checkPages, isIrreversible } from "./check_pages.ts";
export { checkPageFile, isInOrder, type PageCheck } from "./pages/check.ts";
export { Findings, type Problem, problemAt } from "./problem.ts";
export { listGaps } from "./summary.ts";
export { type Verification, verify, verifyOpened } from "./verify.ts";
export { type BadStep, type Step, walkLog } from "./walk.ts";
