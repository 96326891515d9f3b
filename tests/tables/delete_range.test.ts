import assert from "node:assert/strict";
import { test } from "node:test";
import { MemoryDisk, Store } from "../../src/mod.ts";
import { statesDuring, STORE, StoreRig, TINY_CACHE } from "./store_rig.ts";

/** Table `t` has 10 rows under `a` and 200 under `b`. Its neighbours in the tree have one each. */
async function filledStore(disk = new MemoryDisk()): Promise<Store> {
  const store = await Store.open(STORE, { disk, settings: TINY_CACHE });
  await store.transaction((transaction) => {
    for (let row = 0; row < 210; row++) {
      transaction.put("t", `${row < 10 ? "a" : "b"}${row}`, Buffer.alloc(row === 50 ? 9000 : 100));
    }
    for (const table of ["s", "u"]) transaction.put(table, "b", "");
  });
  return store;
}

const NEIGHBOURS = [{ name: "s", rows: 1 }, { name: "u", rows: 1 }];

test("a range goes whole, from the pages and the log alike, and only live rows count", async () => {
  for (const inSteps of [false, true]) {
    const disk = new MemoryDisk();
    await using store = await filledStore(disk);
    const table = store.table("t");
    await table.put("b-long", Buffer.alloc(70_000));
    await table.put("b-expired", "", { ttlMs: 1 });
    await disk.sleep(5);
    assert.equal(await table.deleteRange({ prefix: "b", inSteps }), 201);
    assert.equal(await table.deleteRange({ from: "a2", to: "a4", inSteps }), 3);
    assert.equal(await table.drop({ inSteps }), 7);
    assert.equal(await table.drop(), 0);
    assert.deepEqual(store.tables(), NEIGHBOURS);
  }
});

test("a range with no bound is refused, so an unset prefix deletes nothing", async () => {
  await using store = await filledStore();
  for (const bounds of [{}, { prefix: "" }, { prefix: undefined, from: "" }]) {
    await assert.rejects(store.table("t").deleteRange(bounds), { kind: "invalid" });
    await assert.rejects(store.transaction((x) => x.deleteRange("t", bounds)), { kind: "invalid" });
  }
});

test("a drop takes its place among the calls of its handle", async () => {
  await using store = await filledStore();
  const table = store.table("t");
  const [, dropped] = await Promise.all([table.put("x", ""), table.drop(), table.put("y", "")]);
  assert.equal(dropped, 211);
  assert.deepEqual(table.scan().map(({ key }) => `${key}`).toArray(), ["y"]);
});

test("a drop that is killed leaves all rows or none", async () => {
  const disk = new MemoryDisk();
  await using store = await filledStore(disk);
  const counts = new Set<number>();
  for (const [step, state] of (await statesDuring(disk, () => store.table("t").drop())).entries()) {
    if (step % 4 !== 0) continue;
    const survivor = await StoreRig.open(state);
    counts.add(survivor.rows().length);
    survivor.assertSound();
  }
  assert.deepEqual([...counts], [210, 0]);
});

test("a drop that would fill the disk is refused, and then works in steps", async () => {
  const disk = new MemoryDisk();
  await using store = await filledStore(disk);
  const table = store.table("t");
  disk.capacityBytes = disk.usedBytes + 50_000;
  await assert.rejects(table.drop(), { kind: "system", message: /needs .* KiB .*inSteps: true/ });
  assert.equal(await table.drop({ inSteps: true }), 210);
  assert.equal((await store.vacuum()).bytesAfter, 2 * 4096);
  assert.deepEqual(store.tables(), NEIGHBOURS);
});

test("a transaction deletes a range with its own rows in it, and counts exactly", async () => {
  await using store = await filledStore();
  await store.table("n").put("big", `${2 ** 53 - 1}`);
  await assert.rejects(store.table("n").increment("big"), { kind: "limit" });
  await assert.rejects(store.table("n").increment("big", 0.5), { kind: "invalid" });
  await store.transaction((transaction) => {
    transaction.put("t", "b-own", "");
    assert.equal(transaction.deleteRange("t", { prefix: "b" }), 201);
    assert.equal(transaction.increment("n", "big", 2n), 2n ** 53n + 1n);
    assert.equal(transaction.drop("t"), 10);
  });
  assert.deepEqual(store.tables(), [{ name: "n", rows: 1 }, ...NEIGHBOURS]);
});
