import { IS_BUN, usleep } from "./libc.ts";

let neverSignalled: Int32Array | undefined;

/** Blocks the thread. Setting the clock neither shortens nor stretches the pause. */
export function pause(durationMs: number): void {
  if (!IS_BUN) {
    Atomics.wait(neverSignalled ??= new Int32Array(new SharedArrayBuffer(4)), 0, 0, durationMs);
    return;
  }
  // Bun's `Atomics.wait` ends at a time on the wall clock, and its own sleep takes whole milliseconds.
  const sleepBriefly = durationMs < 1 && usleep();
  const { Bun } = globalThis as unknown as { Bun: { sleepSync(durationMs: number): void } };
  if (sleepBriefly) sleepBriefly(Math.ceil(durationMs * 1000));
  else Bun.sleepSync(Math.ceil(durationMs));
}
