// What a segment holds, from its index where it has one and from its frames where it has not.
import { ENTRIES, SPLIT } from "../format/frame.ts";
import type { Log } from "../log.ts";
import type { SegmentName } from "../format/segment_header.ts";
import { Walker } from "./walker.ts";
import { addToTopics, addToZones, type TopicTotals, type Zone } from "../format/zone.ts";
import { sliceRun } from "../format/body.ts";
import { Damage } from "../format/damage.ts";

/** Told of damage, after which the work goes on without the damaged part. */
export type DamageHandler = (damage: Damage) => void;

/** Calls `step` until it returns false, passing damage to `onDamage` if there is one. */
export function stepThrough(walker: Walker, step: () => boolean, onDamage?: DamageHandler): void {
  try {
    for (let more = true; more;) {
      try {
        more = step();
      } catch (error) {
        if (!(error instanceof Damage) || !onDamage) throw error;
        onDamage(error);
      }
    }
  } finally {
    walker.close();
  }
}

export function walkSegment(log: Log, name: SegmentName, skip?: (zone: Zone) => boolean): Walker {
  const from = { sequence: name.sequence, salt: 0, offset: 0, lsn: 0, serial: 0 };
  return new Walker(log, { from, skip, oneSegment: true });
}

/** Zones that cover the whole segment. Without the key they know nothing of topics and times. */
export function zonesOf(log: Log, name: SegmentName, onDamage?: DamageHandler): Zone[] {
  const zones: Zone[] = [];
  const walker = walkSegment(log, name, (zone) => zones.push(zone) > 0);
  stepThrough(walker, () => {
    const frame = walker.next();
    if (!frame) return false;
    const runs = frame.kind === ENTRIES && log.encryption.usable ? walker.runs(frame) : undefined;
    addToZones(zones, frame, frame.offset, frame.length, runs);
    return true;
  }, onDamage);
  return zones;
}

export interface Census {
  /** Expired entries count until they leave the log. */
  entries: number;
  /** Empty without the key. */
  topics: Map<string, TopicTotals>;
}

export interface CensusOptions {
  /** Count from this LSN on. The default is the first. */
  from?: number;
  /** Whether to count by topic too. */
  byTopic?: boolean;
  onDamage?: DamageHandler;
}

/** Counts the entries of the log, reading only the frames that the indexes do not answer for. */
export function takeCensus(log: Log, options: CensusOptions = {}): Census {
  const from = Math.max(options.from ?? 0, log.firstLsn);
  const byTopic = options.byTopic && log.encryption.usable;
  const census: Census = { entries: 0, topics: new Map() };
  const countZone = (zone: Zone): boolean => {
    if (zone.nextLsn < from) return true;
    if (zone.lsn < from || (byTopic && !zone.topics)) return false;
    census.entries += zone.entries;
    for (const [topic, { entries, bytes }] of byTopic ? zone.topics! : []) {
      const totals = census.topics.get(topic) ?? { entries: 0, bytes: 0 };
      census.topics.set(topic, { entries: totals.entries + entries, bytes: totals.bytes + bytes });
    }
    return true;
  };
  const walker = new Walker(log, { lsn: from, skip: countZone });
  stepThrough(walker, () => {
    const frame = walker.next();
    if (frame?.kind !== ENTRIES) return frame !== undefined;
    const isPiece = (frame.flags & SPLIT) !== 0;
    const end = frame.firstLsn + (isPiece ? 1 : frame.count);
    if (end <= from) return true;
    if (!log.encryption.usable || (!byTopic && frame.firstLsn >= from)) {
      census.entries += Math.min(frame.entries, end - from);
      return true;
    }
    for (const whole of walker.runs(frame)) {
      if (whole.erased || whole.lsn + whole.count <= from) continue;
      const run = sliceRun(whole, Math.max(0, from - whole.lsn), whole.count);
      if (!isPiece) census.entries += run.count;
      if (byTopic) addToTopics(census.topics, run, isPiece);
    }
    return true;
  }, options.onDamage);
  return census;
}
