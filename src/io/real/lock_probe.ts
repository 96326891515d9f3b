// Asks the kernel whether another process holds a lock on a file, of any of the three kinds.
import { lockRange } from "./libc.ts";
import { openRealLock } from "./file_lock.ts";

const fs = process.getBuiltinModule("node:fs");

const F_OFD_GETLK = 36;
const F_WRLCK = 1;
const F_UNLCK = 2;

/** POSIX locks and open file description locks, on any byte. */
function hasRangeLock(path: string): boolean {
  const fcntl = lockRange();
  if (!fcntl) return false;
  const request = new Uint8Array(32);
  request[0] = F_WRLCK;
  const descriptor = fs.openSync(path, "r");
  try {
    return fcntl(descriptor, F_OFD_GETLK, request) === 0 && request[0] !== F_UNLCK;
  } finally {
    fs.closeSync(descriptor);
  }
}

function hasFlock(path: string): boolean {
  const lock = openRealLock(path, false);
  try {
    return !lock.tryLock("shared");
  } finally {
    lock.close();
  }
}

/** False if the file cannot be opened. It drops any POSIX locks that this process has on the file. */
export function isLockedByAnother(path: string): boolean {
  try {
    return fs.statSync(path).isFile() && (hasRangeLock(path) || hasFlock(path));
  } catch {
    return false;
  }
}
