// The sparse index. A zone sums up the frames that start in one MiB of a segment, and a segment's
// `.idx` file is its zones in order. It covers only durable frames, is never synced, and may be
// short, stale or absent: readers take the records that check out and read the rest from the log.
//
//    0  u32  length of the record
//    4  u32  CRC-32 of bytes 8 to its end, XOR the segment's salt
//    8       the numbers of `FIELDS` as little-endian i64, with 2^53 - 1 for "never"
//  120       JSON, encrypted if the store is: [[topic, entries, bytes], …], or null for too many
//
// The associated data of the JSON is the store id and bytes 8 to 119.
import { crc32, getI64, set64, viewOf } from "../../io/mod.ts";
import { MIB } from "../../limits.ts";
import type { RunOutline } from "./body.ts";
import type { FrameCodec } from "./codec.ts";
import { ENTRIES, type FrameLabel, GAP, RECORDS, serialAfter, SPLIT } from "./frame.ts";
import { SEGMENT_HEADER_BYTES } from "./segment_header.ts";

const ZONE_BYTES = MIB;
const MOST_TOPICS = 256;
const NEVER = Number.MAX_SAFE_INTEGER;

export interface TopicTotals {
  entries: number;
  bytes: number;
}

export interface Zone {
  offset: number;
  endOffset: number;
  lsn: number;
  nextLsn: number;
  nextSerial: number;
  entries: number;
  gaps: number;
  /** Of its last entry and its last frame of records; 0 if it has none. */
  lastEntryLsn: number;
  lastRecordSerial: number;
  /** The latest time at which one of its frames of entries or records was written. */
  writtenUs: number;
  /** Over its entries. Unknown without the key, and then as wide as can be. */
  minTimeUs: number;
  maxTimeUs: number;
  minExpiresUs: number;
  maxExpiresUs: number;
  /** Undefined if they are too many, or unknown without the key. */
  topics: Map<string, TopicTotals> | undefined;
}

// deno-fmt-ignore
const FIELDS = [
  "offset", "endOffset", "lsn", "nextLsn", "nextSerial", "entries", "gaps", "lastEntryLsn",
  "lastRecordSerial", "writtenUs", "minTimeUs", "maxTimeUs", "minExpiresUs", "maxExpiresUs",
] as const;
const NUMBERS = 8;
const TOPICS = NUMBERS + 8 * FIELDS.length;

export function zoneNumber(offset: number): number {
  return Math.floor(offset / ZONE_BYTES);
}

export function emptyZone(offset: number, lsn: number, serial: number): Zone {
  return {
    offset,
    endOffset: offset,
    lsn,
    nextLsn: lsn,
    nextSerial: serial,
    entries: 0,
    gaps: 0,
    lastEntryLsn: 0,
    lastRecordSerial: 0,
    writtenUs: 0,
    minTimeUs: Infinity,
    maxTimeUs: -NEVER,
    minExpiresUs: Infinity,
    maxExpiresUs: -NEVER,
    topics: new Map(),
  };
}

export function addToTopics(
  topics: Map<string, TopicTotals>,
  run: RunOutline,
  isPiece: boolean,
): void {
  let totals = topics.get(run.topic);
  if (!totals) topics.set(run.topic, totals = { entries: 0, bytes: 0 });
  totals.bytes += run.payload.length - run.count;
  if (!isPiece) totals.entries += run.count;
}

/** Extends a zone by the next frame. `runs` are its entries, or undefined without the key. */
export function addToZone(
  zone: Zone,
  frame: FrameLabel,
  length: number,
  runs?: RunOutline[],
): void {
  zone.endOffset += length;
  zone.nextLsn = frame.firstLsn + frame.count;
  zone.nextSerial = serialAfter(frame);
  if (frame.kind === GAP) zone.gaps++;
  if (frame.kind === RECORDS) zone.lastRecordSerial = frame.serial;
  if (frame.kind <= RECORDS) zone.writtenUs = Math.max(zone.writtenUs, frame.timeUs);
  if (frame.kind !== ENTRIES) return;
  zone.entries += frame.entries;
  if (frame.entries > 0) zone.lastEntryLsn = zone.nextLsn - 1;
  if (!runs) {
    zone.minTimeUs = zone.minExpiresUs = -NEVER;
    zone.maxTimeUs = zone.maxExpiresUs = Infinity;
    zone.topics = undefined;
    return;
  }
  for (const run of runs) {
    if (run.erased) continue;
    zone.minTimeUs = Math.min(zone.minTimeUs, run.timeUs);
    zone.maxTimeUs = Math.max(zone.maxTimeUs, run.timeUs);
    zone.minExpiresUs = Math.min(zone.minExpiresUs, run.expiresUs);
    zone.maxExpiresUs = Math.max(zone.maxExpiresUs, run.expiresUs);
    if (!zone.topics) continue;
    addToTopics(zone.topics, run, (frame.flags & SPLIT) !== 0);
    if (zone.topics.size > MOST_TOPICS) zone.topics = undefined;
  }
}

