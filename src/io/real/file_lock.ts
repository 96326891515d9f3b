// `flock` on each runtime. All make the same system call, so they exclude each other.
import { hasCode, systemError } from "../../errors.ts";
import type { DiskLock } from "../disk.ts";
import { errnoReader, flock, IS_DENO } from "./libc.ts";
import { createFile } from "./ownership.ts";
import { identify, identifyOpen, PathCheck } from "./identity.ts";

const fs = process.getBuiltinModule("node:fs");

const LOCK_SH = 1;
const LOCK_EX = 2;
const LOCK_NB = 4;
const LOCK_UN = 8;
const EINTR = 4;
const EWOULDBLOCK = process.platform === "darwin" ? 35 : 11;

function libcLock(path: string): DiskLock {
  const call = flock();
  const fd = fs.openSync(path, "r");
  const check = new PathCheck(path, () => identifyOpen(fd));
  return {
    descriptor: fd,
    tryLock(mode: "shared" | "exclusive"): boolean {
      const operation = (mode === "shared" ? LOCK_SH : LOCK_EX) | LOCK_NB;
      if (call(fd, operation) === 0) return true;
      // Getting the reader may change errno, so the lock is asked for again.
      const errno = errnoReader();
      if (call(fd, operation) === 0) return true;
      const code = errno();
      if (code === EWOULDBLOCK || code === EINTR || code === 0) return false;
      throw systemError("lock", path, new Error(`flock failed with errno ${code}`));
    },
    unlock: () => void call(fd, LOCK_UN),
    isAtPath: (maxAgeMs) => check.holds(maxAgeMs),
    close: () => fs.closeSync(fd),
  };
}

interface DenoFiles {
  openSync(path: string): {
    tryLockSync(exclusive: boolean): boolean;
    unlockSync(): void;
    statSync(): { dev: number; ino: number };
    close(): void;
  };
}

function denoLock(path: string): DiskLock {
  const file = (globalThis as unknown as { Deno: DenoFiles }).Deno.openSync(path);
  const check = new PathCheck(path, () => {
    const { dev, ino } = file.statSync();
    // Deno rounds a very large inode number, and then the path has to be taken at its word.
    return Number.isSafeInteger(ino) ? `${dev}:${ino}` : identify(path) ?? "";
  });
  return {
    tryLock(mode: "shared" | "exclusive"): boolean {
      try {
        return file.tryLockSync(mode === "exclusive");
      } catch (error) {
        throw systemError("lock", path, error);
      }
    },
    unlock: () => file.unlockSync(),
    isAtPath: (maxAgeMs) => check.holds(maxAgeMs),
    close: () => file.close(),
  };
}

function createLockFile(path: string): void {
  try {
    fs.closeSync(createFile(path));
  } catch (error) {
    if (!hasCode(error, "EEXIST")) throw error;
  }
}

export function openRealLock(path: string, create: boolean): DiskLock {
  try {
    if (create && !fs.existsSync(path)) createLockFile(path);
    return IS_DENO ? denoLock(path) : libcLock(path);
  } catch (error) {
    throw systemError("open the lock", path, error);
  }
}
