// The small files beside the log. A crash can spoil one copy of the control file, or the head.
import { closing } from "../io/files.ts";
import { CONTROL_FILES, readControl } from "../log/control.ts";
import { decodeHead, HEAD_BYTES } from "../log/head.ts";
import { HEAD } from "../log/layout.ts";
import type { Log } from "../log/log.ts";
import { type Findings, problemAt } from "./problem.ts";
import type { Subject } from "./subject.ts";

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

export function isHeadSpoilt(log: Log): boolean {
  return staysTrue(log, () => {
    const bytes = Buffer.alloc(HEAD_BYTES);
    const file = log.openFile(HEAD, "read");
    if (file) closing(file, () => file.read(bytes, 0));
    return decodeHead(bytes) === undefined;
  });
}

export function checkFiles(subject: Subject, findings: Findings): void {
  const log = subject.log!;
  const about = (kind: string, name: string, description: string) =>
    problemAt(kind, log.layout.pathOf(name), undefined, description);
  if (subject.recovered) {
    const description = "both copies of the control file are damaged or missing";
    findings.problem(about("bad-control", CONTROL_FILES[0], description));
  } else {
    for (const name of spoiltControlCopies(log)) {
      const description =
        "this copy of the control file is damaged or missing; the other is in use";
      findings.warn(about("bad-control", name, description));
    }
  }
  if (isHeadSpoilt(log)) {
    const description = "the head is damaged or missing, so damage at the very end of the log " +
      "would pass for a torn tail; the next write replaces it";
    findings.warn(about("bad-head", HEAD, description));
  }
}
