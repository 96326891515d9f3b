// Takes cursors, and the other system rows, back to an earlier place in the log. Their records have
// no before-image, so an earlier value is the last record of the row before that place. `truncate`
// and `restore` log the records that they get from here, which then override the page file.
import {
  bareLabel,
  BATCH,
  type Control,
  ENTRIES,
  type Frame,
  JOINED,
  type Log,
  type LogRecord,
  MORE,
  Packer,
  type Position,
  readRecords,
  type RecordOptions,
  RECORDS,
  REST,
  type SegmentBuilder,
  SPLIT,
  stepThrough,
  TRANSACTION,
  Walker,
} from "../log/mod.ts";
import { fateOfUnloggedJob } from "./job_history.ts";
import { setU64, u64 } from "../pages/mod_header.ts";
import { SYSTEM, SYSTEM_SPACE, TableRecord } from "../tables/mod.ts";
import { CURSOR_PREFIX } from "../engine/mod_upkeep.ts";

/** One way in which a restored or truncated store may differ from how it was at that point. */
export interface Lack {
  /**
   * - `entries`: the entries from `lsn` to `lastLsn` are lost.
   * - `table-changes`: all that those LSNs held is lost, and the tables do not reflect it.
   * - `cursor-moves`: a move of some cursor is lost, or could not be taken back.
   * - `cursor`: where the named cursor stood is unknown, so it was put at `lsn`.
   * - `job`: the dead job at `lsn` of the named cursor was dropped later, and its data is gone.
   * - `history`: the LSNs from `lsn` on were dropped later, and may have existed at that time.
   */
  kind: "entries" | "table-changes" | "cursor-moves" | "cursor" | "job" | "history";
  lsn?: number;
  lastLsn?: number;
  cursor?: string;
  message: string;
}

export interface SystemRecords {
  records: Buffer[];
  lacks: Lack[];
}

/** Records by their key, with one character for each of its bytes. */
type RecordsByKey = Map<string, Buffer>;

const CURSOR_KEYS = SYSTEM_SPACE.toString("latin1") + CURSOR_PREFIX;

/** Whether the gap before `lsn`, which takes no LSN, was left by a truncation and not by a repair. */
export function isTruncationGap({ branches }: Control, lsn: number): boolean {
  // Only a store that is truncated often has more changes of history than it lists.
  const isForgotten = branches[0]?.history > 1 && branches.every((branch) => branch.lsn > lsn);
  return isForgotten || branches.some((branch) => branch.lsn === lsn);
}

function hidesRecords(log: Log, gap: Frame): boolean {
  return gap.count > 0 || !isTruncationGap(log.control, gap.firstLsn);
}

function* systemRecords(
  log: Log,
  from: Position,
  options?: RecordOptions,
): Generator<LogRecord & { key: string }> {
  const record = new TableRecord();
  for (const logged of readRecords(log, from, options)) {
    if (logged.lsn !== 0 || !record.decode(logged.bytes) || record.type !== SYSTEM) continue;
    const key = logged.bytes.toString("latin1", record.keyStart, record.keyEnd);
    yield { ...logged, key, bytes: Buffer.from(logged.bytes) };
  }
}

function decoded(bytes: Buffer): TableRecord {
  const record = new TableRecord();
  record.decode(Buffer.from(bytes));
  record.startsGroup = false;
  return record;
}

/** A cursor's value starts with its position. A deleted cursor counts as being before all. */
function positionOf(bytes: Buffer): number {
  const { after } = decoded(bytes);
  return after.present ? u64(after.bytes, after.start) : -1;
}

/**
 * For each row of `later`, the record that gives it the value that it had before `serial`. A cursor
 * whose value is not in the log goes to the log's start, so that it repeats entries and skips none.
 */
