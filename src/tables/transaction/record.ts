// The records that tables put in the log. Numbers are unsigned LEB128 varints.
//
//     type (u8)        then
//     1 begin          transaction
//     2 change         transaction, previous LSN, page, key, after-image, before-image
//     3 commit         transaction, previous LSN, principal, request id
//     4 abort          transaction, previous LSN
//     5 compensation   transaction, previous LSN, undo-next LSN, page, key, after-image
//     6 system         key, after-image                              (the only one with no LSN)
//
//     key, text   length, bytes
//     image       u8 0: no row | 1: length, value | 2: expiry, length, value | 3: not recorded
//
// A transaction is named by the LSN of its begin record. Bit 7 of the type is set on the first
// record of each later group of a large transaction: undo can start reading there.
import { MAX_DATA_BYTES } from "../../limits.ts";
import type { LogWriter, Origin } from "../../log/mod.ts";
import { copyBytes, NEVER, NO_BYTES, withRoom } from "../../pages/mod_header.ts";
import { MAX_TREE_KEY_BYTES } from "../../pages/mod.ts";
import {
  changeEnd,
  changeExpiry,
  changeKind,
  type Changes,
  DELETE,
  KEY_AT,
  keyEnd,
  PUT,
} from "./changes.ts";
import { isSystemKey } from "../tree/keys.ts";

export const BEGIN = 1;
export const CHANGE = 2;
export const COMMIT = 3;
export const ABORT = 4;
export const COMPENSATION = 5;
export const SYSTEM = 6;
const STARTS_GROUP = 0x80;

export const ABSENT = 0;
export const PRESENT = 1;
const EXPIRING = 2;
/** A long before-image in a transaction of one group, which can never need undoing. */
export const UNRECORDED = 3;

const MAX_FIXED_BYTES = 96;
const MAX_KEPT_BYTES = 1 << 20;

/** The state of a row: if present, its value is `[start, end)` of `bytes`. */
export class Image {
  state = ABSENT;
  expiry = NEVER;
  bytes: Buffer = NO_BYTES;
  start = 0;
  end = 0;

  get present(): boolean {
    return this.state === PRESENT;
  }

  set(bytes: Buffer, start: number, end: number, expiry: number): void {
    this.state = PRESENT;
    this.bytes = bytes;
    this.start = start;
    this.end = end;
    this.expiry = expiry;
  }

  setChange(bytes: Buffer, at: number): void {
    if (changeKind(bytes, at) === DELETE) return this.clear();
    this.set(bytes, keyEnd(bytes, at), changeEnd(bytes, at), changeExpiry(bytes, at));
  }

  clear(state = ABSENT): void {
    this.set(NO_BYTES, 0, 0, NEVER);
    this.state = state;
  }
}

/** One reusable record: set the fields and `encode`, or `decode` and read them. */
export class TableRecord {
  type = 0;
  startsGroup = false;
  transaction = 0;
  previousLsn = 0;
  undoNextLsn = 0;
  /** The leaf that held the key, or would have, when the change was logged. It is only for display. */
  page = 0;
  key: Buffer = NO_BYTES;
  keyStart = 0;
  keyEnd = 0;
  readonly after = new Image();
  readonly before = new Image();
  principal = "";
  requestId = "";

  private bytes: Buffer = NO_BYTES;
  private at = 0;
  private malformed = false;
  private output: Buffer = NO_BYTES;

  get hasKey(): boolean {
    return this.type === CHANGE || this.type >= COMPENSATION;
  }

  /** Takes the key and the after-image from a packed change. */
  setChange(bytes: Buffer, at: number): void {
    this.key = bytes;
    this.keyStart = at + KEY_AT;
    this.keyEnd = keyEnd(bytes, at);
    this.after.setChange(bytes, at);
  }

  /** Adds the change that leaves the key as one of the images has it. */
  addTo(changes: Changes, { present, bytes, start, end, expiry }: Image): void {
    changes.add(
      present ? PUT : DELETE,
      this.key,
      this.keyStart,
      this.keyEnd,
      bytes,
      start,
      end,
      expiry,
    );
  }

