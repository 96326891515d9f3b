import { crc32, findFlippedBit } from "../io/mod.ts";
import { u32 } from "./fields.ts";
import { PAGE_BYTES } from "./page.ts";

const SUM_BYTES = 4;
/** How many bytes of a page its checksum covers. */
export const CHECKED_BYTES = PAGE_BYTES - SUM_BYTES;

/**
 * Turns back the one bit that explains why a stored page fails its checksum, and returns the offset
 * of its byte. Undefined if no single bit does.
 */
export function correctFlippedBit(page: Buffer, id: number): number | undefined {
  const [dataAt, sumAt] = id === 0 ? [0, CHECKED_BYTES] : [SUM_BYTES, 0];
  const computed = crc32(page.subarray(dataAt, dataAt + CHECKED_BYTES));
  const flipped = findFlippedBit(u32(page, sumAt), computed, CHECKED_BYTES);
  if (!flipped) return undefined;
  const offset = (flipped.place === "sum" ? sumAt : dataAt) + flipped.byte;
  page[offset] ^= 1 << flipped.bit;
  return offset;
}