function valuesBefore(log: Log, serial: number, later: RecordsByKey): SystemRecords {
  const result: SystemRecords = { records: [], lacks: [] };
  if (later.size === 0) return result;
  const found: RecordsByKey = new Map();
  const certain = new Set<string>();
  let isUnbroken = true;
  const doubtAll = (): void => {
    certain.clear();
    isUnbroken = false;
  };
  const onGap = (gap: Frame): void => void (hidesRecords(log, gap) && doubtAll());
  const start = { ...log.control.start, salt: 0, offset: 0 };
  const options = { beforeSerial: serial, onDamage: doubtAll, onGap };
  for (const { key, bytes } of systemRecords(log, start, options)) {
    if (!later.has(key) && !key.startsWith(CURSOR_KEYS)) continue;
    found.set(key, bytes);
    certain.add(key);
  }
  const isWhole = isUnbroken && log.control.releasedSerial === 0;
  /** The cursors whose jobs may have lost their rows in a gap or in damage. */
  const doubted = new Set<string>();
  for (const [key, bytes] of later) {
    const record = decoded(found.get(key) ?? bytes);
    const { after } = record;
    const rowKey = Buffer.from(key.slice(SYSTEM_SPACE.length), "latin1");
    const job = certain.has(key) ? undefined : fateOfUnloggedJob(log, rowKey, !after.present);
    if (isWhole && !found.has(key)) after.clear();
    else if (job) {
      const { fate, cursor, lsn } = job;
      if (!isUnbroken) doubted.add(cursor);
      if (fate === "lost") {
        const message =
          `cursor ${JSON.stringify(cursor)} had a dead job at LSN ${lsn}, whose data ` +
          "has been dropped since; only an older backup has it";
        result.lacks.push({ kind: "job", cursor, lsn, message });
      }
      if (fate !== "absent") continue;
      after.clear();
    } else if (!certain.has(key)) {
      if (!key.startsWith(CURSOR_KEYS)) continue;
      if (after.present && !found.has(key)) setU64(after.bytes, after.start, log.firstLsn - 1);
      const lsn = after.present ? u64(after.bytes, after.start) : undefined;
      const cursor = Buffer.from(key.slice(CURSOR_KEYS.length), "latin1").toString();
      const outcome = lsn === undefined ? "it is left out" : `it is put at LSN ${lsn}`;
      const message =
        `the log does not show where cursor ${JSON.stringify(cursor)} stood at that ` +
        `point, or whether it existed; ${outcome}, and may deliver entries again`;
      result.lacks.push({ kind: "cursor", cursor, lsn, message });
    }
    result.records.push(record.encode());
  }
  for (const cursor of doubted) {
    const key = CURSOR_KEYS + Buffer.from(cursor).toString("latin1");
    rewindCursor(log, cursor, found.get(key) ?? later.get(key), result);
  }
  return result;
}

/** Puts a cursor at the log's start, so that it repeats the jobs whose state is unknown. */
function rewindCursor(
  log: Log,
  cursor: string,
  bytes: Buffer | undefined,
  result: SystemRecords,
): void {
  const problem = `the log does not show which jobs of cursor ${JSON.stringify(cursor)} were ` +
    "unfinished at that point";
  const record = bytes && decoded(bytes);
  if (!record) {
    result.lacks.push({ kind: "cursor-moves", cursor, message: `${problem}, so it may skip some` });
  } else if (record.after.present) {
    const lsn = log.firstLsn - 1;
    setU64(record.after.bytes, record.after.start, lsn);
    result.records.push(record.encode());
    const message = `${problem}; it is put at LSN ${lsn}, and may deliver entries again`;
    result.lacks.push({ kind: "cursor", cursor, lsn, message });
  }
}

