import { hasCode, systemError } from "../../errors.ts";
import { BackgroundSync } from "./background_sync.ts";
import { crc32 } from "../checksum.ts";
import type { Disk, DiskFile, DiskStat, OpenMode } from "../disk.ts";
import { fcntl, IS_BUN, lacksPermission } from "./libc.ts";
import { createDirectory, createFile } from "./ownership.ts";
import { pause } from "./pause.ts";
import { openDirectoryLock } from "./directory_lock.ts";
import { identify, identifyOpen, PathCheck } from "./identity.ts";
import { openRealLock } from "./file_lock.ts";

const fs = process.getBuiltinModule("node:fs");

const OPEN_FLAGS = { read: "r", update: "r+" } as const;
const F_FULLFSYNC = 51;
const RANDOM_CALL_BYTES = 65536;

function attempt<T>(action: string, path: string, call: () => T): T {
  try {
    return call();
  } catch (error) {
    throw systemError(action, path, error);
  }
}

function syncDescriptor(fd: number, plainSync: (fd: number) => void): void {
  plainSync(fd);
  // On macOS a plain sync stops at the drive's cache. Deno's and Node's already go further.
  if (IS_BUN && process.platform === "darwin" && fcntl()(fd, F_FULLFSYNC, 0) !== 0) {
    throw new Error("F_FULLFSYNC failed");
  }
}

class RealFile implements DiskFile {
  private background: BackgroundSync | undefined;
  private check: PathCheck | undefined;

  constructor(readonly path: string, private fd: number) {}

  read(into: Uint8Array, position: number, atLeast = into.length): number {
    let done = 0;
    try {
      while (done < atLeast) {
        const count = fs.readSync(this.fd, into, done, into.length - done, position + done);
        if (count === 0) break;
        done += count;
      }
    } catch (error) {
      throw systemError("read", this.path, error, position + done);
    }
    return done;
  }

  write(bytes: Uint8Array, position: number): void {
    let done = 0;
    try {
      while (done < bytes.length) {
        const count = fs.writeSync(this.fd, bytes, done, bytes.length - done, position + done);
        if (count === 0) throw new Error("the disk took no bytes");
        done += count;
      }
    } catch (error) {
      throw systemError("write", this.path, error, position + done);
    }
  }

  sync(): void {
    attempt("sync", this.path, () => {
      syncDescriptor(this.fd, fs.fdatasyncSync);
      this.background?.finish();
    });
  }

  startSync(position: number, length: number): void {
    if (IS_BUN && process.platform === "linux") {
      (this.background ??= new BackgroundSync(this.fd)).add(position, length);
    }
  }

  truncate(size: number): void {
    attempt("cut", this.path, () => fs.ftruncateSync(this.fd, size));
  }

  size(): number {
    return attempt("examine", this.path, () => fs.fstatSync(this.fd).size);
  }

  isAtPath(maxAgeMs?: number): boolean {
    return (this.check ??= new PathCheck(this.path, () => identifyOpen(this.fd))).holds(maxAgeMs);
  }

  close(): void {
    const fd = this.fd;
    this.background?.wait();
    this.background = undefined;
    // A descriptor's number is reused, so a second close could hit another file.
    this.fd = -1;
    if (fd >= 0) attempt("close", this.path, () => fs.closeSync(fd));
  }
}

function stat(path: string): DiskStat | undefined {
  try {
    const found = fs.statSync(path, { throwIfNoEntry: false });
    return found && { kind: found.isDirectory() ? "directory" : "file", size: found.size };
  } catch (error) {
    if (hasCode(error, "ENOTDIR")) return undefined;
    throw systemError("examine", path, error);
  }
}

function freeBytes(path: string): number | undefined {
  try {
    if (lacksPermission("sys")) return undefined;
    const { bavail, bsize, blocks } = fs.statfsSync(path);
    return blocks > 0 ? bavail * bsize : undefined;
  } catch {
    // The file system does not say.
    return undefined;
  }
}

function makeDirectory(path: string): void {
  try {
    createDirectory(path);
  } catch (error) {
    if (stat(path)?.kind !== "directory") throw systemError("create the directory", path, error);
  }
}

function syncDirectory(path: string): void {
  attempt("sync the directory", path, () => {
    const fd = fs.openSync(path, "r");
    try {
      syncDescriptor(fd, fs.fsyncSync);
    } finally {
      fs.closeSync(fd);
    }
  });
}

function remove(path: string): void {
  try {
    fs.unlinkSync(path);
  } catch (error) {
    if (hasCode(error, "ENOENT")) return;
    if (stat(path)?.kind !== "directory") throw systemError("remove", path, error);
    attempt("remove", path, () => fs.rmdirSync(path));
  }
}

function watch(path: string, changed: () => void): () => void {
  try {
    const watcher = fs.watch(path, changed).on("error", changed);
    return () => watcher.close();
  } catch {
    // Watches can run out. Callers poll as well.
    return () => {};
  }
}

function everySecond(check: () => void): () => void {
  const timer = setInterval(check, 1000);
  timer.unref();
  return () => clearInterval(timer);
}

function random(into: Uint8Array): void {
  for (let at = 0; at < into.length; at += RANDOM_CALL_BYTES) {
    crypto.getRandomValues(into.subarray(at, at + RANDOM_CALL_BYTES) as Uint8Array<ArrayBuffer>);
  }
}

function readBootId(): number {
  try {
    return crc32(fs.readFileSync("/proc/sys/kernel/random/boot_id"));
  } catch {
    return 0;
  }
}

/** Creates a file for a secret: only its maker can read it, wherever it lies. */
export function createSecretFile(path: string): DiskFile {
  return attempt("create", path, () => new RealFile(path, fs.openSync(path, "wx+", 0o600)));
}

let bootId: number | undefined;

/** The machine's own files, locks and clock. */
export const realDisk: Disk = {
  open: (path: string, mode: OpenMode) =>
    attempt(
      mode === "create" ? "create" : "open",
      path,
      () =>
        new RealFile(
          path,
          mode === "create" ? createFile(path) : fs.openSync(path, OPEN_FLAGS[mode]),
        ),
    ),
  stat,
  identify,
  freeBytes,
  list: (directory: string) => attempt("list", directory, () => fs.readdirSync(directory)),
  makeDirectory,
  syncDirectory,
  rename: (from: string, to: string) => attempt("rename", from, () => fs.renameSync(from, to)),
  remove,
  openLock: openRealLock,
  openDirectoryLock,
  watch,
  now: Date.now,
  monotonicMs: () => performance.now(),
  everySecond,
  sleep: (durationMs: number) => new Promise((resolve) => setTimeout(resolve, durationMs)),
  pause,
  random,
  bootId: () => bootId ??= readBootId(),
  keepsReserve: true,
};
