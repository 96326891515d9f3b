// Reading the records of transactions and system rows, which the log holds without understanding.
import { MAX_DATA_BYTES, MIB } from "../../limits.ts";
import { itemLength } from "../format/body.ts";
import { Damage } from "../format/damage.ts";
import { type Frame, GAP, RECORDS, REST, SPLIT } from "../format/frame.ts";
import type { Log } from "../log.ts";
import { PieceJoiner } from "../format/pieces.ts";
import { type Position, positionAt } from "../format/position.ts";
import type { DamageHandler } from "./summary.ts";
import { Overtaken, Walker } from "./walker.ts";

/** An after-image, a before-image, and room for the rest. */
export const MAX_RECORD_BYTES = 2 * MAX_DATA_BYTES + MIB;

export interface LogRecord {
  /** Valid until the next record. */
  bytes: Buffer;
  /** 0 if it takes none. */
  lsn: number;
  /** Of the frame in which it ends. */
  serial: number;
  flags: number;
  timeUs: number;
  /** Of the frame in which it begins. Reading from there gives this record again. */
  position: Position;
}

export interface RecordOptions {
  /** Stop before this serial. */
  beforeSerial?: number;
  /** Reading goes on past what this is told of. Without it, that is thrown. */
  onDamage?: DamageHandler;
  /** Told of each gap, which may stand for lost records. */
  onGap?: (frame: Frame) => void;
}

/** Anyone can write a gap without the key, and it may stand in place of a committed change. */
function requireConfirmed(log: Log, walker: Walker, gap: Frame): void {
  if (!log.codec.isUnconfirmedGap(gap)) return void walker.runs(gap);
  const { offset, firstLsn: lsn, count } = gap;
  const place = { file: walker.segment!.path, offset, lsn, lastLsn: lsn + count - 1 };
  throw new Damage("unconfirmed-gap", place);
}

/**
 * The records of the frames from `from.serial` on, to the end of the log. It throws `Overtaken` if
 * files are replaced under it.
 */
export function* readRecords(
  log: Log,
  from: Position,
  options: RecordOptions = {},
): Generator<LogRecord> {
  const { generation } = log;
  const stop = Math.min(options.beforeSerial ?? Infinity, log.head.acked.serial);
  const pieces = new PieceJoiner(MAX_RECORD_BYTES);
  let next = from;
  let position = from;
  let walker: Walker | undefined;
  try {
    while (next.serial < stop) {
      const { serial } = next;
      walker ??= new Walker(log, {
        from: next,
        skip: (zone) => zone.lastRecordSerial < serial && zone.gaps === 0,
      });
      let frame, runs;
      try {
        frame = walker.next();
        if (!frame || frame.serial > stop || (frame.serial === stop && frame.kind !== GAP)) return;
        if (frame.serial < serial) continue;
        if (frame.kind === GAP && frame.serial > serial) requireConfirmed(log, walker, frame);
        if (frame.kind === GAP) options.onGap?.(frame);
        if (frame.kind !== RECORDS) continue;
        runs = walker.runs(frame);
      } catch (error) {
        if (error instanceof Overtaken) {
          // A change of settings or of the log's start leaves the walk as good as it was.
          walker.close();
          walker = undefined;
          log.refresh();
          if (log.generation === generation) continue;
        }
        if (!(error instanceof Damage)) throw error;
        if ((error.resumeLsn ?? Infinity) < from.lsn) continue;
        if (!options.onDamage) throw error;
        options.onDamage(error);
        continue;
      }
      next = walker.position;
      if (!(frame.flags & REST)) {
        position = positionAt(next, {
          offset: frame.offset,
          lsn: frame.firstLsn,
          serial: frame.serial,
        });
      }
      if (frame.flags & (SPLIT | REST)) {
        const whole = pieces.add(frame, runs[0], walker.segment!.path);
        runs = whole ? [whole] : [];
      }
      for (const run of runs) {
        for (let index = 0, at = 0; index < run.count; index++, at++) {
          const bytes = run.payload.subarray(at, at += itemLength(run, index));
          const lsn = run.takesLsn ? run.lsn + index : 0;
          yield {
            bytes,
            lsn,
            serial: frame.serial,
            flags: frame.flags,
            timeUs: run.timeUs,
            position,
          };
        }
      }
    }
  } finally {
    walker?.close();
  }
}

/** As `readRecords`, for one who has everything before `from`: it skips to the first pending frame. */
export function readPendingRecords(
  log: Log,
  from: Position,
  options?: RecordOptions,
): Iterable<LogRecord> {
  const { pending, appliedSerial } = log.head;
  // A page file older than the head knows of needs more than what the head calls pending.
  if (from.serial < appliedSerial) return readRecords(log, from, options);
  if (!pending) return [];
  return readRecords(log, pending.serial > from.serial ? pending : from, options);
}
