// Waiting for a lock. Kernel locks are only ever tried, so that a wait can time out.
import { WalError } from "../errors.ts";
import { monotonicMs } from "./clock.ts";
import type { Disk } from "./disk.ts";

/** A commit takes a fraction of a millisecond, less than a timer can wait. */
const SHORT_PAUSE_MS = 0.05;
const SHORT_PAUSES = 20;
const LONGEST_SLEEP_MS = 4;

export interface LockWait {
  /** What is waited for, as in "timed out waiting for …". */
  what: string;
  file: string;
  waitMs: number;
  /** Tries once. `waitedMs` is how long the wait has lasted. */
  attempt(waitedMs: number): boolean;
}

function* delays(disk: Disk, wait: LockWait): Generator<number> {
  let waitedMs = 0;
  let before = monotonicMs(disk);
  for (let round = 0; !wait.attempt(waitedMs); round++) {
    if (waitedMs >= wait.waitMs && round >= SHORT_PAUSES) {
      const message = `timed out waiting for ${wait.what} (${wait.file}); ` +
        "try again, or wait longer with `{ waitMs }`";
      throw new WalError("locked", message, { file: wait.file });
    }
    yield round < SHORT_PAUSES ? SHORT_PAUSE_MS : Math.min(1 + waitedMs / 200, LONGEST_SLEEP_MS);
    // Time for which this process was stopped does not count as waiting.
    const now = monotonicMs(disk);
    waitedMs += Math.min(now - before, 1000);
    before = now;
  }
}

/**
 * Waits without blocking the event loop, then calls `work` in the very turn in which the attempt
 * succeeded, so that nothing else in this process runs while the lock is held.
 */
export async function afterLock<T>(disk: Disk, wait: LockWait, work: () => T): Promise<Awaited<T>> {
  for (const delayMs of delays(disk, wait)) {
    if (delayMs < 1) disk.pause(delayMs);
    else await disk.sleep(delayMs);
  }
  return await work();
}

export function blockForLock(disk: Disk, wait: LockWait): void {
  for (const delayMs of delays(disk, wait)) disk.pause(delayMs);
}
