import assert from "node:assert/strict";
import { backup, MemoryDisk, restore, Store } from "../../src/mod.ts";
import { test } from "../support/cli.ts";

test("a restore refuses a time before writes that retention has removed", async () => {
  const disk = new MemoryDisk({ seed: 1 });
  await using store = await Store.open("/store", { disk, settings: { dropConsumed: true } });
  await store.append("a");
  const until = disk.now() + 1;
  disk.setTime(until + 1000);
  await store.cursors.consume("w", () => {});
  await store.rotate();
  await store.checkpoint();
  await backup("/store", "/backup", { disk });
  await assert.rejects(restore("/backup", "/early", { disk, until }), { code: "too-early" });
  await restore("/backup", "/late", { disk, until: disk.now() + 1 });
});
