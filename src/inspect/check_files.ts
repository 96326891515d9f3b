// The small files beside the log. A crash can spoil one copy of the control file, or the head.
import {
  CONTROL_FILES,
  decodeHead,
  filesTag,
  HEAD,
  type Head,
  HEAD_BYTES,
  type Log,
  outrunsHead,
  readControl,
  type SegmentName,
  segmentsIn,
  WAL,
} from "../log/mod.ts";
import { lsnRange, shellPath } from "../errors.ts";
import { closing } from "../io/mod.ts";
import { type Findings, type Problem, problemAt } from "./problem.ts";
import type { CheckTarget } from "../source/mod.ts";

/** A live writer overwrites these files in place, so one bad read proves nothing. */
const READS = 3;

function staysTrue(log: Log, isBad: () => boolean): boolean {
  for (let read = 1; isBad(); read++) {
    if (read === READS) return true;
    log.disk.pause(read);
  }
  return false;
}

export function spoiltControlCopies(log: Log): string[] {
  return CONTROL_FILES.filter((_, index) =>
    staysTrue(log, () => readControl(log.disk, log.path).revisions[index] === undefined)
  );
}

function readHead(log: Log): Head | undefined {
  const bytes = Buffer.alloc(HEAD_BYTES);
  const file = log.openFile(HEAD, "read");
  if (file) closing(file, () => file.read(bytes, 0));
  return decodeHead(bytes);
}

/** The head is read first: a writer changes it after the control file, so it can then only lag. */
function headFault(log: Log): "spoilt" | "foreign" | "ahead" | "unseen-trim" | undefined {
  const head = readHead(log);
  if (!head) return "spoilt";
  const control = log.layout.readControl();
  if (head.changing || control.rewrite) return undefined;
  if (head.filesTag !== filesTag(control)) return "foreign";
  if (head.revision > control.revision) return "ahead";
  // A head that lacks appends too is plainly an old one. A second read rules out a live trim.
  const isUnseen = control.trimBefore > control.start.lsn && head.acked.serial === log.end.serial &&
    outrunsHead(log.disk, control, head) && readHead(log)?.tick === head.tick;
  return isUnseen ? "unseen-trim" : undefined;
}

function about(log: Log, kind: string, name: string, description: string): Problem {
  return problemAt(kind, log.layout.pathOf(name), undefined, description);
}

function checkHead(log: Log, findings: Findings): void {
  let fault: ReturnType<typeof headFault>;
  if (!staysTrue(log, () => (fault = headFault(log)) !== undefined)) return;
  if (fault === "unseen-trim") {
    const { start, trimBefore } = log.control;
    const description = "the head is older than the control files; if those came from a copy, " +
      `then so may the trim that hides ${lsnRange(start.lsn, trimBefore - 1)}`;
    return findings.warn(about(log, "bad-head", HEAD, description));
  }
  if (fault === "ahead") {
    const description = "the control files are older than the head, so a later change of " +
      "settings, a trim or a new passphrase has been undone";
    return findings.warn(about(log, "stale-control", CONTROL_FILES[0], description));
  }
  const state = fault === "spoilt" ? "damaged or missing" : "another store's, or out of date";
  const description = `the head is ${state}, so damage at the very end of the log ` +
    "would pass for a torn tail; the next write replaces it";
  findings.warn(about(log, "bad-head", HEAD, description));
}

/** A trim that was interrupted leaves such files, and so does copying old segments back. */
function checkRemovedSegments(log: Log, findings: Findings): void {
  const { disk, layout, control: { start } } = log;
  const removed = (): SegmentName[] =>
    segmentsIn(disk, layout.pathOf(WAL)).filter(({ sequence }) => sequence < start.sequence);
  if (!staysTrue(log, () => removed().length > 0)) return;
  for (const { name } of removed()) {
    const file = layout.pathOf(`${WAL}/${name}`);
    const description = `the log starts after this segment, at LSN ${start.lsn}, so the file is ` +
      `ignored and a writer may delete it; \`walctl replay ${shellPath(file)}\` reads it`;
    findings.warn(problemAt("released-segment", file, undefined, description));
  }
}

function checkJobs(log: Log, findings: Findings): void {
  if (log.control.jobsLostFrom === undefined) return;
  const description = "a repair may have lost the states of jobs, and consumers skip those until " +
    `a repair ${log.control.key ? "with the key " : ""}has moved the cursors back`;
  const found = about(log, "lost-jobs", CONTROL_FILES[0], description);
  if (log.encryption.usable) findings.problem(found);
  else findings.warn(found);
}

const LOST_CONTROLS = {
  lost: "both copies of the control file are damaged or missing",
  foreign: "the control file belongs to another store than the segments do",
  stale: "the control files are older than the segments and the head",
  trimmed: "the control files come from a copy that was trimmed, which this store was not",
};

export function checkFiles({ log, recovered }: CheckTarget, findings: Findings): void {
  if (recovered) {
    const kind = recovered.unfit === "stale" ? "stale-control" : "bad-control";
    findings.problem(about(log!, kind, CONTROL_FILES[0], LOST_CONTROLS[recovered.unfit ?? "lost"]));
  } else {
    for (const name of spoiltControlCopies(log!)) {
      const description = "this copy of the control file is damaged or missing, or came from " +
        "elsewhere; the other is in use";
      findings.warn(about(log!, "bad-control", name, description));
    }
  }
  checkHead(log!, findings);
  checkRemovedSegments(log!, findings);
  checkJobs(log!, findings);
}
