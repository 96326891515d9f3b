// Reads etcd's log. Starting from the crc stored before it, each record can be checked alone.
import { CRC32C_POLYNOMIAL, findFlippedBit } from "../../io/mod.ts";
import { bitsOf, flipsThatMend } from "../decode/bit_flips.ts";
import { unlessMalformed } from "../decode/byte_reader.ts";
import { crc32c } from "../decode/crc32c.ts";
import { endFlaw, type FileReading, type Place } from "../files/file_by_file.ts";
import type { LogFile, OpenFiles } from "../files/log_file.ts";
import type { Correction, Fields, Flaw, Step, Stretch } from "../format.ts";
import {
  CRC,
  ENTRY,
  type Frame,
  LONGEST_HEADER,
  METADATA,
  readFrame,
  SNAPSHOT,
  STATE,
  statedEnd,
} from "./frames.ts";
import { Message } from "./protobuf.ts";
import { entryFields } from "./requests.ts";

const SECTOR_BYTES = 512;

function sumOf(file: LogFile, { dataOffset, dataBytes }: Frame, before: number): number {
  for (const chunk of file.chunks(dataOffset, dataOffset + dataBytes)) {
    const start = chunk.byteOffset - file.buffer.byteOffset;
    before = crc32c(file.buffer, start, start + chunk.length, before);
  }
  return before;
}

function messageOf(file: LogFile, frame: Frame): Message | undefined {
  return unlessMalformed(() => new Message(file.bytes(frame.dataOffset, frame.dataBytes)));
}

export class EtcdReading implements FileReading {
  readonly ifMissing = { onStart: "refuses" } as const;
  readonly isNumberedInOrder = true;
  /** The running crc, if the record before is known. */
  #crc: number | undefined;
  /** Where the second record of this file starts, which is the one place for metadata. */
  #metadataOffset = 0;
  readonly #namedTypes = new Set<number>();

  constructor(private readonly files: OpenFiles, private readonly showsSecrets: boolean) {}

  onBreak(): void {
    this.#crc = undefined;
  }

