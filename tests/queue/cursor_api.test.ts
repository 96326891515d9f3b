import assert from "node:assert/strict";
import { MemoryDisk, Store } from "../../src/mod.ts";
import { test, waitFor } from "../support/cli.ts";

const SECRETS = { plain: undefined, encrypted: { key: new Uint8Array(32).fill(7) } };

function open(disk = new MemoryDisk(), options = {}) {
  return Store.open("/jobs", { disk, ...options });
}

async function drain(store, cursor = "w", options = {}) {
  const lsns = [];
  await store.cursors.consume(cursor, (entry) => lsns.push(entry.lsn), options);
  return lsns;
}

/** Runs `work` once, and calls `check` on what a power cut before each write or sync would leave. */
async function cutPowerEverywhere(disk, work, check) {
  const cuts = [];
  const handled = [];
  disk.hook = ({ name }) => {
    if (name !== "write" && name !== "sync") return;
    for (const seed of [1, 2]) cuts.push([disk.crash(cuts.length + seed), [...handled]]);
  };
  await work(handled);
  disk.hook = undefined;
  assert.ok(cuts.length > 10);
  for (const [rebooted, before] of cuts) await check(rebooted, before);
}

for (const [kind, secret] of Object.entries(SECRETS)) {
  test(`a power cut anywhere repeats at most one entry of ${kind} stores`, async () => {
    const disk = new MemoryDisk();
    await using store = await open(disk, { secret });
    await store.appendBatch(["a", "b", "c", "d"]);
    const work = (handled) => store.cursors.consume("w", ({ lsn }) => handled.push(lsn));
    await cutPowerEverywhere(disk, work, async (rebooted, before) => {
      await using again = await open(rebooted, { secret });
      const all = [...before, ...await drain(again)];
      assert.deepEqual([...new Set(all)], [1, 2, 3, 4]);
      assert.ok(all.length <= 5);
    });
  });

  test(`at most once survives a power cut in ${kind} stores that never sync`, async () => {
    const disk = new MemoryDisk();
    await using store = await open(disk, { secret, settings: { sync: "never" } });
    await store.appendBatch(["a", "b", "c", "d"]);
    await store.sync();
    const work = (handled) =>
      store.cursors.consume("w", ({ lsn }) => handled.push(lsn), { atMostOnce: true });
    await cutPowerEverywhere(disk, work, async (rebooted, before) => {
      await using again = await open(rebooted, { secret });
      const all = [...before, ...await drain(again)];
      assert.ok(new Set(all).size === all.length && all.length >= 3);
    });
  });

  test(`a cursor that moves in a transaction gives exactly-once effects in ${kind} stores`, async () => {
    const disk = new MemoryDisk();
    await using store = await open(disk, { secret });
    await store.appendBatch(["1", "10", "100", "1000"]);
    const sum = (store) =>
      store.cursors.consume("sum", ({ lsn, data }) =>
        store.transaction((transaction) => {
          transaction.put("t", "sum", String(Number(transaction.get("t", "sum") ?? 0) + +data));
          transaction.moveCursor("sum", lsn);
        }));
    await cutPowerEverywhere(disk, () => sum(store), async (rebooted) => {
      await using again = await open(rebooted, { secret });
      await sum(again);
      assert.equal(String(again.table("t").get("sum")), "1111");
    });
  });

  test(`with no free byte ${kind} stores can be read and trimmed, and consumed after that`, async () => {
    const disk = new MemoryDisk();
    await using store = await open(disk, { secret, settings: { segmentSize: 64 * 1024 } });
    for (let count = 0; count < 12; count++) await store.append(Buffer.alloc(20_000));
    await drain(store, "w", { limit: 8 });
    await store.rotate();
    await store.close();
    disk.capacityBytes = disk.usedBytes;
    await using full = await open(disk, { secret });
    assert.equal([...full.entries()].length, 12);
    assert.deepEqual(await drain(full, "w", { peek: true }), [9, 10, 11, 12]);
    const handled = [];
    const consuming = full.cursors.consume("w", ({ lsn }) => handled.push(lsn));
    await assert.rejects(consuming, { kind: "system", code: "ENOSPC" });
    assert.deepEqual(handled, [9]);
    assert.ok((await full.trim(9)).bytesFreed > 100_000);
    assert.deepEqual(await drain(full), [9, 10, 11, 12]);
  });

  for (const retention of [{ dropConsumed: true }, { maxSize: 256 * 1024 }]) {
    test(`${Object.keys(retention)} keeps ${kind} queues bounded`, async () => {
      const disk = new MemoryDisk();
      const settings = { segmentSize: 64 * 1024, ...retention };
      await using producer = await open(disk, { secret, settings });
      await using worker = await open(disk.spawn(), { secret });
      for (let round = 0; round < 60; round++) {
        const { lastLsn } = await producer.appendBatch(Array(10).fill(Buffer.alloc(5000)));
        const consumed = await worker.cursors.consumeBatches("w", 4, () => {});
        assert.deepEqual(consumed, { entries: 10, position: lastLsn });
        assert.ok(producer.size() < 400_000);
      }
    });
  }
}

