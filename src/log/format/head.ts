// The head says where the log ends. It is rewritten in place after every commit and is not synced,
// so after a power cut it may lag, but its durable point never leads.
//
// It is "WALCTLHD", the 25 numbers of `encodeHead` as little-endian u64, and a CRC-32 of both.
import { crc32, getU64, set64, viewOf } from "../../io/mod.ts";
import type { Point, Position } from "./position.ts";
import { firstPoint, SEGMENT_HEADER_BYTES, type SegmentHeader } from "./segment_header.ts";

const MAGIC = Buffer.from("WALCTLHD", "latin1");
const FIELDS = 25;
const CHECKSUM = MAGIC.length + 8 * FIELDS;
export const HEAD_BYTES = CHECKSUM + 4;

const SEALED = 1;
const CHANGING = 2;
const DOUBT = 4;

export interface Head {
  /** Ties the head to one store and one generation of its files; see `filesTag`. */
  filesTag: number;
  /** The revision of the control file that goes with it. */
  revision: number;
  /** Rises with every write, so that two heads are never the same bytes. */
  tick: number;
  bootId: number;
  /** The segment is full, or there is none: the next frame needs a new one. */
  sealed: boolean;
  /** The control file is being changed, so `revision` proves nothing. */
  changing: boolean;
  /** A sync of the frames from `durable` to `acked`, or of a cut, is not known to have worked. */
  doubt: boolean;
  sequence: number;
  firstLsn: number;
  salt: number;
  /** The end of what readers may deliver. */
  acked: Point;
  durable: Point;
  /** The size to which a writer filled the segment with zeros, or 0. */
  reserved: number;
  /** Random; changes before anyone touches the page file. */
  pagesTag: number;
  /** The page file holds every frame of records below this serial. */
  appliedSerial: number;
  /** At or before the first frame of records that the page file still needs. */
  pending: Position | undefined;
  /** Bytes of log from `pending` on. */
  backlogBytes: number;
}

/** What a head says of a segment that has just been created. */
export function headOfNewSegment(
  header: SegmentHeader,
): Pick<Head, "sealed" | "sequence" | "firstLsn" | "salt" | "acked" | "durable" | "reserved"> {
  const { sequence, firstLsn, salt } = header;
  const point = firstPoint(header);
  return { sealed: false, sequence, firstLsn, salt, acked: point, durable: point, reserved: 0 };
}

const NOWHERE: Position = { sequence: 0, salt: 0, offset: 0, lsn: 0, serial: 0 };

/** Every commit encodes a head, so the bytes and the views of them are made only once. */
const encoded = Buffer.alloc(HEAD_BYTES);
const encodedView = viewOf(encoded);
const checkedPart = encoded.subarray(0, CHECKSUM);
encoded.set(MAGIC);

/** `into` is `HEAD_BYTES` long. */
export function encodeHead(head: Head, into: Buffer): void {
  const { acked, durable, pending = NOWHERE } = head;
  const flags = (head.sealed ? SEALED : 0) | (head.changing ? CHANGING : 0) |
    (head.doubt ? DOUBT : 0);
  // deno-fmt-ignore
  const fields = [
    head.filesTag, head.revision, head.tick, head.bootId, flags,
    head.sequence, head.firstLsn, head.salt,
    acked.offset, acked.lsn, acked.serial, acked.link + acked.previous * 2 ** 32,
    durable.offset, durable.lsn, durable.serial, durable.link + durable.previous * 2 ** 32,
    head.reserved, head.pagesTag, head.appliedSerial,
    pending.sequence, pending.salt, pending.offset, pending.lsn, pending.serial,
    head.backlogBytes,
  ];
  for (let at = 0; at < FIELDS; at++) set64(encodedView, MAGIC.length + 8 * at, fields[at]);
  encodedView.setUint32(CHECKSUM, crc32(checkedPart), true);
  into.set(encoded);
}

export function bytesOfHead(head: Head): Buffer {
  const bytes = Buffer.alloc(HEAD_BYTES);
  encodeHead(head, bytes);
  return bytes;
}

function isSound({ acked, durable, firstLsn, sealed }: Head): boolean {
  const first = sealed ? 0 : SEGMENT_HEADER_BYTES;
  return firstLsn >= 1 && durable.lsn >= firstLsn && acked.lsn >= durable.lsn &&
    durable.serial >= 1 && acked.serial >= durable.serial &&
    durable.offset - durable.previous >= first && acked.offset - acked.previous >= first &&
    acked.offset >= durable.offset;
}

export function decodeHead(bytes: Buffer): Head | undefined {
  if (bytes.length < HEAD_BYTES || !MAGIC.equals(bytes.subarray(0, MAGIC.length))) return undefined;
  const view = viewOf(bytes);
  if (view.getUint32(CHECKSUM, true) !== crc32(bytes.subarray(0, CHECKSUM))) return undefined;
  let at = MAGIC.length - 8;
  let safe = true;
  const next = (): number => {
    const value = getU64(view, at += 8);
    safe &&= Number.isSafeInteger(value);
    return value;
  };
  const point = (): Point => {
    const [offset, lsn, serial, last] = [next(), next(), next(), next()];
    return { offset, lsn, serial, previous: Math.floor(last / 2 ** 32), link: last >>> 0 };
  };
  const [filesTag, revision, tick, bootId, flags] = [next(), next(), next(), next(), next()];
  const head: Head = {
    filesTag,
    revision,
    tick,
    bootId,
    sealed: (flags & SEALED) !== 0,
    changing: (flags & CHANGING) !== 0,
    doubt: (flags & DOUBT) !== 0,
    sequence: next(),
    firstLsn: next(),
    salt: next(),
    acked: point(),
    durable: point(),
    reserved: next(),
    pagesTag: next(),
    appliedSerial: next(),
    pending: { sequence: next(), salt: next(), offset: next(), lsn: next(), serial: next() },
    backlogBytes: next(),
  };
  if (head.pending?.sequence === 0) head.pending = undefined;
  return safe && isSound(head) ? head : undefined;
}
