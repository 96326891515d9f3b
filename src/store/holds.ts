// Which of the oldest segments nothing needs, and what holds the first one that stays.
import { Damage } from "../log/damage.ts";
import { WAL } from "../log/layout.ts";
import type { Log } from "../log/log.ts";
import type { Position } from "../log/position.ts";
import type { SegmentName } from "../log/segment_header.ts";
import { zonesOf } from "../log/summary.ts";

/** A segment of the log. */
export interface SegmentInfo {
  /** Its path. */
  file: string;
  firstLsn: number;
  /** One less than `firstLsn` if the segment took no LSN. */
  lastLsn: number;
  bytes: number;
}

/** What a segment would take with it. Where it is damaged, the worst is assumed. */
export interface Contents {
  /** Of its last entry that is neither hidden nor expired, or 0. */
  liveLsn: number;
  hasEntries: boolean;
  lastRecordSerial: number;
  writtenUs: number;
  damage: Damage | undefined;
}

/** What others have still to do with the log. */
export interface Needs {
  /** The oldest place that the page file needs. */
  tables: Position | undefined;
  /** The position of the slowest cursor. It is asked for only under `drop-consumed`. */
  consumedLsn(): number | undefined;
  /** Entries after this LSN stay, whatever the settings. */
  keepAfterLsn?: number;
}

export type Hold = "entries" | "cursor" | "application" | "tables" | "archive" | "empty";

export interface ReleasePlan {
  /** Oldest first. The last may be the newest segment, which has to be sealed before it goes. */
  released: { name: SegmentName; contents: Contents }[];
  /** Why the next segment stays; undefined if there is none. */
  hold?: Hold;
  damage?: Damage;
}

export function segmentInfos(log: Log): SegmentInfo[] {
  const { end } = log;
  return log.segments().map((name, index, all) => ({
    file: log.segmentPath(name),
    firstLsn: name.firstLsn,
    lastLsn: (all[index + 1]?.firstLsn ?? end.lsn) - 1,
    bytes: name.sequence === end.sequence
      ? end.offset
      : log.disk.stat(log.resolve(`${WAL}/${name.name}`))?.size ?? 0,
  }));
}

function contentsOf(log: Log, index: number, nowUs: number): Contents {
  const segments = log.segments();
  const name = segments[index];
  const nextLsn = segments[index + 1]?.firstLsn ?? log.end.lsn;
  let damage: Damage | undefined;
  const zones = zonesOf(log, name, (found) => damage ??= found);
  const missing = (lsn: number, resumeLsn: number): void => {
    const file = log.layout.pathOf(WAL);
    if (lsn !== resumeLsn) {
      damage ??= new Damage("missing-segment", { file, lsn, lastLsn: resumeLsn - 1 });
    }
  };
  if (index === 0) missing(log.control.start.lsn, name.firstLsn);
  missing(zones.at(-1)?.nextLsn ?? name.firstLsn, nextLsn);
  if (damage) {
    const liveLsn = nextLsn > log.firstLsn ? nextLsn - 1 : 0;
    return { liveLsn, hasEntries: true, lastRecordSerial: Infinity, writtenUs: Infinity, damage };
  }
  const isLive = (zone: typeof zones[0]): boolean =>
    zone.lastEntryLsn >= log.firstLsn && zone.maxExpiresUs > nowUs;
  return {
    liveLsn: zones.findLast(isLive)?.lastEntryLsn ?? 0,
    hasEntries: zones.some((zone) => zone.lastEntryLsn > 0),
    // A gap may stand for records, and a recovery has to know of it.
    lastRecordSerial: zones.reduce(
      (last, zone) => Math.max(last, zone.gaps > 0 ? zone.nextSerial - 1 : zone.lastRecordSerial),
      0,
    ),
    writtenUs: zones.reduce((last, zone) => Math.max(last, zone.writtenUs), 0),
    damage,
  };
}

/** How many of the oldest segments `max-size` and `max-segments` release. Never the newest. */
function countOverLimits(log: Log): number {
  const { maxSize, maxSegments } = log.settings;
  const total = log.segments().length;
  let count = 0;
  if (maxSize > 0) {
    const infos = segmentInfos(log);
    let bytes = infos.reduce((sum, info) => sum + info.bytes, 0);
    while (count < total - 1 && bytes > maxSize) bytes -= infos[count++].bytes;
  }
  return Math.max(count, maxSegments > 0 ? total - maxSegments : 0);
}

export function planRelease(log: Log, needs: Needs): ReleasePlan {
  const { settings: { maxAgeMs, dropConsumed, archive }, control, head } = log;
  const nowUs = log.disk.now() * 1000;
  const overLimits = countOverLimits(log);
  const consumedLsn = dropConsumed ? needs.consumedLsn() : undefined;

  function holdOn(name: SegmentName, index: number, contents: Contents): Hold | undefined {
    const { liveLsn, writtenUs, lastRecordSerial } = contents;
    const isOld = maxAgeMs > 0 && writtenUs < nowUs - maxAgeMs * 1000;
    if (liveLsn > (consumedLsn ?? 0) && index >= overLimits && !isOld) {
      return consumedLsn === undefined ? "entries" : "cursor";
    }
    if (liveLsn > (needs.keepAfterLsn ?? Infinity)) return "application";
    // Table history alone is no reason to give up the newest segment before it is full.
    const isTrimmed = control.trimBefore >= head.acked.lsn && name.firstLsn < head.acked.lsn;
    if (name.sequence === head.sequence && !contents.hasEntries && !isTrimmed) return "empty";
    const { tables } = needs;
    if (tables && tables.sequence <= name.sequence && lastRecordSerial >= tables.serial) {
      return "tables";
    }
    if (archive && name.sequence > control.archivedSequence) return "archive";
  }

  const released: ReleasePlan["released"] = [];
  for (const [index, name] of log.segments().entries()) {
    const contents = contentsOf(log, index, nowUs);
    const hold = holdOn(name, index, contents);
    if (hold) return { released, hold, damage: contents.damage };
    released.push({ name, contents });
  }
  return { released };
}
