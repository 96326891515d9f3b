import assert from "node:assert/strict";
import { backup } from "../../src/backup/backup.ts";
import { SeededRandom } from "../../src/io/memory/seeded_random.ts";
import { decrypt, encrypt } from "../../src/mod.ts";
import { test } from "../support/cli.ts";
import { copyStore, filesOf, rowsOf, SECRET, STORE, withStore } from "../support/damaged_stores.ts";
import { BACKUP, KEYS, OTHER, PagesScene, rowsLabelled } from "../repair/pages/harmed_pages.ts";
import { statesDuring } from "../tables/store_rig.ts";

/** Enough rows for a page file that a repeat backup does not compare whole. */
const MANY = rowsLabelled("old", 4000, 0, 1900);

async function pageBytesRead({ disk }: PagesScene, directory: string): Promise<number> {
  let bytes = 0;
  disk.hook = ({ name, path, length }) => {
    if (name === "read" && path === `${directory}/pages.db`) bytes += length!;
  };
  await backup(STORE, BACKUP, { disk });
  disk.hook = undefined;
  return bytes;
}

for (const [kind, options] of Object.entries(KEYS)) {
  for (const [size, rows] of [["small", rowsLabelled("old")], ["large", MANY]] as const) {
    test(`a stale page never reaches the backup of a ${size} ${kind} page file`, async () => {
      const scene = new PagesScene(options);
      const { disk } = scene;
      await scene.write(rows);
      await backup(STORE, BACKUP, { disk });
      const before = scene.pages();
      await scene.write([["k0000", "changed"]]);
      const [leaf] = scene.pagesOfType("leaf");
      const lostBeforeBackup = scene.clone();
      await backup(STORE, BACKUP, { disk });
      await scene.write([["k0000", "changed again"]]);
      for (const one of [scene, lostBeforeBackup]) {
        const kept = one.at(BACKUP).pages();
        one.putBack(before, leaf);
        await assert.rejects(backup(STORE, BACKUP, { disk: one.disk }), { kind: "damaged" });
        await assert.rejects(backup(STORE, OTHER, { disk: one.disk }), { kind: "damaged" });
        assert.ok(one.at(BACKUP).pages().equals(kept));
        assert.deepEqual(await one.at(BACKUP).problems(), []);
      }
    });
  }

  test(`a repeat backup of a large ${kind} page file reads little, and misses nothing`, async () => {
    const scene = new PagesScene(options);
    await scene.write(MANY);
    await backup(STORE, BACKUP, { disk: scene.disk });
    const third = scene.pages().length / 3;
    assert.ok(await pageBytesRead(scene, STORE) < third);
    const random = new SeededRandom(3);
    for (let round = 0; round < 6; round++) {
      const keys = rowsLabelled("", 10, random.below(4010)).keys();
      const valueOf = () => [undefined, "short", "long".repeat(3000)][random.below(3)];
      await scene.write(keys.map((key) => [key, valueOf()]).toArray());
      const directory = kind === "plain" && round % 2 === 0 ? STORE : BACKUP;
      assert.ok(await pageBytesRead(scene, directory) < third);
      assert.ok(scene.at(BACKUP).pages().equals(scene.pages()));
    }
  });
}

test("a page file under another key never reaches a backup", async () => {
  const scene = new PagesScene(KEYS.encrypted);
  const { disk } = scene;
  await scene.write(rowsLabelled("old"));
  copyStore(disk, STORE, OTHER);
  const conversions = [
    () => decrypt(OTHER, SECRET, { disk }),
    () => encrypt(OTHER, SECRET, { disk, cipher: "xaes-256-gcm" }),
  ];
  for (const convert of conversions) {
    await convert();
    scene.takePageFiles(OTHER, ["pages.db"]);
    await assert.rejects(backup(STORE, BACKUP, { disk }), { kind: "damaged" });
  }
});

test("a backup follows a page file that was rebuilt", async () => {
  const scene = new PagesScene();
  await scene.write(MANY);
  await backup(STORE, BACKUP, { disk: scene.disk });
  scene.zero(5);
  await scene.repair({ maxLoss: 0 });
  await backup(STORE, BACKUP, { disk: scene.disk });
  assert.ok(scene.at(BACKUP).pages().equals(scene.pages()));
});

test("a transaction of several frames is read without a recovery", async () => {
  const scene = new PagesScene({ settings: { autoCheckpoint: 0 } });
  await scene.use((store) =>
    store.transaction((transaction) => {
      transaction.put("t", "job", "done");
      transaction.append("passed");
    })
  );
  const before = filesOf(scene.disk);
  assert.deepEqual(await scene.rows(), new Map([["job", "done"]]));
  assert.deepEqual(filesOf(scene.disk), before);
});

test("reading a backup changes no byte, with a large transaction open in it", async () => {
  const scene = new PagesScene({ settings: { cacheSize: 16 * 1024 } });
  const old = rowsLabelled("old");
  await scene.write(old);
  const states = await statesDuring(scene.disk, () => scene.write(rowsLabelled("new")));
  const disk = states[states.length >> 1].crash(1);
  await backup(STORE, BACKUP, { disk });
  const before = filesOf(disk, BACKUP);
  assert.deepEqual(await withStore(disk, {}, rowsOf, BACKUP), old);
  assert.deepEqual(filesOf(disk, BACKUP), before);

  // The same files are recovered by a read where they are no backup.
  copyStore(disk, BACKUP, OTHER);
  disk.remove(`${OTHER}/backup`);
  await withStore(disk, {}, rowsOf, OTHER);
  assert.notDeepEqual(
    filesOf(disk, OTHER).get(`${OTHER}/pages.db`),
    before.get(`${BACKUP}/pages.db`),
  );
});
