// One tree holds everything. A key in the tree is a prefix that names its space, then the key:
//
//     u8 length, name    a row of that table
//     00 01              a system row
//     00 02              a block
//
// So each leaf says whose rows it holds, and there is no catalogue that could be lost.
import { WalError } from "../../errors.ts";
import type { Disk } from "../../io/mod.ts";
import { checkDataSize, checkName, MAX_KEY_BYTES } from "../../limits.ts";
import { compareBytes } from "../../pages/mod_header.ts";
import { MAX_TREE_KEY_BYTES } from "../../pages/mod.ts";

/** Text, which is stored as UTF-8, or exact bytes. */
export type Bytes = string | Uint8Array;

export const SYSTEM_SPACE = Buffer.of(0, 1);
export const BLOCK_SPACE = Buffer.of(0, 2);

/** Keys of the tree from `low` up to but not including `high`. */
export interface KeyRange {
  low: Buffer;
  high: Buffer;
}

/** The rows of all tables. A name is UTF-8, so it never starts with 0xff. */
export const TABLE_KEYS: KeyRange = { low: Buffer.of(1), high: Buffer.of(0xff, 0xff) };

/** Bounds on the keys of one table. All that are given apply, and `from` and `to` are inclusive. */
export interface KeyBounds {
  prefix?: Bytes;
  from?: Bytes;
  to?: Bytes;
}

/** Transactions name a table with every call, and mostly the same one. */
let recent: { name: string; space: Buffer } | undefined;

export function tableSpace(name: string): Buffer {
  if (recent !== undefined && recent.name === name) return recent.space;
  checkName("table name", name);
  const space = Buffer.from(`\0${name}`);
  space[0] = space.length - 1;
  recent = { name, space };
  return space;
}

const REFERENCE_BYTES = 16;

/** A block's reference is its key in hexadecimal. */
export function newReference(disk: Disk): string {
  const key = Buffer.alloc(REFERENCE_BYTES);
  disk.random(key);
  return key.toString("hex");
}

/** Whether the text has the form of a block's reference: 32 hexadecimal digits. */
export function isBlockReference(text: string): boolean {
  return typeof text === "string" && /^[0-9a-f]{32}$/i.test(text);
}

export function blockKey(reference: string): Buffer {
  if (isBlockReference(reference)) return Buffer.from(reference, "hex");
  throw new WalError("invalid", "a block's reference is 32 hexadecimal digits");
}

export function toBuffer(what: string, data: Bytes): Buffer {
  if (typeof data === "string") {
    if (data.isWellFormed()) return Buffer.from(data);
    throw new WalError("invalid", `${what} must be valid Unicode; pass a Uint8Array for raw bytes`);
  }
  if (data instanceof Buffer) return data;
  if (data instanceof Uint8Array) return Buffer.from(data.buffer, data.byteOffset, data.length);
  throw new WalError("invalid", `${what} must be a string or a Uint8Array`);
}

export function toValue(data: Bytes, what = "a value"): Buffer {
  const bytes = toBuffer(what, data);
  checkDataSize(what, bytes.length);
  return bytes;
}

/** Puts a space and a key together, in one buffer that it reuses. */
export class KeyPacker {
  readonly bytes: Buffer = Buffer.allocUnsafe(MAX_TREE_KEY_BYTES);
  private space?: Buffer;

  /** Returns the length of the key in the tree. */
  pack(space: Buffer, key: Bytes): number {
    if (space !== this.space) this.bytes.set(this.space = space);
    return writeKey(this.bytes, space.length, key);
  }
}

/** Writes a key after the `at` bytes of its space in `into`, and returns where it ends. */
function writeKey(into: Buffer, at: number, key: Bytes): number {
  if (typeof key === "string" && key.length <= MAX_KEY_BYTES) {
    // Most keys are short ASCII, for which this loop beats a call into the encoder.
    let i = 0;
    for (let code; i < key.length && (code = key.charCodeAt(i)) < 0x80; i++) into[at + i] = code;
    if (i === key.length) return at + i;
  }
  const bytes = key instanceof Uint8Array ? key : toBuffer("a key", key);
  if (bytes.length > MAX_KEY_BYTES) {
    throw new WalError("limit", `a key of ${bytes.length} bytes is over the limit of 1 KiB`);
  }
  for (let i = 0; i < bytes.length; i++) into[at + i] = bytes[i];
  return at + bytes.length;
}

/** The least key above all that begin with `prefix`. No space's prefix is all 0xff. */
export function pastPrefix(prefix: Buffer): Buffer {
  const past = Buffer.from(prefix.subarray(0, prefix.findLastIndex((byte) => byte !== 0xff) + 1));
  past[past.length - 1]++;
  return past;
}

export function rangeOf(space: Buffer, bounds: KeyBounds = {}): KeyRange {
  let low = Buffer.concat([space, toBuffer("a prefix", bounds.prefix ?? "")]);
  let high = pastPrefix(low);
  if (bounds.from !== undefined) {
    const from = Buffer.concat([space, toBuffer("a key", bounds.from)]);
    if (compareBytes(from, low) > 0) low = from;
  }
  if (bounds.to !== undefined) {
    const past = Buffer.concat([space, toBuffer("a key", bounds.to), Buffer.of(0)]);
    if (compareBytes(past, high) < 0) high = past;
  }
  return { low, high };
}

/** As `rangeOf`, but it refuses bounds that were left empty, which would take in the whole table. */
export function boundedRangeOf(space: Buffer, bounds: KeyBounds): KeyRange {
  if (bounds?.prefix?.length || bounds?.from?.length || bounds?.to !== undefined) {
    return rangeOf(space, bounds);
  }
  throw new WalError(
    "invalid",
    "the range has no prefix and no bound; to delete every row, drop the table",
  );
}

/** A key of the tree, taken apart. */
export interface NamedKey {
  space: "table" | "system" | "block" | "unknown";
  table?: string;
  key: Buffer;
}

export function nameKey(key: Buffer): NamedKey {
  if (key[0] > 0 && key.length > key[0]) {
    const table = key.toString("utf8", 1, 1 + key[0]);
    return { space: "table", table, key: key.subarray(1 + key[0]) };
  }
  const space = key[0] === 0 ? ([undefined, "system", "block"] as const)[key[1]] : undefined;
  return space ? { space, key: key.subarray(2) } : { space: "unknown", key };
}

export function isSystemKey(bytes: Buffer, start: number, end: number): boolean {
  return end - start >= 2 && bytes[start] === 0 && bytes[start + 1] === SYSTEM_SPACE[1];
}

/** A key of the tree for a message: quoted, shortened, and with nothing a terminal would act on. */
export function describeKey(treeKey: Buffer): string {
  const { space, table, key } = nameKey(treeKey);
  if (space === "block") return `block ${key.toString("hex")}`;
  if (space !== "table") return `${space} row ${quoted(key)}`;
  return `key ${quoted(key)} of table ${quoted(Buffer.from(table!))}`;
}

/** A row as walctl's messages name it: `key "ada" of table "users"`. It is safe on a terminal. */
export function describeRow(table: string, key: Bytes): string {
  return describeKey(Buffer.concat([tableSpace(table), toBuffer("a key", key)]));
}

function quoted(bytes: Buffer): string {
  const text = JSON.stringify(bytes.toString("utf8", 0, 80) + (bytes.length > 80 ? "..." : ""));
  return text.replace(/\p{C}/gu, (char) => `\\u{${char.codePointAt(0)!.toString(16)}}`);
}
