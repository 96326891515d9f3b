// sentinel-wal's binary file: records back to back, with no header. A varint has 7 bits a byte.
//
//   type (0 to 5), transaction id (length 32), collection, document id, time in milliseconds (varint),
//   0 or else 1 and the data, CRC-32 of all that (u32 LE)
//
// A text is a varint length and that many bytes. The three names are padded with NULs.
import { crc32, findFlippedBit } from "../../io/mod.ts";
import { bitsOf, flipsThatMend } from "../decode/bit_flips.ts";
import { ByteReader, unlessMalformed } from "../decode/byte_reader.ts";
import { setBytes } from "../decode/fields.ts";
import { endFlaw, type Place } from "../files/file_by_file.ts";
import type { LogFile, OpenFiles } from "../files/log_file.ts";
import type { Correction, Fields, Flaw, Step } from "../format.ts";

export const ENTRY_TYPES = ["Begin", "Insert", "Update", "Delete", "Commit", "Rollback"];
const ID_BYTES = 32;
const LONGEST_NAME = 256;
const LONGEST_HEADER = 2 + ID_BYTES + 2 * (2 + LONGEST_NAME) + 10 + 1 + 10;
const SHORTEST_RECORD = 2 + ID_BYTES + 4 + 4;

export function startsBinary(head: Buffer): boolean {
  return head[0] < ENTRY_TYPES.length && head[1] === ID_BYTES;
}

function nameOf(reader: ByteReader): string {
  const bytes = reader.string();
  return bytes.toString("utf8", 0, bytes.findLastIndex((byte) => byte !== 0) + 1);
}

/** The length of the record that starts at `offset`, by its own fields. */
function lengthAt(file: LogFile, offset: number): number | undefined {
  const head = file.bytes(offset, LONGEST_HEADER);
  if (!startsBinary(head)) return undefined;
  return unlessMalformed(() => {
    const reader = new ByteReader(head, 1);
    for (let names = 0; names < 3; names++) reader.skipString();
    reader.varint();
    const hasData = reader.byte();
    const dataBytes = hasData === 1 ? reader.varint() : 0;
    return hasData > 1 ? undefined : reader.at + dataBytes + 4;
  });
}

/** The stored and the computed sum, if the file is long enough for the record. */
function sumsAt(
  file: LogFile,
  offset: number,
): { length: number; stored: number; computed: number } | undefined {
  const length = lengthAt(file, offset);
  if (length === undefined || offset + length > file.size) return undefined;
  const bytes = file.bytes(offset, length);
  if (bytes.length < length) return undefined;
  return {
    length,
    stored: bytes.readUInt32LE(length - 4),
    computed: crc32(bytes.subarray(0, length - 4)),
  };
}

export function soundLength(file: LogFile, offset: number): number | undefined {
  const sums = sumsAt(file, offset);
  return sums && sums.stored === sums.computed ? sums.length : undefined;
}

function fieldsOf(record: Buffer): Fields {
  const reader = new ByteReader(record);
  const fields: Fields = {
    entry_type: ENTRY_TYPES[reader.byte()],
    transaction_id: nameOf(reader),
    collection: nameOf(reader),
    document_id: nameOf(reader),
    timestamp: reader.varint(),
  };
  if (reader.byte() === 0) fields.data = null;
  else setBytes(fields, "data", reader.string());
  return fields;
}

export function searchBinary(file: LogFile, from: number, end = file.size): number | undefined {
  for (let offset = from; offset < end; offset++) {
    const at = file.load(offset, 2);
    if (file.buffer[at + 1] === ID_BYTES && soundLength(file, offset)) return offset;
  }
  return undefined;
}

export class BinaryReader {
  #count = 0;

  constructor(private readonly files: OpenFiles) {}

  *read(file: LogFile, place: Place): Generator<Step> {
    while (place.offset < file.size) {
      const { offset } = place;
      const length = soundLength(file, offset);
      if (length) {
        const position = ++this.#count;
        const records =
          () => [{ position, offset, bytes: length, fields: fieldsOf(file.bytes(offset, length)) }];
        yield { file: file.path, offset, end: place.offset += length, count: 1, records };
        continue;
      }
      if (place.isPolling) return;
      const flaw = this.#flaw(file, place);
      yield flaw;
      if (flaw.isCorrected) continue;
      if (flaw.severity === "torn") return;
      place.offset = flaw.end;
    }
  }

  #flaw(file: LogFile, place: Place): Flaw {
    const { offset } = place;
    const next = searchBinary(file, offset + 1);
    const sums = sumsAt(file, offset);
    const end = next ?? file.size;
    const description = sums
      ? "a record fails its checksum"
      : "a record is cut short or has a damaged header";
    return {
      ...next === undefined
        ? endFlaw(file, place, offset, description)
        : { severity: "damage", kind: "bad-record", file: file.path, offset, end, description },
      // Its recovery reads only the live file.
      onStart: place.isLast ? "stops" : "unaffected",
      salvage: "lossy",
      loss: sums?.length === end - offset
        ? { records: 1, isExact: true }
        : { records: Math.ceil((end - offset) / SHORTEST_RECORD), isExact: false },
      corrections: () => this.#corrections(file, offset),
    };
  }

  #corrections(file: LogFile, offset: number): Correction[] {
    const sums = sumsAt(file, offset);
    const found = sums && findFlippedBit(sums.stored, sums.computed, sums.length - 4);
    const bits = found
      ? [{
        file,
        offset: offset + found.byte + (found.place === "sum" ? sums.length - 4 : 0),
        bit: found.bit,
      }]
      : bitsOf(file, offset, LONGEST_HEADER);
    return flipsThatMend(this.files, bits, () => soundLength(file, offset));
  }
}
