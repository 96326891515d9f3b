import assert from "node:assert/strict";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { Store } from "../../src/mod.ts";
import { test } from "../support/cli.ts";

const open = (disk = new MemoryDisk()) => Store.open("/s", { disk });

test("transactions that conflict are run again until each has counted", async () => {
  await using store = await open();
  await Promise.all(Array.from({ length: 12 }, () =>
    store.transaction((transaction) => {
      transaction.put("t", "n", `${Number(transaction.get("t", "n") ?? 0) + 1}`);
    })));
  assert.equal(store.table("t").get("n")?.toString(), "12");
});

test("a transaction that throws or aborts leaves no row, block or entry", async () => {
  await using store = await open();
  let reference = "";
  const fill = (transaction) => {
    transaction.put("t", "k", reference = transaction.putBlock("blob"));
    assert.equal(transaction.getBlock(reference).toString(), "blob");
    transaction.append("entry");
  };
  await assert.rejects(store.transaction((t) => (fill(t), assert.fail("refused"))), /refused/);
  await store.transaction((t) => (fill(t), t.abort()));
  assert.deepEqual([store.tables(), store.blocks.get(reference)], [[], undefined]);
  await store.transaction(fill);
  assert.equal(store.blocks.get(store.table("t").get("k")!.toString())?.toString(), "blob");
});

test("a transaction whose spool failed does not commit, even if its caller goes on", async () => {
  const disk = new MemoryDisk();
  await using store = await open(disk);
  const done = store.transaction((transaction) => {
    disk.capacityBytes = disk.usedBytes;
    assert.throws(() => {
      for (const key of "abc") transaction.put("t", key, Buffer.alloc(5 << 20));
    });
    disk.capacityBytes = Infinity;
  });
  await assert.rejects(done, { code: "ENOSPC" });
  assert.deepEqual(store.tables(), []);
});

test("reads through one context see one snapshot", async () => {
  await using store = await open();
  const table = store.table("t");
  await table.put("k", "old");
  const reference = await store.blocks.put("blob");
  using snapshot = store.snapshot();
  await Promise.all([table.put("k", "new"), table.put("l", ""), store.blocks.delete(reference)]);
  assert.equal(table.get("k", { snapshot })?.toString(), "old");
  assert.deepEqual([table.count({ snapshot }), table.count()], [1, 2]);
  assert.equal(table.scan({ snapshot }).toArray().length, 1);
  assert.equal(store.blocks.get(reference, { snapshot })?.toString(), "blob");
  assert.throws(() => table.get("k", { snapshot: { lsn: 1 } }), { kind: "invalid" });
});

test("bytes that go in or come out are the caller's to change", async () => {
  await using store = await open();
  const table = store.table("t");
  const bytes = Buffer.from("kept");
  const put = table.put(bytes, bytes);
  bytes.fill(0);
  await put;
  for (let round = 0; round < 2; round++) {
    table.get("kept")!.fill(0);
    for (const { key, value } of table.scan()) key.fill(0), value.fill(0);
    assert.equal(table.get("kept")?.toString(), "kept");
    await store.checkpoint();
  }
});

test("a closed store refuses its tables, and ends their scans", async () => {
  const store = await open();
  const table = store.table("t");
  await Promise.all([table.put("a", ""), table.put("b", "")]);
  const rows = table.scan();
  rows.next();
  await store.close();
  assert.throws(() => rows.next(), { kind: "closed" });
  assert.throws(() => table.get("a"), { kind: "closed" });
  await assert.rejects(table.put("a", ""), { kind: "closed" });
});
