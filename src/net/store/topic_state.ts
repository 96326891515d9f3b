// The reply to STATE on a store.
import { type Log, readRuns, type SegmentName, untilSettled, zonesOf } from "../../log/mod.ts";
import { countWaiting } from "../../queue/mod.ts";

/** A store is a cluster of one node, and Walrus numbers its nodes from 1. */
export const ONLY_NODE = 1;
/** So that the reply fits a message. */
const MOST_LISTED_SEGMENTS = 1000;
const MOST_CACHED_COUNTS = 100_000;

export class TopicStates {
  /** The entries in a sealed segment, by its sequence and the topic, as of `revision`. */
  private readonly counts = new Map<string, number>();
  private revision = 0;

  constructor(private readonly log: Log) {}

  /** `position` is that of the topic's cursor. The log must be fresh. */
  describe(topic: string, position: number): object {
    const { log } = this;
    return untilSettled(log, () => {
      const { sequence: current, sealed: isSealed } = log.head;
      const sealed: [number, number][] = [];
      let entries = 0;
      for (const segment of log.segments()) {
        const isActive = segment.sequence === current && !isSealed;
        const count = isActive ? countIn(log, segment, topic) : this.sealedCount(segment, topic);
        if (!isActive && count > 0) sealed.push([segment.sequence, count]);
        entries += count;
      }
      const listed = sealed.slice(-MOST_LISTED_SEGMENTS);
      const led = [...listed.map(([sequence]) => sequence), current];
      return {
        current_segment: current,
        leader_node: ONLY_NODE,
        last_sealed_entry_offset: sealed.reduce((sum, [, count]) => sum + count, 0),
        sealed_segments: Object.fromEntries(listed),
        segment_leaders: Object.fromEntries(led.map((sequence) => [sequence, ONLY_NODE])),
        topic,
        entries,
        cursor: position,
        lag: countWaiting(log, { position, topic }),
      };
    });
  }

  private sealedCount(segment: SegmentName, topic: string): number {
    const { counts, log } = this;
    if (this.revision !== log.control.revision || counts.size >= MOST_CACHED_COUNTS) counts.clear();
    this.revision = log.control.revision;
    const key = `${segment.sequence} ${topic}`;
    if (!counts.has(key)) counts.set(key, countIn(log, segment, topic));
    return counts.get(key)!;
  }
}

/** Expired entries count until they leave the log, as they do for `inspect`. */
function countIn(log: Log, segment: SegmentName, topic: string): number {
  let entries = 0;
  for (const { topics, lsn, nextLsn } of zonesOf(log, segment)) {
    if (topics && lsn >= log.firstLsn) entries += topics.get(topic)?.entries ?? 0;
    else {
      const filter = { topic, from: lsn, to: nextLsn - 1, includeExpired: true, onGap() {} };
      for (const run of readRuns(log, filter)) entries += run.count;
    }
  }
  return entries;
}
