// A walk of the log that goes on past damage, and past checkpoints that run beside it.
import { MAX_DATA_BYTES } from "../limits.ts";
import {
  Damage,
  ENTRIES,
  type Frame,
  itemLength,
  type Log,
  MAX_RECORD_BYTES,
  Overtaken,
  PieceJoiner,
  RECORDS,
  REST,
  type Run,
  type Segment,
  type SegmentName,
  SPLIT,
  Walker,
  type WalkOptions,
} from "../log/mod.ts";
import { TableRecord } from "../tables/mod.ts";

/** A sound frame. It is valid until the next step. */
export interface Step {
  frame: Frame;
  /** Undefined without the key. */
  runs: Run[] | undefined;
  segment: Segment;
  name: SegmentName;
}

/** Damage, with the segment in which it lies unless a whole one is missing. */
export interface BadStep {
  damage: Damage;
  segment: Segment | undefined;
  name: SegmentName | undefined;
}

/** Calls `visit` with each item of a run. */
export function forEachItem(run: Run, visit: (item: Buffer, index: number) => void): void {
  for (let index = 0, at = 0; index < run.count; index++, at++) {
    visit(run.payload.subarray(at, at += itemLength(run, index)), index);
  }
}

/** Checks what the Walker leaves to readers: the size of a long item, and the form of records. */
class ItemChecker {
  private readonly pieces = new PieceJoiner(MAX_RECORD_BYTES);
  private readonly record = new TableRecord();
  private entryBytes = 0;

  check(frame: Frame, runs: Run[], file: string): void {
    const isPiece = (frame.flags & (SPLIT | REST)) !== 0;
    let sound = true;
    if (frame.kind === ENTRIES && isPiece) {
      this.entryBytes = (frame.flags & REST ? this.entryBytes : 0) + runs[0].payload.length - 1;
      sound = this.entryBytes <= MAX_DATA_BYTES;
    } else if (frame.kind === RECORDS) {
      const whole = isPiece ? this.pieces.add(frame, runs[0], file) : undefined;
      for (const run of whole ? [whole] : isPiece ? [] : runs) {
        forEachItem(run, (item) => sound &&= this.record.decode(item));
      }
    }
    if (sound) return;
    const { offset, length, firstLsn: lsn, count } = frame;
    const lastLsn = lsn + count - (frame.flags & SPLIT ? 0 : 1);
    throw new Damage("bad-content", { file, offset, endOffset: offset + length, lsn, lastLsn });
  }
}

/**
 * Every frame and every piece of damage, up to where the log ended when the walk began. Content is
 * checked if the key is there. It throws `Overtaken` only if files are replaced under it.
 */
export function* walkLog(log: Log, options: WalkOptions = {}): Generator<Step | BadStep> {
  const { generation, end } = log;
  const items = new ItemChecker();
  /** Since the last sound frame, where a new Walker would start. */
  const reported = new Set<string>();
  let { from } = options;
  let walker = new Walker(log, options);
  try {
    for (;;) {
      let step: Step | BadStep;
      try {
        const frame = walker.next();
        if (!frame) return;
        const { position } = walker;
        if ((position.sequence - end.sequence || position.offset - end.offset) > 0) return;
        const runs = log.encryption.usable ? walker.runs(frame) : undefined;
        if (runs) items.check(frame, runs, walker.segment!.path);
        step = { frame, runs, segment: walker.segment!, name: walker.name! };
        from = position;
        if (reported.size > 0) reported.clear();
      } catch (error) {
        if (error instanceof Overtaken) {
          walker.close();
          log.refresh();
          if (log.generation !== generation) throw error;
          walker = new Walker(log, { ...options, from });
          continue;
        }
        if (!(error instanceof Damage)) throw error;
        if (reported.has(error.message)) continue;
        reported.add(error.message);
        const isInFile = error.code !== "missing-segment";
        step = { damage: error, segment: walker.segment, name: isInFile ? walker.name : undefined };
      }
      yield step;
    }
  } finally {
    walker.close();
  }
}
