import { WalError } from "../errors.ts";
import { closing, openOrCreate } from "../io/files.ts";
import { KIB } from "../limits.ts";
import { parseRuns } from "./body.ts";
import { ENTRIES, type FrameLabel } from "./frame.ts";
import type { Head } from "./head.ts";
import { WAL } from "./layout.ts";
import type { Log } from "./log.ts";
import { indexNameOf, SEGMENT_HEADER_BYTES, segmentName } from "./segment_header.ts";
import { zonesOf } from "./summary.ts";
import { addToZones, encodeZone, type Zone, zoneNumber } from "./zone.ts";

/** A smaller segment is read faster than an index would be opened. */
export const LEAST_INDEXED_BYTES = 64 * KIB;

/** Keeps the newest segment's index, from memory where this process wrote the frames. */
export class Indexer {
  /** Stretches of the segment that this process wrote since it last extended the index. */
  private zones: Zone[] = [];

  constructor(private readonly log: Log) {}

  note(label: FrameLabel, offset: number, length: number, plain: Buffer): void {
    // Beside another writer every stretch is a fragment, and fragments are of no use.
    if (this.zones.length > 0 && this.zones.at(-1)!.endOffset !== offset) this.zones = [];
    const runs = label.kind === ENTRIES ? parseRuns(plain, label) : undefined;
    addToZones(this.zones, label, offset, length, runs);
  }

  forget(): void {
    this.zones = [];
  }

  /** Indexes the zones that have become durable since `before`. An index is only a hint. */
  extend(before: number): void {
    const { head, sealer } = this.log;
    const due = head.sealed
      ? head.durable.offset >= LEAST_INDEXED_BYTES
      : zoneNumber(before) < zoneNumber(head.durable.offset);
    try {
      if (due && sealer.usable) this.write(head);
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
    const isWhole = (zone: Zone): boolean =>
      head.sealed || zoneNumber(zone.offset) < zoneNumber(end);
    const added = (remembered ? this.zones : zonesOf(log, name))
      .filter((zone) => zone.offset >= start && isWhole(zone));
    this.zones = this.zones.filter((zone) => !isWhole(zone));
    const bytes = Buffer.concat(added.map((zone) => encodeZone(zone, head.salt, log.codec)));
    const path = log.layout.pathOf(`${WAL}/${indexNameOf(name.name)}`);
    closing(openOrCreate(log.disk, path), (file) => {
      if (file.size() > index.length) file.truncate(index.length);
      file.write(bytes, index.length);
    });
  }
}
