// The lock that a command of `consume --exec` inherits. If the consumer is killed and the command is
// not, the next consumer waits for it, and so does not run ahead of it.
import type { DiskLock } from "../io/mod.ts";
import { LOCKS, type Log } from "../log/mod.ts";
import type { Cursor } from "../engine/mod_upkeep.ts";
import { lockNameOf } from "./cursors.ts";

/** Bounded, since what holds the lock may be a daemon that the command left behind. */
export const ORPHAN_WAIT_MS = 5000;
const ORPHAN_POLL_MS = 5;

/**
 * A lock cannot be taken from its holder. So after a wait in vain, which `onOrphan` is told of, the
 * cursor goes on to a lock with the next number. The highest number that has a file is in use.
 */
export async function takeHandlerLock(
  log: Log,
  cursor: Cursor,
  onOrphan: () => void,
): Promise<DiskLock> {
  const nameOf = (number: number): string =>
    lockNameOf("handler", cursor) + (number === 0 ? "" : `-${number}`);
  let number = 0;
  while (log.disk.stat(log.layout.pathOf(`${LOCKS}/${nameOf(number + 1)}`))) number++;
  for (;; number++) {
    const lock = log.lock(nameOf(number));
    let isTaken = false;
    try {
      for (let leftMs = Math.min(ORPHAN_WAIT_MS, log.waitMs);; leftMs -= ORPHAN_POLL_MS) {
        if ((isTaken = lock.tryLock("exclusive"))) return lock;
        if (leftMs <= 0) break;
        await log.disk.sleep(ORPHAN_POLL_MS);
      }
    } finally {
      if (!isTaken) lock.close();
    }
    onOrphan();
  }
}

/** Lets the command of a killed consumer end before a worker takes its entry up as a job. */
export async function awaitOrphanedHandler(log: Log, cursor: Cursor): Promise<void> {
  if (!log.disk.stat(log.layout.pathOf(`${LOCKS}/${lockNameOf("handler", cursor)}`))) return;
  (await takeHandlerLock(log, cursor, () => {})).close();
}
