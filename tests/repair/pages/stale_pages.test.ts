import assert from "node:assert/strict";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { backup } from "../../../src/backup/backup.ts";
import { makeDirectories, writeNewFile } from "../../../src/io/files.ts";
import { test } from "../../support/cli.ts";
import { copyStore, overwrite, STORE } from "../../support/damaged_stores.ts";
import { FORMAT_1 } from "../../support/frozen.ts";
import { BACKUP, KEYS, OTHER, PagesScene, rowsLabelled } from "./harmed_pages.ts";

const OLD = rowsLabelled("old"), NEW = rowsLabelled("new");

/** A store whose rows were all changed, and its page file from before that. */
async function rewritten(options = {}, changes: Iterable<[string, string?]> = NEW) {
  const scene = new PagesScene(options);
  await scene.write(OLD);
  const before = scene.pages();
  await scene.write(changes);
  return { scene, before };
}

for (const [kind, options] of Object.entries(KEYS)) {
  test(`rows below a stale branch come back from the log, or are named (${kind})`, async () => {
    const { scene, before } = await rewritten(options, [...NEW, ["k0199"]]);
    const expected = new Map([...NEW].slice(0, -1));
    const stale = [...scene.pagesOfType("branch"), ...scene.pagesOfType("leaf").slice(-2)];
    const logged = scene.clone();
    logged.putBack(before, ...stale);
    await logged.assertMended(expected);

    await scene.release();
    scene.putBack(before, ...stale);
    const { doubts } = await scene.assertOwnsUp(expected);
    const old = [...await scene.rows()].filter(([, value]) => value.startsWith("old"));
    assert.deepEqual(doubts.map(({ records }) => records), [old.length]);
  });

  test(`a stale copy of the header gives way to the current one (${kind})`, async () => {
    const { scene, before } = await rewritten(options);
    await scene.release();
    for (const name of ["pages.db", "pages.shadow"]) {
      const one = scene.clone();
      overwrite(one.disk, `${STORE}/${name}`, 0, before.subarray(0, 4096));
      assert.deepEqual(await one.rows(), NEW);
      assert.equal((await one.problems()).length, 1);
      await one.assertMended(NEW);
    }
  });

  test(`a page of a diverged copy is damage, with or without the key (${kind})`, async () => {
    const scene = new PagesScene(options);
    await scene.write(OLD);
    copyStore(scene.disk, STORE, OTHER);
    await scene.write(NEW);
    await scene.at(OTHER).write(rowsLabelled("odd"));
    await scene.release();
    const [leaf] = scene.pagesOfType("leaf");
    const mixed = scene.clone();
    mixed.putBack(scene.at(OTHER).pages(), leaf);
    assert.deepEqual([await mixed.problems(), await mixed.problems({})], [["page-link"], [
      "page-link",
    ]]);
    await assert.rejects(mixed.rows(), { kind: "damaged" });

    scene.zero(leaf);
    await scene.assertOwnsUp(NEW, { from: OTHER });
    assert.ok((await scene.rows()).values().every((value) => value.startsWith("new")));
  });

  test(`one flipped bit is corrected, and only the key proves it right (${kind})`, async () => {
    const { scene } = await rewritten(options);
    await scene.release();
    const [leaf] = scene.pagesOfType("leaf");
    for (const offset of [2, 17, 2000]) {
      const one = scene.clone();
      one.disk.flipBit(`${STORE}/pages.db`, leaf * 4096 + offset, 5);
      const { actions, doubts, lostRows } = await one.repair();
      assert.deepEqual([actions[0].kind, lostRows], ["correct-bit", []]);
      assert.equal(doubts.length, kind === "plain" ? 1 : 0);
      assert.deepEqual(await one.rows(), NEW);
    }
  });
}

test("a stale leaf below an unreadable branch is never passed off as current", async () => {
  const { scene, before } = await rewritten();
  await scene.release();
  const [[branch], [leaf]] = ["branch", "leaf"].map((type) => scene.pagesOfType(type));
  scene.zero(branch);
  await scene.clone().assertMended(NEW);
  scene.putBack(before, leaf);
  await scene.assertOwnsUp(NEW);
});

test("older leaves are proven by what is left of their branch", async () => {
  const { scene } = await rewritten({}, [["k0000", "changed"]]);
  await scene.release();
  const [branch] = scene.pagesOfType("branch");
  overwrite(scene.disk, `${STORE}/pages.db`, branch * 4096 + 3584, Buffer.alloc(512, 0xff));
  await scene.assertMended(new Map([...OLD, ["k0000", "changed"]]));
});

test("the header of the first checkpoint is not lost to that of the empty file", async () => {
  const scene = new PagesScene();
  await scene.use(() => {});
  const empty = scene.pages();
  await scene.write(NEW);
  await scene.release();
  scene.putBack(empty, 0);
  await scene.assertMended(NEW);
});

test("any page of another store of the same shape is damage", async () => {
  const scene = new PagesScene();
  await scene.write(NEW);
  await scene.at(OTHER).write(OLD);
  await scene.release();
  for (let id = 0; id < scene.pages().length / 4096; id++) {
    const one = scene.clone();
    one.putBack(scene.at(OTHER).pages(), id);
    assert.notDeepEqual(await one.problems(), []);
    if (id === 0) await one.assertMended(NEW);
  }
});

test("a backup from before a rebuild has no page for the rebuilt file", async () => {
  const scene = new PagesScene();
  await scene.write(OLD);
  await backup(STORE, BACKUP, { disk: scene.disk });
  await scene.write(NEW);
  scene.zero(3);
  await scene.assertMended(NEW);
  await scene.release();
  await backup(STORE, OTHER, { disk: scene.disk });
  await scene.write([["k0199", "later"]]);
  await scene.release();
  scene.zero(1);
  const expected = new Map([...NEW, ["k0199", "later"]]);
  await scene.clone().assertMended(expected, { from: OTHER });
  const { lostRows, doubts } = await scene.assertOwnsUp(expected, { from: BACKUP });
  assert.deepEqual([lostRows.length, doubts], [1, []]);
});

/**
 * Made by walctl 1.0, whose epochs merely count: 150 old rows and the backup `before_rebuild`; new
 * values for all; a repair that rebuilt the page file; the backup `after_rebuild`; the log released.
 */
function frozenScene(): PagesScene {
  const scene = new PagesScene();
  const root = `${FORMAT_1}_pages`;
  for (const name of readdirSync(root, { recursive: true }) as string[]) {
    if (statSync(join(root, name)).isDirectory()) continue;
    makeDirectories(scene.disk, join("/", name, ".."));
    writeNewFile(scene.disk, `/${name}`, readFileSync(join(root, name)));
  }
  return scene;
}

test("pages of the first release come from a backup only with a witness", async () => {
  const scene = frozenScene();
  const expected = rowsLabelled("new", 150);
  assert.deepEqual(await scene.problems(), []);
  await scene.write([["later", "row"]]);
  await scene.release();
  expected.set("later", "row");
  scene.zero(1);
  await scene.clone().assertMended(expected, { from: "/after_rebuild" });
  await scene.assertOwnsUp(expected, { from: "/before_rebuild" });
  assert.ok((await scene.rows()).values().every((value) => !value.startsWith("old")));
});
