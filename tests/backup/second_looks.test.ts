// Copies that look right at first sight: a rotten archive, an older secret, an abandoned history.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { closing, readSmallFile } from "../../src/io/mod.ts";
import { backup, MemoryDisk, rekey, restore, Store, verify } from "../../src/mod.ts";
import { tempDirectory, test } from "../support/cli.ts";
import {
  archivedEntries,
  copyTree,
  inStore,
  KEY,
  putFile,
  removeTree,
  segmentsAt,
  spoil,
  textsAt,
} from "./rig.ts";

const archive = "/archive";

async function create(settings = {}) {
  const disk = new MemoryDisk({ seed: 1 });
  await inStore(disk, "/store", (store) => store.append("first"), { settings });
  return disk;
}

function night(disk: MemoryDisk, text: string, options = {}, path = "/store") {
  disk.setTime(disk.now() + 1000);
  return inStore(disk, path, async (store) => {
    await store.append(text);
    await store.rotate();
    const report = await store.archive({ directory: archive, ...options });
    await store.checkpoint();
    return report;
  });
}

async function outrun(disk: MemoryDisk, path: string) {
  await inStore(disk, path, async (store) => {
    await store.appendBatch(["x", "y", "z"]);
    await store.trim("all");
  });
}

test("an archived file that is cut short is reported, and not taken for pruned", async () => {
  const disk = await create({ archive: true, maxSegments: 1 });
  await night(disk, "second");
  const [oldest] = segmentsAt(disk, archive);
  closing(disk.open(oldest, "update"), (file) => file.truncate(file.size() - 5));
  assert.deepEqual((await night(disk, "third")).missing, [{ lsn: 1, lastLsn: 2 }]);
  assert.equal((await verify(archive, { disk })).ok, false);
});

test("a recheck replaces the archived files that have rotted, and no others", async () => {
  const disk = await create();
  await night(disk, "x".repeat(100_000));
  await night(disk, "rotten");
  await night(disk, "sound");
  spoil(disk, archive, "rotten");
  const index = segmentsAt(disk, archive)[0].replace(/wal$/, "idx");
  const good = readSmallFile(disk, index, Infinity)!;
  disk.flipBit(index, 5);
  assert.equal((await night(disk, "new", { recheck: true })).segments, 3);
  assert.equal((await archivedEntries(disk, archive))[2], "3 rotten");
  assert.deepEqual(readSmallFile(disk, index, Infinity), good);
  spoil(disk, "/store/wal", "sound");
  await assert.rejects(night(disk, "newer", { recheck: true }), { kind: "damaged" });
  assert.equal((await archivedEntries(disk, archive))[3], "4 sound");
});

test("a backup that does not name its source is not given up for a copy that has outrun it", async () => {
  const disk = await create();
  copyTree(disk, "/store", "/twin");
  await inStore(disk, "/store", (store) => store.append("only here"));
  await backup("/store", "/backup", { disk });
  const marker = JSON.parse(`${readSmallFile(disk, "/backup/backup", Infinity)}`);
  putFile(disk, "/backup/backup", Buffer.from(JSON.stringify({ ...marker, source: undefined })));
  await outrun(disk, "/twin");
  await assert.rejects(backup("/twin", "/backup", { disk }), { code: "only-copy" });
});

test("a copy that was truncated at the backup's end does not pass for a restore of it", async () => {
  const disk = await create();
  copyTree(disk, "/store", "/twin");
  await inStore(disk, "/store", (store) => store.append("only here"));
  await backup("/store", "/backup", { disk });
  await inStore(disk, "/twin", async (store) => {
    await store.appendBatch(["other", "dropped"]);
    await store.truncate(2);
  });
  await outrun(disk, "/twin");
  await assert.rejects(backup("/twin", "/backup", { disk }), { code: "only-copy" });
});

test("a store that was restored with its archive goes on with both", async () => {
  const disk = await create({ archive: true, maxSegments: 1 });
  await backup("/store", "/backup", { disk });
  await night(disk, "second");
  await restore("/backup", "/new", { disk, archive });
  const unmounted = disk.clone();
  removeTree(unmounted, archive);
  await assert.rejects(night(unmounted, "third", {}, "/new"), { code: "archive-vanished" });
  for (const text of ["third", "fourth"]) await night(disk, text, {}, "/new");
  assert.equal((await backup("/new", "/backup", { disk })).lastLsn, 4);
});

