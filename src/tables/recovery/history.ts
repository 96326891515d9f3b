// What the log still has of the history of the tables, and where that history is broken.
import { WalError } from "../../errors.ts";
import {
  GAP,
  holdsData,
  type Log,
  MARK,
  OPEN,
  type Position,
  RESUMED,
  serialAfter,
  TRANSACTION,
  Walker,
} from "../../log/mod.ts";
import type { RedoState } from "./replay.ts";
import { orDamage } from "./survey.ts";

/** A begin, one change and a commit. */
const LEAST_TRANSACTION_LSNS = 3;

export interface Place {
  lsn: number;
  serial: number;
}

/** Gaps and damage that follow each other. */
export interface Break {
  from: Place;
  /** Where the log goes on. */
  to: Position;
  /** Whether a change to a table, or to a cursor, may be missing here. */
  mayHideRows: boolean;
  mayHideCursors: boolean;
  /** Whether the log shows a later checkpoint, which may have taken in what is missing. */
  checkpointed: boolean;
}

export function startOf(log: Log): Position {
  const { sequence, lsn, serial } = log.control.start;
  return { sequence, salt: 0, offset: 0, lsn, serial };
}

/** Whether each repair and truncation has vouched that its gaps hide nothing that the pages hold. */
function areGapsVouchedFor({ control: { branches, generations } }: Log): boolean {
  return branches.length > 0 && branches.length === generations.history &&
    branches.every((branch) => branch.keptRecords);
}

function breakBetween(from: Place, to: Position, isInTransaction: boolean): Break {
  const lsns = to.lsn - from.lsn;
  const mayHideRows = isInTransaction || lsns >= LEAST_TRANSACTION_LSNS;
  // One frame that took LSNs outside any transaction is a frame of entries.
  const mayHideCursors = mayHideRows || lsns === 0 || to.serial - from.serial > 1;
  return { from, to, mayHideRows, mayHideCursors, checkpointed: false };
}

/** The breaks from `start` on that may hide a record, in order. It needs no key. */
export function findBreaks(log: Log, start: Position = startOf(log)): Break[] {
  const areGapsHarmless = areGapsVouchedFor(log);
  const breaks: Break[] = [];
  let place: Place = start;
  let isSuspect = false, isOpen = false;
  /** How many of the breaks lie before the last frame of a transaction, and before the last mark. */
  let beforeTransaction = 0, beforeMark = 0;
  const reach = (to: Position): void => {
    const isBroken = isSuspect && (to.serial > place.serial || to.lsn > place.lsn);
    if (isBroken) breaks.push(breakBetween(place, to, isOpen));
    isSuspect = false;
  };
  const walker = new Walker(log, { from: start });
  try {
    for (let frame; (frame = orDamage(() => walker.next()));) {
      if (frame instanceof WalError) isSuspect = true;
      else if (frame.kind === GAP) {
        isSuspect ||= !areGapsHarmless || log.codec.isUnconfirmedGap(frame);
      } else {
        const { offset, firstLsn: lsn, serial, flags } = frame;
        if (serial < start.serial) isSuspect = false;
        else {
          reach({ ...walker.position, offset, lsn, serial });
          place = { lsn: lsn + frame.count, serial: serialAfter(frame) };
        }
        if (frame.kind === MARK) beforeMark = breaks.length;
        if (!holdsData(frame) || !(flags & TRANSACTION)) continue;
        for (const inside of flags & RESUMED ? breaks.slice(beforeTransaction) : []) {
          inside.mayHideRows = inside.mayHideCursors = true;
        }
        beforeTransaction = breaks.length;
        isOpen = (flags & OPEN) !== 0;
      }
    }
    reach(log.end);
  } finally {
    walker.close();
  }
  breaks.forEach((one, index) => {
    one.checkpointed = index < beforeMark || one.from.serial < log.head.appliedSerial;
  });
  return breaks.filter(({ mayHideCursors }) => mayHideCursors);
}

function hasGapAfter(log: Log, from: Position): boolean {
  const walker = new Walker(log, { from, skip: (zone) => zone.gaps === 0 });
  try {
    for (let frame; (frame = orDamage(() => walker.next()));) {
      if (frame instanceof WalError) continue;
      if (frame.kind === GAP && frame.serial > from.serial) return true;
    }
    return false;
  } finally {
    walker.close();
  }
}

/**
 * The breaks over which the log cannot bring a page file up to date. A gap after the pages is no
 * fault in itself, since a repair has reported it. But if a later checkpoint ran, the page file
 * is an old one, and the gap may stand for changes that only the newer one held.
 */
export function breaksAfter(log: Log, { position }: RedoState): Break[] {
  if (log.control.generations.history === 0 || position.serial >= log.end.serial) return [];
  const from = position.sequence < log.control.start.sequence ? startOf(log) : position;
  if (!hasGapAfter(log, from)) return [];
  return findBreaks(log, from).filter((one) => one.mayHideRows && one.checkpointed);
}

export interface History {
  /** From these places to the one asked about, no change to a table, or to a cursor, is missing. */
  rowsFrom: Place;
  cursorsFrom: Place;
  /** True if that is all the way from the store's creation. */
  hasAllRows: boolean;
  hasAllCursors: boolean;
}

/** How far back from a serial the log is unbroken. Breaks from `rowsBeforeLsn` on hide no row. */
export function historyBefore(log: Log, serial: number, rowsBeforeLsn = Infinity): History {
  const breaks = findBreaks(log).filter(({ from }) => from.serial < serial);
  const ofRows = breaks.findLast((one) => one.mayHideRows && one.from.lsn < rowsBeforeLsn);
  const { start, releasedSerial } = log.control;
  return {
    rowsFrom: ofRows?.to ?? start,
    cursorsFrom: breaks.at(-1)?.to ?? start,
    hasAllRows: releasedSerial === 0 && !ofRows,
    hasAllCursors: releasedSerial === 0 && breaks.length === 0,
  };
}
