// The page file by itself, and against the log that it goes with.
import type { Log } from "../log/log.ts";
import type { PageHeader } from "../pages/header.ts";
import { checkPageFile, type PageCheck } from "../tables/check.ts";
import { mismatch } from "../tables/location.ts";
import type { PageTarget } from "../tables/survey.ts";
import type { OnProgress } from "./check_log.ts";
import type { Findings } from "./problem.ts";
import type { Subject } from "./subject.ts";

/** After a power cut the head may lag behind the pages, until a writer at work has put it right. */
const LAGGING_HEAD_PAUSES = 20;
const PAUSE_MS = 5;

function settledMismatch(log: Log, header: PageHeader): string | undefined {
  for (
    let pauses = 0;
    header.position.serial > log.end.serial && pauses < LAGGING_HEAD_PAUSES;
    pauses++
  ) {
    log.disk.pause(PAUSE_MS);
    log.load(false);
  }
  return mismatch(log, header);
}

/** The caller holds the pages lock. */
export function checkPages(
  { kind, log }: Subject,
  target: PageTarget,
  findings: Findings,
  onProgress?: OnProgress,
): PageCheck {
  const check = checkPageFile(target, onProgress);
  const reason = kind === "store" && check.header && settledMismatch(log!, check.header);
  if (reason) {
    const file = target.paths.pages;
    check.problems.push({ kind: "page-position", file, offset: 0, message: `${file} ${reason}` });
  }
  check.problems.forEach((problem) => findings.problem(problem));
  check.warnings.forEach((warning) => findings.warn(warning));
  return check;
}
