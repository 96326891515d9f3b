// An archive stays whole: when its disk is away, when it is swapped, and when the store is rewritten.
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { repair } from "../../src/repair/repair.ts";
import { backup, MemoryDisk, restore, Store, verify } from "../../src/mod.ts";
import { tempDirectory, test } from "../support/cli.ts";
import { FORMAT_1 } from "../support/frozen.ts";
import { texts } from "../support/stores.ts";
import {
  archivedEntries,
  copyTree,
  filesIn,
  inStore,
  removeTree,
  segmentsAt,
  spoil,
  textsAt,
} from "./rig.ts";

const ARCHIVE = { directory: "/archive" };

async function create(settings = {}) {
  const disk = new MemoryDisk({ seed: 1 });
  await inStore(disk, "/store", () => {}, { settings: { archive: true, ...settings } });
  return disk;
}

function night(disk: MemoryDisk, text: string, destination: object = ARCHIVE, path = "/store") {
  return inStore(disk, path, async (store) => {
    await store.append(text);
    await store.rotate();
    const report = await store.archive(destination);
    await store.checkpoint();
    return report;
  });
}

async function truncateTip(store: Store, times: number) {
  for (let round = 0; round < times; round++) {
    await store.append("kept");
    await store.truncate(await store.append("dropped") - 1);
  }
}

test("an archive that has vanished is an error until it is back, or a new one is asked for", async () => {
  const disk = await create({ maxSegments: 1 });
  await night(disk, "one");
  copyTree(disk, "/archive", "/away");
  removeTree(disk, "/archive");
  await assert.rejects(night(disk, "two"), {
    code: "archive-vanished",
    message: /`{ newArchive }`/,
  });
  assert.equal(disk.stat("/archive"), undefined);
  disk.makeDirectory("/archive");
  await assert.rejects(night(disk, "three"), { code: "archive-vanished" });
  const afresh = disk.clone();
  await night(afresh, "four", { ...ARCHIVE, newArchive: true });
  await night(afresh, "five");
  assert.equal((await archivedEntries(afresh, "/archive")).at(-1), "5 five");
  copyTree(disk, "/away", "/archive");
  await night(disk, "four");
  assert.deepEqual(await archivedEntries(disk, "/archive"), [
    "1 one",
    "2 two",
    "3 three",
    "4 four",
  ]);
});

test("the store remembers its archive when a rewrite has made all of it due again", async () => {
  const disk = await create();
  await night(disk, "one");
  await inStore(disk, "/store", (store) => store.erase([1]));
  removeTree(disk, "/archive");
  await assert.rejects(night(disk, "two"), { code: "archive-vanished" });
});

for (const maxSegments of [0, 1]) {
  test(`an older archive is refused, with max-segments ${maxSegments}`, async () => {
    const disk = await create({ maxSegments });
    await night(disk, "one");
    copyTree(disk, "/archive", "/older");
    for (const text of ["two", "three"]) await night(disk, text);
    removeTree(disk, "/archive");
    copyTree(disk, "/older", "/archive");
    await assert.rejects(night(disk, "four"), { code: "archive-outdated" });
    await night(disk, "five", { ...ARCHIVE, newArchive: true });
    await night(disk, "six");
    assert.equal((await archivedEntries(disk, "/archive")).length, maxSegments ? 3 : 6);
    if (!maxSegments) return;
    assert.deepEqual(await archivedEntries(disk, "/archive/archive-0-00000000-0.json"), ["1 one"]);
    await assert.rejects(night(disk, "seven", { directory: "/older" }), {
      code: "archive-outdated",
    });
  });
}

test("an uploader without its record, as in a restored store, does not replace the index", async () => {
  const disk = await create();
  const uploader = { upload: () => Promise.resolve() };
  await night(disk, "one", uploader);
  await assert.rejects(night(disk, "two", { ...uploader, newArchive: true }), /already has/);
  await restore("/store", "/restored", { disk });
  removeTree(disk, "/store/outbox");
  for (const path of ["/store", "/restored"]) {
    await assert.rejects(night(disk, "two", uploader, path), { code: "archive-vanished" });
    await night(disk, "three", { ...uploader, newArchive: true }, path);
  }
});

test("segments that left the store unarchived, and files that were lost, are reported", async () => {
  const disk = await create({ archive: false });
  await night(disk, "one");
  await inStore(disk, "/store", async (store) => {
    await store.append("unarchived");
    await store.trim("all");
  });
  assert.deepEqual((await night(disk, "three")).missing, [{ lsn: 2, lastLsn: 2 }]);
  assert.equal((await night(disk, "four")).missing, undefined);
  await inStore(disk, "/store", (store) => store.trim("all"));
  disk.remove(segmentsAt(disk, "/archive")[1]);
  assert.deepEqual((await night(disk, "five")).missing, [{ lsn: 3, lastLsn: 3 }]);
});

