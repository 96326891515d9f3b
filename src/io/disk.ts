/**
 * `create` fails if the file exists; `update` fails if it does not. A new file takes the owner, group
 * and mode of the store or archive in which it is made.
 */
export type OpenMode = "read" | "update" | "create";

/** An age for `isAtPath` that spares a busy process most checks. Use it only if an exact one follows. */
export const RECENT_MS = 2;

/** An open file. It keeps working after its name is removed or replaced. */
export interface DiskFile {
  readonly path: string;
  /**
   * Fills `into` from `position` and returns the count, which is short only at the end. It may also
   * stop once it has `atLeast` bytes, which spares the call that finds the end of the file.
   */
  read(into: Uint8Array, position: number, atLeast?: number): number;
  /** Writes all of `bytes`, or throws having written some prefix of them. */
  write(bytes: Uint8Array, position: number): void;
  /** Makes the content and the size durable. The name needs `Disk.syncDirectory`. */
  sync(): void;
  /** A hint that `sync` will follow, so that the disk can start now. `sync` reports any failure. */
  startSync?(position: number, length: number): void;
  truncate(size: number): void;
  size(): number;
  /** False once `path` names another file, or none. The answer may be up to `maxAgeMs` old. */
  isAtPath?(maxAgeMs?: number): boolean;
  close(): void;
}

/** A kernel lock. Two handles exclude each other, even in one process; death releases it. */
export interface DiskLock {
  /** For a child process to inherit, where the runtime shows it. */
  readonly descriptor?: number;
  /** All that a child process must inherit, where the lock is made of several. */
  readonly descriptors?: number[];
  /**
   * Never waits. Call it only while this handle holds nothing. For a lock on a directory,
   * `identifyFile` names the lock file that the caller holds with it, always the same one.
   */
  tryLock(mode: "shared" | "exclusive", identifyFile?: () => string | undefined): boolean;
  unlock(): void;
  /** As `DiskFile.isAtPath`. */
  isAtPath?(maxAgeMs?: number): boolean;
  close(): void;
}

export interface DiskStat {
  kind: "file" | "directory";
  size: number;
}

/**
 * All that the engine asks of the outside world: files, locks, the clock and randomness.
 * Calls are synchronous. A failure is a `WalError` of kind `system` whose `code` is the errno name.
 * A disk without the optional members works, but does not notice files that move.
 */
export interface Disk {
  open(path: string, mode: OpenMode): DiskFile;
  /** Undefined if there is nothing at `path`. */
  stat(path: string): DiskStat | undefined;
  /** `DEVICE:NUMBER`, which tells what is at `path` from any other file. Undefined if nothing is. */
  identify?(path: string): string | undefined;
  /** How many more bytes the file system that holds `path` has room for. Undefined if unknown. */
  freeBytes?(path: string): number | undefined;
  list(directory: string): string[];
  /** Makes one directory, which is private unless it is part of a store. It is no error if it exists. */
  makeDirectory(path: string): void;
  /** Makes the creations, renames and removals of names in a directory durable. */
  syncDirectory(path: string): void;
  /** Replaces `to` atomically. */
  rename(from: string, to: string): void;
  /** Removes a file or an empty directory. It is no error if it is absent. */
  remove(path: string): void;
  /** Opens a lock file, which needs no write access unless `create` has to make it. */
  openLock(path: string, create: boolean): DiskLock;
  /**
   * Opens a lock that belongs to a directory and has no file, so nobody can delete it. Locks with
   * different names are independent. Undefined where the system has no such locks.
   */
  openDirectoryLock?(directory: string, name: string): DiskLock | undefined;
  /** Calls `changed` soon after a write to the file, until the result is called. Best effort. */
  watch(path: string, changed: () => void): () => void;
  /** Milliseconds since 1970. It may go backwards. */
  now(): number;
  /** Milliseconds on a clock that nobody can set. Use it through `monotonicMs` in `clock.ts`. */
  monotonicMs?(): number;
  /**
   * Calls `check` from the event loop about once a second, until the result is called. It does not
   * keep the process alive. `check` must not throw.
   */
  everySecond?(check: () => void): () => void;
  sleep(durationMs: number): Promise<void>;
  /** Sleeps without yielding, for a synchronous call that has to wait for a lock. */
  pause(durationMs: number): void;
  /** Fills `into` with random bytes, of cryptographic quality on a real disk. */
  random(into: Uint8Array): void;
  /** A 32-bit number that changes whenever unsynced data may have been lost; 0 if unknown. */
  bootId(): number;
  /** Whether a store on this disk sets room aside, so that it can be drained when the disk is full. */
  readonly keepsReserve?: boolean;
}
