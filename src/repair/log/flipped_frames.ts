// Corrects single flipped bits in frames, where a repair would otherwise lose those frames. The
// files stay as they are: the log is read through the corrections, and the segments are written anew.
import { crc32, type DiskFile, findFlippedBit, viewOf } from "../../io/mod.ts";
import {
  decodeFrameHeader,
  type Frame,
  FRAME_HEADER_BYTES,
  FRAME_MARKER,
  type FrameHeader,
  holdsData,
  type Log,
  MAX_FRAME_BYTES,
  parseRuns,
  type Segment,
  type SegmentName,
} from "../../log/mod.ts";
import { lsnRange } from "../../errors.ts";
import { patchedFile } from "../patched_disk.ts";
import { addCorrectedBit, hasCertainLoss } from "../plan.ts";
import type { LogPlan } from "./plan_log.ts";

/** Bytes of a segment that hold no frame that can be believed. */
export interface BadBytes {
  name: SegmentName;
  offset: number;
  endOffset: number;
}

interface Correction {
  frame: FrameHeader;
  /** The frame's header as the file has it, by which the same frame is recognised later. */
  storedHeader: Buffer;
  /** The offset of the wrong byte in the file, and its right value. */
  offset: number;
  byte: number;
  checkedBytes: number;
  proven: boolean;
}

type SegmentCorrection = Correction & { name: SegmentName };

function headerIn(bytes: Buffer, salt: number, offset: number): FrameHeader | undefined {
  return decodeFrameHeader(bytes, viewOf(bytes), 0, salt, offset);
}

/** The bits of a frame, counted from its start, whose flip could explain why it fails. */
function suspectBits(bytes: Buffer, header: FrameHeader | undefined): number[] {
  // A wrong length hides where the frame ends, so each bit of a bad header is tried.
  if (!header) return Array.from({ length: 8 * FRAME_HEADER_BYTES }, (_, bit) => bit);
  const body = bytes.subarray(FRAME_HEADER_BYTES, header.length);
  // The header is sound and holds the body's checksum, so the flipped bit must be in the body.
  const found = findFlippedBit(header.bodyChecksum, crc32(body), body.length);
  return found?.place === "data" ? [8 * (FRAME_HEADER_BYTES + found.byte) + found.bit] : [];
}

function soundFrameIn(log: Log, bytes: Buffer, salt: number, offset: number): Frame | undefined {
  const header = headerIn(bytes, salt, offset);
  if (!header || header.length > bytes.length) return undefined;
  const frame = { ...header, body: bytes.subarray(FRAME_HEADER_BYTES, header.length) };
  if (crc32(frame.body) !== frame.bodyChecksum) return undefined;
  if (!log.encryption.usable) return frame;
  const plain = log.codec.decode(frame);
  return plain && (!holdsData(frame) || parseRuns(plain, frame)) ? frame : undefined;
}

/** Accepts a correction only if it is the only one after which the frame checks out and parses. */
function correctFrame(log: Log, bytes: Buffer, salt: number, at: number): Correction | undefined {
  const storedHeader = Buffer.from(bytes.subarray(0, FRAME_HEADER_BYTES));
  const header = headerIn(bytes, salt, at);
  const found: Correction[] = [];
  for (const bit of suspectBits(bytes, header)) {
    const index = bit >> 3;
    const byte = bytes[index] ^= 1 << (bit & 7);
    const frame = soundFrameIn(log, bytes, salt, at);
    bytes[index] ^= 1 << (bit & 7);
    if (!frame) continue;
    const isAuthentic = log.encryption.cipher !== 0 && log.encryption.usable && holdsData(frame);
    found.push({
      frame,
      storedHeader,
      offset: at + index,
      byte,
      checkedBytes: header ? frame.body.length : FRAME_HEADER_BYTES,
      // No checksum covers the marker, so a frame with only that wrong still passes both of them.
      proven: isAuthentic || index < FRAME_MARKER.length,
    });
  }
  return found.length === 1 ? found[0] : undefined;
}

