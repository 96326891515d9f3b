// Consumers heed due times and job rows only where the control file says format 2. Control files
// that were rebuilt or put back can say format 1 over a log that has them.
import { JOB_PREFIX } from "../engine/mod_upkeep.ts";
import { ENTRIES, type Log, REST, type Run, SPLIT } from "../log/mod.ts";
import { describeRecord } from "./pages/describe.ts";
import { forEachItem, type Step } from "./walk.ts";

export function claimsFormat1({ control, layout }: Log): boolean {
  return control.format !== 2 && layout.knowsVersions;
}

function hasJobRow(run: Run): boolean {
  if (run.takesLsn || !run.payload.includes(JOB_PREFIX)) return false;
  let found = false;
  forEachItem(run, (bytes) => {
    const { space, key } = describeRecord(bytes) ?? {};
    found ||= space === "system" && key!.toString("latin1").startsWith(JOB_PREFIX);
  });
  return found;
}

/**
 * The page file need not be searched. A job row was logged either in a segment whose header says
 * format 2, or in the one before the first of those, and the log always has its newest segment.
 */
export function needsFormat2({ frame, runs = [], segment }: Step): boolean {
  if (segment.header?.format === 2) return true;
  if (frame.kind === ENTRIES) return runs.some(({ dueUs }) => dueUs !== undefined);
  // A record that spans frames is a job's data, and that job has a short row too.
  return !(frame.flags & (SPLIT | REST)) && runs.some(hasJobRow);
}
