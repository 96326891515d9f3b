// What the application's callbacks, and the timers that they leave behind, may do with their handle.
import assert from "node:assert/strict";
import { MemoryDisk, Store } from "../../src/mod.ts";
import { test } from "../support/cli.ts";
import { texts } from "../support/stores.ts";

/** Longer than the second for which `close` waits when it is called from inside a callback. */
const SLOW_MS = 1200;
const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

/** Each runs `leave` in a callback that then ends, and `slow` in a later callback of the same call. */
const CALLS: Record<
  string,
  (
    disk: MemoryDisk,
    leave: (store: Store) => void,
    slow: (store: Store) => Promise<unknown>,
  ) => Promise<unknown>
> = {
  async consumer(disk, leave, slow) {
    const store = await Store.open("/s", { disk });
    await store.appendBatch(["a", "b"]);
    await store.cursors.consume("c", ({ lsn }) => lsn === 1 ? leave(store) : slow(store));
  },
  async janitor(disk, leave, slow) {
    const janitor = async ({ firstLsn }) =>
      void await (firstLsn === 1 ? leave(store) : slow(store));
    const store = await Store.open("/s", { disk, janitor, upkeep: false });
    for (const text of ["a", "b"]) await Promise.all([store.append(text), store.rotate()]);
    await store.trim(3);
  },
  async transaction(disk, leave, slow) {
    const store = await Store.open("/s", { disk });
    let runs = 0;
    await store.transaction(async (transaction) => {
      transaction.put("t", "copy", transaction.get("t", "k") ?? "");
      if (runs++ > 0) return await slow(store);
      await store.table("t").put("k", "changed");
      leave(store);
    });
  },
};

test("close waits for the callback in hand when code left by an earlier one calls it", async () => {
  await Promise.all(
    Object.entries(CALLS).map(async ([name, run]) => {
      const disk = new MemoryDisk({ seed: 1 });
      const slowBegan = Promise.withResolvers<void>();
      let lastAtClose: Promise<string | undefined> | undefined;
      await run(disk, (store) => {
        lastAtClose = slowBegan.promise.then(() => store.close()).then(async () => {
          await using reader = await Store.open("/s", { disk, readOnly: true });
          return texts(reader.entries()).at(-1);
        });
      }, async (store) => {
        slowBegan.resolve();
        await sleep(SLOW_MS);
        await store.append("result");
      });
      assert.equal(await lastAtClose, "result", name);
    }),
  );
});

test("consent is told what would go, and a refusal changes nothing", async () => {
  await using store = await Store.open("/s", { disk: new MemoryDisk({ seed: 1 }) });
  await store.appendBatch(["a", "b", "c", "d"]);
  const plans: unknown[] = [];
  const options = { principal: "ada", consent: (plan: unknown) => plans.push(plan) < 0 };
  for (
    const call of [store.trim(3, options), store.truncate(2, options), store.erase([4], options)]
  ) {
    await assert.rejects(call, { kind: "invalid", code: "no-consent" });
  }
  await assert.rejects(store.trim(9, options), /its last LSN is 4/);
  assert.deepEqual(plans, [
    { firstLsn: 1, lastLsn: 2 },
    { firstLsn: 3, lastLsn: 4 },
    { erased: [4], quarantineRemoved: [] },
  ]);
  assert.deepEqual(texts(store.entries()), ["a", "b", "c", "d"]);

  await store.trim("all", { consent: async () => void await store.append("while asking") });
  assert.deepEqual(texts(store.entries()), ["while asking"]);
});
