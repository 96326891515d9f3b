import assert from "node:assert/strict";
import { archiveSegments } from "../../src/backup/archive/archive.ts";
import { backup } from "../../src/backup/backup.ts";
import { restore } from "../../src/backup/restore/restore.ts";
import { nameOf, readSmallFile } from "../../src/io/files.ts";
import { entryLabel } from "../../src/log/format/label.ts";
import { findCursor } from "../../src/queue/cursors.ts";
import { setCursor } from "../../src/queue/set_cursor.ts";
import { Engine } from "../../src/engine/engine.ts";
import { erase } from "../../src/rewrite/erase.ts";
import { trim } from "../../src/rewrite/trim.ts";
import { truncate } from "../../src/rewrite/truncate.ts";
import { tableSpace } from "../../src/tables/tree/keys.ts";
import { Tables } from "../../src/tables/tables.ts";
import { test } from "../support/cli.ts";
import { contentOf, filesIn, KEY, putFile, Rig, segmentsAt } from "./rig.ts";

/** A backup after a little work, and an archive of much more. */
async function backedUp(options: Parameters<typeof Rig.create>[1] = {}) {
  const rig = await Rig.create({ archive: true }, options);
  rig.append(["keeps the log"]);
  await rig.work(6);
  await rig.checkpoint();
  await rig.work(2);
  const { lastLsn } = await rig.backup();
  await rig.work(14);
  await rig.archive();
  return { rig, backupLsn: lastLsn };
}

function appendMany(rig: Rig, word: string, count: number) {
  for (let n = 0; n < count; n++) rig.append([`${word}-${n}-`.padEnd(150, ".")]);
}

for (const secret of [undefined, KEY]) {
  test(`an LSN of ${secret ? "an encrypted" : "a plain"} store restores to its boundary`, async () => {
    const { rig, backupLsn } = await backedUp({ secret });
    await rig.changeMany(30, "large");
    rig.append(["x".repeat(150_000), "after a long entry"]);
    await rig.archive();
    // Counting down takes in the long entry whatever the stride.
    for (let to = rig.lastLsn; to >= backupLsn; to -= secret && to < rig.lastLsn - 3 ? 7 : 1) {
      const boundary = Math.max(...[...rig.history.keys()].filter((lsn) => lsn <= to));
      assert.deepEqual(await rig.restored({ to }), rig.at(boundary), `to ${to}`);
    }
    assert.deepEqual(await rig.restored(), rig.at(rig.lastLsn));
  });
}

test("a time restores all that was written up to it, inclusive", async () => {
  const { rig, backupLsn } = await backedUp();
  const lastAt = new Map([...rig.history].map(([lsn, { timeMs }]) => [timeMs, lsn]));
  for (const [until, lsn] of [...lastAt].filter(([, lsn]) => lsn >= backupLsn)) {
    assert.deepEqual(await rig.restored({ until }), rig.at(lsn));
    assert.deepEqual(await rig.restored({ until: until + 999 }), rig.at(lsn));
  }
});

test("where the clock went back, a time stops at the first write after it", async () => {
  const rig = await Rig.create();
  await rig.backup();
  rig.append(["first"]);
  const until = rig.disk.now();
  rig.append(["second"]);
  rig.disk.setTime(until - 60_000);
  rig.append(["third"]);
  assert.deepEqual(await rig.restored({ until, archive: "/store" }), rig.at(1));
});

test("a restored store takes writes, and its sources are unchanged", async () => {
  const { rig, backupLsn } = await backedUp();
  const before = [filesIn(rig.disk, "/backup"), filesIn(rig.disk, "/archive")];
  const { rows } = await rig.restored({ to: backupLsn + 9 });
  assert.deepEqual([filesIn(rig.disk, "/backup"), filesIn(rig.disk, "/archive")], before);
  const engine = await Engine.open("/restored1", { disk: rig.disk });
  assert.equal(engine.log.control.generations.history, 1);
  assert.equal(engine.log.hasPending, false);
  for (let n = 0; n < 30; n++) await engine.component(Tables).put(tableSpace("t"), "new", `${n}`);
  await engine.close();
  assert.deepEqual((await rig.content("/restored1")).rows, { ...rows, new: "29" });
});

