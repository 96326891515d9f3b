import assert from "node:assert/strict";
import { test } from "node:test";
import { StoreRig, T } from "../tables/store_rig.ts";
import { largeTransaction, overwrites } from "../tables/scenarios.ts";

const LONG = { timeout: 30 * 60_000 };

test(
  "a 1 GB transaction takes under 256 MB, and killed twice it leaves no trace",
  LONG,
  async () => {
    const megabytes = await largeTransaction(1_000_000, []);
    console.log("peak memory in MB:", megabytes);
    assert.ok(megabytes.commit < 256 && megabytes.recovery < 256);
  },
);

test(
  "a million overwrites of 1,000 keys stay within a segment and a checkpoint",
  LONG,
  async () => {
    const largest = await overwrites(1_000_000);
    console.log("largest size in bytes:", largest);
    assert.ok(largest < (64 + 4 + 4) * 2 ** 20);
  },
);

test("a read-only reader says what to run if an undo would not fit in memory", LONG, async () => {
  const rig = await StoreRig.create();
  const keys = ["a", "b", "c"];
  const value = Buffer.alloc(30 * 2 ** 20, "old");
  for (const key of keys) await rig.tables.put(T, key, value);
  const transaction = rig.tables.begin();
  for (const key of keys) transaction.put(T, key, Buffer.alloc(33 * 2 ** 20));
  transaction.check(() => rig.disk.kill());
  await assert.rejects(transaction.commit());
  const reader = await StoreRig.open(rig.disk, { mode: "read" });
  assert.throws(() => reader.get("a"), { kind: "read-only", message: /walctl checkpoint \/s/ });
  const writer = await StoreRig.open(rig.disk);
  for (const key of keys) assert.ok(value.equals(writer.tables.get(T, key)!));
});
