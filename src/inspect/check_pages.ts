// The page file by itself, and against the log that it goes with.
import {
  analyse,
  mismatch,
  type PageTarget,
  pageTargetOf,
  PAST_DAMAGE,
  withSurvey,
} from "../tables/mod.ts";
import { checkPageFile, type PageCheck, type PageProblem } from "./pages/check.ts";
import { type Log, untilSettled } from "../log/mod.ts";
import type { PageHeader } from "../pages/mod_header.ts";
import type { OnProgress } from "./check_log.ts";
import type { Findings } from "./problem.ts";
import type { CheckTarget } from "../source/mod.ts";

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
  { kind, log }: CheckTarget,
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

export function isIrreversible(log: Log, header: PageHeader): boolean {
  return header.openTransaction !== undefined && log.encryption.usable &&
    analyse(log, header, PAST_DAMAGE).irreversible;
}

/** What is wrong between a store's page file and its log, which neither shows by itself. */
export function checkPagesAgainstLog(log: Log): PageProblem[] {
  const target = pageTargetOf(log);
  const file = target.paths.pages;
  const header = withSurvey(target, (survey) => survey.header);
  if (!header) return [];
  const reason = mismatch(log, header, true);
  if (reason) return [{ kind: "page-position", file, offset: 0, message: `${file} ${reason}` }];
  if (!isIrreversible(log, header)) return [];
  const message = `${file} holds a part of transaction ${header.openTransaction!.id}, whose ` +
    "records are lost";
  return [{ kind: "transaction-lost", file, offset: 0, message }];
}
