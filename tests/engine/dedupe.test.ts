// An append with a key happens once, however often its producer tries.
import assert from "node:assert/strict";
import { join } from "node:path";
import { DEDUPE_PREFIX } from "../../src/engine/dedupe_rows.ts";
import { backup, decrypt, encrypt, MemoryDisk, restore, Store } from "../../src/mod.ts";
import { Tables } from "../../src/tables/mod.ts";
import { filesIn, inStore, KEY, powerCuts, textsAt } from "../backup/rig.ts";
import { succeed, tempDirectory, test, walctl } from "../support/cli.ts";

const HOUR_MS = 3_600_000;

const WAYS: Record<string, (store: Store, dedupe: string) => Promise<number>> = {
  append: (store, dedupe) => store.append("a", { dedupe }),
  appendBatch: async (store, dedupe) => (await store.appendBatch(["b", "c"], { dedupe })).lastLsn,
  appendStream: async (store, dedupe) => (await store.appendStream(["d\ne\n"], { dedupe })).lastLsn,
  async beginBatch(store, dedupe) {
    using batch = store.beginBatch({ dedupe });
    for (let count = 0; count < 3; count++) batch.append("f".repeat(50_000));
    return (await batch.commit()).lastLsn;
  },
  beginEntry(store, dedupe) {
    const entry = store.beginEntry({ dedupe });
    entry.write("g".repeat(200_000));
    return entry.commit();
  },
};

test("every way of appending gives the first one's LSN for a key that any has used", async () => {
  const disk = new MemoryDisk();
  await using store = await Store.open("/store", { disk, settings: { segmentSize: 1024 } });
  await using other = await Store.open("/store", { disk });
  for (const [key, first] of Object.entries(WAYS)) {
    const before = store.lastLsn;
    const [lsn, atOnce] = await Promise.all([first(store, key), first(store, key)]);
    assert.ok(lsn > before);
    assert.equal(atOnce, lsn);
    for (const repeat of Object.values(WAYS)) assert.equal(await repeat(other, key), lsn);
    assert.equal(store.lastLsn, lsn);
  }
  const repeat = await store.appendBatch(["x"], { dedupe: "appendBatch", ifLast: 1 });
  assert.deepEqual(repeat, { firstLsn: 2, lastLsn: 3, duplicate: true });
});

test("a key is free again after its time, and its rows do not pile up", async () => {
  const disk = new MemoryDisk();
  await using store = await Store.open("/store", { disk });
  for (let key = 0; key < 20; key++) await store.append("old", { dedupe: `${key}` });
  await store.append("long", { dedupe: "long", dedupeForMs: 48 * HOUR_MS });
  disk.setTime(disk.now() + 23 * HOUR_MS);
  assert.equal(await store.append("again", { dedupe: "19" }), 20);
  disk.setTime(disk.now() + 2 * HOUR_MS);
  assert.equal(await store.append("again", { dedupe: "19" }), 22);
  for (let key = 0; key < 5; key++) await store.append("new", { dedupe: `new ${key}` });
  assert.equal(await store.append("again", { dedupe: "19" }), 22);
  assert.equal(await store.append("again", { dedupe: "long" }), 21);
  const rows = Store.engineOf(store).component(Tables).systemRows(DEDUPE_PREFIX);
  assert.equal(rows.length, 2 * 7);
});

test("an append that fails, or has no entries, does not use its key", async () => {
  await using store = await Store.open("/store", { disk: new MemoryDisk() });
  await assert.rejects(store.append("a", { dedupe: "k", ifLast: 5 }), { kind: "condition" });
  await store.appendBatch([], { dedupe: "k" });
  for (const options of [{ dedupe: "" }, { dedupeForMs: 5 }, { dedupe: "k", dedupeForMs: 0 }]) {
    await assert.rejects(store.append("a", options), { kind: "invalid" });
  }
  const inTransaction = store.transaction((transaction) =>
    transaction.append("a", { dedupe: "k" } as object)
  );
  await assert.rejects(inTransaction, { kind: "invalid" });
  assert.deepEqual(await store.appendBatch(["a"], { dedupe: "k" }), { firstLsn: 1, lastLsn: 1 });
});

test("after a power cut at any step, trying again gives the entries once", async () => {
  const disk = new MemoryDisk({ seed: 1 });
  const entries = ["x".repeat(70_000), "y"];
  const produce = (disk: MemoryDisk) =>
    inStore(disk, "/store", (store) => store.appendBatch(entries, { dedupe: "k" }));
  await inStore(disk, "/store", (store) => store.append("before"));
  const { during, after } = await powerCuts(disk, () => produce(disk));
  for (const cut of [...during, after]) {
    await produce(cut);
    assert.deepEqual(await textsAt(cut, "/store"), ["before", ...entries]);
  }
});

test("a key goes with its entry in a truncation or a restore, and outlives all else", async () => {
  const disk = new MemoryDisk({ seed: 1 });
  const retry = (path: string) =>
    inStore(disk, path, async (store) => [
      await store.append("private 1", { dedupe: "private 1" }),
      await store.append("two", { dedupe: "two" }),
    ]);
  await retry("/store");
  await inStore(disk, "/store", (store) => store.checkpoint());
  await backup("/store", "/backup", { disk });
  await restore("/backup", "/whole", { disk });
  await restore("/backup", "/part", { disk, to: 1 });
  await inStore(disk, "/store", (store) => store.truncate(1));
  for (const path of ["/whole", "/part", "/store"]) {
    await inStore(disk, path, (store) => store.append("other"));
    assert.deepEqual(await retry(path), [1, path === "/whole" ? 2 : 3]);
  }
  await inStore(disk, "/store", (store) => store.erase([1]));
  const files = Object.values(filesIn(disk, "/store")).map((text) => Buffer.from(text, "base64"));
  assert.ok(!files.some((bytes) => bytes.includes("private")));
  await inStore(disk, "/store", (store) => store.trim("all"));
  await encrypt("/store", KEY, { disk });
  await decrypt("/store", KEY, { disk });
  assert.deepEqual(await retry("/store"), [1, 3]);
});

test("append --dedupe prints the first one's LSN and exits 0", () => {
  const store = join(tempDirectory(), "store");
  const append = (input: string, ...flags: string[]) =>
    succeed(["append", store, "--dedupe", "k", ...flags], { input });
  assert.equal(append("a\nb\n", "--json"), '{"last_lsn":2,"entries":2,"duplicate":false}\n');
  succeed(["append", store, "c"]);
  assert.equal(append("", "again"), "2\n");
  assert.equal(append("a\nb\n", "--ack"), "1\n2\n");
  assert.equal(append("a\nb\n", "--json"), '{"last_lsn":2,"entries":0,"duplicate":true}\n');
  assert.equal(succeed(["replay", store]), "a\nb\nc\n");
  for (const flags of [["--dedupe", ""], ["--dedupe-for", "1h"]]) {
    const { code, stderr } = walctl(["append", store, "x", ...flags]);
    assert.deepEqual([code, stderr.includes(flags[0])], [2, true]);
  }
});
