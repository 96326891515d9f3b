// Readers skip frames on an index's word, so it is compared with the frames that it sums up.
import { closing } from "../io/mod.ts";
import {
  addToZone,
  emptyZone,
  indexNameOf,
  LEAST_INDEXED_BYTES,
  type Log,
  SEGMENT_HEADER_BYTES,
  type SegmentName,
  WAL,
  type Zone,
  zoneNumber,
} from "../log/mod.ts";
import type { Step } from "./walk.ts";

/** `short` is only slow, `spoilt` has bytes that readers ignore, and `wrong` would mislead them. */
export type IndexState = "sound" | "short" | "spoilt" | "wrong";

const EXACT = [
  "endOffset",
  "nextLsn",
  "nextSerial",
  "entries",
  "gaps",
  "lastEntryLsn",
  "lastRecordSerial",
  "writtenUs",
] as const;

function sameTopics({ topics: stored }: Zone, { topics: found }: Zone): boolean {
  if (!stored) return true;
  return stored.size === found?.size &&
    [...found].every(([topic, { entries, bytes }]) =>
      stored.get(topic)?.entries === entries && stored.get(topic)?.bytes === bytes
    );
}

function agrees(stored: Zone, found: Zone, hasKey: boolean): boolean {
  if (EXACT.some((field) => stored[field] !== found[field])) return false;
  return !hasKey || (sameTopics(stored, found) &&
    stored.minTimeUs <= found.minTimeUs && stored.maxTimeUs >= found.maxTimeUs &&
    stored.minExpiresUs <= found.minExpiresUs && stored.maxExpiresUs >= found.maxExpiresUs);
}

/** Checks the index of one segment, given that segment's frames in order. */
export class IndexChecker {
  state: IndexState = "sound";
  /** Still to be compared, last first. */
  private readonly zones: Zone[];
  private found: Zone | undefined;

  constructor(log: Log, readonly name: SegmentName, salt: number, size: number) {
    const isActive = name.sequence >= log.head.sequence && !log.head.sealed;
    const end = isActive ? log.head.durable.offset : size;
    const file = log.openFile(`${WAL}/${indexNameOf(name.name)}`, "read");
    // Measured first, because a live writer may be adding to it.
    const fileBytes = file ? closing(file, () => file.size()) : 0;
    const { zones, length } = log.readIndex(name, salt, Infinity);
    const covered = zones.at(-1)?.endOffset ?? SEGMENT_HEADER_BYTES;
    const isShort = isActive
      ? zoneNumber(covered) < zoneNumber(end)
      : covered < end && end >= LEAST_INDEXED_BYTES;
    if (length < fileBytes && !isActive) this.state = "spoilt";
    else if (isShort) this.state = "short";
    this.zones = zones.reverse();
  }

  add({ frame, runs }: Step): void {
    const { zones } = this;
    // Zones with damage in them, and those behind a resumed walk, cannot be compared.
    if (this.found?.endOffset !== frame.offset) {
      while (zones.length > 0 && zones.at(-1)!.offset < frame.offset) zones.pop();
      const starts = zones.at(-1)?.offset === frame.offset;
      this.found = starts ? emptyZone(frame.offset, frame.firstLsn, frame.serial) : undefined;
    }
    const { found } = this;
    if (!found) return;
    addToZone(found, frame, frame.length, runs);
    if (found.endOffset < zones.at(-1)!.endOffset) return;
    if (!agrees(zones.pop()!, found, runs !== undefined)) this.state = "wrong";
    this.found = undefined;
  }
}
