// Every step of a backup, of archiving and of a restore is cut by a power failure, a kill and an
// I/O error. What is left must be usable, and running the command again must finish the job.
import assert from "node:assert/strict";
import { archiveSegments } from "../../src/backup/archive/archive.ts";
import { backup } from "../../src/backup/backup.ts";
import { restore } from "../../src/backup/restore/restore.ts";
import type { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { checkpoint } from "../../src/engine/checkpoint.ts";
import { storeExists } from "../../src/engine/create.ts";
import { Engine } from "../../src/engine/engine.ts";
import { erase } from "../../src/rewrite/erase.ts";
import { trim } from "../../src/rewrite/trim.ts";
import { truncate } from "../../src/rewrite/truncate.ts";
import { test } from "../support/cli.ts";
import { archivedEntries, type Content, contentOf, failures, powerCuts, Rig } from "./rig.ts";

/**
 * `check` sees each disk that an interruption leaves, and `checkDone` each after a second run.
 * The power is cut at every step; all else is done at one step in `stride`.
 */
async function interruptEverywhere(
  stride: number,
  start: MemoryDisk,
  work: (disk: MemoryDisk) => Promise<unknown>,
  check: (disk: MemoryDisk) => Promise<unknown>,
  checkDone: (disk: MemoryDisk) => Promise<unknown>,
) {
  const recover = async (disk: MemoryDisk) => {
    await check(disk);
    await work(disk);
    await checkDone(disk.crash(1));
  };
  const disk = start.clone();
  const { during, after } = await powerCuts(disk, () => work(disk));
  assert.ok(during.length > 20);
  await checkDone(after);
  for (const [step, cut] of during.entries()) await (step % stride === 0 ? recover : check)(cut);
  for (const fail of ["kill", "EIO"]) {
    for await (const left of failures(start, fail, stride, work)) await recover(left);
  }
}

async function interruptBackup(stride: number, rig: Rig, earlier: Content | undefined) {
  const latest = await rig.content();
  await interruptEverywhere(
    stride,
    rig.disk,
    (disk) => backup("/store", "/backup", { disk }),
    async (disk) => {
      if (!earlier && !storeExists(disk, "/backup")) return;
      const held = await contentOf(disk, "/backup");
      const isEarlier = held.lastLsn === earlier?.lastLsn;
      assert.ok(held.lastLsn === latest.lastLsn || held.lastLsn >= earlier!.lastLsn);
      if (held.lastLsn === latest.lastLsn) assert.deepEqual(held.rows, latest.rows);
      else assert.deepEqual(held, isEarlier ? earlier : rig.at(held.lastLsn));
    },
    async (disk) => assert.deepEqual(await contentOf(disk, "/backup"), latest),
  );
}

async function firstBackup(stride: number) {
  const rig = await Rig.create();
  await rig.work(10);
  await interruptBackup(stride, rig, undefined);
}

async function update(stride: number) {
  const rig = await Rig.create();
  rig.append(["keeps the log"]);
  await rig.change({ a: "1" });
  await rig.checkpoint();
  await rig.backup();
  await rig.work(10);
  await rig.checkpoint();
  await interruptBackup(stride, rig, await rig.content("/backup"));
}

async function updateAfterRelease(stride: number) {
  const rig = await Rig.create();
  await rig.changeMany(40, "old");
  await rig.backup();
  await rig.changeMany(60, "new");
  await rig.checkpoint();
  await interruptBackup(stride, rig, await rig.content("/backup"));
}

async function updateAfterTruncation(stride: number) {
  const rig = await Rig.create();
  for (let n = 0; n < 20; n++) rig.append([`old ${n}`.padEnd(200)]);
  await rig.backup();
  await truncate(rig.engine, 3);
  rig.append(["new"]);
  const [earlier, latest] = [await rig.content("/backup"), await rig.content()];
  await interruptEverywhere(
    stride,
    rig.disk,
    (disk) => backup("/store", "/backup", { disk, overwrite: true }),
    async (disk) => {
      const held = await contentOf(disk, "/backup");
      assert.deepEqual(held, held.lastLsn === latest.lastLsn ? latest : earlier);
    },
    async (disk) => assert.deepEqual(await contentOf(disk, "/backup"), latest),
  );
}

async function archiving(stride: number) {
  const rig = await Rig.create({ archive: true });
  for (let n = 0; n < 12; n++) rig.append([`first ${n}`.padEnd(200)]);
  await rig.archive();
  await erase(rig.engine, [2]);
  for (let n = 0; n < 12; n++) rig.append([`second ${n}`.padEnd(200)]);
  const { entries } = await rig.content();
  await trim(rig.engine, "all");
  rig.rotate();
  await interruptEverywhere(
    stride,
    rig.disk,
    async (disk) => {
      const engine = await Engine.open("/store", { disk });
      const archive = async () => void await archiveSegments(engine, { directory: "/archive" });
      await checkpoint(engine, { archive }).finally(() => engine.close().catch(() => {}));
    },
    async (disk) => assert.ok((await archivedEntries(disk, "/archive")).length >= 11),
    async (disk) => assert.deepEqual(await archivedEntries(disk, "/archive"), entries),
  );
}

async function restoring(stride: number) {
  const rig = await Rig.create({ archive: true });
  rig.append(["keeps the log"]);
  await rig.backup();
  await rig.work(8);
  rig.append(["a", "b"]);
  await rig.archive();
  const to = rig.lastLsn - 1;
  const checkDone = async (disk: MemoryDisk) =>
    assert.deepEqual(await contentOf(disk, "/new"), rig.at(to));
  await interruptEverywhere(
    stride,
    rig.disk,
    async (disk) => {
      if (!storeExists(disk, "/new")) {
        await restore("/backup", "/new", { disk, archive: "/archive", to });
      } else disk.syncDirectory("/new");
    },
    async (disk) => storeExists(disk, "/new") && await checkDone(disk),
    checkDone,
  );
}

export function testInterruptions(stride: number) {
  test("an interrupted first backup is no store, or the whole one", () => firstBackup(stride));
  test("an interrupted update leaves the earlier backup, or a longer prefix", () => update(stride));
  test("so does one whose source has released all the log that the backup knew", () =>
    updateAfterRelease(stride));
  test("so does one whose source was truncated", () => updateAfterTruncation(stride));
  test("interrupted archiving never lets a segment go that the archive lacks", () =>
    archiving(stride));
  test("an interrupted restore is no store, or the whole one", () => restoring(stride));
}