/** The records that take the system rows of a page file at `pages` back to `cut`. */
export function systemRowsAt(log: Log, cut: Position, pages: Position): SystemRecords {
  if (pages.serial <= cut.serial) return { records: [], lacks: [] };
  const later: RecordsByKey = new Map();
  let [isWhole, wasTruncated, serial] = [true, false, cut.serial];
  const onDamage = (): void => void (isWhole &&= serial >= pages.serial - 1);
  const onGap = (gap: Frame): void => {
    if (gap.serial <= cut.serial) return;
    if (!hidesRecords(log, gap)) wasTruncated = true;
    else if (gap.firstLsn <= pages.lsn) isWhole = false;
  };
  for (const record of systemRecords(log, cut, { onDamage, onGap })) {
    // After a truncation the pages may hold rows that only the records after it still name.
    if ((serial = record.serial) >= pages.serial && !wasTruncated) break;
    if (!later.has(record.key) || !decoded(later.get(record.key)!).after.present) {
      later.set(record.key, record.bytes);
    }
  }
  const result = valuesBefore(log, cut.serial, later);
  if (!isWhole) {
    const message =
      `part of the log after LSN ${cut.lsn - 1} is lost, so a cursor that was moved ` +
      "there may stand further on than it did; `{ rebuildTables }` or an older backup avoids that";
    result.lacks.push({ kind: "cursor-moves", lsn: cut.lsn - 1, message });
  }
  return result;
}

/**
 * The serials of the frames of records, from `cut` on, that were written together with entries: by a
 * transaction that changed no table, or by an append with a dedupe key.
 */
function serialsAfterEntries(log: Log, cut: Position): Set<number> {
  const serials = new Set<number>();
  const walker = new Walker(log, { from: cut });
  let beganWithEntries = true;
  stepThrough(walker, () => {
    const frame = walker.next();
    if (!frame) return false;
    if (!(frame.flags & JOINED)) beganWithEntries = frame.kind === ENTRIES;
    else if (beganWithEntries && frame.kind === RECORDS && frame.flags & BATCH) {
      serials.add(frame.serial);
    }
    return true;
  });
  return serials;
}

/**
 * The records that are to follow a truncation at `cut`. A change to a system row that was made by
 * itself is kept. One that a dropped transaction made is taken back with that transaction, and so is
 * any later move that leaves the cursor further on, since it builds on the dropped one.
 */
export function systemRowsAfterTruncation(log: Log, cut: Position): SystemRecords {
  const kept: RecordsByKey = new Map();
  const dropped: RecordsByKey = new Map();
  const afterDropped: RecordsByKey = new Map();
  const withEntries = serialsAfterEntries(log, cut);
  for (const { key, bytes, flags, serial } of systemRecords(log, cut)) {
    const isDropped = flags & TRANSACTION || withEntries.has(serial);
    if (isDropped && !dropped.has(key)) dropped.set(key, bytes);
    if (isDropped) afterDropped.delete(key);
    else (dropped.has(key) ? afterDropped : kept).set(key, bytes);
  }
  for (const key of kept.keys()) dropped.delete(key);
  const { records, lacks } = valuesBefore(log, cut.serial, dropped);
  for (const bytes of records) {
    const { key, keyStart, keyEnd } = decoded(bytes);
    kept.set(key.toString("latin1", keyStart, keyEnd), bytes);
  }
  for (const [key, bytes] of afterDropped) {
    const before = kept.get(key);
    const isLower = before && key.startsWith(CURSOR_KEYS) && positionOf(bytes) < positionOf(before);
    if (isLower || !key.startsWith(CURSOR_KEYS)) kept.set(key, bytes);
  }
  return { records: [...kept.values()], lacks };
}

/** Adds records that take no LSN to a segment that is being built. */
export function addRecords(
  builder: SegmentBuilder,
  log: Log,
  records: Buffer[],
  timeUs: number,
): void {
  const packer = new Packer(({ bytes, flags }) => {
    // The pieces of a long record, such as a dead job's data, form a group.
    if (flags & SPLIT) flags |= MORE;
    if (flags & REST) flags |= JOINED;
    const label = { ...bareLabel(RECORDS, builder.point, timeUs), flags };
    builder.add(log.codec.encode(label, bytes, false));
  });
  const label = { topic: "", timeUs, expiresUs: Infinity, origin: undefined, takesLsn: false };
  for (const record of records) packer.add(RECORDS, label, record);
  packer.flush();
}
