// What a hook on a `MemoryDisk` sees, and what it may answer.
import type { Disk, DiskFile, DiskLock } from "../disk.ts";

/** These change no file and cannot fail, so a hook is not shown them. */
type Unseen =
  | "now"
  | "random"
  | "bootId"
  | "monotonicMs"
  | "everySecond"
  | "identify"
  | "freeBytes"
  | "isAtPath"
  | "openDirectoryLock"
  | "descriptors"
  | "keepsReserve";

/** A call that is about to happen on a `MemoryDisk`, or on one of its files or locks. */
export interface CallOf<Process> {
  name:
    | Exclude<keyof Disk, Unseen>
    | Exclude<keyof DiskFile, "path" | "startSync" | Unseen>
    | Exclude<keyof DiskLock, Unseen>;
  /** For `rename`, the new name. Empty for `sleep` and `pause`. */
  path: string;
  /** The simulated process that makes the call. */
  process: Process;
  /** Of a `read` or a `write`; for `truncate`, `position` is the new size. */
  position?: number;
  length?: number;
}

/** What to do in place of a call. */
export interface DiskFault {
  /**
   * An errno name to fail with, such as `EIO`, or `kill` to end the calling process. `close`,
   * `unlock`, `watch`, `sleep` and `pause` cannot fail, and heed only `kill`.
   */
  fail: string;
  /** For a `write`: how many bytes get through first. */
  afterBytes?: number;
}
