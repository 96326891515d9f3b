// Changes to rows, packed end to end in one buffer so that a million of them are not a million
// objects. A change is addressed by its buffer and its offset:
//
//     u16 key length, u8 kind, u48 expiry, u32 value length, key, value
//
// This layout is only ever in memory or in a temporary file.
import {
  cloneRange,
  copyBytes,
  NO_BYTES,
  setU16,
  setU32,
  setU48,
  u16,
  u32,
  u48,
  withRoom,
} from "../../pages/mod_header.ts";
import { sortByKey } from "./sort.ts";

export const PUT = 0;
export const DELETE = 1;
/** A put whose value lies elsewhere in a spool. A handle stands in for the value. */
export const SPOOLED = 2;

export const KEY_AT = 13;
const KIND_AT = 2;
const EXPIRY_AT = 3;
const VALUE_LENGTH_AT = 9;

export function changeKind(bytes: Buffer, at: number): number {
  return bytes[at + KIND_AT];
}

export function changeExpiry(bytes: Buffer, at: number): number {
  return u48(bytes, at + EXPIRY_AT);
}

/** Where the key ends and the value starts. */
export function keyEnd(bytes: Buffer, at: number): number {
  return at + KEY_AT + u16(bytes, at);
}

export function changeEnd(bytes: Buffer, at: number): number {
  return keyEnd(bytes, at) + u32(bytes, at + VALUE_LENGTH_AT);
}

/** The key as a string with one character a byte, which sorts as the bytes do. */
export function keyText(bytes: Buffer, at: number): string {
  return bytes.toString("latin1", at + KEY_AT, keyEnd(bytes, at));
}

/** A packed change, by its buffer and offset. */
export interface ChangeAt {
  bytes: Buffer;
  at: number;
}

export class Changes {
  bytes: Buffer = NO_BYTES;
  size = 0;
  /** The offset of each change: in the order added, or after `sort` in key order. */
  offsets: number[] = [];

  get count(): number {
    return this.offsets.length;
  }

  add(
    kind: number,
    key: Buffer,
    keyStart: number,
    keyStop: number,
    value: Buffer,
    valueStart: number,
    valueStop: number,
    expiry: number,
  ): void {
    const at = this.reserve(KEY_AT + keyStop - keyStart + valueStop - valueStart);
    const { bytes } = this;
    setU16(bytes, at, keyStop - keyStart);
    bytes[at + KIND_AT] = kind;
    setU48(bytes, at + EXPIRY_AT, expiry);
    setU32(bytes, at + VALUE_LENGTH_AT, valueStop - valueStart);
    const valueAt = copyBytes(key, keyStart, keyStop, bytes, at + KEY_AT);
    copyBytes(value, valueStart, valueStop, bytes, valueAt);
  }

  /** Adds a copy of a change from another buffer. */
  copy(from: Buffer, at: number): void {
    const end = changeEnd(from, at);
    const to = this.reserve(end - at);
    copyBytes(from, at, end, this.bytes, to);
  }

  /** Puts the changes in key order, and keeps only the last one for each key. */
  sort(): this {
    if (this.count > 1) this.offsets = sortByKey(this.bytes, this.offsets, KEY_AT);
    return this;
  }

  /** Changes `[from, to)` of the present order, in the same buffer. */
  slice(from: number, to: number): Changes {
    if (from === 0 && to === this.count) return this;
    const offsets = this.offsets.slice(from, to);
    const size = offsets.reduce((sum, at) => sum + changeEnd(this.bytes, at) - at, 0);
    return Object.assign(new Changes(), { bytes: this.bytes, offsets, size });
  }

  clone(): Changes {
    const { size, offsets } = this;
    const bytes = cloneRange(this.bytes, 0, size);
    return Object.assign(new Changes(), { bytes, size, offsets: offsets.slice() });
  }

  /** Empties it and keeps its buffer. */
  clear(): void {
    this.size = this.offsets.length = 0;
  }

  private reserve(length: number): number {
    const at = this.size;
    this.bytes = withRoom(this.bytes, at, this.size += length);
    this.offsets.push(at);
    return at;
  }
}
