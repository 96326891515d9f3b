// Tries single bits, to find the ones whose flip makes a failing record sound.
import { mistakenOnceIn } from "../../io/mod.ts";
import { type LogFile, type OpenFiles, patchOf } from "../files/log_file.ts";
import type { Correction } from "../format.ts";

export interface Bit {
  file: LogFile;
  offset: number;
  bit: number;
}

/** Every bit of a range. A checksum cannot place a flip in the length that it depends on. */
export function bitsOf(file: LogFile, offset: number, length: number): Bit[] {
  const count = 8 * Math.max(0, Math.min(length, file.size - offset));
  return Array.from(
    { length: count },
    (_, at) => ({ file, offset: offset + (at >> 3), bit: at & 7 }),
  );
}

export function flipOf({ file, offset, bit }: Bit, odds: number | undefined): Correction {
  const byte = Uint8Array.of(file.bytes(offset, 1)[0] ^ (1 << bit));
  return {
    patches: [patchOf(file.path, offset, byte)],
    description: `flip bit ${bit} of the byte at offset ${offset}`,
    mistakenOnceIn: odds,
  };
}

/** The flips after which `check` gives the length of a sound record, and not undefined. */
export function flipsThatMend(
  files: OpenFiles,
  bits: Bit[],
  check: () => number | undefined,
): Correction[] {
  const distinct = new Map(bits.map((at) => [`${at.offset} ${at.bit} ${at.file.path}`, at]));
  return [...distinct.values()].flatMap((bit) => {
    const flip = flipOf(bit, undefined);
    const length = files.trying(flip.patches, check);
    return length === undefined ? [] : { ...flip, mistakenOnceIn: mistakenOnceIn(length) };
  });
}
