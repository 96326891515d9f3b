// Copying segments out of a log that is in use. Every frame goes through the walker on its way.
import { hasCode, isKind } from "../errors.ts";
import type { Disk, DiskFile } from "../io/disk.ts";
import { closing } from "../io/files.ts";
import { viewOf } from "../io/integers.ts";
import { KIB } from "../limits.ts";
import { filesTag } from "../log/control.ts";
import { Damage } from "../log/damage.ts";
import { encodeFrame, type Frame, MAX_FRAME_BYTES, pointAfter, pointBefore } from "../log/frame.ts";
import { LEAST_INDEXED_BYTES } from "../log/indexer.ts";
import { WAL } from "../log/layout.ts";
import { Log } from "../log/log.ts";
import { type Point, positionAt } from "../log/position.ts";
import {
  encodeSegmentHeader,
  firstPoint,
  indexNameOf,
  type SegmentHeader,
  type SegmentName,
} from "../log/segment_header.ts";
import { zonesOf } from "../log/summary.ts";
import { Overtaken, Walker } from "../log/walker.ts";
import { encodeZone } from "../log/zone.ts";

const WRITE_BYTES = 512 * KIB;
export const PARTIAL = ".partial";

/** A segment, or as much of it as was taken. */
export interface Extent {
  header: SegmentHeader;
  end: Point;
}

/** Told of bytes as they are dealt with, and of how many there are in all. */
export type CopyProgress = (doneBytes: number, totalBytes: number) => void;

/**
 * A log that keeps one view until it is pinned again. An ordinary walk starts over whenever the
 * control file changes, and a copy beside busy checkpoints would never get to its end.
 */
export class PinnedLog extends Log {
  private pinned = false;

  /** Takes a new view. Damage at the tail is thrown. */
  pin(): void {
    this.pinned = false;
    this.refresh();
    this.segments();
    this.pinned = true;
    if (this.damage) throw this.damage;
  }

  override changedSince(revision: number): boolean {
    return super.changedSince(revision) &&
      (!this.pinned || filesTag(this.layout.readControl()) !== this.generation);
  }

  /** Whether `error` may only mean that the view is out of date. */
  wasOvertaken(error: unknown): boolean {
    const isMissing = hasCode(error, "ENOENT") || isKind(error, "damaged");
    return error instanceof Overtaken || (isMissing && super.changedSince(this.control.revision));
  }
}

/** The header of a segment, and how much of the file belongs to the log. */
export function surveySegment(
  log: Log,
  name: SegmentName,
): { header: SegmentHeader; size: number } {
  const segment = log.openSegment(name);
  segment.close();
  const { header, path: file } = segment;
  if (!header) throw new Damage("bad-segment-header", { file, offset: 0 });
  return { header, size: name.sequence === log.end.sequence ? log.end.offset : segment.size };
}

/** Whether the segment is the one with this salt, and has the frame that ends at `point`. */
export function passesThrough(log: Log, name: SegmentName, salt: number, point: Point): boolean {
  const segment = log.openSegment(name);
  try {
    const limit = name.sequence === log.end.sequence ? log.end.offset : segment.size;
    return segment.header?.salt === salt && (point.previous === 0 ||
      segment.frameAt(point.offset - point.previous, limit)?.checksum === point.link);
  } finally {
    segment.close();
  }
}

/** Checks a segment from `from` to its end, showing each frame to `visit`. Returns the end. */
export function walkFrames(
  log: Log,
  { header, end: from }: Extent,
  visit?: (frame: Frame) => void,
): Point {
  const walker = new Walker(log, { from: positionAt(header, from), oneSegment: true });
  let last: Frame | undefined;
  try {
    for (let frame; (frame = walker.next()); last = frame) {
      if (walker.segment!.salt !== header.salt) throw new Overtaken(log.path);
      visit?.(frame);
    }
  } finally {
    walker.close();
  }
  return last ? pointAfter(last) : from;
}

export function emptyExtent(header: SegmentHeader): Extent {
  return { header, end: firstPoint(header) };
}

/**
 * Adds the frames after `held` to a copy, byte for byte, and syncs it. A frame that calls earlier
 * bytes durable would turn a torn copy into a damaged one, so in a copy that is `live` those bytes
 * are synced first, as they were in the original.
 */
export function extendCopy(log: Log, held: Extent, file: DiskFile, live: boolean): Point {
  const bytes = Buffer.allocUnsafe(WRITE_BYTES + MAX_FRAME_BYTES);
  const view = viewOf(bytes);
  let [written, synced, used] = [held.end.offset, held.end.offset, 0];
  const flush = (): void => {
    file.write(bytes.subarray(0, used), written);
    if (used >= WRITE_BYTES) file.startSync?.(written, used);
    [written, used] = [written + used, 0];
  };
  const end = walkFrames(log, held, (frame) => {
    if (live && frame.durable > synced) {
      flush();
      file.sync();
      synced = written;
    }
    const stored = { label: frame, plainLength: frame.plainLength, body: frame.body };
    encodeFrame(bytes, view, used, stored, pointBefore(frame), held.header.salt, frame.durable);
    if ((used += frame.length) >= WRITE_BYTES) flush();
  });
  flush();
  file.sync();
  return end;
}

/** Makes `path` whole or leaves it as it was. `fill` syncs; the caller syncs the directory. */
export function replaceFile<T>(disk: Disk, path: string, fill: (file: DiskFile) => T): T {
  const partial = path + PARTIAL;
  disk.remove(partial);
  try {
    const result = closing(disk.open(partial, "create"), fill);
    disk.rename(partial, path);
    return result;
  } catch (error) {
    try {
      disk.remove(partial);
    } catch {
      // The failure that led here is the one to report, and the next run removes the file.
    }
    throw error;
  }
}

export function replaceContent(disk: Disk, path: string, bytes: Uint8Array): void {
  replaceFile(disk, path, (file) => {
    file.write(bytes, 0);
    file.sync();
  });
}

/** Copies a segment to `path`. The caller syncs the directory. */
export function copySegment(log: Log, header: SegmentHeader, disk: Disk, path: string): Point {
  return replaceFile(disk, path, (file) => {
    file.write(encodeSegmentHeader(header), 0);
    return extendCopy(log, emptyExtent(header), file, false);
  });
}

/** The segment's index as far as `end`; made anew if it falls short of a sealed segment's end. */
export function indexBytesOf(log: Log, name: SegmentName, { header, end }: Extent): Buffer {
  if (end.offset < LEAST_INDEXED_BYTES) return Buffer.alloc(0);
  const { zones, length } = log.readIndex(name, header.salt, end.offset);
  const isSealed = name.sequence < log.head.sequence || log.head.sealed;
  if (isSealed && log.sealer.usable && zones.at(-1)?.endOffset !== end.offset) {
    return Buffer.concat(
      zonesOf(log, name).map((zone) => encodeZone(zone, header.salt, log.codec)),
    );
  }
  const bytes = Buffer.alloc(length);
  const file = log.openFile(`${WAL}/${indexNameOf(name.name)}`, "read");
  return bytes.subarray(0, file ? closing(file, () => file.read(bytes, 0)) : 0);
}
