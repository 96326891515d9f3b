// What a writer puts right before it builds on a log: an interrupted rewrite or change of the control
// file, frames that a dead writer never acknowledged, and a torn tail. It holds the write lock.
import { isDiskFull } from "../../errors.ts";
import { closing, copyRange, listIfPresent, randomU32 } from "../../io/mod.ts";
import { readControl, writeControl } from "../format/control.ts";
import { disownsSegments } from "../format/control_choice.ts";
import { Damage } from "../format/damage.ts";
import type { Head } from "../format/head.ts";
import type { HeadWriter } from "./head_writer.ts";
import { SPOOL, WAL } from "../layout.ts";
import type { Log } from "../log.ts";
import { quarantineTail } from "../rewrite/quarantine.ts";
import { indexNameOf, segmentName } from "../format/segment_header.ts";
import { SPOOL_NAME } from "./spool.ts";
import { applyStage, clearStage, removeSegments } from "../rewrite/stage.ts";
import type { Tail } from "../read/tail.ts";

export interface RecoverOptions {
  /** Leave a damaged tail as it is, where the default is to throw. */
  allowDamage?: boolean;
  /** Cut a torn tail even if there is no room to keep it, so that a full disk can be freed. */
  freeingSpace?: boolean;
  /** Sync what other writers acknowledged and left unsynced. */
  sync?: boolean;
}

/** Whether a writer can go straight on from the head. */
export function isReady(log: Log): boolean {
  return log.isTidy && !log.head.doubt && log.head.bootId === log.disk.bootId();
}

export function recover(heads: HeadWriter, options: RecoverOptions = {}): void {
  const { log } = heads;
  heads.close();
  log.load(true);
  const unsynced = options.sync && log.head.acked.offset > log.head.durable.offset;
  if (isReady(log) && !unsynced) return clearStage(log.disk, log.path);
  if (log.control.rewrite) finishRewrite(heads);
  if (disownsSegments(log.disk, log.path, log.control, log.storedHead)) {
    throw new Damage("bad-control", { file: log.layout.pathOf("control") });
  }
  if (log.damage && !options.allowDamage) throw log.damage;
  settleControl(log);
  clearLeftovers(log);
  if (!log.damage) settleTail(heads, log.tail, options);
}

function finishRewrite(heads: HeadWriter): void {
  const { log } = heads;
  const { disk, path, control } = log;
  // Whoever committed it may have died with one copy written and unsynced.
  writeControl(disk, path, control);
  applyStage(disk, path, control.rewrite!);
  heads.changeControl({ rewrite: undefined });
  log.load(true);
}

function settleControl({ disk, path, control, storedHead }: Log): void {
  const agreed = readControl(disk, path).revisions.every((copy) => copy === control.revision);
  if (!agreed || (storedHead?.changing ?? true)) writeControl(disk, path, control);
}

function clearLeftovers({ disk, path, control }: Log): void {
  clearStage(disk, path);
  removeSegments(disk, path, (sequence) => sequence < control.start.sequence);
  for (const name of listIfPresent(disk, `${path}/${SPOOL}`)) {
    if (SPOOL_NAME.test(name)) disk.remove(`${path}/${SPOOL}/${name}`);
  }
}

/**
 * Where the bytes begin that a failed sync may have left readable but never to be written. After a
 * reboot there are none, and writing again could only tear what was acknowledged.
 */
function doubtfulFrom(log: Log, stored: Head | undefined, end: Head): number {
  if (!stored || stored.bootId !== log.disk.bootId() || stored.sequence > end.sequence) {
    return Infinity;
  }
  if (stored.sequence < end.sequence) return 0;
  return (stored.doubt ? stored.durable : stored.acked).offset;
}

/** Makes the newest segment durable up to the end. */
function adopt(heads: HeadWriter, { head: end, vouchedOffset = 0 }: Tail): void {
  const { log } = heads;
  const stored = log.storedHead;
  // Writing bytes again can tear them, which would be damage where a later frame is their witness.
  const from = Math.max(doubtfulFrom(log, stored, end), vouchedOffset);
  if (stored && stored.acked.offset > stored.durable.offset) {
    heads.publish({ ...stored, doubt: true, changing: true });
  }
  const path = log.segmentPath(segmentName(end.sequence, end.firstLsn));
  closing(log.disk.open(path, "update"), (file) => {
    copyRange(file, from, end.acked.offset, file, from);
    try {
      file.sync();
    } catch (error) {
      if (!stored) recordDoubt(heads, end);
      throw error;
    }
  });
  log.disk.syncDirectory(log.layout.pathOf(WAL));
}

/** Makes a head for a log that had none, so that the next writer knows of the failed sync. */
function recordDoubt(heads: HeadWriter, end: Head): void {
  const { disk } = heads.log;
  const pagesTag = randomU32(disk);
  try {
    heads.publish({ ...end, doubt: true, changing: true, bootId: disk.bootId(), pagesTag });
  } catch {
    // The failed sync is the one to report.
  }
}

function settleTail(heads: HeadWriter, tail: Tail, options: RecoverOptions): void {
  const { log } = heads;
  const { head: end, torn, blank } = tail;
  const stored = log.storedHead;
  // A head that is still marked may have been lowered by a writer that died before its sync.
  const lowers = torn !== undefined || blank.length > 0 || !stored || stored.changing ||
    stored.sequence > end.sequence || stored.acked.offset > end.acked.offset;
  if (end.sequence >= log.control.start.sequence) adopt(heads, tail);
  heads.publish({
    ...end,
    durable: end.acked,
    doubt: false,
    changing: lowers,
    bootId: log.disk.bootId(),
    reserved: torn ? 0 : end.reserved,
    pagesTag: stored ? end.pagesTag : randomU32(log.disk),
  });
  if (!lowers) return;
  heads.sync();
  for (const name of blank) {
    log.disk.remove(log.segmentPath(name));
    log.disk.remove(indexNameOf(log.segmentPath(name)));
  }
  if (blank.length > 0) log.disk.syncDirectory(log.layout.pathOf(WAL));
  if (torn) cutTornTail(log, torn, options);
  heads.publish({ changing: false });
}

function cutTornTail(log: Log, torn: Required<Tail>["torn"], options: RecoverOptions): void {
  closing(log.disk.open(torn.file, "update"), (file) => {
    try {
      if (!torn.zeros) quarantineTail(log, file, torn.offset);
    } catch (error) {
      if (!options.freeingSpace || !isDiskFull(error)) throw error;
    }
    file.truncate(torn.offset);
    file.sync();
  });
}
