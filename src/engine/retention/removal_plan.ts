// Which of the oldest segments nothing needs, and what holds the first one that stays.
import {
  Damage,
  GAP,
  type Log,
  type Position,
  type SegmentName,
  sparesNeeded,
  stepThrough,
  WAL,
  walkSegment,
  zonesOf,
} from "../../log/mod.ts";

/** A segment of the log. */
export interface SegmentInfo {
  /** Its path. */
  file: string;
  firstLsn: number;
  /** One less than `firstLsn` if the segment took no LSN. */
  lastLsn: number;
  bytes: number;
}

/** What would be lost with a segment. Where it is damaged, the worst is assumed. */
export interface Contents {
  /** The LSN of its last entry or gap that is neither hidden nor expired, or 0. */
  liveLsn: number;
  hasEntries: boolean;
  lastRecordSerial: number;
  writtenUs: number;
  damage: Damage | undefined;
}

/** The parts of the log that the tables, the cursors and the application still need. */
export interface Needs {
  /** The oldest place that the page file needs. */
  tables: Position | undefined;
  /** The position of the slowest cursor. It is asked for only under `drop-consumed`. */
  consumedLsn(): number | undefined;
  /** No cursor needs an entry up to this LSN. It is asked for only under `when-full`. */
  neededAfterLsn(): number;
  /** Entries after this LSN stay, whatever the settings. */
  keepAfterLsn?: number;
}

export type Hold = "entries" | "cursor" | "application" | "tables" | "archive" | "empty";

export interface RemovalPlan {
  /** Oldest first. The last may be the newest segment, which has to be sealed before it goes. */
  released: { name: SegmentName; contents: Contents }[];
  /** Why the next segment stays; undefined if there is none. */
  hold?: Hold;
  /** The limit that would have removed it, had nothing held it. */
  overdue?: "max-size" | "max-segments" | "max-age";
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

/** The last LSN of a gap that is not hidden, or 0. A repair may still fill it from a copy. */
function lastGapLsn(log: Log, name: SegmentName): number {
  let lastLsn = 0;
  const walker = walkSegment(log, name, (zone) => zone.gaps === 0);
  stepThrough(walker, () => {
    const frame = walker.next();
    if (frame?.kind === GAP && frame.count > 0) lastLsn = frame.firstLsn + frame.count - 1;
    return frame !== undefined;
  }, () => {});
  return lastLsn >= log.firstLsn ? lastLsn : 0;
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
  const gapLsn = zones.some((zone) => zone.gaps > 0) ? lastGapLsn(log, name) : 0;
  return {
    liveLsn: Math.max(zones.findLast(isLive)?.lastEntryLsn ?? 0, gapLsn),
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

/** The size of the log from the first segment that has a live entry after `lsn`. */
export function bytesNeededAfter(log: Log, lsn: number): number {
  const nowUs = log.disk.now() * 1000;
  const infos = segmentInfos(log);
  const first = infos.findIndex(({ lastLsn }, index) =>
    lastLsn > lsn && contentsOf(log, index, nowUs).liveLsn > lsn
  );
  return first < 0 ? 0 : infos.slice(first).reduce((sum, { bytes }) => sum + bytes, 0);
}

/** How many of the oldest segments `max-size` removes. It never removes the newest. */
function countOverSize(log: Log): number {
  const { maxSize } = log.settings;
  if (maxSize === 0) return 0;
  const infos = segmentInfos(log);
  let bytes = infos.reduce((sum, info) => sum + info.bytes, 0);
  let count = 0;
  while (count < infos.length - 1 && bytes > maxSize) bytes -= infos[count++].bytes;
  return count;
}

/**
 * A time in the future means that the clock was wrong. The segment is then at least as old as the
 * first later one whose time is in the past.
 */
function believedWrittenUs(log: Log, index: number, contents: Contents, nowUs: number): number {
  if (contents.writtenUs <= nowUs || contents.damage) return contents.writtenUs;
  for (const name of log.segments().slice(index + 1)) {
    const segment = log.openSegment(name);
    segment.close();
    if (segment.header && segment.header.createdUs <= nowUs) return segment.header.createdUs;
  }
  return contents.writtenUs;
}

export function planRemoval(log: Log, needs: Needs): RemovalPlan {
  const { settings: { maxAgeMs, maxSegments, dropConsumed, archive }, control, head } = log;
  const nowUs = log.disk.now() * 1000;
  const overSize = countOverSize(log);
  const consumedLsn = dropConsumed ? needs.consumedLsn() : undefined;
  const neededAfterLsn = sparesNeeded(log.settings) ? needs.neededAfterLsn() : Infinity;

  function limitPassedBy(index: number, contents: Contents): RemovalPlan["overdue"] {
    if (index < overSize && contents.liveLsn <= neededAfterLsn) return "max-size";
    if (maxSegments > 0 && index < log.segments().length - maxSegments) return "max-segments";
    if (maxAgeMs === 0) return undefined;
    const ageUs = nowUs - believedWrittenUs(log, index, contents, nowUs);
    return ageUs > maxAgeMs * 1000 ? "max-age" : undefined;
  }

  function holdOn(name: SegmentName, contents: Contents, isOverdue: boolean): Hold | undefined {
    const { liveLsn, lastRecordSerial } = contents;
    if (liveLsn > (consumedLsn ?? 0) && !isOverdue) {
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

  const released: RemovalPlan["released"] = [];
  for (const [index, name] of log.segments().entries()) {
    const contents = contentsOf(log, index, nowUs);
    const overdue = limitPassedBy(index, contents);
    const hold = holdOn(name, contents, overdue !== undefined);
    if (hold) return { released, hold, overdue, damage: contents.damage };
    released.push({ name, contents });
  }
  return { released };
}