for (const secret of [undefined, KEY]) {
  test(`a point before ${secret ? "an encrypted" : "a"} backup's checkpoint is fine without table changes`, async () => {
    const rig = await Rig.create({}, { secret });
    rig.append(["keeps the log"]);
    await rig.change({ a: "1" });
    const earliest = rig.lastLsn;
    await setCursor(rig.engine, "reader", 1);
    appendMany(rig, "later", 30);
    await setCursor(rig.engine, "reader", rig.lastLsn);
    await rig.checkpoint();
    await rig.backup();
    for (const to of [earliest + 3, earliest]) {
      assert.deepEqual(await rig.restored({ to, archive: undefined }), rig.at(to));
    }
    const engine = await Engine.open("/restored1", { disk: rig.disk, secret });
    assert.equal(findCursor(engine, "reader")!.position, 1);
    await engine.component(Tables).put(tableSpace("t"), "b", "2");
    await engine.close();
    assert.deepEqual((await rig.content("/restored1")).rows, { a: "1", b: "2" });

    const message = new RegExp(
      `earliest point is LSN ${earliest} \\(\`{ until }\` 2026-01-01T00:00:02`,
    );
    for (const goal of [{ to: earliest - 1 }, { to: 0 }, { until: rig.history.get(1)!.timeMs }]) {
      const refused = rig.restored({ ...goal, archive: undefined });
      await assert.rejects(refused, { kind: "invalid", lsn: earliest, message });
    }
    const rebuilt = await rig.restored({ to: 1, archive: undefined, rebuildTables: true });
    assert.deepEqual(rebuilt, rig.at(1));
  });
}

test("a point that has left the log, or is not yet in it, is refused and leaves nothing", async () => {
  const rig = await Rig.create();
  await rig.change({ a: "1" });
  appendMany(rig, "entry", 37);
  await trim(rig.engine, 25);
  await rig.backup();
  const attempt = (goal: object) => restore("/backup", "/new", { disk: rig.disk, ...goal });
  await assert.rejects(attempt({ to: 23 }), { code: "too-early", lsn: 24 });
  await assert.rejects(attempt({ to: 2 }), { code: "too-early", lsn: 24 });
  await assert.rejects(attempt({ until: 0 }), { code: "too-early" });
  await assert.rejects(attempt({ to: 41 }), { code: "too-late", lsn: 40 });
  await assert.rejects(attempt({ rebuildTables: true }), /cannot be worked out/);
  await assert.rejects(attempt({ to: 30, until: 0 }), /not both/);
  assert.equal(rig.disk.stat("/new"), undefined);
  assert.equal((await attempt({ until: rig.disk.now() + 1 })).reachedEnd, true);
  await assert.rejects(attempt({}), /\/new is a store, and is left as it is/);
  await assert.rejects(restore("/backup", "/", { disk: rig.disk }), /is not empty/);
});

test("the key is needed only to split a frame or to take the page file back", async () => {
  const { rig } = await backedUp({ secret: KEY });
  rig.append(["a", "b", "c"]);
  await rig.archive();
  const { lastLsn } = rig;
  assert.deepEqual(await rig.restored({ secret: undefined }), rig.at(lastLsn));
  assert.deepEqual(await rig.restored({ secret: undefined, to: lastLsn - 3 }), rig.at(lastLsn - 3));
  await assert.rejects(rig.restored({ secret: undefined, to: lastLsn - 1 }), { kind: "key" });
  await assert.rejects(rig.restored({ secret: { key: new Uint8Array(32) } }), { kind: "key" });
  const asked = { secret: undefined, askSecret: () => Promise.resolve(KEY), to: lastLsn - 1 };
  assert.deepEqual(await rig.restored(asked), rig.at(lastLsn - 1));
});

test("an archive that goes back to the beginning restores alone", async () => {
  const { rig } = await backedUp({ secret: KEY });
  assert.deepEqual(await rig.restored({ archive: undefined }, "/archive"), rig.at(rig.lastLsn));
});

