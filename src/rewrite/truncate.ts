// Drops the end of the log, so that its LSNs are used again. The segment of the cut is written anew:
//
//     the frames that stay | a gap that skips the dropped serials | the system rows as they are to be
//
// Serials and sequences never go back, so the page file's place in the log keeps its meaning.
import { shellPath, WalError } from "../errors.ts";
import { randomU32 } from "../io/mod.ts";
import { branchOff } from "../lineage/mod.ts";
import {
  ENTRIES,
  type Frame,
  GAP,
  JOINED,
  type Log,
  MORE,
  type OperationContext,
  type Position,
  positionAt,
  RECORDS,
  RESUMED,
  SEAL,
  type SegmentBuilder,
  type SegmentName,
  stepThrough,
  TRANSACTION,
  untilSettled,
  WAL,
  Walker,
  walkSegment,
} from "../log/mod.ts";
import { cutFrame, type Rewrite } from "../log/mod_rewrite.ts";
import { readPageHeader, withPageFile } from "../pages/mod.ts";
import { pagePathsOf, Tables } from "../tables/mod.ts";
import { pullCursorsBack, recordOperation } from "../engine/mod_upkeep.ts";
import type { Engine } from "../engine/mod.ts";
import { addRecords, type Lack, systemRowsAfterTruncation } from "./system_history.ts";

/** What a truncation did. */
export interface TruncateReport {
  lastLsn: number;
  /** How many LSNs it freed for use again. */
  removed: number;
  /** Present if the log could not show where a cursor stood before the dropped transactions. */
  lacks?: Lack[];
}

interface Cut {
  name: SegmentName;
  /** Of the first frame that does not stay whole. */
  position: Position;
}

function refusal(log: Log, afterLsn: number, reason: string): WalError {
  const message = `cannot truncate ${log.path} after LSN ${afterLsn}: ${reason}`;
  return new WalError("invalid", message, { file: log.path, lsn: afterLsn });
}

function checkPages(log: Log, afterLsn: number): void {
  const { lastChangeLsn, openTransaction } = readPageHeader(log.disk, pagePathsOf(log));
  if (lastChangeLsn > afterLsn) {
    const reason = `the table change at LSN ${lastChangeLsn} is already in the page file; to go ` +
      "back further, use `walctl restore`";
    throw refusal(log, afterLsn, reason);
  }
  if (!openTransaction) return;
  const reason = `a transaction was interrupted; run \`walctl checkpoint ${
    shellPath(log.path)
  }\` first`;
  throw refusal(log, afterLsn, reason);
}

function reachesPast(frame: Frame, lsn: number): boolean {
  // A piece of a long entry, or what an erasure left of one, belongs to the next LSN.
  const isPiece = frame.kind === ENTRIES && frame.count === 0 && frame.flags & MORE;
  return isPiece ? frame.firstLsn > lsn : frame.count > 0 && frame.firstLsn + frame.count - 1 > lsn;
}

/** Reads the part of the log that is to go, and refuses a cut through a transaction. */
function findCut(log: Log, afterLsn: number): Cut {
  const walker = new Walker(log, { lsn: afterLsn + 1, skip: (zone) => zone.nextLsn <= afterLsn });
  let cut: Cut | undefined;
  let inCutGroup = false;
  stepThrough(walker, () => {
    const frame = walker.next();
    if (!frame) return false;
    const { flags, firstLsn: lsn, serial, offset } = frame;
    if (cut) inCutGroup &&= (flags & JOINED) !== 0;
    else if (reachesPast(frame, afterLsn)) {
      cut = { name: walker.name!, position: positionAt(walker.position, { offset, lsn, serial }) };
      inCutGroup = lsn <= afterLsn || (flags & JOINED) !== 0;
    } else return true;
    if (flags & RESUMED || (inCutGroup && (flags & TRANSACTION || frame.kind === RECORDS))) {
      const reason = "that is in the middle of a transaction; " +
        `\`walctl inspect ${shellPath(log.path)} --records\` shows where it begins and ends`;
      throw refusal(log, afterLsn, reason);
    }
    return !(flags & TRANSACTION);
  });
  return cut!;
}

