import assert from "node:assert/strict";
import { backup } from "../../../src/backup/backup.ts";
import { restore } from "../../../src/backup/restore/restore.ts";
import { readControl, writeControl } from "../../../src/log/format/control.ts";
import { decrypt, encrypt } from "../../../src/mod.ts";
import { test } from "../../support/cli.ts";
import { copyStore, framesOf, rotLsn, SECRET, spoil, STORE } from "../../support/damaged_stores.ts";
import { BACKUP, KEYS, OTHER, PagesScene, rowsLabelled } from "./harmed_pages.ts";

const OLD = rowsLabelled("old"), NEW = rowsLabelled("new");

/** A store and a plain copy of it, which have since written the same amounts of different rows. */
async function forked(options = {}) {
  const scene = new PagesScene(options);
  await scene.use((store) => store.append("first"));
  await scene.write(OLD);
  copyStore(scene.disk, STORE, OTHER);
  await scene.write(NEW);
  await scene.disk.sleep(5);
  await scene.at(OTHER).write(rowsLabelled("odd"));
  return scene;
}

for (const [kind, options] of Object.entries(KEYS)) {
  test(`a store takes no write while its page file is ahead of its log (${kind})`, async () => {
    const scene = new PagesScene(options);
    await scene.write(OLD);
    copyStore(scene.disk, STORE, OTHER);
    await scene.at(OTHER).write(NEW);
    scene.takePageFiles(OTHER);
    const refused = { kind: "damaged", code: "page-position" };
    await assert.rejects(scene.use((store) => store.append("entry")), refused);
    await assert.rejects(scene.write([["mine", "row"]]), refused);
    assert.equal((await scene.repair()).lost.length, 1);
    await scene.write([["mine", "row"]]);
    assert.deepEqual(await scene.rows(), new Map([...NEW, ["mine", "row"]]));
  });

  test(`the page file of a diverged copy is refused, and the log's rows win (${kind})`, async () => {
    const scene = await forked(options);
    const withOwnShadow = scene.clone();
    withOwnShadow.takePageFiles(OTHER, ["pages.db"]);
    await withOwnShadow.assertMended(NEW);

    scene.takePageFiles(OTHER);
    assert.deepEqual(await scene.problems({}), ["page-position"]);
    await assert.rejects(scene.rows(), { code: "page-position" });
    await assert.rejects(backup(STORE, BACKUP, { disk: scene.disk }), { kind: "damaged" });
    assert.deepEqual((await scene.assertOwnsUp(NEW)).lost, []);
    assert.deepEqual(await scene.rows(), NEW);
  });
}

test("a diverged page file that is further on costs the log nothing", async () => {
  const scene = await forked();
  await scene.use((store) => store.append("x".repeat(100_000)));
  for (const label of ["one", "two", "three", "four"]) {
    await scene.at(OTHER).write([["k0000", label]]);
  }
  scene.takePageFiles(OTHER);
  assert.deepEqual((await scene.repair()).lost, []);
  assert.deepEqual(await scene.rows(), NEW);
});

test("a page file's lineage outlives erasures, truncations, conversions and restores", async () => {
  const base = await forked();
  const rewrites = {
    erase: (scene) => scene.use((store) => store.erase([1])),
    truncate: (scene) => scene.use(async (store) => store.truncate(await store.append("x") - 1)),
    async convert({ disk }) {
      await encrypt(STORE, SECRET, { disk });
      await decrypt(STORE, SECRET, { disk });
    },
    async restore({ disk }) {
      await restore(STORE, "/restored", { disk });
    },
  };
  for (const [name, rewrite] of Object.entries(rewrites)) {
    let scene = base.clone();
    copyStore(scene.disk, STORE, BACKUP);
    await rewrite(scene);
    if (name === "restore") scene = scene.at("/restored");
    scene.takePageFiles(BACKUP);
    assert.deepEqual([await scene.problems(), await scene.rows()], [[], NEW], name);
    scene.takePageFiles(OTHER);
    assert.deepEqual(await scene.problems(), ["page-position"], name);
  }
});

