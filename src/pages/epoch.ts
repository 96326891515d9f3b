// An epoch names one flush of one page file. Each is a random step past the one before, so two
// files that part ways (by a copy, a restore or a rebuild) do not give one name to different pages.
import { type Disk, randomU32 } from "../io/mod.ts";

/**
 * The step is at most 2^24, and that limit halves with each sixteenth of the range that is used up.
 * So epochs rise for about two million flushes before they wrap around.
 */
export function drawEpoch(disk: Disk, previous: number): number {
  return (previous + 1 + (randomU32(disk) >>> (8 + (previous >>> 28)))) >>> 0;
}

/** Whether `epoch` comes after `other` in the same file, across a wrap too. */
export function isLaterEpoch(epoch: number, other: number): boolean {
  return (epoch - other | 0) > 0;
}
