// The page file by itself, and against the log that it goes with.
import type { Log } from "../log/log.ts";
import { untilSettled } from "../log/read/walker.ts";
import type { PageHeader } from "../pages/header.ts";
import { checkPageFile, type PageCheck } from "./pages/check.ts";
import { checkPagesAgainstLog } from "../repair/pages/repair.ts";
import type { PageTarget } from "../tables/recovery/survey.ts";
import type { OnProgress } from "./check_log.ts";
import type { Findings } from "./problem.ts";
import type { Subject } from "../source/subject.ts";

/** After a power cut the head may lag behind the pages, until a writer at work has put it right. */
const LAGGING_HEAD_PAUSES = 20;
const PAUSE_MS = 5;

function awaitHead(log: Log, { position }: PageHeader): void {
  for (let pauses = 0; position.serial > log.end.serial && pauses < LAGGING_HEAD_PAUSES; pauses++) {
    log.disk.pause(PAUSE_MS);
    log.load(false);
  }
}

/** The caller holds the pages lock. */
export function checkPages(
  { kind, log }: Subject,
  target: PageTarget,
  findings: Findings,
  onProgress?: OnProgress,
): PageCheck {
  const check = checkPageFile(target, onProgress);
  if (kind === "store" && check.header) {
    awaitHead(log!, check.header);
    check.problems.push(...untilSettled(log!, () => checkPagesAgainstLog(log!)));
  }
  check.problems.forEach((problem) => findings.problem(problem));
  check.warnings.forEach((warning) => findings.warn(warning));
  return check;
}
