// A lock that still excludes after its file has been deleted or replaced. It has two parts:
//
// 1. The lock file, which every version of walctl takes. It counts only if its path still names it
//    once it is locked; otherwise it is opened again.
// 2. A lock of the same name on the store's or archive's directory. A newcomer meets this one when
//    the file goes while the lock is held.
import { hasCode, isDiskFull } from "../errors.ts";
import { type Disk, type DiskLock, RECENT_MS } from "./disk.ts";
import { parentOf } from "./files.ts";

/** After this many files have gone under one attempt, the attempt fails and the caller waits. */
const MAX_OPENINGS = 3;

export interface LastingLockOptions {
  /** May throw, to refuse a directory that is not the one that the caller had. */
  beforeOpening?: () => void;
  /** For a lock that only sets the order of those who wait. It does without the second part. */
  isTurn?: boolean;
}

export class LastingLock implements DiskLock {
  private readonly path: string;
  private file: DiskLock | undefined;
  private directoryLock: DiskLock | undefined;

  /** `name` is the lock file's path within `directory`. Without `create`, it is never made. */
  constructor(
    private readonly disk: Disk,
    private readonly directory: string,
    private readonly name: string,
    private readonly create: boolean,
    private readonly options: LastingLockOptions = {},
  ) {
    this.path = `${directory}/${name}`;
  }

  get descriptor(): number | undefined {
    return this.file?.descriptor;
  }

  get descriptors(): number[] {
    return [this.file?.descriptor, this.directoryLock?.descriptor].filter((fd) => fd !== undefined);
  }

  tryLock(mode: "shared" | "exclusive"): boolean {
    for (let opening = 0; opening < MAX_OPENINGS; opening++) {
      if (!this.file) this.open(mode);
      const { file } = this;
      const directoryLock = this.options.isTurn ? undefined : this.directoryLock;
      const locked = file?.tryLock(mode) ?? true;
      let isHeld = false;
      try {
        if (file?.isAtPath?.(this.directoryLock ? RECENT_MS : 0) !== false) {
          return isHeld = locked && (directoryLock?.tryLock(mode, this.identifyFile) ?? true);
        }
      } finally {
        if (locked && !isHeld) file?.unlock();
      }
      this.close();
    }
    return false;
  }

  private readonly identifyFile = (): string | undefined => {
    const identity = this.disk.identify?.(this.path);
    return this.file?.isAtPath?.() ? identity : undefined;
  };

  private open(mode: "shared" | "exclusive"): void {
    const { disk, path } = this;
    if (this.directoryLock?.isAtPath?.() !== true) {
      this.close();
      this.options.beforeOpening?.();
      this.directoryLock = disk.openDirectoryLock?.(this.directory, this.name);
    }
    if (!this.create && disk.identify && !disk.identify(path)) return;
    try {
      this.file = disk.openLock(path, false);
    } catch (error) {
      if (!hasCode(error, "ENOENT")) throw error;
    }
    if (this.file || !this.create) return;
    try {
      disk.makeDirectory(parentOf(path));
      this.file = disk.openLock(path, true);
    } catch (error) {
      // A copy without its lock files must stay readable. Nor may a full disk stop a drain, or a
      // cleaner that deletes the folder again stop a writer.
      const isExcused = isDiskFull(error) || hasCode(error, "ENOENT");
      if (this.directoryLock && isExcused) return;
      if (mode === "exclusive" || disk.stat(path)) throw error;
    }
  }

  unlock(): void {
    // In this order, whoever gets the file finds the directory free too.
    if (!this.options.isTurn) this.directoryLock?.unlock();
    this.file?.unlock();
  }

  close(): void {
    const { directoryLock, file } = this;
    this.directoryLock = this.file = undefined;
    directoryLock?.close();
    file?.close();
  }
}
