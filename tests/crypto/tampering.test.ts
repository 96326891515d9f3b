// Someone without the key edits a store's files, and puts every checksum right.
import assert from "node:assert/strict";
import { type CipherName, CIPHERS } from "../../src/crypto/encryption.ts";
import { verify } from "../../src/inspect/verify.ts";
import { crc32 } from "../../src/io/checksum.ts";
import { readSmallFile, writeNewFile } from "../../src/io/files.ts";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { type Frame, GAP } from "../../src/log/format/frame.ts";
import { encodeSegmentHeader } from "../../src/log/format/segment_header.ts";
import { Segment } from "../../src/log/read/segment.ts";
import { SegmentBuilder } from "../../src/log/rewrite/segment_builder.ts";
import { Store } from "../../src/mod.ts";
import { decodeHeader, encodeHeader } from "../../src/pages/header.ts";
import { CIPHER_AT, ID_AT, LEAF, PAGE_BYTES, TYPE_AT } from "../../src/pages/page.ts";
import { decrypt, rekey } from "../../src/rewrite/convert.ts";
import { test } from "../support/cli.ts";
import { assertSound, contentOf, KEY, segmentsOf, STORE } from "../support/marked_store.ts";

const PAGES = `${STORE}/pages.db`;

/** Three frames of one size in a sealed segment, and some leaves. */
async function build(cipher: CipherName, seed: number) {
  const disk = new MemoryDisk({ seed });
  await using store = await Store.create(STORE, { disk, secret: KEY, cipher });
  for (const amount of [100, 200, 300]) await store.append(`pay ${amount}`);
  await store.rotate();
  await store.transaction((transaction) => {
    for (let row = 0; row < 20; row++) transaction.put("t", `k${row}`, "v".repeat(500));
  });
  await store.checkpoint();
  return disk;
}

function readFrames(disk: MemoryDisk) {
  const segment = new Segment(disk.open(segmentsOf(disk)[0], "read"));
  const frames: Frame[] = [];
  for (let at = 192, frame; (frame = segment.frameAt(at, segment.size)); at += frame.length) {
    frames.push({ ...frame, body: Buffer.from(frame.body) });
  }
  segment.close();
  return { header: segment.header!, frames };
}

function editFrames(disk: MemoryDisk, edit: (frames: Frame[]) => unknown) {
  const { header, frames } = readFrames(disk);
  edit(frames);
  const builder = new SegmentBuilder(disk, segmentsOf(disk)[0], header);
  for (const frame of frames) builder.copy(frame);
  builder.finish();
  if (segmentsOf(disk).length === 1) return;
  // The next segment names this one's last checksum, which the edit has changed.
  const next = new Segment(disk.open(segmentsOf(disk)[1], "read"));
  const unlinked = encodeSegmentHeader({ ...next.header!, link: undefined });
  next.close();
  const bytes = readSmallFile(disk, segmentsOf(disk)[1], Infinity)!;
  bytes.set(unlinked);
  writeNewFile(disk, segmentsOf(disk)[1], bytes);
}

function readLeaves(disk: MemoryDisk) {
  const file = readSmallFile(disk, PAGES, Infinity)!;
  const pages = Array.from(
    { length: file.length / PAGE_BYTES },
    (_, id) => file.subarray(id * PAGE_BYTES, (id + 1) * PAGE_BYTES),
  );
  return { file, leaves: pages.slice(1).filter((page) => page[TYPE_AT] === LEAF) };
}

function editLeaves(disk: MemoryDisk, edit: (leaves: Buffer[]) => unknown) {
  const { file, leaves } = readLeaves(disk);
  const ids = leaves.map((page) => page.readUInt32LE(ID_AT));
  edit(leaves);
  for (const [index, page] of leaves.entries()) {
    page.writeUInt32LE(ids[index], ID_AT);
    page.writeUInt32LE(crc32(page.subarray(ID_AT)), 0);
  }
  writeNewFile(disk, PAGES, file);
}

async function assertDetected(disk: MemoryDisk, what: string) {
  await assert.rejects(contentOf(disk, KEY), { kind: "damaged" }, what);
  assert.ok(!(await verify(disk, STORE, { secret: KEY })).ok, what);
  // A conversion must not put a good tag on it.
  await assert.rejects(decrypt(STORE, KEY, { disk }), { kind: "damaged" }, what);
  await assert.rejects(
    rekey(STORE, KEY, KEY, { disk, reencrypt: true }),
    { kind: "damaged" },
    what,
  );
}

