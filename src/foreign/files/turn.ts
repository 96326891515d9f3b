// Keeps two walctl processes from changing one log at once. The lock is on a directory, so it leaves
// no file among the owner's.
import { afterLock, realDisk } from "../../io/mod.ts";

const DEFAULT_WAIT_MS = 30_000;

/** Runs `work` while no other walctl changes a log in `directory`. */
export async function inTurn<T>(
  directory: string,
  waitMs: number | undefined,
  work: () => T | Promise<T>,
): Promise<T> {
  const lock = realDisk.openLock(directory, false);
  try {
    const attempt = (): boolean => lock.tryLock("exclusive");
    const wait = {
      what: "another walctl",
      file: directory,
      waitMs: waitMs ?? DEFAULT_WAIT_MS,
      attempt,
    };
    return await afterLock(realDisk, wait, work);
  } finally {
    lock.close();
  }
}
