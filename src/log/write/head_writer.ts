import { type DiskFile, openIfPresent, RECENT_MS } from "../../io/mod.ts";
import { type Control, writeControl } from "../format/control.ts";
import type { Head } from "../format/head.ts";
import { HEAD } from "../layout.ts";
import type { Log } from "../log.ts";

/** Tells other processes of a change, through the head. The caller holds the write lock. */
export class HeadWriter {
  private file: DiskFile | undefined;

  constructor(readonly log: Log) {}

  /** Whether the head that this process has open is still the store's. */
  isAtPath(): boolean {
    return this.file ? this.file.isAtPath?.(RECENT_MS) ?? true : this.log.isHeadAtPath();
  }

  open(): DiskFile {
    if (this.file) return this.file;
    const { disk, layout, path } = this.log;
    // What this process knows of its store must never be written into another's head.
    layout.requireInPlace();
    if ((this.file = openIfPresent(disk, layout.pathOf(HEAD), "update"))) return this.file;
    this.file = disk.open(layout.pathOf(HEAD), "create");
    disk.syncDirectory(path);
    return this.file;
  }

  publish(changes: Partial<Head>): void {
    const { log } = this;
    const file = this.open();
    const before = log.head;
    const head = { ...before, ...changes };
    head.filesTag = log.generation;
    head.revision = log.control.revision;
    head.tick++;
    try {
      file.write(log.adoptHead(head), 0);
    } catch (error) {
      log.adoptHead(before);
      log.distrust();
      throw error;
    }
  }

  sync(): void {
    this.open().sync();
  }

  /** Makes a new revision of the control file durable. The head is left marked as changing. */
  changeControl(changes: Partial<Control>, beforeAdopting?: (control: Control) => void): void {
    const { log } = this;
    const control = { ...log.control, ...changes, revision: log.control.revision + 1 };
    log.layout.requireInPlace();
    this.markChanging();
    writeControl(log.disk, log.path, control);
    beforeAdopting?.(control);
    log.adoptControl(control);
  }

  /** Makes other processes read the control file again, without changing where the log ends. */
  private markChanging(): void {
    const { storedHead } = this.log;
    if (storedHead) return this.publish({ ...storedHead, changing: true });
    this.log.distrust();
  }

  close(): void {
    this.file?.close();
    this.file = undefined;
  }
}
