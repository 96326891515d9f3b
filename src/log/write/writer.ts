import { WalError } from "../../errors.ts";
import { randomU32, set64, viewOf } from "../../io/mod.ts";
import { checkDataSize } from "../../limits.ts";
import { ENCRYPTION_OVERHEAD } from "../../crypto/mod.ts";
import { Appender } from "./appender.ts";
import type { Body, RunLabel } from "../format/body.ts";
import type { Control } from "../format/control.ts";
import type { EntrySpool } from "./entry_spool.ts";
import {
  bareLabel,
  BATCH,
  ENTRIES,
  FRAME_HEADER_BYTES,
  JOINED,
  MARK,
  MAX_BODY_BYTES,
  MORE,
  OPEN,
  RECORDS,
  REST,
  RESUMED,
  SPLIT,
  TRANSACTION,
} from "../format/frame.ts";
import type { JoinedItems } from "../format/joined_items.ts";
import type { Log } from "../log.ts";
import { Packer } from "./packer.ts";
import type { Position } from "../format/position.ts";
import type { RecoverOptions } from "./recover.ts";
import { SEGMENT_HEADER_BYTES } from "../format/segment_header.ts";
import { segmentLimit } from "../format/settings.ts";

/** What a segment spends beside one body: its header, the frame's header and tag, and its seal. */
const SEGMENT_OVERHEAD = SEGMENT_HEADER_BYTES + 2 * FRAME_HEADER_BYTES + ENCRYPTION_OVERHEAD;

interface Group {
  transaction: boolean | "resumed";
  expectedBytes: number;
  started: boolean;
}

/** Turns entries and records into frames. It is only ever used under the write lock. */
export class LogWriter {
  readonly appender: Appender;
  /** The LSN that the next entry or record takes. */
  nextLsn = 0;
  /** Rises with everything that is added. */
  additions = 0;
  /** True from a failed commit until `undo`. */
  isBroken = false;

  private readonly packer = new Packer((body) => this.emit(body, false, true));
  private group: Group | undefined;
  private undos: (() => void)[] = [];
  private dones: (() => void)[] = [];
  private recordLabel: RunLabel | undefined;

  constructor(readonly log: Log, bufferBytes?: number) {
    this.appender = new Appender(log, bufferBytes);
  }

  /** The time of this commit, which is when the lock was taken. */
  get nowUs(): number {
    return this.appender.nowUs;
  }

  /** All that has been added is acknowledged once the head's serial has reached this. */
  get nextSerial(): number {
    return this.appender.point.serial + (this.packer.isEmpty ? 0 : 1);
  }

  begin(options?: RecoverOptions): void {
    this.appender.begin(options);
    this.nextLsn = this.log.head.acked.lsn;
    this.packer.limit = Math.min(
      MAX_BODY_BYTES,
      segmentLimit(this.log.settings) - SEGMENT_OVERHEAD,
    );
  }

  /** Throws unless `lsn` is the last one handed out, or is undefined. */
  requireLast(lsn: number | undefined): void {
    const last = this.nextLsn - 1;
    const { start } = this.log.control;
    const noneYet = lsn === 0 && start.serial === 1 && this.nextLsn === start.lsn;
    if (lsn === undefined || lsn === last || noneYet) return;
    const message = `the last LSN of ${this.log.path} is ${last}, not ${lsn}`;
    throw new WalError("condition", message, { file: this.log.path, lsn: last });
  }

  /**
   * Moves the store to format 2, which the first release refuses to open. It commits what has been
   * added, so call it before a group that will hold a delayed entry or a job row.
   */
  useFormat2(): void {
    if (this.log.control.format !== 2) this.updateControl({ format: 2 });
  }

  /** Returns its LSN. */
  addEntry(label: RunLabel, data: Uint8Array): number {
    checkDataSize("an entry", data.length);
    if (label.dueUs !== undefined) this.useFormat2();
    this.additions++;
    this.packer.add(ENTRIES, label, data);
    return this.nextLsn++;
  }

  /** Adds an entry for each item of `input`, which ends in `delimiter`. */
  addDelimited(label: RunLabel, input: Buffer, delimiter: number): void {
    if (label.dueUs !== undefined) this.useFormat2();
    this.additions++;
    this.nextLsn += this.packer.addDelimited(label, input, delimiter);
  }

  /** Adds an entry for each item. Their sizes have been checked. */
  addJoined(label: RunLabel, items: JoinedItems): void {
    if (label.dueUs !== undefined) this.useFormat2();
    this.additions++;
    this.packer.addJoined(label, items);
    this.nextLsn += items.lengths.length;
  }

  /** Adds a record that is opaque to the log. Returns its LSN, or 0 if it takes none. */
  addRecord(bytes: Uint8Array, takesLsn: boolean): number {
    const timeUs = this.nowUs;
    if (this.recordLabel?.takesLsn !== takesLsn || this.recordLabel.timeUs !== timeUs) {
      this.recordLabel = { topic: "", timeUs, expiresUs: Infinity, origin: undefined, takesLsn };
    }
    this.additions++;
    this.packer.add(RECORDS, this.recordLabel, bytes);
    return takesLsn ? this.nextLsn++ : 0;
  }

