// Asks the kernel about a descriptor without reading or writing it. Deno has no way to, and says no.
import { fcntl, IS_BUN, poll } from "../../src/io/mod.ts";

const POLLIN = 1;
const POLLOUT = 4;
const F_SETPIPE_SZ = 1031;

function polls(descriptor: number, events: number, withinMs: number): boolean {
  if (!IS_BUN) return false;
  return poll()(new Uint8Array(Int32Array.of(descriptor, events).buffer), 1, withinMs) > 0;
}

/** Whether a read would return at once, or will within `withinMs`. */
export function hasInput(descriptor: number, withinMs: number): boolean {
  return polls(descriptor, POLLIN, withinMs);
}

/** Whether a write of up to 4096 bytes would return at once. */
export function hasRoom(descriptor: number): boolean {
  return polls(descriptor, POLLOUT, 0);
}

/** Whether the other end of a pipe has gone. */
export function isHungUp(descriptor: number): boolean {
  return polls(descriptor, 0, 0);
}

/** Lets a pipe hold more, so that its two ends take turns less often. Anything else ignores it. */
export function widenPipe(descriptor: number, bytes: number): void {
  if (IS_BUN && process.platform === "linux") fcntl()(descriptor, F_SETPIPE_SZ, bytes);
}
