// Consumers that have taken more than they have saved.
import assert from "node:assert/strict";
import { MemoryDisk, Store } from "../../src/mod.ts";
import { consumeRuns } from "../../src/queue/consume.ts";
import { test } from "../support/cli.ts";
import { PATH, range } from "../support/stores.ts";

for (const commitEvery of [1, 3]) {
  test(`a stream that saves every ${commitEvery} entries drains a full disk`, async () => {
    const disk = new MemoryDisk({ seed: 1 });
    disk.keepsReserve = true;
    await using store = await Store.open(PATH, { disk, settings: { sync: "never" } });
    await store.appendBatch(range(1, 3000).map(String));
    disk.capacityBytes = disk.usedBytes;
    const deliver = (runs) => void Array.from(runs);
    const consumed = await consumeRuns(Store.engineOf(store), "w", { commitEvery }, deliver);
    assert.deepEqual(consumed, { entries: 3000, position: 3000 });
  });
}

for (const [position, expected] of [[0, [1, 2, 3, 1, 2, 3, 4]], [1, [1, 2, 3, 2, 3, 4]]]) {
  test(`setting a cursor to ${position} takes back entries that are not saved yet`, async () => {
    const disk = new MemoryDisk();
    await using store = await Store.open(PATH, { disk });
    await using other = await Store.open(PATH, { disk: disk.spawn() });
    await store.appendBatch(["a", "b", "c", "d"]);
    const seen = [];
    await store.cursors.consume("w", async ({ lsn }) => {
      if (seen.push(lsn) === 3) await other.cursors.set("w", position);
    }, { commitEvery: 100 });
    assert.deepEqual(seen, expected);
  });
}