test("no power cut leaves a cursor ahead of the entries", async () => {
  const disk = new MemoryDisk();
  await using store = await open(disk, { settings: { sync: "never" } });
  async function work() {
    for (let round = 0; round < 4; round++) {
      await store.append("x".repeat(600));
      await drain(store);
      if (round === 2) await store.checkpoint();
    }
  }
  await cutPowerEverywhere(disk, work, async (rebooted) => {
    await using again = await open(rebooted);
    const lsn = await again.append("after the cut");
    assert.equal((await drain(again)).at(-1), lsn);
  });
});

test("a consumer that drains a backlog gives the space back by itself", async () => {
  const disk = new MemoryDisk();
  const settings = { segmentSize: 64 * 1024, dropConsumed: true };
  {
    await using store = await open(disk, { settings });
    await store.cursors.set("w", 0);
    for (let count = 0; count < 30; count++) await store.append(Buffer.alloc(20_000));
    assert.equal((await drain(store)).length, 30);
  }
  await using store = await open(disk);
  assert.ok(store.size() < 70_000);
});

test("of two transactions that move a cursor to one entry, only the first commits", async () => {
  await using store = await open();
  await store.appendBatch(["a", "b", "c"]);
  const move = (key, lsn, options) =>
    store.transaction((transaction) => {
      transaction.put("t", key, "done");
      transaction.moveCursor("w", lsn, options);
    });
  await move("first", 1);
  await assert.rejects(move("second", 1), { kind: "condition" });
  await assert.rejects(move("stale", 3, { from: 0 }), { kind: "condition" });
  await assert.rejects(move("too far", 99), { kind: "invalid" });
  assert.deepEqual([...store.table("t").scan()].map(({ key }) => String(key)), ["first"]);
  assert.deepEqual(await drain(store), [2, 3]);
});

test("an entry that expires while it waits is neither counted nor delivered", async () => {
  const disk = new MemoryDisk();
  await using store = await open(disk);
  await store.appendBatch(["a", "b"], { ttlMs: 1000 });
  await store.append("c");
  assert.equal(store.cursors.list().length, 0);
  const seen = [];
  await store.cursors.consume("w", ({ lsn }) => {
    seen.push([lsn, store.cursors.list()[0].lag]);
    disk.setTime(disk.now() + 2000);
  });
  assert.deepEqual(seen, [[1, 3], [3, 1]]);
});

test("lag is exact across segments, topics, long entries and table changes", async () => {
  await using store = await open(undefined, { settings: { segmentSize: 256 * 1024 } });
  for (let round = 0; round < 12; round++) {
    await store.appendBatch(Array(5).fill(Buffer.alloc(9000)), { topic: round % 2 ? "a" : "b" });
    await store.append(Buffer.alloc(150_000), { topic: "a" });
    await store.table("t").put("k", "v");
  }
  for (let position = 0; position <= store.lastLsn; position += 5) {
    await store.cursors.set("all", position);
    await store.cursors.set("one", position, { topic: "a" });
    const waiting = (topic) => [...store.entries({ from: position + 1, topic })].length;
    assert.deepEqual(store.cursors.list().map(({ lag }) => lag), [waiting(), waiting("a")]);
  }
});

test("an LSN that is truncated and used again during its delivery is delivered again", async () => {
  await using store = await open();
  await store.appendBatch(["a", "old"]);
  const seen = [];
  const handler = async ({ data }) => {
    seen.push(String(data));
    if (String(data) !== "old") return;
    await store.truncate(1);
    await store.append("new");
  };
  await store.cursors.consume("w", handler);
  await store.cursors.consume("w", handler);
  assert.deepEqual(seen, ["a", "old", "new"]);
});

test("a cursor that is set during a delivery stays where it was set", async () => {
  await using store = await open();
  await store.appendBatch(["a", "b", "c", "d"]);
  const seen = [];
  await store.cursors.consume("w", async ({ lsn }) => {
    seen.push(lsn);
    if (lsn === 1) await store.cursors.set("w", 3);
  });
  assert.deepEqual(seen, [1, 4]);
});

test("a handler's failure rejects, or with onFailure is retried ever more slowly", async () => {
  await using store = await open();
  await store.appendBatch(["a", "b"]);
  const failure = new Error("no");
  const handler = ({ lsn }) => lsn === 2 ? Promise.reject(failure) : undefined;
  await assert.rejects(store.cursors.consume("w", handler), failure);
  const waits = [];
  const onFailure = ({ error, firstLsn, attempt, retryMs }) => {
    assert.equal(firstLsn, 2);
    waits.push(retryMs);
    if (attempt === 11) throw error;
  };
  await assert.rejects(store.cursors.consume("w", handler, { onFailure }), failure);
  assert.deepEqual(waits, [100, 200, 400, 800, 1600, 3200, 6400, 12800, 25600, 30000, 30000]);
  assert.deepEqual(await drain(store), [2]);
});

test("a follower's cursor passes over other topics, and closing the store ends it", async () => {
  const disk = new MemoryDisk();
  const store = await open(disk);
  const following = store.cursors.consume("w", () => {}, { topic: "mine", follow: true });
  await store.append("x", { topic: "mine" });
  await store.append("y", { topic: "other" });
  await waitFor("the cursor to pass", () => {
    disk.pause(1000);
    return store.cursors.list()[0]?.position === 2;
  });
  await store.close();
  assert.deepEqual(await following, { entries: 1, position: 2 });
});
