// Looks into one segment of a log, for evidence of where a file came from.
import { type Log, Segment, type SegmentHeader, type SegmentName, WAL } from "../log/mod.ts";

/** Undefined if the log has no such file. */
export function inSegment<T>(
  log: Log,
  name: SegmentName | undefined,
  read: (segment: Segment) => T,
): T | undefined {
  const file = name && log.openFile(`${WAL}/${name.name}`, "read");
  if (!file) return undefined;
  const segment = new Segment(log.layout.corrected?.(name.name, file) ?? file);
  try {
    return read(segment);
  } finally {
    segment.close();
  }
}

export function segmentAt(log: Log, sequence: number): SegmentName | undefined {
  return log.segments().findLast((name) => name.sequence === sequence);
}

export function segmentHeaderAt(log: Log, sequence: number): SegmentHeader | undefined {
  return inSegment(log, segmentAt(log, sequence), ({ header }) => header);
}
