import { WalError } from "../../errors.ts";
import { closing, openOrCreate } from "../../io/mod.ts";
import { KIB } from "../../limits.ts";
import { type Body, parseRuns } from "../format/body.ts";
import { ENTRIES, type FrameLabel } from "../format/frame.ts";
import type { Head } from "../format/head.ts";
import type { Log } from "../log.ts";
import {
  indexNameOf,
  SEGMENT_HEADER_BYTES,
  type SegmentName,
  segmentName,
} from "../format/segment_header.ts";
import { zonesOf } from "../read/summary.ts";
import { addToZones, encodeZone, type Zone, zoneNumber } from "../format/zone.ts";

/** A smaller segment is read faster than an index would be opened. */
export const LEAST_INDEXED_BYTES = 64 * KIB;

export type Plain = Pick<Body, "bytes" | "outlines">;

function indexPath(log: Log, segment: SegmentName): string {
  return indexNameOf(log.segmentPath(segment));
}

function writeZones(log: Log, segment: SegmentName, salt: number, zones: Zone[], at: number): void {
  const bytes = Buffer.concat(zones.map((zone) => encodeZone(zone, salt, log.codec)));
  closing(openOrCreate(log.disk, indexPath(log, segment)), (file) => {
    if (file.size() > at) file.truncate(at);
    file.write(bytes, at);
  });
}

function isWhole(zone: Zone, head: Head): boolean {
  return head.sealed || zoneNumber(zone.offset) < zoneNumber(head.durable.offset);
}

/** Writes a segment's index anew, from its frames. It needs the key and the write lock. */
export function rebuildIndex(log: Log, name: SegmentName): void {
  log.disk.remove(indexPath(log, name));
  const segment = log.openSegment(name);
  segment.close();
  if (segment.size < LEAST_INDEXED_BYTES || segment.salt === undefined) return;
  const isNewest = name.sequence === log.head.sequence;
  const zones = zonesOf(log, name).filter((zone) => !isNewest || isWhole(zone, log.head));
  if (zones.length > 0) writeZones(log, name, segment.salt, zones, 0);
}

/** Keeps the newest segment's index, from memory where this process wrote the frames. */
export class Indexer {
  /** Of the segment that `zones` belong to. */
  salt = 0;
  /** Stretches of the segment that this process wrote since it last extended the index. */
  private zones: Zone[] = [];

  constructor(private readonly log: Log) {}

  note(label: FrameLabel, offset: number, length: number, plain: Plain): void {
    // Beside another writer every stretch is a fragment, and fragments are of no use.
    if (this.zones.length > 0 && this.zones.at(-1)!.endOffset !== offset) this.zones = [];
    const runs = label.kind === ENTRIES
      ? plain.outlines ?? parseRuns(plain.bytes, label)
      : undefined;
    addToZones(this.zones, label, offset, length, runs);
  }

  forget(salt: number = this.salt): void {
    this.salt = salt;
    this.zones = [];
  }

  /** Indexes the zones that have become durable since `before`. An index is only a hint. */
  extend(before: number): void {
    const { head, encryption } = this.log;
    const due = head.sealed
      ? head.durable.offset >= LEAST_INDEXED_BYTES
      : zoneNumber(before) < zoneNumber(head.durable.offset);
    try {
      if (due && encryption.usable) this.write(head);
    } catch (error) {
      if (!(error instanceof WalError)) throw error;
    }
    if (head.sealed) this.forget();
  }

  private write(head: Head): void {
    const { log } = this;
    const name = segmentName(head.sequence, head.firstLsn);
    const end = head.durable.offset;
    const index = log.readIndex(name, head.salt, end);
    const start = index.zones.at(-1)?.endOffset ?? SEGMENT_HEADER_BYTES;
    const remembered = this.zones.some((zone) => zone.offset === start) &&
      this.zones.at(-1)!.endOffset >= end;
    const added = (remembered ? this.zones : zonesOf(log, name))
      .filter((zone) => zone.offset >= start && isWhole(zone, head));
    this.zones = this.zones.filter((zone) => !isWhole(zone, head));
    writeZones(log, name, head.salt, added, index.length);
  }
}
