// A transaction that lets go of its snapshot, for a call that needs the page file to itself.
import assert from "node:assert/strict";
import { test } from "node:test";
import { MemoryDisk, Store, type Transaction } from "../../src/mod.ts";
import { TINY_CACHE } from "./store_rig.ts";

async function storeWithRows(): Promise<Store> {
  const store = await Store.open("/s", { disk: new MemoryDisk(), waitMs: 200, ...TINY_CACHE });
  await store.append("an entry");
  for (const key of ["a", "p1", "p2"]) await store.table("t").put(key, "1");
  return store;
}

function read(transaction: Transaction): void {
  transaction.get("t", "a");
  transaction.get("t", "absent");
  transaction.scan("t", { prefix: "p" }).toArray();
}

function commitLarge(store: Store, also?: (transaction: Transaction) => void): Promise<void> {
  return store.transaction((transaction) => {
    for (let row = 0; row < 8; row++) transaction.put("u", `k${row}`, Buffer.alloc(2000));
    also?.(transaction);
  });
}

const UNRELATED: Record<string, (store: Store) => Promise<unknown>> = {
  "a large transaction": (store) => commitLarge(store),
  "a put and a checkpoint": (store) => store.table("t").put("b", "").then(() => store.checkpoint()),
  "a large transaction and a trim": (store) => commitLarge(store).then(() => store.trim("all")),
  "an erasure": (store) => store.erase([1]),
};

for (const [name, call] of Object.entries(UNRELATED)) {
  test(`a body that awaits ${name} runs once if its reads still hold`, async () => {
    await using store = await storeWithRows();
    let runs = 0;
    await store.transaction(async (transaction) => {
      assert.equal(++runs, 1);
      read(transaction);
      await call(store);
      transaction.put("t", "a", "2");
    });
    assert.equal(store.table("t").get("a")?.toString(), "2");
  });
}

test("a body runs again if the large transaction that it awaits changes what it read", async () => {
  const changes: ((transaction: Transaction) => void)[] = [
    (transaction) => transaction.put("t", "a", "9"),
    (transaction) => transaction.put("t", "absent", ""),
    (transaction) => transaction.put("t", "p3", "1"),
    (transaction) => transaction.delete("t", "p1"),
  ];
  for (const change of changes) {
    await using store = await storeWithRows();
    let runs = 0;
    await store.transaction(async (transaction) => {
      read(transaction);
      if (++runs === 1) await commitLarge(store, change);
      transaction.put("t", "z", "");
    });
    assert.equal(runs, 2);
  }
});

test("a body may read what the large transaction that it awaited wrote", async () => {
  await using store = await storeWithRows();
  let runs = 0;
  await store.transaction(async (transaction) => {
    assert.equal(++runs, 1);
    read(transaction);
    await commitLarge(store);
    transaction.put("t", "size", String(transaction.get("u", "k0")?.length));
  });
  assert.equal(store.table("t").get("size")?.toString(), "2000");
});
