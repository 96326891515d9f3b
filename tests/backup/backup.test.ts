import assert from "node:assert/strict";
import { backup, type BackupOptions } from "../../src/backup/backup.ts";
import { restore } from "../../src/backup/restore/restore.ts";
import { readSmallFile } from "../../src/io/files.ts";
import type { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { entryLabel } from "../../src/log/format/label.ts";
import { Engine } from "../../src/engine/engine.ts";
import { erase } from "../../src/rewrite/erase.ts";
import { trim } from "../../src/rewrite/trim.ts";
import { truncate } from "../../src/rewrite/truncate.ts";
import { Tables } from "../../src/tables/tables.ts";
import { test } from "../support/cli.ts";
import { contentOf, entriesOf, filesIn, KEY, putFile, Rig, segmentsAt } from "./rig.ts";

async function assertMirrors(rig: Rig, options?: BackupOptions) {
  const report = await rig.backup("/backup", options);
  assert.deepEqual(await rig.content("/backup"), await rig.content());
  return report;
}

async function assertRefused(disk: MemoryDisk, source: string, place: string, reason: RegExp) {
  const before = filesIn(disk, "/");
  await assert.rejects(backup(source, place, { disk }), { kind: "invalid", message: reason });
  assert.deepEqual(filesIn(disk, "/"), before);
}

for (const secret of [undefined, KEY]) {
  test(`a backup of ${secret ? "an encrypted" : "a plain"} store follows it, with no key`, async () => {
    const rig = await Rig.create({}, { secret });
    for (let round = 0; round < 8; round++) {
      await assertMirrors(rig);
      await rig.work(5 * round);
      if (round % 3 === 1) await rig.checkpoint();
      if (round === 5) await rig.changeMany(100, "large");
    }
    for (const file of segmentsAt(rig.disk, "/backup/wal")) {
      const original = readSmallFile(rig.disk, file.replace("/backup", "/store"), Infinity)!;
      const copy = readSmallFile(rig.disk, file, Infinity)!;
      assert.deepEqual(copy, original.subarray(0, copy.length));
    }
  });
}

test("a backup changes nothing in its source", async () => {
  const rig = await Rig.create();
  await rig.work(30);
  const before = filesIn(rig.disk, "/store");
  await rig.backup();
  assert.deepEqual(filesIn(rig.disk, "/store"), before);
});

test("run again, it copies only the new frames and the changed pages", async () => {
  const rig = await Rig.create({ segmentSize: 1 << 20 });
  rig.append(["keeps the log"]);
  await rig.changeMany(2000, "old");
  const first = await assertMirrors(rig);
  const files = filesIn(rig.disk, "/backup");
  assert.equal((await rig.backup()).bytesCopied, 0);
  assert.deepEqual(filesIn(rig.disk, "/backup"), files);

  await rig.change({ k7: "new" });
  await rig.checkpoint();
  const second = await assertMirrors(rig);
  assert.ok(first.pagesCopied > 70 && second.pagesCopied <= 6, `${second.pagesCopied} pages`);
  assert.ok(second.bytesCopied - 4096 * second.pagesCopied < 1000);
});

test("only changed pages are copied even when the log has moved wholly past the backup", async () => {
  const rig = await Rig.create();
  await rig.changeMany(2000, "old");
  await rig.backup();
  const reached = rig.lastLsn;
  for (let round = 0; round < 40; round++) await rig.change({ k7: `new ${round}` });
  await rig.checkpoint();
  assert.ok(rig.engine.log.firstLsn > reached + 1);
  assert.ok((await assertMirrors(rig)).pagesCopied <= 6);
  assert.equal(segmentsAt(rig.disk, "/backup/wal").length, rig.engine.log.segments().length);
});

test("it follows a trim and an erasure, and a truncation if told to, and keeps nothing that they took", async () => {
  const rig = await Rig.create();
  for (let n = 1; n <= 60; n++) rig.append([`entry-${n}-`.padEnd(100, ".")]);
  const holds = (text: string) =>
    Object.values(filesIn(rig.disk, "/backup")).some((file) => atob(file).includes(text));
  await rig.backup();
  await erase(rig.engine, [30]);
  assert.equal((await assertMirrors(rig)).segmentsCopied, 1);
  assert.deepEqual([holds("entry-30-"), holds("entry-31-")], [false, true]);

  await truncate(rig.engine, 40);
  rig.append(["another 41"]);
  await assertRefused(rig.disk, "/store", "/backup", /holds LSNs 41 to 60 .* add `{ overwrite }`/);
  await assertMirrors(rig, { overwrite: true });
  await trim(rig.engine, 25);
  await assertMirrors(rig);
  assert.deepEqual(["1", "39", "41", "60"].map((n) => holds(`entry-${n}-`)), [
    false,
    true,
    false,
    false,
  ]);
  await trim(rig.engine, "all");
  await assertMirrors(rig);
});

test("rot in the backup is put right by a full run", async () => {
  const rig = await Rig.create();
  rig.append(["keeps the log"]);
  await rig.work(40);
  await rig.checkpoint();
  await rig.backup();
  const segments = segmentsAt(rig.disk, "/backup/wal");
  const spoil = [
    () => rig.disk.flipBit(segments[1], 500),
    () => rig.disk.flipBit(segments.at(-1)!, 200),
    () => rig.disk.flipBit(segments[1], 20),
    () => rig.disk.remove(segments[2]),
    () => rig.disk.remove(segments.at(-1)!),
    () => rig.disk.flipBit("/backup/pages.db", 5000),
    () => rig.disk.remove("/backup/pages.db"),
    () => rig.disk.remove("/backup/head"),
  ];
  for (const harm of spoil) {
    harm();
    await assertMirrors(rig, { full: true });
  }
});

test("damage in the source fails the backup and leaves the earlier one", async () => {
  const rig = await Rig.create();
  rig.append(["keeps the log"]);
  await rig.backup();
  await rig.work(40);
  await rig.checkpoint();
  const segments = segmentsAt(rig.disk, "/store/wal");
  const spoil: [string, (disk: MemoryDisk) => void][] = [
    [segments[2], (disk) => disk.flipBit(segments[2], 500)],
    ["/store/wal", (disk) => disk.remove(segments[2])],
    ["/store/wal", (disk) => disk.remove(segments[0])],
    ["/store/pages.db", (disk) => disk.flipBit("/store/pages.db", 5000)],
  ];
  for (const [file, harm] of spoil) {
    const disk = rig.disk.clone();
    harm(disk);
    await assert.rejects(backup("/store", "/backup", { disk }), { kind: "damaged", file });
    const held = await contentOf(disk, "/backup");
    assert.deepEqual(held, rig.at(held.lastLsn));
  }
});

test("a copy that does not read back is not committed", async () => {
  const rig = await Rig.create();
  await rig.backup();
  await rig.work(30);
  rig.disk.hook = ({ name, path }) => {
    if (name !== "sync" || path !== "/backup/stage/head") return;
    rig.disk.flipBit(segmentsAt(rig.disk, "/backup/stage/wal")[0], 300);
  };
  await assert.rejects(rig.backup(), { kind: "system", message: /does not read back/ });
  const held = await rig.content("/backup");
  assert.deepEqual(held, rig.at(held.lastLsn));
});

test("it refuses, and leaves alone, whatever is not its own backup", async () => {
  const rig = await Rig.create();
  const { disk } = rig;
  await rig.work(5);
  await rig.backup();
  const other = await Rig.create({}, { disk, path: "/other" });
  await other.backup("/others");
  await restore("/backup", "/restored", { disk });
  disk.makeDirectory("/photos");
  putFile(disk, "/photos/backup", Buffer.from("mine"));
  await assertRefused(disk, "/store", "/photos", /holds other files/);
  await assertRefused(disk, "/store", "/photos/backup", /is a file/);
  await assertRefused(disk, "/store", "/others", /backup of another store/);
  await assertRefused(disk, "/store", "/other", /store that `backup` did not make/);
  await assertRefused(disk, "/store", "/restored", /store that `backup` did not make/);
  await assertRefused(disk, "/backup", "/store", /store that `backup` did not make/);
  await assertRefused(disk, "/backup", "/backup/", /onto itself/);
  await assertRefused(disk, "/store", "https://me:secret@host/x", /^a URL can only be read/);

  await rig.work(5);
  await rig.backup("/newer");
  await assertRefused(disk, "/backup", "/newer", /holds LSNs \d+ to \d+, which \/backup lacks/);
  await rig.backup("/mount");
  disk.makeDirectory("/disk");
  disk.makeDirectory("/disk/lost+found");
  await rig.backup("/disk");
});

test("a backup that has been written to is not overwritten", async () => {
  const rig = await Rig.create();
  await rig.work(5);
  await rig.backup();
  const engine = await Engine.open("/backup", { disk: rig.disk });
  await engine.write(engine.permit(), (writer) => {
    writer.addEntry(entryLabel({}, writer.nowUs, undefined), Buffer.from("the only copy"));
  });
  await engine.close();
  await rig.work(20);
  await assertRefused(rig.disk, "/store", "/backup", /has been written to/);
});

test("an interrupted transaction is rolled back in a backup, which can still be updated", async () => {
  const rig = await Rig.create();
  await rig.work(5);
  const before = await rig.content();
  let disk!: MemoryDisk;
  let syncs = 0;
  rig.disk.hook = ({ name, path }) => {
    if (name === "sync" && path.endsWith(".wal") && ++syncs === 8) disk = rig.disk.clone();
  };
  await rig.changeMany(300, "never committed");
  await backup("/store", "/backup", { disk });
  for (const path of ["/backup", "/store"]) {
    const engine = await Engine.open(path, { disk });
    assert.ok((await engine.component(Tables).recover()).undone > 0);
    await engine.close();
    assert.deepEqual((await contentOf(disk, path)).rows, before.rows);
  }
  await backup("/store", "/backup", { disk });
  assert.deepEqual(await contentOf(disk, "/backup"), await contentOf(disk, "/store"));
});

test("a reader that has the backup open sees each update", async () => {
  const rig = await Rig.create();
  await rig.backup();
  const reader = await Engine.open("/backup", { disk: rig.disk, mode: "read" });
  for (let round = 0; round < 3; round++) {
    await rig.work(10);
    await rig.backup();
    assert.deepEqual(entriesOf(reader.refreshed()), rig.at(rig.lastLsn).entries);
  }
});

test("retention and rewrites that overtake a backup do not fail it", async () => {
  const rig = await Rig.create();
  for (let n = 1; n <= 200; n++) rig.append([`entry-${n}-`.padEnd(100, ".")]);
  const running = rig.backup();
  for (const meddle of [() => trim(rig.engine, 90), () => erase(rig.engine, [95, 190])]) {
    await rig.disk.sleep(0);
    await meddle();
  }
  await running;
  assert.deepEqual(await rig.content("/backup"), await rig.content());
});

test("a full disk fails a backup, gives its space back and leaves the earlier one", async () => {
  const rig = await Rig.create();
  rig.append(["keeps the log"]);
  await rig.backup();
  await rig.changeMany(300, "large");
  const used = rig.disk.usedBytes;
  rig.disk.capacityBytes = used + 30_000;
  await assert.rejects(rig.backup(), { kind: "system", code: "ENOSPC" });
  assert.ok(rig.disk.usedBytes < used + 2048);
  assert.deepEqual((await rig.content("/backup")).rows, {});
});
