import assert from "node:assert/strict";
import { restore } from "../../src/backup/restore/restore.ts";
import { storeExists } from "../../src/engine/create.ts";
import type { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { repair } from "../../src/repair/repair.ts";
import { closing } from "../../src/io/files.ts";
import { contentOf, failures, filesIn, inStore, KEY, Rig, spoil } from "../backup/rig.ts";
import { test } from "../support/cli.ts";

const consent = () => true;

function spoilPage(disk: MemoryDisk, id: number) {
  const pages = disk.open("/store/pages.db", "update");
  closing(pages, (file) => file.write(Buffer.from("########"), id * 4096 + 900));
}

/** The disks that a kill leaves, at one step in `stride` before `work` has given its report. */
async function* killedBeforeReport(
  disk: MemoryDisk,
  stride: number,
  work: (disk: MemoryDisk, onReport: () => void) => Promise<unknown>,
) {
  let hasReported = false;
  const run = (own: MemoryDisk) => work(own, () => hasReported = true);
  for await (const left of failures(disk, "kill", stride, run)) {
    if (!hasReported) yield left;
  }
}

/** A store whose rows are in the page file alone, and a backup of it. */
async function releasedRows(secret?: typeof KEY) {
  const rig = await Rig.create({}, { secret });
  await rig.changeMany(60, "replaced");
  await rig.checkpoint();
  await rig.changeMany(60, "kept");
  rig.rotate();
  await rig.checkpoint();
  await rig.backup();
  return rig;
}

for (const secret of [undefined, KEY]) {
  const kind = secret ? "an encrypted" : "a plain";

  test(`a killed repair of ${kind} store leaves its lost rows for the next to report`, async () => {
    const { disk, engine } = await releasedRows(secret);
    await engine.close();
    await inStore(disk, "/store", (store) => store.vacuum(), { secret });
    spoilPage(disk, 2);
    const { lostRecords } = await repair(disk, "/store", { secret, dryRun: true });
    assert.ok(lostRecords > 0);
    const work = (own: MemoryDisk, onReport: () => void) =>
      repair(own, "/store", { secret, consent, onReport });
    for await (const left of killedBeforeReport(disk, 11, work)) {
      const texts = Object.values(filesIn(left, "/store")).map(atob);
      assert.ok(!secret || !texts.some((text) => text.includes("from key")));
      await assert.rejects(repair(left, "/store", { secret, maxLoss: 0 }), { code: "max-loss" });
      assert.equal((await repair(left, "/store", { secret, consent })).lostRecords, lostRecords);
      assert.deepEqual((await repair(left, "/store", { secret })).actions, []);
    }
  });

  test(`a backup from before a vacuum mends a page of ${kind} store`, async () => {
    for (const changesSince of [false, true]) {
      const rig = await releasedRows(secret);
      if (changesSince) await rig.change({ k1: null, added: "since" });
      const expected = await rig.content();
      await rig.engine.close();
      await inStore(rig.disk, "/store", (store) => store.vacuum(), { secret });
      spoilPage(rig.disk, 2);
      const report = await repair(rig.disk, "/store", { secret, from: "/backup", maxLoss: 0 });
      assert.ok(report.damaged);
      assert.deepEqual(await contentOf(rig.disk, "/store", secret), expected);
    }
  });
}

test("a killed repair's lost LSN is reported once, unless a copy brings it back", async () => {
  const rig = await Rig.create();
  for (const entry of ["first", "second", "third"]) rig.append([entry]);
  await rig.backup();
  await rig.engine.close();
  spoil(rig.disk, "/store/wal", "second");
  const work = (disk: MemoryDisk, onReport: () => void) =>
    repair(disk, "/store", { consent, onReport });
  for await (const left of killedBeforeReport(rig.disk, 7, work)) {
    const mended = left.clone();
    const { lost } = await repair(left, "/store", { consent });
    assert.deepEqual(lost.map(({ firstLsn, lastLsn }) => [firstLsn, lastLsn]), [[2, 2]]);
    await repair(mended, "/store", { from: "/backup", maxLoss: 0 });
    assert.deepEqual(await contentOf(mended, "/store"), rig.at(3));
  }
});

test("a doubt outlasts a kill that comes after the control files were rebuilt", async () => {
  const { disk, engine } = await releasedRows();
  await engine.close();
  for (const name of ["control", "control.copy"]) disk.remove(`/store/${name}`);
  const { doubts } = await repair(disk, "/store", { dryRun: true });
  assert.ok(doubts.length > 0);
  const work = (own: MemoryDisk, onReport: () => void) =>
    repair(own, "/store", { consent, onReport });
  for await (const left of killedBeforeReport(disk, 4, work)) {
    assert.deepEqual((await repair(left, "/store", { consent })).doubts, doubts);
  }
});

test("a killed restore is finished by the same request, which says what it lacks", async () => {
  const rig = await Rig.create({ archive: true });
  await rig.change({ row: "old" });
  await rig.backup();
  rig.append(["second"]);
  await rig.change({ row: "new" });
  await rig.engine.close();
  spoil(rig.disk, "/store/wal", "second");
  await repair(rig.disk, "/store", { consent });
  await inStore(rig.disk, "/store", (store) => store.append("last"));
  const work = (disk: MemoryDisk, onReport?: () => void) =>
    restore("/store", "/new", { disk, onReport });
  const expected = await work(rig.disk.clone());
  assert.ok(expected.lacks);
  let stores = 0;
  for await (const left of killedBeforeReport(rig.disk, 7, work)) {
    if (storeExists(left, "/new")) {
      stores++;
      await assert.rejects(restore("/backup", "/new", { disk: left }), /warning.*another source/);
      const used = left.clone();
      await inStore(used, "/new", (store) => store.appendBatch(["a", "b"]));
      await assert.rejects(work(used), /warning.*changed since/);
    }
    assert.equal(JSON.stringify(await work(left)), JSON.stringify(expected));
    assert.equal((await contentOf(left, "/new")).rows.row, "new");
    await assert.rejects(work(left), /is a store, and is left/);
  }
  assert.ok(stores > 0);
});

test("the reserve does not take the room that a restore needs", async () => {
  const rig = await Rig.create();
  await rig.change({ row: "in the log only" });
  await rig.backup();
  const disk = rig.disk.clone();
  disk.keepsReserve = true;
  disk.capacityBytes = disk.usedBytes + 60_000;
  await restore("/backup", "/new", { disk });
  assert.ok(disk.stat("/new/reserve/0"));
  assert.deepEqual(await contentOf(disk, "/new"), rig.at(rig.lastLsn));
});
