// What could make a failing frame sound. SQLite's sums are no CRC, but they are linear too: a change
// of d in the word that is n places from the end moves them by d times two Fibonacci numbers. A
// high bit loses most of those numbers to overflow, so several words may fit, and then none is used.
import { bitsOf, flipOf } from "../decode/bit_flips.ts";
import { type LogFile, patchOf } from "../files/log_file.ts";
import type { Correction } from "../format.ts";
import {
  areEqual,
  encodeSums,
  type Frame,
  FRAME_HEADER_BYTES,
  isSound,
  readFrame,
  SALTS_AT,
  type Sums,
  SUMS_AT,
  type WalHeader,
} from "./frames.ts";

function differenceOf({ stored, computed }: Frame): Sums {
  return [(stored[0] - computed[0]) | 0, (stored[1] - computed[1]) | 0];
}

/**
 * Other damage to the same bits of a word leaves only the sums' bits from there up to tell it from
 * a flip, so the higher the bit, the weaker the evidence.
 */
function oddsOf({ pageBytes }: WalHeader, bit: number): number {
  return Math.max(2, Math.floor(Math.min(2 ** 32, 4 ** (32 - bit)) / (pageBytes / 4)));
}

/** The bits of the page whose flip would move the sums by what they lack. */
function pageFlips(file: LogFile, header: WalHeader, frame: Frame): Correction[] {
  const [lackA, lackB] = differenceOf(frame);
  const start = frame.offset + FRAME_HEADER_BYTES;
  const page = Buffer.from(file.bytes(start, header.pageBytes));
  const found: Correction[] = [];
  for (let at = page.length - 4, a = 0, b = 1; at >= 0; at -= 4, [a, b] = [b, (a + b) | 0]) {
    for (let bit = 0; bit < 32; bit++) {
      const byte = at + (header.isLittleEndian ? bit >> 3 : 3 - (bit >> 3));
      const change = page[byte] >> (bit & 7) & 1 ? -(1 << bit) : 1 << bit;
      if (Math.imul(a, change) !== lackA || Math.imul(b, change) !== lackB) continue;
      found.push(flipOf({ file, offset: start + byte, bit: bit & 7 }, oddsOf(header, bit)));
    }
  }
  return found;
}

/**
 * The page number and commit mark that would make the sums hold. Some pair always does, but it is
 * plausible only if the damage really lies there.
 */
function impliedHeader(
  file: LogFile,
  header: WalHeader,
  frame: Frame,
  mostPages: number,
): Buffer | undefined {
  let [a, b] = differenceOf(frame);
  for (let pairs = header.pageBytes / 8; pairs > 0; pairs--) {
    b = (b - a) | 0;
    a = (a - b) | 0;
  }
  const bytes = Buffer.from(file.bytes(frame.offset, SALTS_AT));
  const words = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  for (const [at, change] of [[0, a], [4, b - a]]) {
    words.setInt32(at, words.getInt32(at, header.isLittleEndian) + change, header.isLittleEndian);
  }
  const [page, pagesAfter] = [bytes.readUInt32BE(0), bytes.readUInt32BE(4)];
  return page > 0 && Math.max(page, pagesAfter) <= mostPages ? bytes : undefined;
}

/** Whether the damage may lie in the page number or the commit mark, and not in the page. */
export function mayHeaderBeHit(
  file: LogFile,
  header: WalHeader,
  frame: Frame,
  mostPages: number,
): boolean {
  return impliedHeader(file, header, frame, mostPages) !== undefined;
}

function headerFlips(
  file: LogFile,
  header: WalHeader,
  frame: Frame,
  mostPages: number,
): Correction[] {
  const implied = impliedHeader(file, header, frame, mostPages);
  const stored = file.bytes(frame.offset, SALTS_AT);
  const differing = bitsOf(file, frame.offset, implied ? SALTS_AT : 0)
    .filter(({ offset, bit }) =>
      (stored[offset - frame.offset] ^ implied![offset - frame.offset]) >> bit & 1
    );
  return differing.length === 1
    ? [flipOf(differing[0], oddsOf(header, differing[0].offset % 4 === 3 ? 24 : 0))]
    : [];
}

function differInOneBit([a, b]: Sums, [c, d]: Sums): boolean {
  const [first, second] = [a ^ c, b ^ d];
  const bits = first | second;
  return (first === 0 || second === 0) && (bits & (bits - 1)) === 0;
}

export function correctionsOf(
  file: LogFile,
  header: WalHeader,
  frame: Frame,
  mostPages: number,
): Correction[] {
  const { number, offset, stored, computed } = frame;
  if (areEqual(stored, computed)) {
    // The sums do not cover the salts, and a frame from an earlier use could not continue them.
    const patches = [patchOf(file.path, offset + SALTS_AT, header.salts)];
    return frame.isCurrent
      ? []
      : [{ patches, description: `put back the salts of frame ${number}` }];
  }
  if (!frame.isCurrent) return [];
  const sumsFix = {
    patches: [patchOf(file.path, offset + SUMS_AT, encodeSums(computed))],
    description: `put back the checksum of frame ${number}`,
  };
  // The next frame shows whether it is the stored sums or the data that changed.
  if (isSound(readFrame(file, header, number + 1, computed))) return [sumsFix];
  const maySumsBeHit = differInOneBit(stored, computed) &&
    !isSound(readFrame(file, header, number + 1, stored));
  return [
    ...maySumsBeHit ? [{ ...sumsFix, mistakenOnceIn: 2 ** 26 }] : [],
    ...headerFlips(file, header, frame, mostPages),
    ...pageFlips(file, header, frame),
  ];
}
