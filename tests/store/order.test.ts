// One handle has one order, and keeping it never makes a call wait for itself.
import assert from "node:assert/strict";
import { backup, MemoryDisk, repair, Store, type Transaction, verify } from "../../src/mod.ts";
import { tempStore, test } from "../support/cli.ts";
import { texts } from "../support/stores.ts";

const turn = () => new Promise((resolve) => setTimeout(resolve, 2));
const valueOf = (store: Store, key: string) => store.table("t").get(key)?.toString();
const count = (transaction: Transaction) =>
  transaction.put("t", "n", `${Number(transaction.get("t", "n") ?? 0) + 1}`);

async function storeOfThree(options = {}) {
  const store = await Store.open(tempStore(), { sync: "never", ...options });
  await store.appendBatch(["a", "b", "c"]);
  return store;
}

test("an append that is called after a truncation or a trim is kept", async () => {
  await using store = await storeOfThree();
  await Promise.all([store.truncate(1), store.append("after the cut")]);
  assert.deepEqual(texts(store.entries()), ["a", "after the cut"]);
  await Promise.all([store.trim("all"), store.append("after the trim")]);
  assert.deepEqual(texts(store.entries()), ["after the trim"]);
});

test("a transaction comes after the put before it, and before the put after it", async () => {
  await using store = await storeOfThree();
  const table = store.table("t");
  await Promise.all([
    table.put("n", "5"),
    store.transaction(count),
    table.put("n", "last", { ifValue: "6" }),
  ]);
  assert.equal(valueOf(store, "n"), "last");
});

test("appends, puts and transactions that are made together share one sync", async () => {
  await using store = await storeOfThree({ sync: "always" });
  const { syncs } = store.stats();
  await Promise.all(
    Array.from({ length: 20 }, (_, n) => [
      store.append("entry"),
      store.table("t").put(`put ${n}`, ""),
      store.transaction((t) => t.put("t", `own ${n}`, t.get("t", `own ${n}`) ?? "")),
      store.transaction(async (t) => await t.append("entry")),
      store.flush(),
    ]).flat(),
  );
  assert.equal(store.stats().syncs, syncs + 1);
});

test("a transaction that is waiting does not hold up the write that it waits for", async () => {
  await using store = await storeOfThree();
  const written = Promise.withResolvers<void>();
  const counted = store.transaction(async (transaction) => {
    count(transaction);
    await written.promise;
  });
  await store.table("t").put("n", "10");
  written.resolve();
  await counted;
  assert.equal(valueOf(store, "n"), "11");
});

const INNER_CALLS: Record<string, (store: Store) => Promise<unknown>> = {
  append: (store) => store.append("inner"),
  put: (store) => store.table("other").put("k", "v"),
  transaction: (store) => store.transaction((t) => t.put("other", "k", t.get("t", "k") ?? "")),
  flush: (store) => store.flush(),
  checkpoint: (store) => store.checkpoint(),
  erase: (store) => store.erase([2]),
  truncate: (store) => store.truncate(2),
  trim: (store) => store.trim(2),
  archive: (store) => store.archive({ directory: `${store.path}.archive` }),
  consume: (store) => store.cursors.consume("inner", () => store.append("x"), { limit: 1 }),
};

for (const [name, call] of Object.entries(INNER_CALLS)) {
  test(`a transaction's body and a consumer's handler can await ${name}`, async () => {
    await using first = await storeOfThree();
    const counted = first.transaction(async (transaction) => {
      transaction.get("t", "n");
      await call(first);
      count(transaction);
    });
    await Promise.all([counted, first.erase([1]), first.checkpoint()]);
    assert.equal(valueOf(first, "n"), "1");

    await using second = await storeOfThree();
    const { entries } = await second.cursors.consume("w", () => call(second), { limit: 1 });
    assert.equal(entries, 1);
  });
}

test("a commit that is queued behind a truncation does not keep it waiting", async () => {
  await using store = await storeOfThree();
  const transaction = store.begin();
  count(transaction);
  const truncated = store.truncate(1);
  await assert.rejects(transaction.commit(), { code: "conflict" });
  assert.equal((await truncated).removed, 2);
});

test("a put that must first undo a dead transaction keeps its place", async () => {
  const disk = new MemoryDisk();
  const options = { cacheSize: 256 * 1024 };
  await using dying = await Store.open("/s", { ...options, disk });
  let [syncs, crashed] = [0, disk];
  disk.hook = ({ name, path }) => {
    if (name === "sync" && path.endsWith(".wal") && ++syncs === 3) crashed = disk.crash(1);
    return undefined;
  };
  await dying.transaction((transaction) => {
    for (let key = 0; key < 20; key++) transaction.put("t", `${key}`, Buffer.alloc(100_000));
  });
  await using store = await Store.open("/s", { ...options, disk: crashed });
  assert.ok(store.lastLsn > 0 && store.lastLsn < dying.lastLsn, "the transaction was cut short");
  const [put, appended] = await Promise.all([store.table("t").put("k", "v"), store.append("a")]);
  assert.equal(appended, put + 1);
  assert.equal(store.table("t").count(), 1);
});