/** Undefined if there is nothing after that LSN. Throws if the log cannot be cut there. */
export function planTruncate(log: Log, afterLsn: number): Cut | undefined {
  if (!Number.isSafeInteger(afterLsn) || afterLsn < 0) {
    throw new WalError("invalid", "the LSN to truncate after must be a whole number");
  }
  return untilSettled(log, () => {
    if (afterLsn + 1 >= log.end.lsn) return undefined;
    const { lsn } = log.control.start;
    if (afterLsn + 1 < lsn) throw refusal(log, afterLsn, `the log starts at LSN ${lsn}`);
    checkPages(log, afterLsn);
    return findCut(log, afterLsn);
  });
}

function copyKeptFrames(log: Log, cut: Cut, afterLsn: number, builder: SegmentBuilder): void {
  const walker = walkSegment(log, cut.name);
  stepThrough(walker, () => {
    const frame = walker.next();
    if (!frame || frame.kind === SEAL) return false;
    if (frame.offset < cut.position.offset) builder.copy(frame);
    else if (frame.kind !== GAP && (frame.firstLsn <= afterLsn || frame.flags & JOINED)) {
      builder.add(cutFrame(frame, walker.runs(frame), afterLsn, log.codec));
    }
    return frame.offset < cut.position.offset;
  });
}

function cutLog(rewrite: Rewrite, cut: Cut, afterLsn: number): Lack[] {
  const { log, control } = rewrite;
  const { end } = log;
  const { records, lacks } = systemRowsAfterTruncation(log, cut.position);
  const fork = { branch: randomU32(log.disk), sequence: cut.name.sequence, lsn: afterLsn + 1 };
  rewrite.control = {
    ...control,
    ...branchOff(control, { ...fork, keptRecords: true }),
    trimBefore: Math.min(control.trimBefore, afterLsn + 1),
    releasedLsn: Math.min(control.releasedLsn, afterLsn),
  };
  let builder = rewrite.replacementOf(cut.name);
  copyKeptFrames(log, cut, afterLsn, builder);
  builder.addGap(afterLsn + 1, end.serial, log.codec);
  if (cut.name.sequence < end.sequence) {
    builder.seal();
    builder.finish();
    for (const { name, sequence } of log.segments()) {
      if (sequence > cut.name.sequence) rewrite.remove(`${WAL}/${name}`);
    }
    builder = rewrite.segment({ ...builder.point, sequence: end.sequence + 1 });
  }
  addRecords(builder, log, records, Math.round(log.disk.now() * 1000));
  builder.finish();
  rewrite.commit();
  return lacks;
}

async function cutAndPullBack(
  engine: Engine,
  afterLsn: number,
  context?: OperationContext,
): Promise<TruncateReport> {
  const { log } = engine;
  const permit = engine.permit(context);
  const report = await engine.rewrite(permit, (rewrite) => {
    const lastLsn = log.end.lsn - 1;
    const cut = planTruncate(log, afterLsn);
    if (!cut) return { lastLsn, removed: 0 };
    // A flush that was staged and never committed may hold what is cut, and would stand in for a
    // torn page 0.
    rewrite.heads.publish({ pagesTag: randomU32(log.disk) });
    withPageFile(log.disk, pagePathsOf(log), (file) => file.settle());
    const lacks = cutLog(rewrite, cut, afterLsn);
    return { lastLsn: afterLsn, removed: lastLsn - afterLsn, ...lacks.length > 0 && { lacks } };
  });
  if (report.removed === 0) return report;
  const tables = engine.component(Tables);
  await engine.write(permit, (writer) => pullCursorsBack(tables.system(writer), log));
  tables.tryCheckpoint();
  return report;
}

export function truncate(
  engine: Engine,
  afterLsn: number,
  context?: OperationContext,
): Promise<TruncateReport> {
  const work = (): Promise<TruncateReport> => cutAndPullBack(engine, afterLsn, context);
  return recordOperation(engine, context, "truncate", `after LSN ${afterLsn}`, work);
}