test("a copy from before a rekey takes neither backup nor archive back to the old secret", async () => {
  const disk = new MemoryDisk({ seed: 1 });
  const newer = { key: new Uint8Array(32).fill(8) };
  const archiveOf = (path: string, secret = KEY) =>
    inStore(disk, path, (store) => store.archive({ directory: archive }), { secret });
  await inStore(disk, "/store", (store) => store.append("a").then(() => store.rotate()), {
    secret: KEY,
  });
  await backup("/store", "/backup", { disk });
  copyTree(disk, "/store", "/before");
  await rekey("/store", KEY, newer, { disk });
  await backup("/store", "/backup", { disk });
  await archiveOf("/store", newer);
  await assert.rejects(backup("/before", "/backup", { disk }), /is newer than/);
  await assert.rejects(archiveOf("/before"), /has a newer secret/);
  for (const path of ["/backup", archive]) {
    assert.ok((await verify(path, { disk, secret: newer })).ok);
  }
});

const SETBACKS: Record<string, (disk: MemoryDisk) => Promise<unknown>> = {
  truncation: (disk) => inStore(disk, "/store", (store) => store.truncate(1)),
  restore: (disk) => {
    removeTree(disk, "/store");
    return restore("/backup", "/store", { disk });
  },
};

for (const [name, setBack] of Object.entries(SETBACKS)) {
  test(`a restore to a time before a ${name} names the index that has that state`, async () => {
    for (const isArchived of [true, false]) {
      const disk = await create({ archive: true });
      await backup("/store", "/backup", { disk });
      await night(disk, "dropped");
      const until = disk.now() + 1;
      disk.setTime(until + 1000);
      await setBack(disk);
      const since = disk.now() + 1;
      if (isArchived) await night(disk, "later");
      else await inStore(disk, "/store", (store) => store.archive({ directory: archive }));

      const { lacks = [] } = await restore("/backup", "/less", { disk, archive, until });
      assert.deepEqual(lacks.map(({ kind, lsn }) => [kind, lsn]), [["history", 2]]);
      const retired = /\S+\.json$/.exec(lacks[0].message)![0];
      const whole = await restore("/backup", "/whole", { disk, archive: retired, until });
      assert.deepEqual([whole.lacks, await textsAt(disk, "/whole")], [undefined, [
        "first",
        "dropped",
      ]]);
      if (!isArchived) continue;
      const after = await restore("/backup", "/after", { disk, archive, until: since });
      assert.equal(after.lacks, undefined);
    }
  });
}

test("the tables of a backup can be read in the process that is bringing it up to date", async () => {
  const directory = tempDirectory();
  const [path, copy] = [join(directory, "store"), join(directory, "backup")];
  await using store = await Store.open(path);
  await store.table("t").put("k", "old");
  await backup(path, copy);
  await store.table("t").put("k", "new");
  for (const text of ["a", "b"]) await store.append(text).then(() => store.rotate());
  await using reader = await Store.open(copy, { readOnly: true, waitMs: 50 });
  const seen: string[] = [];
  let isOver = false;
  const running = backup(path, copy).finally(() => isOver = true);
  while (!isOver) {
    seen.push(`${reader.table("t").get("k")}`);
    await new Promise(setImmediate);
  }
  await running;
  assert.deepEqual([seen[0], `${reader.table("t").get("k")}`], ["old", "new"]);
});

test("a restored store has its reserve before its first write", async () => {
  const directory = tempDirectory();
  await (await Store.create(join(directory, "store"))).close();
  await restore(join(directory, "store"), join(directory, "new"));
  assert.ok(existsSync(join(directory, "new/reserve/4")));
});

test("a segment from a diverged copy is refused before any of it reaches the backup", async () => {
  const disk = await create();
  await backup("/store", "/backup", { disk });
  copyTree(disk, "/store", "/twin");
  for (const [path, text] of [["/store", "ours"], ["/twin", "twin"]]) {
    await inStore(disk, path, async (store) => {
      await store.append(text);
      await store.rotate();
      await store.append("last");
    });
  }
  const name = disk.list("/twin/wal").filter((name) => name.endsWith(".wal")).sort()[0];
  putFile(disk, `/store/wal/${name}`, readSmallFile(disk, `/twin/wal/${name}`, Infinity)!);
  await assert.rejects(backup("/store", "/backup", { disk }), { code: "stale-segment" });
  assert.deepEqual(await textsAt(disk, "/backup"), ["first"]);
});
