// `max-age` removes whole segments, so the newest one has to be sealed as its entries get old.
import { monotonicMs } from "../../io/mod.ts";
import type { Log } from "../log.ts";
import { SEGMENT_HEADER_BYTES, segmentName } from "../format/segment_header.ts";

/** A time further ahead than this was written while the clock was wrong. */
const CLOCK_SLACK_US = 60e6;
const LONGEST_CHECK_INTERVAL_MS = 60_000;

export class SegmentAge {
  /** The time of the first frame of the segment with this salt. */
  private first: { salt: number; timeUs: number } | undefined;
  private checkedAtMs: number;

  constructor(private readonly log: Log) {
    this.checkedAtMs = monotonicMs(log.disk);
  }

  /** Whether the newest segment began longer ago than `max-age`, or at a time still to come. */
  isOld(nowUs: number): boolean {
    const { head, settings: { maxAgeMs } } = this.log;
    if (maxAgeMs === 0 || head.sealed || head.acked.lsn === head.firstLsn) return false;
    if (this.first?.salt !== head.salt) {
      const segment = this.log.openSegment(segmentName(head.sequence, head.firstLsn));
      try {
        const frame = segment.frameAt(SEGMENT_HEADER_BYTES, head.acked.offset);
        this.first = { salt: head.salt, timeUs: frame?.timeUs ?? nowUs };
      } finally {
        segment.close();
      }
    }
    const ageUs = nowUs - this.first.timeUs;
    return ageUs > maxAgeMs * 1000 || ageUs < -CLOCK_SLACK_US;
  }

  isCheckDue(): boolean {
    const { disk, settings: { maxAgeMs } } = this.log;
    const nowMs = monotonicMs(disk);
    const intervalMs = Math.min(maxAgeMs / 2, LONGEST_CHECK_INTERVAL_MS);
    if (maxAgeMs === 0 || nowMs - this.checkedAtMs < intervalMs) return false;
    this.checkedAtMs = nowMs;
    return true;
  }
}
