// A job that has failed holds copies of its entry: its data once it is dead, and what its command
// wrote to stderr. An erasure finds those in the job rows and in the records that logged them.
import { CURSOR_PREFIX, decodeCursors, JobRows, lsnOfJobText } from "../engine/mod_upkeep.ts";
import {
  type Frame,
  type Log,
  readRecords,
  RECORDS,
  REST,
  SPLIT,
  type StoredBody,
  type Walker,
} from "../log/mod.ts";
import { lsnOfJobKey } from "./job_history.ts";
import { editRecords } from "../log/mod_rewrite.ts";
import { SYSTEM, SYSTEM_SPACE, type SystemRows, TableRecord } from "../tables/mod.ts";

/** What the log's records hold of the jobs at some LSNs. */
export interface JobRecords {
  /** The jobs that have ever had a copy, as far as the log shows. The page file may have remains. */
  known: Set<number>;
  /** The jobs whose copies are still in a record. */
  present: Set<number>;
  /** The segments that hold those records. */
  sequences: Set<number>;
  /** For the first frame of each such record that spans several: the record to put in its place. */
  long: Map<number, Buffer>;
}

const record = new TableRecord();

function systemKeyOf(bytes: Buffer): Buffer | undefined {
  if (!record.decode(bytes) || record.type !== SYSTEM) return undefined;
  return bytes.subarray(record.keyStart + SYSTEM_SPACE.length, record.keyEnd);
}

/**
 * If the record holds a copy for one of these jobs, the record that deletes its row. A row that says
 * that the job has a copy is deleted too, so that a restore never finds one without the other.
 */
function deletionFor(bytes: Buffer, lsns: ReadonlySet<number>): Buffer | undefined {
  const key = systemKeyOf(bytes);
  if (!key || !record.after.present || !lsns.has(lsnOfJobKey(key) ?? 0)) return undefined;
  const value = bytes.subarray(record.after.start, record.after.end);
  if (lsnOfJobText(key) === undefined && !value.includes('"hasData":true')) return undefined;
  record.after.clear();
  return Buffer.from(record.encode());
}

export function findJobRecords(log: Log, lsns: ReadonlySet<number>): JobRecords {
  const found: JobRecords = {
    known: new Set(),
    present: new Set(),
    sequences: new Set(),
    long: new Map(),
  };
  if (log.control.format !== 2) return found;
  // A job's rows are logged after its entry, so earlier segments hold none.
  const lowest = lsns.values().reduce((least, lsn) => Math.min(least, lsn), Infinity);
  const name = log.segments().findLast(({ firstLsn }) => firstLsn <= lowest);
  const start = name
    ? { sequence: name.sequence, lsn: name.firstLsn, serial: 0 }
    : log.control.start;
  for (const { bytes, serial, position } of readRecords(log, { ...start, salt: 0, offset: 0 })) {
    const key = systemKeyOf(bytes);
    const lsn = key && lsnOfJobKey(key);
    if (!key || !lsn || !lsns.has(lsn)) continue;
    if (lsnOfJobText(key)) found.known.add(lsn);
    const deletion = deletionFor(bytes, lsns);
    if (!deletion) continue;
    found.present.add(lsn);
    found.sequences.add(position.sequence);
    if (serial > position.serial) found.long.set(position.serial, deletion);
  }
  return found;
}

/** Returns a function that gives a segment's frames without the copies; undefined for no change. */
export function jobEraser(
  log: Log,
  walker: Walker,
  lsns: ReadonlySet<number>,
  { long }: JobRecords,
): (frame: Frame) => StoredBody | undefined {
  let isDroppingPieces = false;
  return (frame) => {
    if (frame.kind !== RECORDS) return undefined;
    const replacement = long.get(frame.serial);
    if (!(frame.flags & REST)) isDroppingPieces = replacement !== undefined;
    if (frame.flags & (SPLIT | REST) && !isDroppingPieces) return undefined;
    const change = isDroppingPieces
      ? () => replacement ?? null
      : (bytes: Buffer) => deletionFor(bytes, lsns);
    return editRecords(frame, walker.runs(frame), change, log.codec);
  };
}

/** The job rows of each cursor that has one of these LSNs as a job, or a copy of it. */
export function jobsAt(
  log: Log,
  rows: SystemRows,
  lsns: Iterable<number>,
): { jobs: JobRows; lsn: number; hasCopy: boolean }[] {
  if (log.control.format !== 2) return [];
  return decodeCursors(log, rows.scan(CURSOR_PREFIX)).flatMap(({ name }) => {
    const jobs = new JobRows(rows, name, log.path);
    return Array.from(lsns).flatMap((lsn) => {
      const hasCopy = jobs.data(lsn) !== undefined || jobs.stderr(lsn) !== undefined;
      return hasCopy || jobs.find(lsn) ? [{ jobs, lsn, hasCopy }] : [];
    });
  });
}
