/** `create` fails if the file exists; `update` fails if it does not. New files get mode 0600. */
export type OpenMode = "read" | "update" | "create";

/** An open file. It keeps working after its name is removed or replaced. */
export interface DiskFile {
  readonly path: string;
  /** Fills `into` from `position` and returns the count, which is short only at the end. */
  read(into: Uint8Array, position: number): number;
  /** Writes all of `bytes`, or throws having written some prefix of them. */
  write(bytes: Uint8Array, position: number): void;
  /** Makes the content and the size durable. The name needs `Disk.syncDirectory`. */
  sync(): void;
  /** A hint that `sync` will follow, so that the disk can start now. `sync` reports any failure. */
  startSync?(position: number, length: number): void;
  truncate(size: number): void;
  size(): number;
  close(): void;
}

/** A kernel lock. Two handles exclude each other, even in one process; death releases it. */
export interface DiskLock {
  /** For a child process to inherit, where the runtime shows it. */
  readonly descriptor?: number;
  /** Never waits. Call it only while this handle holds nothing. */
  tryLock(mode: "shared" | "exclusive"): boolean;
  unlock(): void;
  close(): void;
}

export interface DiskStat {
  kind: "file" | "directory";
  size: number;
}

/**
 * All that the engine asks of the outside world: files, locks, the clock and randomness.
 * Calls are synchronous. A failure is a `WalError` of kind `system` whose `code` is the errno name.
 */
export interface Disk {
  open(path: string, mode: OpenMode): DiskFile;
  /** Undefined if there is nothing at `path`. */
  stat(path: string): DiskStat | undefined;
  list(directory: string): string[];
  /** Makes one directory of mode 0700. It is no error if it exists. */
  makeDirectory(path: string): void;
  /** Makes the creations, renames and removals of names in a directory durable. */
  syncDirectory(path: string): void;
  /** Replaces `to` atomically. */
  rename(from: string, to: string): void;
  /** Removes a file or an empty directory. It is no error if it is absent. */
  remove(path: string): void;
  /** Opens a lock file, which needs no write access unless `create` has to make it. */
  openLock(path: string, create: boolean): DiskLock;
  /** Calls `changed` soon after a write to the file, until the result is called. Best effort. */
  watch(path: string, changed: () => void): () => void;
  /** Milliseconds since 1970. It may go backwards. */
  now(): number;
  sleep(durationMs: number): Promise<void>;
  /** Sleeps without yielding, for a synchronous call that has to wait for a lock. */
  pause(durationMs: number): void;
  /** Fills `into` with random bytes, of cryptographic quality on a real disk. */
  random(into: Uint8Array): void;
  /** A 32-bit number that changes whenever unsynced data may have been lost; 0 if unknown. */
  bootId(): number;
}