test("overlapping transactions do not keep the automatic checkpoint out", async () => {
  await using store = await storeOfThree({ settings: { autoCheckpoint: 65536 } });
  const isStarved = () => store.stats().tables.checkpointLsn === 0;
  await Promise.all(Array.from({ length: 4 }, async (_, worker) => {
    for (let round = 0; isStarved(); round++) {
      assert.ok(round < 1000, "a checkpoint got through");
      await store.transaction(async (transaction) => {
        transaction.get("t", `${worker}`);
        for (let turns = 0; turns <= worker; turns++) await turn();
        transaction.put("t", `${worker}`, "x".repeat(4000));
      });
    }
  }));
});

test("the holder of a scan can write while a checkpoint and an erasure wait for it", async () => {
  await using store = await storeOfThree();
  await store.table("t").put("k", "v");
  const waiting: Promise<unknown>[] = [];
  for (const { key } of store.table("t").scan()) {
    waiting.push(store.checkpoint(), store.erase([1]), store.checkpoint(), store.trim(1));
    await store.table("copy").put(key, "v");
    await store.append("d");
  }
  await Promise.all(waiting);
  assert.deepEqual(texts(store.entries()), ["b", "c", "d"]);
});

test("upkeep and the tools get through the transactions of two handles in one process", async () => {
  await using store = await storeOfThree();
  await using other = await Store.open(store.path, { sync: "never" });
  let isDone = false;
  const workers = [store, other, store, other].map(async (handle, worker) => {
    let commits = 0;
    for (; !isDone; commits++) {
      await handle.transaction(async (transaction) => {
        const before = Number(transaction.get("t", `${worker}`) ?? 0);
        if (worker > 0) await turn();
        transaction.put("t", `${worker}`, `${before + 1}`);
      });
    }
    assert.equal(valueOf(handle, `${worker}`), `${commits}`);
  });
  try {
    for (const lsn of [1, 2, 3]) {
      await turn();
      await store.erase([lsn]);
      await other.checkpoint();
      await backup(store.path, `${store.path}.backup`);
      assert.equal((await verify(store.path)).ok, true);
      assert.deepEqual((await repair(store.path)).lost, []);
    }
  } finally {
    isDone = true;
    await Promise.all(workers);
  }
  assert.equal(store.count(), 0);
});

test("close waits for a handler, which can still write, and saves its cursor", async () => {
  const store = await storeOfThree();
  const [entered, leave] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
  const consumed = store.cursors.consume("w", async ({ lsn }) => {
    if (lsn < 2) return;
    entered.resolve();
    await leave.promise;
    await store.append("result");
  }, { follow: true, commitEvery: 100 });
  await entered.promise;
  const closed = store.close();
  await assert.rejects(store.table("t").put("late", ""), { kind: "closed" });
  await turn();
  leave.resolve();
  await closed;
  await using again = await Store.open(store.path);
  assert.equal(again.cursors.list()[0].position, 2);
  assert.deepEqual(texts(again.entries({ from: 4 })), ["result"]);
  assert.deepEqual(await consumed, { entries: 2, position: 2 });
});

test("close waits for every kind of call that was made before it", async () => {
  const store = await storeOfThree();
  const calls = [
    store.erase([1]),
    store.truncate(2),
    store.rotate(),
    store.archive({ upload: async () => void await turn() }),
    store.transaction(async (transaction) => (await turn(), count(transaction))),
    store.checkpoint(),
  ];
  let ended = 0;
  const all = Promise.all(calls.map((call) => call.then(() => ended++)));
  await store.close();
  assert.equal(ended, calls.length);
  await all;
});

test("a handler can await close, and its entry still counts as handled", async () => {
  const store = await storeOfThree();
  const consumed = await store.cursors.consume("w", () => store.close(), { follow: true });
  assert.deepEqual(consumed, { entries: 1, position: 1 });
  await store.close();
});

test("a blocking close keeps the queued writes, and refuses the calls it cannot wait for", async () => {
  const store = await storeOfThree();
  const [truncated, appended] = [store.truncate(1), store.append("d")];
  store[Symbol.dispose]();
  await assert.rejects(truncated, { kind: "closed" });
  assert.equal(await appended, 4);
});

test("a trim keeps the entries that the application has not saved", async () => {
  const recovered: number[] = [];
  const application = { recover: ({ lsn }) => void recovered.push(lsn), checkpoint: () => 0 };
  const store = await storeOfThree({ application });
  await store.trim(3).catch((error) => assert.equal(error.name, "WalError"));
  await store.close();
  await (await Store.open(store.path, { application })).close();
  assert.deepEqual(recovered, [1, 2, 3]);
});