/** Adds a frame at `offset` to a list of zones, starting a zone where one is due. */
export function addToZones(
  zones: Zone[],
  frame: FrameLabel,
  offset: number,
  length: number,
  runs: RunOutline[] | undefined,
): void {
  let zone = zones.at(-1);
  if (zone?.endOffset !== offset || zoneNumber(zone.offset) !== zoneNumber(offset)) {
    zones.push(zone = emptyZone(offset, frame.firstLsn, frame.serial));
  }
  addToZone(zone, frame, length, runs);
}

export function encodeZone(zone: Zone, salt: number, codec: FrameCodec): Buffer {
  const fixed = Buffer.alloc(TOPICS);
  const view = viewOf(fixed);
  FIELDS.forEach((field, index) => set64(view, NUMBERS + 8 * index, Math.min(zone[field], NEVER)));
  const topics = zone.topics && [...zone.topics].map(([name, t]) => [name, t.entries, t.bytes]);
  const associated = Buffer.concat([codec.storeId, fixed.subarray(NUMBERS)]);
  const text = codec.encryption.encrypt(Buffer.from(JSON.stringify(topics ?? null)), associated);
  const record = Buffer.concat([fixed, text]);
  record.writeUInt32LE(record.length, 0);
  record.writeUInt32LE((crc32(record.subarray(NUMBERS)) ^ salt) >>> 0, 4);
  return record;
}

/** Throws where the text is not what `encodeZone` writes. */
function decodeTopics(record: Buffer, codec: FrameCodec): Zone["topics"] {
  const { encryption } = codec;
  const associated = encryption.cipher
    ? Buffer.concat([codec.storeId, record.subarray(NUMBERS, TOPICS)])
    : record;
  const list = JSON.parse(
    Buffer.from(encryption.decrypt(record.subarray(TOPICS), associated)!).toString(),
  );
  if (list === null) return undefined;
  const topics = new Map<string, TopicTotals>();
  for (const [name, entries, bytes] of list) {
    const sound = typeof name === "string" && Number.isSafeInteger(entries + bytes);
    if (!sound) throw new TypeError("not a topic");
    topics.set(name, { entries, bytes });
  }
  return topics;
}

function decodeZone(record: Buffer, codec: FrameCodec): Zone | undefined {
  const view = viewOf(record);
  const zone = emptyZone(0, 0, 0);
  for (let index = 0; index < FIELDS.length; index++) {
    const value = getI64(view, NUMBERS + 8 * index);
    if (!Number.isSafeInteger(value)) return undefined;
    zone[FIELDS[index]] = value === NEVER ? Infinity : value;
  }
  try {
    zone.topics = codec.encryption.usable ? decodeTopics(record, codec) : undefined;
  } catch {
    return undefined;
  }
  const sound = zone.endOffset > zone.offset && zone.nextLsn >= zone.lsn &&
    Number.isFinite(zone.nextLsn + zone.nextSerial);
  return sound ? zone : undefined;
}

/** The leading zones that check out and end by `limit`, and the bytes of the file that they take. */
export function decodeZones(
  bytes: Buffer,
  segment: { salt: number; firstLsn: number },
  limit: number,
  codec: FrameCodec,
): { zones: Zone[]; length: number } {
  const zones: Zone[] = [];
  let at = 0;
  while (at + TOPICS <= bytes.length) {
    const length = bytes.readUInt32LE(at);
    if (length < TOPICS || at + length > bytes.length) break;
    const record = bytes.subarray(at, at + length);
    if (record.readUInt32LE(4) !== (crc32(record.subarray(NUMBERS)) ^ segment.salt) >>> 0) break;
    const zone = decodeZone(record, codec);
    const before = zones.at(-1) ?? { endOffset: SEGMENT_HEADER_BYTES, nextLsn: segment.firstLsn };
    if (zone?.offset !== before.endOffset || zone.lsn !== before.nextLsn) break;
    if (zone.endOffset > limit) break;
    zones.push(zone);
    at += length;
  }
  return { zones, length: at };
}
