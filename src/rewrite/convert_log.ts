// Stages every segment, and its index, under another key. Frames keep their labels and their
// compression, so LSNs, serials and times stay as they are.
import { PASSTHROUGH } from "../crypto/mod.ts";
import { writeNewFile } from "../io/mod.ts";
import {
  addToZones,
  Damage,
  type DamageKind,
  encodeZone,
  ENTRIES,
  type Frame,
  FrameCodec,
  indexNameOf,
  LEAST_INDEXED_BYTES,
  parseRuns,
  type SegmentBuilder,
  type SegmentName,
  WAL,
  Walker,
  type Zone,
  zoneNumber,
} from "../log/mod.ts";
import type { Rewrite } from "../log/mod_rewrite.ts";

class SegmentConverter {
  private readonly builder: SegmentBuilder;
  private readonly zones: Zone[] = [];
  private readonly expander: FrameCodec;

  constructor(
    private readonly rewrite: Rewrite,
    private readonly name: SegmentName,
    private readonly to: FrameCodec,
  ) {
    this.builder = rewrite.replacementOf(name);
    this.expander = new FrameCodec(to.storeId, PASSTHROUGH);
  }

  add(frame: Frame): void {
    const { builder, rewrite: { log: { codec } } } = this;
    // Encrypted, or in a plain store, it would pass for a gap that the key's holder had agreed to.
    if (codec.isUnconfirmedGap(frame)) throw this.damage("unconfirmed-gap", frame);
    const packed = codec.open(frame);
    if (!packed) throw this.damage("bad-content", frame);
    let runs;
    if (frame.kind === ENTRIES) {
      const plain = this.expander.decode({ ...frame, body: packed as Buffer });
      if (!(runs = plain && parseRuns(plain, frame))) throw this.damage("bad-content", frame);
    }
    const { offset } = builder.point;
    builder.add(this.to.encrypt(frame, frame.plainLength, packed));
    addToZones(this.zones, frame, offset, builder.point.previous, runs);
  }

  finish(): void {
    const { builder, rewrite, to } = this;
    builder.finish();
    const end = builder.point.offset;
    const whole = this.zones.filter((zone) =>
      builder.sealed || zoneNumber(zone.offset) < zoneNumber(end)
    );
    if (end < LEAST_INDEXED_BYTES || whole.length === 0) return;
    const index = Buffer.concat(whole.map((zone) => encodeZone(zone, builder.header.salt, to)));
    writeNewFile(rewrite.log.disk, rewrite.pathOf(`${WAL}/${indexNameOf(this.name.name)}`), index);
  }

  private damage(kind: DamageKind, { offset, firstLsn: lsn, count }: Frame): Damage {
    const file = this.rewrite.log.segmentPath(this.name);
    return new Damage(kind, { file, offset, lsn, lastLsn: lsn + count - 1 });
  }
}

/** Any damage stops it, since what cannot be read cannot be carried over. */
export function convertLog(
  rewrite: Rewrite,
  to: FrameCodec,
  onBytes: (bytes: number) => void,
): void {
  const walker = new Walker(rewrite.log);
  try {
    // Being a frame ahead, the walker has checked each segment before it is started.
    let frame = walker.next();
    for (const name of rewrite.log.segments()) {
      const converter = new SegmentConverter(rewrite, name, to);
      for (; frame && walker.name!.name === name.name; frame = walker.next()) {
        converter.add(frame);
        onBytes(frame.length);
      }
      converter.finish();
    }
  } finally {
    walker.close();
  }
}
