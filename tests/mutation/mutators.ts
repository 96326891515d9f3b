// Changes to a store's files, with the checksums put right again so that the decoders see them.
import { crc32 } from "../../src/io/checksum.ts";
import type { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { closing, readSmallFile } from "../../src/io/files.ts";
import { CONTROL_FILES, encodeControl, readControl } from "../../src/log/format/control.ts";
import { FRAME_HEADER_BYTES, FRAME_MARKER } from "../../src/log/format/frame.ts";
import { HEAD_BYTES } from "../../src/log/format/head.ts";
import { decodeSegmentHeader, SEGMENT_HEADER_BYTES } from "../../src/log/format/segment_header.ts";
import { PAGE_BYTES } from "../../src/pages/page.ts";
import type { Dice } from "../sim/dice.ts";
import { STORE } from "../sim/look.ts";

export type Mutator = (disk: MemoryDisk, dice: Dice) => void;

const EDGES = [
  0,
  1,
  2,
  255,
  4096,
  65535,
  65536,
  2 ** 24,
  2 ** 31 - 1,
  2 ** 32 - 1,
  2 ** 40,
  2 ** 53,
];
// deno-fmt-ignore
const JSON_VALUES = [
  ...EDGES, 2 ** 53 - 1, 2 ** 53 - 2, -1, 0.5, null, true, "", "x", "../x", [], [null], {}, undefined,
  { lastSequence: 0, remove: [] }, { lastSequence: 9, remove: ["pages.db"] },
  { cipher: "xaes-256-gcm", wrapped: "" },
];

/** Changes a few fields within `bytes`, mostly near its start, where lengths and counts are. */
function scramble(bytes: Buffer, dice: Dice): void {
  for (let count = dice.pick([1, 1, 1, 2, 4]); count > 0; count--) {
    const width = dice.pick([1, 1, 2, 2, 4, 8]);
    const span = Math.min(bytes.length, dice.pick([24, 64, 256, Infinity]));
    if (span < width) continue;
    const place = dice.below(span - width + 1);
    const field = bytes.subarray(dice.chance(0.7) ? place - place % width : place).subarray(
      0,
      width,
    );
    const word = Buffer.alloc(8);
    word.set(field);
    const old = word.readBigUInt64LE();
    const flipped = old ^ 1n << BigInt(dice.below(8 * width));
    const value = dice.pick([BigInt(dice.pick(EDGES)), old + 1n, old - 1n, flipped, flipped, -1n]);
    word.writeBigUInt64LE(BigInt.asUintN(64, value));
    field.set(word.subarray(0, width));
  }
}

function edit(disk: MemoryDisk, path: string, change: (bytes: Buffer) => void): void {
  const bytes = readSmallFile(disk, path, Infinity)!;
  change(bytes);
  closing(disk.open(path, "update"), (file) => file.write(bytes, 0));
}

function pickFile(disk: MemoryDisk, dice: Dice, suffix: string): string {
  const names = disk.list(`${STORE}/wal`).filter((name) => name.endsWith(suffix));
  return `${STORE}/wal/${dice.pick(names)}`;
}

function saltOf(disk: MemoryDisk, path: string): number {
  return decodeSegmentHeader(readSmallFile(disk, path, SEGMENT_HEADER_BYTES)!, path)!.header.salt;
}

/** Puts the CRC-32 of all but the last four bytes in those. */
function sign(bytes: Buffer): void {
  bytes.writeUInt32LE(crc32(bytes.subarray(0, -4)), bytes.length - 4);
}

function mutateFrame(part: "header" | "body"): Mutator {
  return (disk, dice) => {
    const path = pickFile(disk, dice, ".wal");
    const salt = saltOf(disk, path);
    edit(disk, path, (bytes) => {
      const offsets = [];
      for (let at = 0; (at = bytes.indexOf(FRAME_MARKER, at + 1)) > 0;) offsets.push(at);
      const offset = dice.pick(offsets);
      const frame = bytes.subarray(offset);
      const body = () => frame.subarray(FRAME_HEADER_BYTES).subarray(0, frame.readUInt32LE(60));
      scramble(part === "body" ? body() : frame.subarray(16, FRAME_HEADER_BYTES), dice);
      frame.writeUInt32LE(crc32(body()), 8);
      frame.writeUInt32LE((crc32(frame.subarray(8, FRAME_HEADER_BYTES)) ^ salt ^ offset) >>> 0, 4);
    });
  };
}

function mutateControl(disk: MemoryDisk, dice: Dice): void {
  const control = readControl(disk, STORE).control!;
  const parts: object[] = [control, control, control.settings, control.start, control.generations];
  for (let count = dice.pick([1, 1, 2]); count > 0; count--) {
    const part = dice.pick(parts);
    const field = dice.pick([...Object.keys(part), "key", "rewrite", "absent"]);
    Object.assign(part, { [field]: dice.pick(JSON_VALUES) });
  }
  for (const name of CONTROL_FILES) {
    edit(disk, `${STORE}/${name}`, (bytes) => bytes.set(encodeControl(control)));
  }
}

function mutateIndex(disk: MemoryDisk, dice: Dice): void {
  const path = pickFile(disk, dice, ".idx");
  const salt = saltOf(disk, path.replace(/idx$/, "wal"));
  edit(disk, path, (bytes) => {
    scramble(bytes, dice);
    const record = bytes.subarray(0, bytes.readUInt32LE(0));
    bytes.writeUInt32LE((crc32(record.subarray(8)) ^ salt) >>> 0, 4);
  });
}

export const MUTATORS: Record<string, Mutator> = {
  "frame headers": mutateFrame("header"),
  "frame bodies": mutateFrame("body"),
  "segment headers": (disk, dice) =>
    edit(disk, pickFile(disk, dice, ".wal"), (bytes) => {
      const first = bytes.subarray(0, SEGMENT_HEADER_BYTES / 2);
      scramble(first.subarray(8), dice);
      sign(first);
      bytes.set(first, first.length);
    }),
  "settings": mutateControl,
  "heads": (disk, dice) =>
    edit(disk, `${STORE}/head`, (bytes) => {
      scramble(bytes.subarray(8 * dice.between(1, 25), HEAD_BYTES - 4), dice);
      sign(bytes);
    }),
  "indexes": mutateIndex,
  "page headers": (disk, dice) =>
    edit(disk, `${STORE}/pages.db`, (bytes) => {
      scramble(bytes.subarray(dice.pick([32, 56, 96, 136, 184]), 208), dice);
      sign(bytes.subarray(0, PAGE_BYTES));
    }),
  "pages": (disk, dice) =>
    edit(disk, `${STORE}/pages.db`, (bytes) => {
      const id = dice.between(1, bytes.length / PAGE_BYTES - 1);
      const page = bytes.subarray(id * PAGE_BYTES).subarray(0, PAGE_BYTES);
      // The page's header, its slots, or one of its first cells.
      const cell = page.readUInt16LE(56 + 2 * dice.below(3)) % PAGE_BYTES;
      scramble(page.subarray(dice.pick([8, 56, cell, cell])), dice);
      page.writeUInt32LE(crc32(page.subarray(4)), 0);
    }),
};