for (const cipher of CIPHERS) {
  test(`frames that were swapped, altered or brought in are rejected: ${cipher}`, async () => {
    const sound = await build(cipher, 1);
    const other = await build(cipher, 2);
    const opened = await Store.open(STORE, { disk: sound.clone(), secret: KEY });
    const { codec } = Store.engineOf(opened).log;
    await opened.close();
    const edits: Record<string, (frames: Frame[]) => unknown> = {
      "bodies swapped": ([a, b]) => [a.body, b.body] = [b.body, a.body],
      "a body repeated": ([a, b]) => b.body = a.body,
      "the nonce": ([a]) => a.body[3] ^= 1,
      "the ciphertext": ([a]) => a.body[a.body.length - 21] ^= 1,
      "the tag": ([a]) => a.body[a.body.length - 1] ^= 1,
      "the time": ([a]) => a.timeUs++,
      "a body cut short": ([a]) => a.body = a.body.subarray(0, 10),
      "a body in plaintext": ([a]) => a.body = codec.decode(a)!,
      "from another store with this key": ([a]) => a.body = readFrames(other).frames[0].body,
    };
    for (const [what, edit] of Object.entries(edits)) {
      const disk = sound.clone();
      editFrames(disk, edit);
      assert.ok((await verify(disk, STORE, { keyless: true })).ok, `${what}: the checksums hold`);
      await assertDetected(disk, what);
    }

    const moves: Record<string, (frames: Frame[]) => unknown> = {
      "whole frames swapped": (frames) => frames.splice(0, 2, frames[1], frames[0]),
      "a frame left out": (frames) => frames.splice(1, 1),
      "a gap in place of a frame": ([, b]) => {
        const gap = { ...b, kind: GAP, entries: 0, serial: b.serial + 1 };
        Object.assign(b, gap, { plainLength: 0, body: Buffer.alloc(0) });
      },
    };
    for (const [what, edit] of Object.entries(moves)) {
      const disk = sound.clone();
      editFrames(disk, edit);
      await assertDetected(disk, what);
    }
    editFrames(sound, () => {});
    await assertSound(sound, KEY);
  });

  test(`pages that were swapped, altered or brought in are rejected: ${cipher}`, async () => {
    const sound = await build(cipher, 1);
    const other = await build(cipher, 2);
    const edits: Record<string, (leaves: Buffer[]) => unknown> = {
      swapped([a, b]) {
        const first = Buffer.from(a);
        a.set(b);
        b.set(first);
      },
      "the ciphertext": ([a]) => a[2000] ^= 1,
      "the LSN": ([a]) => a[8] ^= 1,
      "called plaintext": ([a]) => a[CIPHER_AT] = 0,
      "from another store with this key": ([a]) => a.set(readLeaves(other).leaves[0]),
    };
    for (const [what, edit] of Object.entries(edits)) {
      const disk = sound.clone();
      editLeaves(disk, edit);
      await assertDetected(disk, what);
    }

    const disk = sound.clone();
    const { file, leaves } = readLeaves(disk);
    const header = decodeHeader(file.subarray(0, PAGE_BYTES), PAGES)!;
    const root = { ...header.root, id: leaves[0].readUInt32LE(ID_AT), level: 0 };
    file.set(encodeHeader({ ...header, root }));
    writeNewFile(disk, PAGES, file);
    await assertDetected(disk, "a leaf made the root");
    editLeaves(sound, () => {});
    await assertSound(sound, KEY);
  });
}

test("a gap in place of a table change never brings the old value back", async () => {
  const disk = new MemoryDisk();
  const writer = await Store.create(STORE, { disk, secret: KEY });
  for (const role of ["admin", "guest"]) await writer.table("roles").put("eve", role);
  await writer.close();
  disk.remove(`${STORE}/head`);
  for (const body of [Buffer.alloc(0), Buffer.alloc(40)]) {
    const forged = disk.clone();
    editFrames(forged, ([, demotion]) => {
      Object.assign(demotion, { kind: GAP, flags: 0, serial: 3, plainLength: 0, body });
    });
    await using store = await Store.open(STORE, { disk: forged, secret: KEY });
    assert.throws(() => store.table("roles").get("eve"), { kind: "damaged" });
  }
});