test("a gap or damage in the archive is an error, and what comes before can be had", async () => {
  const { rig } = await backedUp();
  const files = segmentsAt(rig.disk, "/archive");
  const joined = segmentsAt(rig.disk, "/backup/wal").length - 1;
  for (const file of files.slice(joined)) {
    for (const harm of ["remove", "flip", "cut", "remove both"]) {
      const disk = rig.disk.clone();
      const bytes = readSmallFile(disk, file, Infinity)!;
      if (harm === "flip") disk.flipBit(file, bytes.length - 70);
      else if (harm === "cut") putFile(disk, file, bytes.subarray(0, -64));
      else disk.remove(file);
      if (harm === "remove both") disk.remove("/archive/archive.json");
      if (harm === "remove both" && file === files.at(-1)) continue;
      const options = { disk, archive: "/archive" };
      const error = await restore("/backup", "/new", options).catch((error) => error);
      assert.equal(error.kind, "damaged", `${harm} ${file}: ${error.stack}`);
      const to = Number(/to: (\d+) }`$/.exec(error.message)![1]);
      await restore("/backup", "/new", { ...options, to });
      assert.deepEqual(await contentOf(disk, "/new"), rig.at(to));
    }
  }
});

test("another store's archive or segment is an error", async () => {
  const { rig } = await backedUp();
  const other = await Rig.create({}, { disk: rig.disk, path: "/other" });
  await other.work(30);
  await other.archive("/others");
  await assert.rejects(rig.restored({ archive: "/others" }), /archive of another store/);
  const file = segmentsAt(rig.disk, "/archive").at(-2)!;
  putFile(rig.disk, file, readSmallFile(rig.disk, segmentsAt(rig.disk, "/others")[1], Infinity)!);
  await assert.rejects(rig.restored(), { kind: "damaged", code: "foreign-segment", file });
});

test("a truncation after the backup is followed, and the old history stays to be had", async () => {
  const rig = await Rig.create({ archive: true });
  appendMany(rig, "old", 12);
  await rig.backup();
  appendMany(rig, "old", 30);
  await rig.archive();
  const abandoned = rig.at(42);
  await rig.backup("/late");
  const oldFiles = segmentsAt(rig.disk, "/archive");
  await truncate(rig.engine, 20);
  rig.rewind(20);
  appendMany(rig, "new", 30);
  await rig.backup("/after");
  const stale = /from LSN 21 on, \/archive holds a history that a truncate/;
  await assert.rejects(rig.restored({}, "/after"), { kind: "damaged", message: stale });

  await rig.archive();
  for (const source of ["/backup", "/after"]) {
    assert.deepEqual(await rig.restored({}, source), rig.at(50));
  }
  const error = await rig.restored({}, "/late").catch((error) => error);
  assert.match(error.message, /from LSN 21 on, \/late holds a history that a truncate/);
  const archive = /`{ archive }` (\S+)$/.exec(error.message)![1];
  assert.deepEqual(await rig.restored({ archive }), abandoned);

  const file = segmentsAt(rig.disk, "/archive").find((name) => !oldFiles.includes(name))!;
  const twin = file.replace(/\.\w+\.wal$/, ".wal");
  putFile(rig.disk, file, readSmallFile(rig.disk, twin, Infinity)!);
  await assert.rejects(rig.restored(), { kind: "damaged", file });
  rig.disk.remove("/archive/archive.json");
  await assert.rejects(rig.restored(), /different histories/);
});

test("the backup of a restored store does not take the history that the restore left", async () => {
  const { rig, backupLsn } = await backedUp();
  const { disk } = rig;
  await rig.restored({ to: backupLsn + 9 });
  await backup("/restored1", "/second", { disk });
  await assert.rejects(rig.restored({}, "/second"), /\/archive holds a history that a truncate/);
  await rig.restored({ to: backupLsn + 9 });
  await assert.rejects(rig.restored({ archive: "/restored3" }, "/second"), /different histories/);
});

test("a backup that went its own way does not join the archive", async () => {
  const { rig } = await backedUp();
  const engine = await Engine.open("/backup", { disk: rig.disk });
  await engine.component(Tables).put(tableSpace("t"), "own", "way");
  await engine.close();
  await assert.rejects(rig.restored(), { kind: "damaged" });
});

test("an entry erased since the backup stays erased", async () => {
  const rig = await Rig.create({ archive: true });
  appendMany(rig, "entry", 20);
  await rig.backup();
  appendMany(rig, "more", 10);
  await rig.archive();
  await erase(rig.engine, [3, 20, 25]);
  await rig.archive();
  assert.deepEqual(await rig.restored(), await rig.content());
});

test("an archive that ends inside a large transaction restores without it", async () => {
  const rig = await Rig.create({ archive: true });
  rig.append(["keeps the log"]);
  await rig.change({ a: "1" });
  const before = rig.at(rig.lastLsn);
  await rig.backup();
  await rig.changeMany(200, "large");
  await rig.archive();
  for (const file of segmentsAt(rig.disk, "/archive").slice(-3)) rig.disk.remove(file);
  rig.disk.remove("/archive/archive.json");
  assert.deepEqual(await rig.restored(), before);
});

test("a backup of unsynced entries that the store then lost does not pass for the archive's", async () => {
  const rig = await Rig.create({ archive: true });
  rig.append(["synced"]);
  const afterCut = rig.disk.clone();
  rig.append(["lost 2", "lost 3"]);
  await rig.backup();
  const engine = await Engine.open("/store", { disk: afterCut });
  await engine.write(engine.permit(), (writer) => {
    writer.addEntry(entryLabel({}, writer.nowUs, undefined), Buffer.from("another 2"));
    writer.rotate();
  });
  rig.disk.makeDirectory("/archive");
  const upload = (path: string) =>
    Promise.resolve(
      putFile(rig.disk, `/archive/${nameOf(path)}`, readSmallFile(afterCut, path, Infinity)!),
    );
  await archiveSegments(engine, { upload });
  await assert.rejects(rig.restored(), /different histories/);
});
