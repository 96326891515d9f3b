// Locks that have no file. Each name stands for two bytes of a directory, and a holder marks one of
// them with an open file description lock: the first byte to share, the second to exclude.
//
// A directory cannot be opened for writing, so it takes only read locks, and those never conflict.
// A newcomer therefore sets its mark first, and then asks the kernel whether anyone else has a mark
// that is in its way. Of two who come at once, at least one sees the other and withdraws.
//
// Those calls would cost a very busy writer a quarter of its time. So it leaves a standing mark
// further on, at a byte that names its lock file. That mark is in the way only of those who have
// another lock file, since the file itself keeps out the rest. It goes when the writer pauses.
import type { DiskLock } from "../disk.ts";
import { lockRange } from "./libc.ts";
import { identifyOpen, PathCheck } from "./identity.ts";

const fs = process.getBuiltinModule("node:fs");

const F_OFD_GETLK = 36;
const F_OFD_SETLK = 37;
const F_RDLCK = 0;
const F_WRLCK = 1;
const F_UNLCK = 2;
/** The fields of `struct flock`, in 32-bit words. */
const TYPE = 0;
const START = 2;
const LENGTH = 4;

/** The bytes of one name: the two marks, and then the standing marks. */
const SPAN = 2 ** 24;
const FIRST_STANDING = 2;
/** A mark is left standing after this many locks, each taken this soon after the last was given up. */
const LOCKS_BEFORE_STANDING = 64;
const BUSY_GAP_MS = 0.2;
/** It goes after a whole period of this length without a lock. A shorter pause may be the scheduler's. */
const PAUSE_CHECK_MS = 10;

const request = new Uint8Array(32);
const fields = new Uint32Array(request.buffer);

/** The two halves of the offset of a span. With 38 bits to choose, two names all but never meet. */
function offsetOf(name: string): [number, number] {
  let [low, high] = [0, 0];
  for (let at = 0; at < name.length; at++) {
    low = Math.imul(low ^ name.charCodeAt(at), 0x01000193);
    high = Math.imul(high ^ name.charCodeAt(at), 0x5bd1e995) ^ high >>> 15;
  }
  return [(low & -SPAN) >>> 0, high >>> 2];
}

function standingByte(identity: string): number {
  const inode = BigInt(identity.slice(identity.indexOf(":") + 1));
  return FIRST_STANDING + Number(inode % BigInt(SPAN - FIRST_STANDING - 1));
}

export function openDirectoryLock(directory: string, name: string): DiskLock | undefined {
  const fcntl = lockRange();
  if (!fcntl) return undefined;
  let fd: number;
  try {
    fd = fs.openSync(directory, "r");
  } catch {
    // The lock file is enough for a user who may not list the directory.
    return undefined;
  }
  const [low, high] = offsetOf(name);
  const check = new PathCheck(directory, () => identifyOpen(fd));
  const ask = (command: number, type: number, byte: number, length: number): boolean => {
    fields.fill(0);
    fields[TYPE] = type;
    fields[START] = low + byte;
    fields[START + 1] = high;
    fields[LENGTH] = length;
    return fcntl(fd, command, request) === 0;
  };
  const isMarked = (from: number, to: number): boolean =>
    ask(F_OFD_GETLK, F_WRLCK, from, to - from) && fields[TYPE] !== F_UNLCK;
  const clear = (): void => void ask(F_OFD_SETLK, F_UNLCK, 0, SPAN);
  let [busyLocks, unlockedAtMs, isHeld, wasUsed] = [0, 0, false, false];
  let standing: ReturnType<typeof setInterval> | undefined;

  function stopStanding(): void {
    clearInterval(standing);
    standing = undefined;
    busyLocks = 0;
    clear();
  }

  function stand(identity: string | undefined): void {
    if (!identity || !ask(F_OFD_SETLK, F_RDLCK, standingByte(identity), 1)) return;
    ask(F_OFD_SETLK, F_UNLCK, 0, FIRST_STANDING);
    standing = setInterval(() => {
      if (!isHeld && !wasUsed) stopStanding();
      wasUsed = false;
    }, PAUSE_CHECK_MS);
    standing.unref();
  }

  function isInTheWay(from: number, identifyFile?: () => string | undefined): boolean {
    if (!isMarked(from, SPAN)) return false;
    const identity = identifyFile?.();
    if (!identity) return true;
    const own = standingByte(identity);
    return isMarked(from, own) || isMarked(own + 1, SPAN);
  }

  return {
    descriptor: fd,
    tryLock(mode: "shared" | "exclusive", identifyFile?: () => string | undefined): boolean {
      const shares = mode === "shared";
      // Shared locks do not prolong the mark, which is in the way of more than they are.
      wasUsed ||= !shares;
      if (standing) return isHeld = true;
      busyLocks = !shares && performance.now() - unlockedAtMs < BUSY_GAP_MS ? busyLocks + 1 : 0;
      // A file system without these locks refuses the calls. There the lock file stands alone.
      if (!ask(F_OFD_SETLK, F_RDLCK, shares ? 0 : 1, 1)) return true;
      isHeld = !isInTheWay(shares ? 1 : 0, identifyFile);
      if (!isHeld) clear();
      else if (busyLocks >= LOCKS_BEFORE_STANDING) stand(identifyFile?.());
      return isHeld;
    },
    unlock(): void {
      isHeld = false;
      if (standing) return;
      clear();
      unlockedAtMs = performance.now();
    },
    isAtPath: () => check.holds(),
    close(): void {
      if (standing && !isHeld) stopStanding();
      clearInterval(standing);
      fs.closeSync(fd);
    },
  };
}
