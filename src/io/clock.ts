import type { Disk } from "./disk.ts";

/** The clock for every wait and interval. Unlike `Disk.now`, it never jumps. */
export function monotonicMs(disk: Disk): number {
  return disk.monotonicMs ? disk.monotonicMs() : performance.now();
}
