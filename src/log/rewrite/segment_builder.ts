import { type Disk, randomU32 } from "../../io/mod.ts";
import type { FrameCodec } from "../format/codec.ts";
import { cipherOf, type Control } from "../format/control.ts";
import {
  bareLabel,
  type Frame,
  GAP,
  MAX_FRAME_COUNT,
  SEAL,
  type StoredBody,
} from "../format/frame.ts";
import { FrameFile } from "../write/frame_file.ts";
import type { Point } from "../format/position.ts";
import { encodeSegmentHeader, firstPoint, type SegmentHeader } from "../format/segment_header.ts";

export const NO_BODY: Buffer = Buffer.alloc(0);

/** The header of a new segment of this store, with a new salt. `link` is that of the seal before. */
export function newSegmentHeader(
  disk: Disk,
  control: Control,
  start: { sequence: number; lsn: number; serial: number; link?: number },
): SegmentHeader {
  return {
    cipher: cipherOf(control),
    // A position with no salt must match no segment.
    salt: randomU32(disk) || 1,
    storeId: control.storeId,
    sequence: start.sequence,
    firstLsn: start.lsn,
    firstSerial: start.serial,
    createdUs: Math.round(disk.now() * 1000),
    generations: control.generations,
    ...start.link && { link: start.link },
    ...control.format && { format: control.format },
    ...control.prefix && { prefix: control.prefix },
  };
}

/**
 * Writes a whole segment that nobody reads until it is synced. Each frame therefore bears witness to
 * all before it.
 */
export class SegmentBuilder {
  sealed = false;
  private readonly frames: FrameFile;

  /** Replaces any file at `path`. */
  constructor(private readonly disk: Disk, path: string, readonly header: SegmentHeader) {
    disk.remove(path);
    const file = disk.open(path, "create");
    this.frames = new FrameFile(file, header.salt, firstPoint(header));
    try {
      file.write(encodeSegmentHeader(header), 0);
    } catch (error) {
      file.close();
      throw error;
    }
  }

  /** Where the next frame goes. */
  get point(): Point {
    return this.frames.point;
  }

  add(stored: StoredBody): void {
    this.frames.add(stored, this.point.offset);
    this.sealed = stored.label.kind === SEAL;
  }

  /** Adds a frame from elsewhere as it is stored, which needs no key. */
  copy(frame: Frame): void {
    this.add({ label: frame, plainLength: frame.plainLength, body: frame.body });
  }

  /** Records that the log goes on at `lsn` and `serial`. Without the key the gap is unconfirmed. */
  addGap(lsn: number, serial: number, codec: FrameCodec): void {
    do {
      const count = Math.min(lsn - this.point.lsn, MAX_FRAME_COUNT);
      const label = { ...bareLabel(GAP, this.point, this.nowUs()), count, serial };
      this.add(codec.encrypt(label, 0, NO_BODY));
    } while (this.point.lsn < lsn);
  }

  seal(): void {
    this.add({ label: bareLabel(SEAL, this.point, this.nowUs()), plainLength: 0, body: NO_BODY });
  }

  private nowUs(): number {
    return Math.round(this.disk.now() * 1000);
  }

  /** Syncs and closes the file. The caller syncs the directory. */
  finish(): void {
    try {
      this.frames.flush();
      this.frames.file.sync();
    } finally {
      this.close();
    }
  }

  close(): void {
    this.frames.file.close();
  }
}