  /** Returns a view that the next call overwrites. */
  encode(): Buffer {
    const { type, after, before } = this;
    let size = MAX_FIXED_BYTES;
    if (type === COMMIT) size += 3 * (this.principal.length + this.requestId.length);
    if (this.hasKey) size += this.keyEnd - this.keyStart + after.end - after.start;
    if (type === CHANGE) size += before.end - before.start;
    const bytes = this.bytes = withRoom(this.output, 0, size);
    if (size <= MAX_KEPT_BYTES) this.output = bytes;
    bytes[0] = this.startsGroup ? type | STARTS_GROUP : type;
    this.at = 1;
    if (type !== SYSTEM) this.putNumber(this.transaction);
    if (type !== SYSTEM && type !== BEGIN) this.putNumber(this.previousLsn);
    if (type === COMPENSATION) this.putNumber(this.undoNextLsn);
    if (type === CHANGE || type === COMPENSATION) this.putNumber(this.page);
    if (this.hasKey) {
      this.putBytes(this.key, this.keyStart, this.keyEnd);
      this.putImage(after);
    }
    if (type === CHANGE) this.putImage(before);
    if (type === COMMIT) {
      this.putText(this.principal);
      this.putText(this.requestId);
    }
    this.bytes = NO_BYTES;
    return bytes.subarray(0, this.at);
  }

  /** False if the bytes are no record. The key and the images are left pointing into them. */
  decode(bytes: Buffer): boolean {
    const type = this.type = bytes[0] & ~STARTS_GROUP;
    if (type < BEGIN || type > SYSTEM) return false;
    this.startsGroup = (bytes[0] & STARTS_GROUP) !== 0;
    this.bytes = bytes;
    this.at = 1;
    this.malformed = false;
    this.transaction = type !== SYSTEM ? this.number() : 0;
    this.previousLsn = type !== SYSTEM && type !== BEGIN ? this.number() : 0;
    this.undoNextLsn = type === COMPENSATION ? this.number() : 0;
    this.page = type === CHANGE || type === COMPENSATION ? this.number() : 0;
    if (this.hasKey) {
      this.key = bytes;
      this.keyStart = this.range(MAX_TREE_KEY_BYTES);
      this.keyEnd = this.at;
      this.image(this.after);
      const isSystem = isSystemKey(bytes, this.keyStart, this.keyEnd);
      if (this.after.state === UNRECORDED || isSystem !== (type === SYSTEM)) return false;
    }
    if (type === CHANGE) this.image(this.before);
    if (type === COMMIT) {
      this.principal = this.text();
      this.requestId = this.text();
    }
    return !this.malformed && this.at === bytes.length;
  }

  private putNumber(value: number): void {
    const { bytes } = this;
    for (; value > 0x7fffffff; value = Math.floor(value / 128)) {
      bytes[this.at++] = value % 128 | 128;
    }
    for (; value > 127; value >>= 7) bytes[this.at++] = value & 127 | 128;
    bytes[this.at++] = value;
  }

  private putBytes(from: Buffer, start: number, end: number): void {
    this.putNumber(end - start);
    this.at = copyBytes(from, start, end, this.bytes, this.at);
  }

  private putText(text: string): void {
    const bytes = text === "" ? NO_BYTES : Buffer.from(text);
    this.putBytes(bytes, 0, bytes.length);
  }

  private putImage(image: Image): void {
    const expiring = image.state === PRESENT && image.expiry !== NEVER;
    this.bytes[this.at++] = expiring ? EXPIRING : image.state;
    if (expiring) this.putNumber(image.expiry);
    if (image.state === PRESENT) this.putBytes(image.bytes, image.start, image.end);
  }

  private number(max = Number.MAX_SAFE_INTEGER): number {
    let value = 0;
    for (let scale = 1; this.at < this.bytes.length && scale < 2 ** 56; scale *= 128) {
      const byte = this.bytes[this.at++];
      value += (byte & 127) * scale;
      if (value > max) break;
      if (byte < 128) return value;
    }
    this.malformed = true;
    return 0;
  }

  /** Steps over a length and that many bytes, and returns where the bytes start. */
  private range(max: number): number {
    const length = this.number(max);
    const start = this.at;
    if (length > this.bytes.length - start) this.malformed = true;
    else this.at += length;
    return start;
  }

  private text(): string {
    const start = this.range(MAX_DATA_BYTES);
    return start === this.at ? "" : this.bytes.toString("utf8", start, this.at);
  }

  private image(image: Image): void {
    const state = this.number(UNRECORDED);
    if (state === ABSENT || state === UNRECORDED) return image.clear(state);
    const expiry = state === EXPIRING ? this.number(NEVER - 1) : NEVER;
    const start = this.range(MAX_DATA_BYTES);
    image.set(this.bytes, start, this.at, expiry);
  }
}

/** Logs the records of one transaction, each linked to the one before. */
export class RecordChain {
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