  /** Adds the entries to the open group or, if there is none, as a group of their own. */
  addSpooled(entries: EntrySpool): void {
    let left = entries.finish();
    if (left === 0) return;
    if (entries.hasDelayed) this.useFormat2();
    const ownGroup = !this.group;
    if (ownGroup) this.beginGroup(false, entries.bytes);
    this.additions++;
    this.packer.flush();
    for (const body of entries.bodies()) this.emit(body, ownGroup && --left === 0, true);
    if (ownGroup) this.group = undefined;
    this.nextLsn += entries.count;
  }

  /**
   * What is added until `endGroup` is visible all or none. `resumed` is for a later group of an open
   * transaction, and `bytes` is about how much will be added.
   */
  beginGroup(transaction: boolean | "resumed", bytes = 0): void {
    if (this.group) throw new Error("a group is already open");
    this.additions++;
    this.packer.flush();
    this.group = { transaction, expectedBytes: bytes, started: false };
  }

  endGroup(transactionStaysOpen = false): void {
    // After the last piece of a long item the body is empty, and the frame only ends the group.
    if (this.group!.started || !this.packer.isEmpty) {
      this.emit(this.packer.take(), true, transactionStaysOpen);
    }
    this.group = undefined;
  }

  private emit(body: Body, endsGroup: boolean, staysOpen: boolean): void {
    const { appender, group, log } = this;
    let { flags } = body;
    if (flags & SPLIT || (group && !endsGroup)) flags |= MORE;
    if (flags & REST || group?.started) flags |= JOINED;
    if (group?.transaction) flags |= staysOpen ? TRANSACTION | OPEN : TRANSACTION;
    else if (group) flags |= BATCH;
    if (group?.transaction === "resumed") flags |= RESUMED;
    const { kind, count, entries, bytes } = body;
    const { lsn: firstLsn, serial } = appender.point;
    if (!Number.isSafeInteger(firstLsn + count)) {
      throw new WalError("limit", `${log.path} has run out of LSNs`, { file: log.path });
    }
    const label = { kind, flags, entries, count, firstLsn, serial, timeUs: appender.nowUs };
    const stored = log.codec.encode(label, bytes, log.settings.compress === "zstd");
    if (!(flags & JOINED)) {
      const expected = log.settings.compress === "zstd" ? 0 : group?.expectedBytes ?? 0;
      appender.makeRoom(FRAME_HEADER_BYTES + Math.max(stored.body.length, expected), count > 0);
    }
    appender.add(stored, body);
    if (group) group.started = true;
  }

  private endFrame(): void {
    if (this.group) throw new Error("a group is still open");
    this.packer.flush();
  }

  /** Acknowledges what has been added, so that it can be read. `sync` overrides the schedule. */
  commit(sync = false): void {
    if (this.isBroken) throw new Error("a failed commit was not undone");
    this.isBroken = true;
    this.endFrame();
    this.appender.commit(sync);
    this.isBroken = false;
    if (this.undos.length > 0) this.undos = [];
    if (this.dones.length > 0) { for (const done of this.dones.splice(0)) done(); }
  }

  /** `done` is called once, under the lock, when the next commit has moved the log's end. */
  onCommit(done: () => void): void {
    this.dones.push(done);
  }

  /**
   * `undo` is called if the next commit fails. A rotation may have acknowledged the first part of
   * what was added even so; `log.head` says how far.
   */
  onUndo(undo: () => void): void {
    this.undos.push(undo);
  }

  /** Drops all that is not acknowledged. See `Appender.undo`. */
  undo(failure: unknown): { error: unknown; poison: unknown } {
    this.packer.take();
    this.group = undefined;
    this.isBroken = false;
    this.dones = [];
    const outcome = this.appender.undo(failure);
    for (const undo of this.undos.splice(0).reverse()) undo();
    return outcome;
  }

  /** Tells readers that their cached pages are stale. Call it before touching the page file. */
  pagesChanging(): void {
    this.appender.heads.publish({ pagesTag: randomU32(this.log.disk) });
  }

  /** Records that the page file holds every record before `applied`. */
  markCheckpoint(applied: Position, openTransaction = 0): void {
    const { appender, log } = this;
    this.commit();
    const { pending, appliedSerial, acked, backlogBytes } = log.head;
    if (!pending && applied.serial <= appliedSerial && !openTransaction) return;
    const body = Buffer.alloc(8);
    set64(viewOf(body), 0, openTransaction);
    const caughtUp = !openTransaction && (!pending || applied.serial >= acked.serial);
    const behindBytes = applied.sequence === log.head.sequence
      ? acked.offset - applied.offset
      : backlogBytes;
    this.additions++;
    appender.makeRoom(FRAME_HEADER_BYTES + body.length);
    const label = bareLabel(MARK, appender.point, this.nowUs);
    appender.add({ label, plainLength: body.length, body }, { bytes: body });
    appender.commit(false, {
      appliedSerial: applied.serial,
      pending: caughtUp ? undefined : applied,
      backlogBytes: caughtUp ? 0 : Math.max(0, behindBytes),
    });
  }

  /** Seals the newest segment and starts another. False if it held nothing. */
  rotate(): boolean {
    this.endFrame();
    const isEmpty = !this.log.head.sealed && this.appender.point.offset === SEGMENT_HEADER_BYTES;
    if (isEmpty) return false;
    this.additions++;
    this.appender.rotate();
    return true;
  }

  /** Commits and syncs the log, then changes the control file. */
  updateControl(changes: Partial<Control>): void {
    this.commit(true);
    this.additions++;
    this.appender.updateControl(changes);
  }

  close(): void {
    this.appender.close();
  }
}
