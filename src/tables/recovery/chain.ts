import type { LogWriter, Origin } from "../../log/mod.ts";
import { NO_BYTES } from "../../pages/mod_header.ts";
import type { Changes } from "../transaction/changes.ts";
import { BEGIN, COMMIT, SYSTEM, TableRecord } from "../transaction/record.ts";

/** Logs the records of one transaction, each linked to the one before. */
export class Chain {
  /** Fill in the key and the images, then `add`. */
  readonly record = new TableRecord();

  constructor(public id = 0, private lastLsn = 0) {}

  /** Makes it ready for another transaction, and lets go of the last one's values. */
  reset(): void {
    this.record.key = NO_BYTES;
    this.record.after.clear();
    this.record.before.clear();
    this.id = this.lastLsn = 0;
  }

  begin(writer: LogWriter): void {
    this.id = writer.nextLsn;
    this.add(writer, BEGIN);
  }

  /** Starts a later group of a large transaction. */
  resume(writer: LogWriter, bytes: number): void {
    writer.beginGroup("resumed", bytes);
    this.record.startsGroup = true;
  }

  add(writer: LogWriter, type: number): number {
    const { record } = this;
    record.type = type;
    record.transaction = this.id;
    record.previousLsn = this.lastLsn;
    this.lastLsn = writer.addRecord(record.encode(), true);
    record.startsGroup = false;
    return this.lastLsn;
  }

  addSystem(writer: LogWriter, changes: Changes): void {
    const { record } = this;
    for (const at of changes.offsets) {
      record.type = SYSTEM;
      record.setChange(changes.bytes, at);
      writer.addRecord(record.encode(), false);
      record.startsGroup = false;
    }
  }

  commit(writer: LogWriter, origin: Origin | undefined): void {
    this.record.principal = origin?.principal ?? "";
    this.record.requestId = origin?.requestId ?? "";
    this.add(writer, COMMIT);
  }
}
