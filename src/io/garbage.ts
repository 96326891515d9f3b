// Bun lets dead buffers pile up to several times the live heap, which would be most of the memory
// of a long bulk job.
import { MIB } from "../limits.ts";

const BYTES_BETWEEN = 32 * MIB;
/** Collections take at most this share of the time, however large the host program's heap is. */
const TIME_SHARE = 1 / 10;

let bytesSince = 0;
let notBeforeMs = 0;

/** Frees dead buffers now, where the runtime allows it. */
export function collectGarbage(): void {
  (globalThis as { Bun?: { gc(now: boolean): void } }).Bun?.gc(true);
}

/** Says that a bulk job has worked through this many more bytes. Now and then it frees dead buffers. */
export function noteBulkWork(bytes: number): void {
  if ((bytesSince += bytes) < BYTES_BETWEEN) return;
  const startMs = performance.now();
  if (startMs < notBeforeMs) return;
  collectGarbage();
  bytesSince = 0;
  notBeforeMs = startMs + (performance.now() - startMs) / TIME_SHARE;
}
