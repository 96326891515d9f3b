import assert from "node:assert/strict";
import { unlockKey } from "../../src/crypto/keys.ts";
import { CIPHERS } from "../../src/crypto/encryption.ts";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { readControl } from "../../src/log/format/control.ts";
import { Store } from "../../src/mod.ts";
import { decrypt, encrypt, rekey } from "../../src/rewrite/convert.ts";
import { test } from "../support/cli.ts";
import {
  filesOf,
  KEY,
  markedFiles,
  markedStore,
  MARKER,
  NEW_KEY,
  putFiles,
  segmentsOf,
  STORE,
} from "../support/marked_store.ts";

const QUARANTINE = `${STORE}/quarantine`;
const CHUNK = 65536;

async function plainWith(files: Record<string, Buffer>) {
  const disk = new MemoryDisk();
  await (await Store.create(STORE, { disk })).close();
  putFiles(disk, QUARANTINE, new Map(Object.entries(files)));
  return disk;
}

test("quarantined files of any size are sealed, and come back byte for byte", async () => {
  const sizes = [0, 7, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK, 1_100_000];
  const files = sizes.map((size) => [`cut.${size}`, Buffer.alloc(size, MARKER)]);
  const disk = await plainWith({
    ...Object.fromEntries(files),
    "cut.7.sealed": Buffer.from(MARKER),
  });
  const before = filesOf(disk, QUARANTINE);
  await encrypt(STORE, KEY, { disk, cipher: "xaes-256-gcm" });
  assert.deepEqual(markedFiles(disk), []);
  await rekey(STORE, KEY, NEW_KEY, { disk, reencrypt: true });
  assert.deepEqual(markedFiles(disk), []);
  await decrypt(STORE, NEW_KEY, { disk });
  assert.deepEqual(filesOf(disk, QUARANTINE), before);
});

test("a sealed file that was altered, cut or reordered stops the conversion", async () => {
  const sound = await plainWith({ cut: Buffer.alloc(3 * CHUNK, MARKER) });
  await encrypt(STORE, KEY, { disk: sound });
  const bytes = filesOf(sound, QUARANTINE).get("cut.sealed")!;
  const chunk = (index: number) =>
    bytes.subarray(24 + index * (CHUNK + 40)).subarray(0, CHUNK + 40);
  const harmed = [
    Buffer.from(bytes).fill(0, 10, 14),
    Buffer.from(bytes).fill(0, 70_000, 70_004),
    bytes.subarray(0, 24 + 2 * (CHUNK + 40)),
    Buffer.concat([bytes.subarray(0, 24), ...[1, 0, 2, 3].map(chunk)]),
  ];
  for (const content of harmed) {
    const disk = sound.clone();
    putFiles(disk, QUARANTINE, new Map([["cut.sealed", content]]));
    const message = /cut\.sealed at offset \d+ cannot be authenticated.*move it/;
    await assert.rejects(decrypt(STORE, KEY, { disk }), { kind: "damaged", message });
    assert.deepEqual(filesOf(disk, QUARANTINE).get("cut.sealed"), content);
  }
});

for (const cipher of CIPHERS) {
  test(`what was cut out under a ${cipher} key outlives that key, damaged or not`, async () => {
    const disk = await markedStore({ secret: KEY, cipher });
    const files = filesOf(disk);
    const segment = files.get(segmentsOf(disk)[0].slice(STORE.length + 1))!;
    const damaged = Buffer.from(segment.subarray(192)).fill(0, 0, 64);
    damaged[3000] ^= 1;
    const pages = files.get("pages.db")!;
    const cut = {
      "a.wal": segment,
      "b.wal": damaged,
      "pages.db": pages,
      "report.txt": Buffer.from("x"),
    };
    putFiles(disk, QUARANTINE, new Map(Object.entries(cut)));
    const before = filesOf(disk, QUARANTINE);
    const { key, storeId } = readControl(disk, STORE).control!;

    await rekey(STORE, KEY, NEW_KEY, { disk, reencrypt: true });
    assert.deepEqual(markedFiles(disk), []);
    // Nothing may be left that the old key would open.
    const stored = [...filesOf(disk).values()];
    for (const old of [key!.wrapped, segment.subarray(300, 332)]) {
      assert.ok(stored.every((bytes) => !bytes.includes(old)));
    }

    await decrypt(STORE, NEW_KEY, { disk });
    const after = filesOf(disk, QUARANTINE);
    for (const [name, bytes] of before) assert.deepEqual(after.get(name), bytes);
    const count = (name: string, what: string) =>
      after.get(`${name}.opened`)!.toString("latin1").split(`${MARKER}-${what}`).length - 1;
    assert.equal(count([...before.keys()][0], "torn"), 1);
    assert.ok(count("a.wal", "long") >= 5399);
    assert.ok(count("b.wal", "long") >= 5398);
    assert.ok(count("pages.db", "block") >= 398);
    assert.ok(!after.has("report.txt.opened"));
    const kept = JSON.parse(after.get("key-0.json")!.toString());
    assert.ok(await unlockKey(disk, Buffer.from(storeId, "hex"), kept, KEY));
  });
}

test("frames are opened wherever they lie in a long quarantined file", async () => {
  const disk = new MemoryDisk();
  const store = await Store.create(STORE, { disk, secret: KEY, cipher: "xaes-256-gcm" });
  for (let size = 0; size < 90; size++) await store.append(`${"x".repeat(size * 700)}${MARKER}`);
  await store.close();
  const [segment] = filesOf(disk, `${STORE}/wal`).entries().filter(([name]) => /wal$/.test(name));
  putFiles(disk, QUARANTINE, new Map([segment]));
  await decrypt(STORE, KEY, { disk });
  const opened = filesOf(disk, QUARANTINE).get(`${segment[0]}.opened`)!;
  assert.equal(opened.length, segment[1].length);
  assert.equal(opened.toString("latin1").split(MARKER).length - 1, 90);
});

test("what others put in the quarantine is left alone, and named", async () => {
  const disk = await plainWith({ "my notes.txt": Buffer.from("a"), "saved/x": Buffer.from("b") });
  const before = filesOf(disk, QUARANTINE);
  const { leftAlone } = await encrypt(STORE, KEY, { disk });
  assert.deepEqual(leftAlone, [`${QUARANTINE}/my notes.txt`, `${QUARANTINE}/saved`]);
  assert.deepEqual(filesOf(disk, QUARANTINE), before);
});

test("erase takes a quarantined copy with it, sealed or opened", async () => {
  const disk = await markedStore({ secret: KEY });
  await rekey(STORE, KEY, KEY, { disk, reencrypt: true });
  const store = await Store.open(STORE, { disk, secret: KEY });
  await store.erase([[...store.entries()].at(-1)!.lsn]);
  await store.close();
  await decrypt(STORE, KEY, { disk });
  assert.deepEqual(disk.list(QUARANTINE), ["key-0.json"]);
});
