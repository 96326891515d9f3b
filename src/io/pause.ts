let neverSignalled: Int32Array | undefined;

/** Blocks the thread. */
export function pause(durationMs: number): void {
  Atomics.wait(neverSignalled ??= new Int32Array(new SharedArrayBuffer(4)), 0, 0, durationMs);
}
