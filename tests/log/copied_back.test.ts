// An older copy is put back over a store that is in use, or its control files go.
import assert from "node:assert/strict";
import { RECENT_MS } from "../../src/io/disk.ts";
import { Store } from "../../src/mod.ts";
import { test } from "../support/cli.ts";
import { failure, filesOf, memoryStore, PATH, texts } from "../support/stores.ts";

/** Makes the store what it was, as `cp -a` does in place or `rsync` does with new files. */
function putBack(disk, files, how) {
  for (const path of filesOf(disk).keys()) {
    if (how === "anew" || !files.has(path)) disk.remove(path);
  }
  for (const [path, bytes] of files) {
    const file = disk.open(path, disk.stat(path) ? "update" : "create");
    file.truncate(0);
    file.write(bytes, 0);
    file.close();
  }
}

async function elsewhere(disk, work, secret) {
  const other = await Store.open(PATH, { disk: disk.spawn(), secret });
  await work(other);
  await other.close();
  disk.pause(200);
}

const REGROWTHS = {
  "stays shorter": () => {},
  "grows to the same length": (store) => store.append("y"),
  "grows in frames of the same size": async (store) => {
    await store.append("y");
    await store.append("z");
  },
  "grows in other frames": (store) => store.appendBatch(["y".repeat(200), "z"]),
  "grows into another segment": async (store) => {
    await store.append("y");
    await store.rotate();
    await store.append("z");
  },
};

for (const [name, regrow] of Object.entries(REGROWTHS)) {
  test(`a follower stops when an older copy is put back and ${name}`, async () => {
    for (const [how, rotates] of [["in place", false], ["anew", false], ["anew", true]]) {
      const secret = rotates ? { key: new Uint8Array(32) } : undefined;
      const { disk, store } = await memoryStore({ secret });
      await store.append("a");
      const older = filesOf(disk);
      if (rotates) await store.rotate();
      await store.append("x");
      const follower = store.follow();
      assert.deepEqual(texts([(await follower.next()).value]), ["a"]);
      assert.deepEqual(texts([(await follower.next()).value]), ["x"]);
      putBack(disk, older, how);
      await elsewhere(disk, regrow, secret);
      const error = await failure("damaged", () => follower.next());
      assert.equal(error.code, "truncated");
      assert.doesNotMatch(error.message, /repair/);
    }
  });
}

test("a follower goes on in a copy that has all that it has read", async () => {
  const { disk, store } = await memoryStore();
  await store.append("a");
  const follower = store.follow();
  await follower.next();
  putBack(disk, filesOf(disk), "anew");
  await elsewhere(disk, REGROWTHS["grows into another segment"]);
  assert.deepEqual(
    texts(await Array.fromAsync([follower.next(), follower.next()], (r) => r.value)),
    ["y", "z"],
  );
  await store.close();
});

test("read gives the entry that an LSN names after an older copy was put back", async () => {
  const { disk, store } = await memoryStore();
  await store.append("a");
  const older = filesOf(disk);
  await store.append("x");
  assert.equal(store.read(2).data.toString(), "x");
  putBack(disk, older, "in place");
  await elsewhere(disk, REGROWTHS["grows in frames of the same size"]);
  assert.equal(store.read(2).data.toString(), "y");
});

for (const harm of ["deleted", "emptied"]) {
  test(`a writer goes on with one control file ${harm}, and stops with both`, async () => {
    const { disk, store } = await memoryStore({ secret: { key: new Uint8Array(32) } });
    const spoil = (name) => {
      disk.remove(`${PATH}/${name}`);
      if (harm === "emptied") disk.open(`${PATH}/${name}`, "create").close();
      disk.pause(RECENT_MS);
    };
    await store.append("a");
    spoil("control");
    assert.equal(await store.append("b"), 2);
    spoil("control");
    spoil("control.copy");
    for (const text of ["c", "d"]) await failure("damaged", () => store.append(text));
  });
}

test("a handle's tables follow an older copy that is put back and written to", async () => {
  for (const how of ["in place", "anew"]) {
    for (const more of [[], ["and an entry"]]) {
      const { store, disk } = await memoryStore();
      const table = store.table("t");
      await table.put("n", "100");
      const older = filesOf(disk);
      await table.put("n", "200");
      assert.equal(`${table.get("n")}`, "200");
      putBack(disk, older, how);
      await elsewhere(disk, async (other) => {
        await other.table("t").put("n", "700");
        for (const text of more) await other.append(text);
      });
      assert.equal(`${table.get("n")}`, "700", how);
      await table.increment("n", 1);
      assert.equal(`${table.get("n")}`, "701", how);
      await store.close();
    }
  }
});