function* correctionsIn(log: Log, segment: Segment, bad: BadBytes): Generator<Correction> {
  const { salt } = segment;
  const window = Buffer.alloc(MAX_FRAME_BYTES);
  for (let { offset } = bad; salt !== undefined && offset < bad.endOffset;) {
    const bytes = window.subarray(0, segment.file.read(window, offset));
    if (bytes.length < FRAME_HEADER_BYTES) return;
    const correction = correctFrame(log, bytes, salt, offset);
    if (correction) yield correction;
    const length = (correction?.frame ?? headerIn(bytes, salt, offset))?.length;
    const skipped = length ?? bytes.indexOf(FRAME_MARKER, 1);
    offset += skipped > 0 ? skipped : bytes.length - FRAME_MARKER.length;
  }
}

function findCorrections(log: Log, stretches: BadBytes[]): SegmentCorrection[] {
  return stretches.flatMap((bad) => {
    const segment = log.openSegment(bad.name);
    try {
      return Array.from(
        correctionsIn(log, segment, bad),
        (found) => ({ ...found, name: bad.name }),
      );
    } finally {
      segment.close();
    }
  });
}

function readThrough(corrections: SegmentCorrection[], name: string, file: DiskFile): DiskFile {
  const header = Buffer.alloc(FRAME_HEADER_BYTES);
  const patches = new Map<number, Buffer>();
  for (const { name: segment, frame, storedHeader, offset, byte } of corrections) {
    if (segment.name !== name) continue;
    // A writer may have put another frame there since the plan was made.
    file.read(header.fill(0), frame.offset);
    if (header.equals(storedHeader)) patches.set(offset, Buffer.of(byte));
  }
  return patches.size > 0 ? patchedFile(file, patches, 0) : file;
}

function isLostIn({ repair }: LogPlan, { frame }: Correction): boolean {
  // A frame that takes no serial counts only if it is in a torn tail, which it would cut short.
  return frame.serial >= repair.end.serial ||
    repair.omissions.some(({ from, to }) =>
      frame.serial >= from.serial && frame.serial <= to.serial - Number(holdsData(frame))
    );
}

function report(log: Log, { plan }: LogPlan, correction: SegmentCorrection): void {
  const { frame: { firstLsn, count }, name, offset, checkedBytes } = correction;
  const range = count > 0 ? { firstLsn, lastLsn: firstLsn + count - 1 } : undefined;
  const what = range ? lsnRange(firstLsn, range.lastLsn) : `a frame before LSN ${firstLsn + 1}`;
  // A seal, a mark or a gap holds nothing that a wrong correction could spoil.
  const proven = correction.proven || !holdsData(correction.frame);
  const file = log.segmentPath(name);
  addCorrectedBit(plan, { file, offset, what, checkedBytes, proven, records: count, ...range });
}

/**
 * Plans as `planOnce` does, and plans again with corrections if they would save something. A copy
 * therefore comes first. `planOnce` is given the segments that corrections make it write anew.
 */
export function withFlippedBitsCorrected<Plan extends LogPlan>(
  log: Log,
  locked: boolean,
  planOnce: (rewritten: number[]) => Plan,
): Plan {
  const readWith = (corrections: SegmentCorrection[]): void => {
    log.layout.corrected = corrections.length > 0
      ? (name, file) => readThrough(corrections, name, file)
      : undefined;
    log.load(locked);
  };
  if (log.layout.corrected) readWith([]);
  const plain = planOnce([]);
  if (!hasCertainLoss(plain.plan) && !log.tail.torn) return plain;
  const corrections = findCorrections(log, plain.badBytes).filter((found) =>
    isLostIn(plain, found)
  );
  if (corrections.length === 0) return plain;
  readWith(corrections);
  const corrected = planOnce(corrections.map(({ name }) => name.sequence));
  const useful = corrections.filter((found) =>
    !holdsData(found.frame) || !isLostIn(corrected, found)
  );
  if (useful.length === 0) {
    readWith([]);
    return planOnce([]);
  }
  const { plan } = corrected;
  const rest = plan.actions.splice(0);
  for (const correction of useful) report(log, corrected, correction);
  plan.actions.push(...rest);
  [plan.problems, plan.warnings] = [plain.plan.problems, plain.plan.warnings];
  return corrected;
}