test("a copy's page file that nothing vouches for is taken only as a doubt", async () => {
  const scene = new PagesScene();
  await scene.write(NEW);
  await backup(STORE, BACKUP, { disk: scene.disk });
  await scene.release();
  scene.disk.remove(`${STORE}/pages.db`);
  await scene.clone().assertMended(NEW, { from: BACKUP });
  scene.removePageFiles();
  assert.deepEqual((await scene.assertOwnsUp(NEW, { from: BACKUP })).lostRows, []);
  assert.deepEqual(await scene.rows(), NEW);
});

/** Leaves a gap in place of the frame that holds `lsn`. With `forgets`, as the first release does. */
async function loseLsn(scene: PagesScene, lsn: number, forgets = false): Promise<void> {
  await rotLsn(scene.disk, lsn);
  assert.equal((await scene.repair()).lost.length, 1);
  if (!forgets) return;
  const control = readControl(scene.disk, STORE).control!;
  const branches = control.branches.map((branch) => ({ ...branch, keptRecords: undefined }));
  writeControl(scene.disk, STORE, { ...control, branches });
}

test("a gap that held only entries costs a later rebuild nothing", async () => {
  for (const [entries, forgets] of [[1, true], [50, false]] as const) {
    const scene = new PagesScene();
    await scene.write(OLD);
    await scene.use((store) => store.cursors.set("worker", 0));
    const lsn = await scene.use(async (store) => {
      await store.appendBatch(Array(entries).fill("entry"));
      return store.lastLsn;
    });
    await scene.write([["later", "row"]]);
    await loseLsn(scene, lsn, forgets);
    const missing = scene.clone();
    missing.removePageFiles();
    scene.zero(scene.pagesOfType("leaf")[0]);
    for (const one of [scene, missing]) {
      await one.assertMended(new Map([...OLD, ["later", "row"]]));
      assert.equal(await one.use((store) => store.cursors.list().length), 1);
    }
  }
});

test("a truncation costs a later rebuild nothing", async () => {
  const scene = new PagesScene();
  await scene.write(OLD);
  await scene.use(async (store) => store.truncate(await store.append("wrong") - 1));
  scene.removePageFiles();
  await scene.assertMended(OLD);
});

test("rows from before a gap that held a transaction are kept, as doubts", async () => {
  const scene = new PagesScene();
  await scene.write(OLD);
  copyStore(scene.disk, STORE, OTHER);
  await scene.write([["k0001", "changed"], ["k0002"]]);
  const lsn = await scene.use((store) => store.lastLsn);
  await scene.write([["k0003", "after"]]);
  const expected = await scene.rows();
  await loseLsn(scene, lsn);
  const harms = [
    (one: PagesScene) => one.zero(one.pagesOfType("leaf")[0]),
    (one: PagesScene) => one.removePageFiles(),
    (one: PagesScene) => one.takePageFiles(OTHER),
  ];
  for (const harm of harms) {
    const one = scene.clone();
    harm(one);
    assert.notDeepEqual(await one.problems(), []);
    assert.notDeepEqual((await one.assertOwnsUp(expected)).doubts, []);
    assert.deepEqual(await one.rows(), new Map([...OLD, ["k0003", "after"]]));
  }
});

test("a cursor's move that rots just before a truncation's gap is named as lost", async () => {
  const scene = new PagesScene({ settings: { autoCheckpoint: 0 } });
  await scene.use(async (store) => {
    await store.cursors.set("worker", 0);
    await store.append("wrong");
    await store.truncate(0);
  });
  scene.removePageFiles();
  const [first] = await framesOf(scene.disk);
  spoil(scene.disk, first.file, first.offset + 28);
  assert.notDeepEqual((await scene.repair()).lostRows, []);
});
