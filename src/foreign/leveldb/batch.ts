// A record is one write batch: a sequence number (u64 LE), a count (u32 LE), and operations. Each
// operation is a tag and some strings, and each counted one takes the next sequence number.
import { ByteReader } from "../decode/byte_reader.ts";
import { setBytes } from "../decode/fields.ts";
import type { Fields } from "../format.ts";

export const BATCH_HEADER_BYTES = 12;

interface Operation {
  op: string;
  strings: string[];
  hasFamily: boolean;
  isCounted: boolean;
}

const OPERATIONS: (Operation | undefined)[] = [];

/** The second tag is the same operation with a column family before its strings. */
const CHANGES: [op: string, tag: number, familyTag: number, ...strings: string[]][] = [
  ["put", 1, 5, "key", "value"],
  ["delete", 0, 4, "key"],
  ["merge", 2, 6, "key", "value"],
  ["single_delete", 7, 8, "key"],
  ["delete_range", 15, 14, "key", "end"],
  ["blob_index", 17, 16, "key", "value"],
  ["put_entity", 22, 23, "key", "value"],
  ["timed_put", 24, 25, "key", "value"],
];
for (const [op, tag, familyTag, ...strings] of CHANGES) {
  OPERATIONS[tag] = { op, strings, hasFamily: false, isCounted: true };
  OPERATIONS[familyTag] = { op, strings, hasFamily: true, isCounted: true };
}

const MARKERS: [op: string, tag: number, ...strings: string[]][] = [
  ["log_data", 3, "value"],
  ["begin_prepare", 9],
  ["end_prepare", 10, "xid"],
  ["commit", 11, "xid"],
  ["rollback", 12, "xid"],
  ["noop", 13],
  ["begin_prepare", 18],
  ["begin_unprepare", 19],
  ["commit", 21, "timestamp", "xid"],
];
for (const [op, tag, ...strings] of MARKERS) {
  OPERATIONS[tag] = { op, strings, hasFamily: false, isCounted: false };
}

export function sequenceOf(bytes: Buffer, start: number): number {
  return bytes.readUInt32LE(start) + bytes.readUInt32LE(start + 4) * 2 ** 32;
}

export function sequencesTaken(bytes: Buffer, start: number): number {
  return bytes.readUInt32LE(start + 8);
}

/** The number of operations, or -1 less the first tag that we do not know. May throw `Malformed`. */
export function countOperations(bytes: Buffer, start: number, end: number): number {
  const reader = new ByteReader(bytes, start, end);
  reader.skip(BATCH_HEADER_BYTES);
  let count = 0;
  for (; !reader.isDone; count++) {
    const tag = reader.byte();
    const operation = OPERATIONS[tag];
    if (!operation) return -1 - tag;
    if (operation.hasFamily) reader.varint();
    for (let left = operation.strings.length; left > 0; left--) reader.skipString();
  }
  return count;
}

/** Decodes a batch that `countOperations` has accepted. */
export function* operationsOf(batch: Buffer): Generator<{ fields: Fields; bytes: number }> {
  const reader = new ByteReader(batch, BATCH_HEADER_BYTES);
  for (let sequence = sequenceOf(batch, 0); !reader.isDone;) {
    const start = reader.at;
    const { op, strings, hasFamily, isCounted } = OPERATIONS[reader.byte()]!;
    const fields: Fields = { sequence: isCounted ? sequence++ : sequence, op };
    if (hasFamily) fields.column_family = reader.varint();
    for (const name of strings) setBytes(fields, name, reader.string());
    yield { fields, bytes: reader.at - start };
  }
}
