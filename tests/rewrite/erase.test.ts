import assert from "node:assert/strict";
import { test } from "node:test";
import { Store } from "../../src/mod.ts";
import {
  crashesDuring,
  failure,
  filesOf,
  lsns,
  memoryStore,
  PATH,
  texts,
} from "../support/stores.ts";

function filesWith(disk, text) {
  return [...filesOf(disk)].filter(([, bytes]) => bytes.includes(text)).map(([path]) => path);
}

test("short and long entries leave every file, and the others keep their LSNs", async () => {
  const { store, disk } = await memoryStore();
  await store.appendBatch(["a", "SECRET", "b", "SECRET".repeat(30_000), "c"]);
  await store.rotate();
  await store.append("SECRET".repeat(30_000));
  await store.table("t").put("k", "v");
  await store.append("d");
  assert.ok(store.read(2));
  assert.deepEqual((await store.erase([6, 2, 4, 2])).erased, [2, 4, 6]);
  assert.deepEqual(filesWith(disk, "SECRET"), []);
  assert.deepEqual(lsns(store.entries()), [1, 3, 5, 10]);
  assert.deepEqual([store.read(2), store.count(), store.table("t").get("k").toString()], [
    undefined,
    4,
    "v",
  ]);
  assert.deepEqual((await store.erase([2, 3])).erased, [3]);
  assert.equal(await store.append("e"), 11);
  await store.close();
  await using strict = await Store.open(PATH, { disk, strict: true });
  assert.deepEqual(texts(strict.entries({ reverse: true })), ["e", "d", "c", "a"]);
});

test("a log can be cut before an erased long entry", async () => {
  const { store } = await memoryStore();
  await store.append("a");
  await store.append("x".repeat(200_000));
  await store.erase([2]);
  await store.truncate(1);
  assert.equal(await store.append("b"), 2);
  assert.deepEqual(texts(store.entries()), ["a", "b"]);
  await store.close();
});

test("hidden entries, and quarantined copies of their segment, go too", async () => {
  const { store, disk } = await memoryStore();
  await store.appendBatch(["SECRET", "a"]);
  const [{ file, bytes }] = store.segments();
  disk.open(file, "update").write(Buffer.from("torn SECRET"), bytes);
  await store.trim(2);
  assert.equal(filesWith(disk, "SECRET").length, 2);
  assert.equal((await store.erase([1])).quarantineRemoved.length, 1);
  assert.deepEqual(filesWith(disk, "SECRET"), []);
  await store.close();
});

test("one LSN that is not an entry stops all of it", async () => {
  const { store } = await memoryStore({ firstLsn: 5 });
  await store.append("a");
  await store.table("t").put("k", "v");
  for (const wrong of [4, 6, 9]) await failure("not-found", () => store.erase([5, wrong]));
  assert.deepEqual(texts(store.entries()), ["a"]);
  await store.close();
});

test("a power cut at any step erases from every segment or from none", async () => {
  const { store, disk } = await memoryStore({ settings: { compress: "zstd" } });
  await store.appendBatch(["a", "SECRET"]);
  await store.rotate();
  await store.appendBatch(["SECRET", "b"]);
  const outcomes = new Set();
  for (const crashed of await crashesDuring(disk, () => store.erase([2, 3]))) {
    await using again = await Store.open(PATH, { disk: crashed });
    const read = lsns(again.entries()).join();
    await again.append("c");
    assert.equal(lsns(again.entries({ to: 4 })).join(), read);
    assert.equal(filesWith(crashed, "SECRET").length, read === "1,4" ? 0 : 2);
    outcomes.add(read);
  }
  assert.deepEqual([...outcomes], ["1,2,3,4", "1,4"]);
  await store.close();
});