test("a plain copy that has gone its own way cannot pass its segments off as an erasure", async () => {
  const disk = await create();
  await inStore(disk, "/store", (store) => store.append("shared"));
  copyTree(disk, "/store", "/twin");
  await night(disk, "ours");
  const before = filesIn(disk, "/archive");
  await assert.rejects(night(disk, "OURS", ARCHIVE, "/twin"), /gone its own way/);
  await inStore(disk, "/twin", (store) => store.erase([1]));
  await assert.rejects(night(disk, "more", ARCHIVE, "/twin"), /gone its own way/);
  assert.deepEqual(filesIn(disk, "/archive"), before);
});

test("the backup of a plain copy that has gone its own way does not join the archive", async () => {
  for (const seals of [false, true]) {
    const disk = await create();
    await inStore(disk, "/store", (store) => store.append("shared"));
    copyTree(disk, "/store", "/twin");
    await inStore(disk, "/twin", async (twin) => {
      await twin.append("OURS");
      if (seals) await twin.rotate();
    });
    await night(disk, "ours");
    await inStore(disk, "/store", (store) => truncateTip(store, 1));
    await night(disk, "later");
    await assert.rejects(restore("/twin", "/new", { disk, archive: "/archive" }), /different hist/);
  }
});

for (const rewrite of ["an erasure", "a repair"]) {
  test(`a retired index keeps its files through ${rewrite}`, async () => {
    const disk = await create();
    for (const text of ["first", "second", "third"]) await night(disk, text);
    await inStore(disk, "/store", (store) => store.truncate(2));
    await night(disk, "another");
    if (rewrite === "an erasure") await inStore(disk, "/store", (store) => store.erase([1]));
    else {
      await backup("/store", "/backup", { disk });
      spoil(disk, "/store/wal", "first");
      await repair(disk, "/store", { from: "/backup" });
    }
    const index = "archive-0-00000000-0.json";
    const file = "0000000001-0000000000000001.wal";
    const { retained } = await night(disk, "later");
    assert.deepEqual(retained, rewrite === "an erasure" ? [{ file, index }] : undefined);
    await night(disk, "later still");
    await restore(`/archive/${index}`, "/old", { disk });
    assert.deepEqual(await textsAt(disk, "/old"), ["first", "second", "third"]);
  });
}

test("every backup joins the archive, however many truncations follow it", async () => {
  const disk = await create({ maxSegments: 1 });
  await night(disk, "old");
  for (const round of [0, 1, 2]) {
    await backup("/store", `/backup${round}`, { disk });
    await night(disk, "evening");
    await inStore(disk, "/store", (store) => truncateTip(store, 45));
    await night(disk, "morning");
  }
  assert.equal((await archivedEntries(disk, "/archive")).length, 142);
  for (const round of [0, 1, 2]) {
    const report = await restore(`/backup${round}`, `/new${round}`, { disk, archive: "/archive" });
    assert.deepEqual([report.lastLsn, report.lacks], [142, undefined]);
  }
});

test("a backup whose tip was cut long ago is still known to be of another history", async () => {
  const disk = await create();
  await inStore(disk, "/store", async (store) => {
    await truncateTip(store, 5);
    await store.append("abandoned");
    await backup("/store", "/backup", { disk });
    await store.truncate(5);
    await truncateTip(store, 90);
  });
  await night(disk, "last");
  const attempt = restore("/backup", "/new", { disk, archive: "/archive" });
  await assert.rejects(attempt, /from LSN 6 on, \/backup holds a history/);
});

test("a segment that is damaged in the backup is taken from the archive", async () => {
  const disk = await create();
  for (const text of ["first", "second", "third"]) await night(disk, text);
  await backup("/store", "/backup", { disk });
  spoil(disk, "/backup/wal", "first");
  await restore("/backup", "/new", { disk, archive: "/archive" });
  assert.deepEqual(await textsAt(disk, "/new"), ["first", "second", "third"]);
});

test("a store, a backup and an archive of version 1.0 go on together", async () => {
  const directory = tempDirectory();
  cpSync(join(FORMAT_1, "copies"), directory, { recursive: true });
  const at = (name: string) => join(directory, name);
  await using store = await Store.open(at("store"));
  await store.append("new");
  await store.rotate();
  await assert.rejects(store.archive({ directory: at("absent") }), { code: "archive-vanished" });
  await store.archive({ directory: at("archive") });
  await restore(at("backup"), at("restored"), { archive: at("archive") });
  await backup(at("store"), at("backup"));
  for (const name of ["restored", "backup"]) {
    assert.deepEqual((await verify(at(name))).problems, []);
    await using copy = await Store.open(at(name));
    assert.deepEqual(texts(copy.entries()), texts(store.entries()));
    assert.deepEqual([copy.count(), `${copy.table("users").get("ada")}`], [37, "admin"]);
  }
});