  *read(file: LogFile, place: Place): Generator<Step> {
    while (place.offset < file.size) {
      const frame = this.#soundFrame(file, place.offset);
      if (frame) {
        if (frame.offset === 0) this.#metadataOffset = frame.end;
        [this.#crc, place.offset] = [frame.crc, frame.end];
        yield this.#stretch(file, frame);
        if (frame.type <= SNAPSHOT || this.#namedTypes.has(frame.type)) continue;
        this.#namedTypes.add(frame.type);
        const at = { file: file.path, offset: frame.offset, end: frame.end };
        yield {
          severity: "notice",
          kind: "unknown-record",
          ...at,
          description: `unknown record type ${frame.type}`,
        };
        continue;
      }
      if (place.isPolling || file.skipZeros(place.offset) >= file.size) return;
      const next = this.#search(file, place.offset);
      // The owner may have written this record while we searched.
      file.refresh();
      if (this.#soundFrame(file, place.offset)) continue;
      const flaw = this.#flaw(file, place, next?.offset);
      yield flaw;
      if (flaw.isCorrected) continue;
      if (flaw.severity === "torn") return;
      [this.#crc, place.offset] = [next?.crcBefore, next?.offset ?? file.size];
    }
  }

  #soundFrame(file: LogFile, offset: number): Frame | undefined {
    const frame = readFrame(file, offset);
    if (!frame) return undefined;
    if (offset === 0) {
      // A file opens with the crc carried over. The next record vouches for it, if no file did.
      const next = readFrame(file, frame.end);
      const isCarried = this.#crc === undefined
        ? !next || sumOf(file, next, frame.crc) === next.crc ||
          this.#isFlippedInData(file, next, frame.crc)
        : this.#crc === frame.crc;
      return frame.type === CRC && frame.dataBytes === 0 && isCarried ? frame : undefined;
    }
    if (sumOf(file, frame, this.#crc ?? 0) !== frame.crc) return undefined;
    if (frame.type <= SNAPSHOT) return this.#fitsType(file, frame, frame.type) ? frame : undefined;
    // No checksum covers the type, so an unknown one may be a known one with a bit flipped.
    const isFlipped = [ENTRY, STATE, SNAPSHOT, METADATA].some((type) => {
      const difference = type ^ frame.type;
      return (difference & (difference - 1)) === 0 && this.#fitsType(file, frame, type);
    });
    return isFlipped ? undefined : frame;
  }

  /** Whether it is the second record that is damaged, and not the crc before it. */
  #isFlippedInData(file: LogFile, second: Frame, before: number): boolean {
    const third = readFrame(file, second.end);
    const computed = sumOf(file, second, before);
    if (third && sumOf(file, third, computed) === third.crc) return true;
    return findFlippedBit(second.crc, computed, second.dataBytes, CRC32C_POLYNOMIAL) !== undefined;
  }

  #fitsType(file: LogFile, frame: Frame, type: number): boolean {
    if ((frame.offset === this.#metadataOffset) !== (type === METADATA)) return false;
    if (type === METADATA) return true;
    const message = messageOf(file, frame);
    if (!message?.isNumber(1) || !message.isNumber(2)) return false;
    if (type === SNAPSHOT) return !message.isNumber(3) && !message.has(4);
    // An empty entry and a state have one shape. A state's second number is a member's id, or 0.
    const second = message.number(2);
    const isEntry = message.has(4) || (message.number(1) === 0 && second > 0 && second < 2 ** 32);
    return message.isNumber(3) && type === (isEntry ? ENTRY : STATE);
  }

  #stretch(file: LogFile, frame: Frame): Stretch {
    const { offset, end, type } = frame;
    const records = () => {
      const message = type === CRC ? undefined : messageOf(file, frame);
      const fields = message && fieldsOf(type, message, this.showsSecrets);
      if (!fields) return [];
      return [{
        position: Number(fields.index ?? NaN),
        offset,
        bytes: end - offset,
        fields,
        isNote: type !== ENTRY,
        isSecret: /^(auth|unknown|v2)/.test(String(fields.op)),
      }];
    };
    return { file: file.path, offset, end, count: type === ENTRY ? 1 : 0, records };
  }

  /** The next frame whose crc follows from the one stored in the frame just before it. */
  #search(file: LogFile, failedAt: number): { offset: number; crcBefore: number } | undefined {
    for (let offset = failedAt; offset < file.size; offset += 8) {
      const nonZero = file.skipZeros(offset);
      offset = nonZero - (nonZero - failedAt) % 8;
      const before = offset < file.size ? readFrame(file, offset) : undefined;
      const frame = before && readFrame(file, before.end);
      if (frame && frame.dataBytes > 0 && sumOf(file, frame, before.crc) === frame.crc) {
        return { offset: frame.offset, crcBefore: before.crc };
      }
    }
    return undefined;
  }

  #flaw(file: LogFile, place: Place, next: number | undefined): Flaw {
    const { offset } = place;
    const frame = readFrame(file, offset);
    const end = next ?? Math.max(file.endOfData(offset), frame?.end ?? 0);
    const at = { file: file.path, offset, end, corrections: () => this.#corrections(file, offset) };
    if (next === undefined && isTorn(file, offset)) {
      const flaw = { ...endFlaw(file, place, offset, "a record is cut short"), ...at };
      return { ...flaw, onStart: flaw.severity === "torn" ? "stops" : "refuses" };
    }
    const isBreak = offset === 0 && frame?.type === CRC && this.#crc !== undefined;
    const description = isBreak
      ? "the file does not carry on from the end of the file before it"
      : frame
      ? "a record fails its checks"
      : "a record has a damaged header";
    return {
      severity: "damage",
      kind: isBreak ? "broken-chain" : "bad-record",
      ...at,
      description,
      onStart: "refuses",
    };
  }

  #corrections(file: LogFile, offset: number): Correction[] {
    const bits = bitsOf(file, offset, LONGEST_HEADER);
    const frame = readFrame(file, offset);
    const found = frame &&
      findFlippedBit(
        frame.crc,
        sumOf(file, frame, this.#crc ?? 0),
        frame.dataBytes,
        CRC32C_POLYNOMIAL,
      );
    if (found?.place === "data") {
      bits.push({ file, offset: frame!.dataOffset + found.byte, bit: found.bit });
    }
    return flipsThatMend(this.files, bits, () => {
      const sound = this.#soundFrame(file, offset);
      const isProven = sound && (offset > 0 || this.#crc !== undefined || vouches(file, sound));
      return isProven && sound.type <= SNAPSHOT ? sound.end - offset : undefined;
    });
  }
}

function vouches(file: LogFile, first: Frame): boolean {
  const second = readFrame(file, first.end);
  return second !== undefined && sumOf(file, second, first.crc) === second.crc;
}

/** As etcd decides it: the record runs past the end, or its part in some sector is all zeros. */
function isTorn(file: LogFile, offset: number): boolean {
  const end = statedEnd(file, offset) ?? Math.max(offset + 8, file.endOfData(offset));
  if (end > file.size || file.skipZeros(offset, offset + 8) === offset + 8) return true;
  for (let start = offset + 8; start < end;) {
    const stop = Math.min(end, start - start % SECTOR_BYTES + SECTOR_BYTES);
    if (file.skipZeros(start, stop) === stop) return true;
    start = stop;
  }
  // A write that a kill cut short leaves zeros from some byte to the end of the record.
  return file.endOfData(offset) <= end - 8;
}

function fieldsOf(type: number, message: Message, showsSecrets: boolean): Fields | undefined {
  if (type === ENTRY) return entryFields(message, showsSecrets);
  if (type === METADATA) return { op: "metadata", member: message.id(1), cluster: message.id(2) };
  if (type === SNAPSHOT) {
    return { op: "snapshot", snapshot_index: message.number(1), term: message.number(2) };
  }
  if (type !== STATE) return undefined;
  return { op: "state", term: message.number(1), vote: message.id(2), commit: message.number(3) };
}
