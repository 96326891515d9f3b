// Copying segments out of a log that is in use. Every frame goes through the walker on its way.
import { closing, type Disk, type DiskFile, viewOf } from "../io/mod.ts";
import { KIB } from "../limits.ts";
import {
  Damage,
  encodeFrame,
  encodeSegmentHeader,
  encodeZone,
  firstPoint,
  type Frame,
  indexNameOf,
  LEAST_INDEXED_BYTES,
  type Log,
  MAX_FRAME_BYTES,
  Overtaken,
  type Point,
  pointAfter,
  pointBefore,
  positionAt,
  type SegmentHeader,
  type SegmentName,
  WAL,
  Walker,
  zonesOf,
} from "../log/mod.ts";

const WRITE_BYTES = 512 * KIB;
export const PARTIAL = ".partial";

/** A segment, or as much of it as was taken. */
export interface Extent {
  header: SegmentHeader;
  end: Point;
}

/** Told of bytes as they are dealt with, and of how many there are in all. */
export type CopyProgress = (doneBytes: number, totalBytes: number) => void;

/** The header of a segment, and how much of the file belongs to the log. */
export function surveySegment(
  log: Log,
  name: SegmentName,
): { header: SegmentHeader; isIntact: boolean; size: number } {
  const segment = log.openSegment(name);
  segment.close();
  const { header, path: file } = segment;
  if (!header) throw new Damage("bad-segment-header", { file, offset: 0 });
  const size = name.sequence === log.end.sequence ? log.end.offset : segment.size;
  return { header, isIntact: segment.headerIntact, size };
}

/** It is called with each frame. It returns true to make that frame the last. */
export type FrameVisitor = (frame: Frame) => boolean | void;

/** Checks the frames of a segment that come after `held`, and returns where they end. */
export function walkFrames(log: Log, held: Extent, visit?: FrameVisitor): Point {
  const walker = new Walker(log, { from: positionAt(held.header, held.end), oneSegment: true });
  let last: Frame | undefined;
  try {
    for (let frame; (frame = walker.next());) {
      if (walker.segment!.salt !== held.header.salt) throw new Overtaken(log.path);
      last = frame;
      if (visit?.(frame)) break;
    }
  } finally {
    walker.close();
  }
  return last ? pointAfter(last) : held.end;
}

/** Throws unless these are the whole of the log, with nothing missing between them. */
export function checkContinuity(log: Log, extents: Extent[]): void {
  let reached: { lsn: number; serial: number } = log.control.start;
  const expect = ({ lsn, serial }: typeof reached): void => {
    if (lsn === reached.lsn && serial === reached.serial) return;
    const file = log.layout.pathOf(WAL);
    throw new Damage("missing-segment", { file, lsn: reached.lsn, lastLsn: lsn - 1 });
  };
  for (const { header, end } of extents) {
    expect(firstPoint(header));
    reached = end;
  }
  expect(log.end);
}

export function emptyExtent(header: SegmentHeader): Extent {
  return { header, end: firstPoint(header) };
}

/**
 * Adds the frames after `held` to a copy, byte for byte, and syncs it. A frame that calls earlier
 * bytes durable would turn a torn copy into a damaged one, so in a copy that is `live` those bytes
 * are synced first, as they were in the original.
 */
export function extendCopy(
  log: Log,
  held: Extent,
  file: DiskFile,
  { live, visit }: { live?: boolean; visit?: FrameVisitor },
): Point {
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
    return visit?.(frame);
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
export function copySegment(
  log: Log,
  header: SegmentHeader,
  disk: Disk,
  path: string,
  visit?: FrameVisitor,
): Point {
  return replaceFile(disk, path, (file) => {
    file.write(encodeSegmentHeader(header), 0);
    return extendCopy(log, emptyExtent(header), file, { visit });
  });
}

/** The segment's index as far as `end`. It is made anew if it does not cover a sealed segment. */
export function indexBytesOf(log: Log, name: SegmentName, { header, end }: Extent): Buffer {
  if (end.offset < LEAST_INDEXED_BYTES) return Buffer.alloc(0);
  const { zones, length } = log.readIndex(name, header.salt, end.offset);
  const isSealed = name.sequence < log.head.sequence || log.head.sealed;
  if (isSealed && log.encryption.usable && zones.at(-1)?.endOffset !== end.offset) {
    return Buffer.concat(
      zonesOf(log, name).map((zone) => encodeZone(zone, header.salt, log.codec)),
    );
  }
  const bytes = Buffer.alloc(length);
  const file = log.openFile(`${WAL}/${indexNameOf(name.name)}`, "read");
  return bytes.subarray(0, file ? closing(file, () => file.read(bytes, 0)) : 0);
}
