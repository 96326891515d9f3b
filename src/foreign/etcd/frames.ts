// A frame of etcd's log is a u64 LE, a record, and zeros to a multiple of 8. The low 56 bits are the
// record's length; if the top bit is set, the top byte's low three bits count the zeros. A zero u64
// ends the file. A record is a protocol buffer: 1 type, 2 crc, 3 data. The crc is one running
// CRC-32C over the data of all records, and covers nothing else.
import { ByteReader, unlessMalformed } from "../decode/byte_reader.ts";
import type { LogFile } from "../files/log_file.ts";

export const [METADATA, ENTRY, STATE, CRC, SNAPSHOT] = [1, 2, 3, 4, 5];
/** The u64, and a record's fields up to its data. */
export const LONGEST_HEADER = 8 + 2 + 6 + 6;
const TAG = { type: 0x08, crc: 0x10, data: 0x1a };

export interface Frame {
  offset: number;
  end: number;
  type: number;
  crc: number;
  dataOffset: number;
  dataBytes: number;
}

/** The end that the u64 at `offset` states, or undefined if it is no such number. */
export function statedEnd(file: LogFile, offset: number): number | undefined {
  const bytes = file.bytes(offset, 8);
  if (bytes.length < 8 || bytes[5] !== 0 || bytes[6] !== 0) return undefined;
  const length = bytes.readUIntLE(0, 5) + (bytes[7] & 0x80 ? bytes[7] & 7 : 0);
  return length > 0 && length % 8 === 0 ? offset + 8 + length : undefined;
}

/** The frame at `offset`, if its two statements of its length agree. Its data is not yet checked. */
export function readFrame(file: LogFile, offset: number): Frame | undefined {
  const end = statedEnd(file, offset);
  if (end === undefined || end > file.size) return undefined;
  const bytes = file.bytes(offset, LONGEST_HEADER + 8);
  const recordEnd = 8 + bytes.readUIntLE(0, 5);
  if (bytes[8] !== TAG.type) return undefined;
  return unlessMalformed(() => {
    const reader = new ByteReader(bytes, 9, Math.min(bytes.length, recordEnd));
    const type = reader.varint();
    if (reader.byte() !== TAG.crc) return undefined;
    const crc = reader.varint();
    if (!reader.isDone && reader.byte() !== TAG.data) return undefined;
    const dataBytes = reader.isDone ? 0 : reader.varint();
    if (reader.at + dataBytes !== recordEnd) return undefined;
    return { offset, end, type, crc, dataOffset: offset + reader.at, dataBytes };
  });
}
