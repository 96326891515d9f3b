// The checks of the log that `verify` reports and that `repair` plans from.
import { segmentHeaderAt } from "../lineage/mod.ts";
import { claimsFormat1, needsFormat2 } from "./check_format.ts";
import {
  CONTROL_FILES,
  type Frame,
  GAP,
  type Gap,
  indexNameOf,
  type Log,
  SEAL,
  type SegmentName,
  WAL,
} from "../log/mod.ts";
import { lsnRange } from "../errors.ts";
import { closing } from "../io/mod.ts";
import { counted } from "../units.ts";
import { IndexChecker, type IndexState } from "./check_index.ts";
import { type Findings, problemAt, problemOf } from "./problem.ts";
import { type BadStep, type Step, walkLog } from "./walk.ts";

/** Told the bytes done so far and the total. */
export type OnProgress = (doneBytes: number, totalBytes: number) => void;

export interface LogCheck {
  segments: number;
  bytes: number;
  entries: number;
  /** Segments whose index is not as it should be. */
  badIndexes: { name: SegmentName; state: IndexState }[];
}

/** The bytes of a segment that hold log, which leaves out room reserved in the newest. */
export function segmentBytes(log: Log, name: SegmentName): number {
  const file = log.openFile(`${WAL}/${name.name}`, "read");
  const size = file ? closing(file, () => file.size()) : 0;
  return name.sequence === log.end.sequence ? Math.min(size, log.end.offset) : size;
}

export function gapOf(log: Log, frame: Frame): Gap {
  const { firstLsn, count } = frame;
  return { firstLsn, lastLsn: firstLsn + count - 1, confirmed: !log.codec.isUnconfirmedGap(frame) };
}

/** Reports what lies past the end of the log, and damage there that no walk has reported. */
export function checkTail(
  log: Log,
  findings: Findings,
  { head, torn, blank, damage } = log.tail,
): void {
  if (damage && !findings.problems.some(({ file }) => file === damage.file)) {
    findings.problem(problemOf(damage));
  }
  // Under a schedule that defers syncs, the head may remember more than the disk kept.
  const [firstLsn, lastLsn] = [head.acked.lsn, (log.storedHead?.acked.lsn ?? 0) - 1];
  const range = lastLsn >= firstLsn ? { firstLsn, lastLsn } : undefined;
  if (torn) {
    const what = counted(torn.endOffset - torn.offset, torn.zeros ? "zero byte" : "byte");
    const description = `the log ends in a torn tail of ${what}, which the next write cuts`;
    const unsynced = range ? `; it held ${lsnRange(firstLsn, lastLsn)}, never synced` : "";
    findings.warn({
      ...problemAt("torn-tail", torn.file, torn.offset, description + unsynced),
      ...range,
    });
  } else if (range && !damage && head === log.head) {
    const description = `the log ends before ${lsnRange(firstLsn, lastLsn)}, never synced`;
    findings.warn({
      ...problemAt("torn-tail", log.layout.pathOf(WAL), undefined, description),
      ...range,
    });
  }
  for (const name of blank) {
    const description = "a crash left this segment blank, and the next write removes it";
    findings.warn(problemAt("torn-tail", log.segmentPath(name), 0, description));
  }
}

class LogChecker {
  readonly result: LogCheck = { segments: 0, bytes: 0, entries: 0, badIndexes: [] };
  private index: IndexChecker | undefined;

  private checksFormat: boolean;

  constructor(private readonly log: Log, private readonly findings: Findings) {
    this.checksFormat = claimsFormat1(log);
  }

  add(step: Step): void {
    const { frame } = step;
    if (step.name.name !== this.index?.name.name) this.enter(step);
    this.index!.add(step);
    this.result.bytes += frame.length;
    const visible = frame.firstLsn + frame.count - this.log.firstLsn;
    this.result.entries += Math.max(0, Math.min(frame.entries, visible));
    if (frame.kind === GAP && this.log.codec.isUnconfirmedGap(frame)) this.reportGap(step);
    if (this.checksFormat && needsFormat2(step)) this.reportFormat();
    if (frame.kind === SEAL) this.leave();
  }

  finish(): void {
    this.leave();
    // The newest segment may have no frame, and then the walk has not shown its header.
    const newest = this.checksFormat ? segmentHeaderAt(this.log, this.log.end.sequence) : undefined;
    if (newest?.format === 2 && newest.storeId === this.log.control.storeId) this.reportFormat();
  }

  private reportFormat(): void {
    this.checksFormat = false;
    // A writer may have taken the step to format 2 since the walk began.
    if (!claimsFormat1(this.log)) return;
    const description = "the control file says format 1, so consumers would overlook the delayed " +
      "entries and unfinished jobs in the log";
    const file = this.log.layout.pathOf(CONTROL_FILES[0]);
    this.findings.problem(problemAt("old-format", file, undefined, description));
  }

  private enter({ segment, name, frame }: Step): void {
    this.leave();
    this.result.segments++;
    this.result.bytes += frame.offset;
    this.index = new IndexChecker(this.log, name, segment.salt!, segment.size);
    if (!segment.header || segment.headerIntact) return;
    const description = "one of the two copies of the segment header is damaged";
    this.findings.problem(problemAt("bad-segment-header", segment.path, 0, description));
  }

  private leave(): void {
    const { index } = this;
    this.index = undefined;
    if (!index || index.state === "sound") return;
    const { name, state } = index;
    this.result.badIndexes.push({ name, state });
    const file = this.log.layout.pathOf(`${WAL}/${indexNameOf(name.name)}`);
    if (state === "wrong") {
      this.findings.problem(
        problemAt("bad-index", file, 0, "the index disagrees with its segment"),
      );
    } else if (state === "spoilt") {
      const description = "the index is damaged, which only makes some reads slower";
      this.findings.warn(problemAt("bad-index", file, 0, description));
    }
  }

  /** Anyone could have put such a gap in place of frames, so only the key's holder can judge it. */
  private reportGap({ frame, segment }: Step): void {
    const { firstLsn, lastLsn } = gapOf(this.log, frame);
    const range = frame.count > 0 ? { firstLsn, lastLsn } : undefined;
    const description = `a gap${range ? ` for ${lsnRange(firstLsn, lastLsn)}` : ""} was recorded ` +
      "without the key; a repair with the key confirms it";
    const found = {
      ...problemAt("unconfirmed-gap", segment.path, frame.offset, description),
      ...range,
    };
    if (this.log.encryption.usable) this.findings.problem(found);
    else this.findings.warn(found);
  }
}

export interface LogCheckOptions {
  onProgress?: OnProgress;
  /** Shown each step, for a caller who wants more than the findings. */
  visit?: (step: Step | BadStep) => void;
}

/** Reads the whole log. It throws `Overtaken` if files are replaced under it. */
export function checkLog(log: Log, findings: Findings, options: LogCheckOptions = {}): LogCheck {
  const { onProgress, visit } = options;
  const { tail } = log;
  const checker = new LogChecker(log, findings);
  const total = onProgress &&
    log.segments().reduce((sum, name) => sum + segmentBytes(log, name), 0);
  for (const step of walkLog(log)) {
    if ("damage" in step) findings.problem(problemOf(step.damage));
    else checker.add(step);
    onProgress?.(checker.result.bytes, total!);
    visit?.(step);
  }
  checker.finish();
  checkTail(log, findings, tail);
  return checker.result;
}
