import { type DiskFile, viewOf } from "../../io/mod.ts";
import { KIB } from "../../limits.ts";
import {
  encodeFrame,
  FRAME_HEADER_BYTES,
  MAX_FRAME_BYTES,
  type StoredBody,
} from "../format/frame.ts";
import type { Point } from "../format/position.ts";

export const DEFAULT_BUFFER_BYTES = 512 * KIB;

export function frameBuffer(bytes: number = DEFAULT_BUFFER_BYTES): Buffer {
  return Buffer.allocUnsafeSlow(Math.max(bytes, MAX_FRAME_BYTES));
}

/** Lays frames end to end in a segment file, many to a write. */
export class FrameFile {
  /** Whether a sync will follow soon, so that the disk may as well start on each full buffer. */
  eager = true;
  private readonly view: DataView;
  private used = 0;

  /** `point` is where the next frame goes. */
  constructor(
    readonly file: DiskFile,
    readonly salt: number,
    public point: Point,
    private readonly buffer: Buffer = frameBuffer(),
  ) {
    this.view = viewOf(buffer);
  }

  add(stored: StoredBody, durable: number): void {
    const length = FRAME_HEADER_BYTES + stored.body.length;
    if (this.used + length > this.buffer.length) {
      const { used } = this;
      this.flush();
      if (this.eager) this.file.startSync?.(this.point.offset - used, used);
    }
    const { buffer, view, used, point, salt } = this;
    this.point = encodeFrame(buffer, view, used, stored, point, salt, durable);
    this.used += length;
  }

  flush(): void {
    const { used } = this;
    this.used = 0;
    if (used > 0) this.file.write(this.buffer.subarray(0, used), this.point.offset - used);
  }

  /** Drops what is buffered, and goes on from `point`. */
  moveTo(point: Point): void {
    this.used = 0;
    this.point = point;
  }
}
