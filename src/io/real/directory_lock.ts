// Locks that have no file. Each name stands for two bytes of a directory, and a holder marks one of
// them with an open file description lock: the first byte to share, the second to exclude.
//
// A directory cannot be opened for writing, so it takes only read locks, and those never conflict.
// A newcomer therefore sets its mark first, and then asks the kernel whether anyone else has a mark
// that is in its way. Of two who come at once, at least one sees the other and withdraws.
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

const request = new Uint8Array(32);
const fields = new Uint32Array(request.buffer);

/** The two halves of an even 62-bit offset, so that two names all but never meet. */
function offsetOf(name: string): [number, number] {
  let [low, high] = [0, 0];
  for (let at = 0; at < name.length; at++) {
    low = Math.imul(low ^ name.charCodeAt(at), 0x01000193);
    high = Math.imul(high ^ name.charCodeAt(at), 0x5bd1e995) ^ high >>> 15;
  }
  return [low << 1 >>> 0, high >>> 2];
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
  const unlock = (): void => void ask(F_OFD_SETLK, F_UNLCK, 0, 2);
  return {
    descriptor: fd,
    tryLock(mode: "shared" | "exclusive"): boolean {
      const shares = mode === "shared";
      // A file system without these locks refuses the calls. There the lock file stands alone.
      const answered = ask(F_OFD_SETLK, F_RDLCK, shares ? 0 : 1, 1) &&
        ask(F_OFD_GETLK, F_WRLCK, shares ? 1 : 0, shares ? 1 : 2);
      if (!answered || fields[TYPE] === F_UNLCK) return true;
      unlock();
      return false;
    },
    unlock,
    isAtPath: () => check.holds(),
    close: () => fs.closeSync(fd),
  };
}
