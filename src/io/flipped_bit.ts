// Finds one flipped bit from a CRC. A CRC is linear, so the stored sum XOR the computed one depends
// only on how far the flipped bit is from the end of the data, and not on the data itself.

/** The reflected polynomials of zlib's CRC-32 and of CRC-32C. */
export const CRC32_POLYNOMIAL = 0xedb88320;
export const CRC32C_POLYNOMIAL = 0x82f63b78;

export interface FlippedBit {
  /** Whether the bit is in the checked data, or in the stored sum itself. */
  place: "data" | "sum";
  /** The byte's offset in the data, or its place in the sum, least significant byte first. */
  byte: number;
  /** From 0, the least significant, to 7. */
  bit: number;
}

/**
 * The one bit whose flip explains why `length` bytes have the sum `computed` and not `stored`, if
 * there is one. Other damage can look like one bit, so the caller must check the result, and tell
 * the user the odds from `mistakenOnceIn`.
 */
export function findFlippedBit(
  stored: number,
  computed: number,
  length: number,
  polynomial: number = CRC32_POLYNOMIAL,
): FlippedBit | undefined {
  const difference = stored ^ computed;
  if (difference === 0) return undefined;
  if ((difference & (difference - 1)) === 0) {
    const position = 31 - Math.clz32(difference);
    return { place: "sum", byte: position >> 3, bit: position & 7 };
  }
  let effect = 1;
  for (let byte = length - 1; byte >= 0; byte--) {
    for (let bit = 7; bit >= 0; bit--) {
      effect = (effect >>> 1) ^ (-(effect & 1) & polynomial);
      if (effect === difference) return { place: "data", byte, bit };
    }
  }
  return undefined;
}

/** Damage of another kind to `length` bytes is taken for one flipped bit once in this many times. */
export function mistakenOnceIn(length: number): number {
  return Math.max(1, Math.floor(2 ** 32 / (8 * length + 32)));
}
