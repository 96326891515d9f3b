import assert from "node:assert/strict";
import { test } from "node:test";
import { Store } from "../../src/mod.ts";
import { findCursor } from "../../src/queue/cursors.ts";
import { setCursor } from "../../src/queue/set_cursor.ts";
import { crashesDuring, failure, memoryStore, PATH, range, texts } from "../support/stores.ts";

const KEY = { secret: { key: Buffer.alloc(32, 7) }, cipher: "xaes-256-gcm" };
const SIZES = [5, 5, 5, 40_000, 40_000, 150_000, 5, 150_000, 0, 5];

for (const [form, options] of Object.entries({ plain: {}, encrypted: KEY })) {
  test(`a log can be cut after any entry, and its LSNs are used again (${form})`, async () => {
    const entries = SIZES.map((size, index) => String(index).repeat(size));
    for (const after of range(0, 2 * entries.length)) {
      const settings = { segmentSize: 200_000, compress: after % 2 ? "zstd" : "none" };
      const { store, disk } = await memoryStore({ settings, ...options });
      await store.appendBatch(entries);
      await store.rotate();
      await Promise.all(entries.map((text) => store.append(text)));
      await store.checkpoint();
      assert.deepEqual(await store.truncate(after), { lastLsn: after, removed: 20 - after });
      assert.equal(await store.append("new"), after + 1);
      await store.close();
      await using again = await Store.open(PATH, { disk, strict: true, ...options });
      const expected = [...[...entries, ...entries].slice(0, after), "new"];
      assert.deepEqual(texts(again.entries()), expected);
      assert.deepEqual(texts(again.entries({ reverse: true })).reverse(), expected);
      assert.equal(again.count(), expected.length);
    }
  });
}

test("cursors are pulled back, and moves that were logged in the dropped part are kept", async () => {
  const { store } = await memoryStore();
  const engine = Store.engineOf(store);
  await store.appendBatch(["a", "b", "c"]);
  await store.rotate();
  await store.append("d");
  await setCursor(engine, "ahead", 4);
  await setCursor(engine, "behind", 1);
  await store.truncate(2);
  assert.deepEqual(["ahead", "behind"].map((name) => findCursor(engine, name).position), [2, 1]);
  await store.close();
});

test("it drops whole transactions, but not part of one or what is checkpointed", async () => {
  const { store } = await memoryStore();
  const table = store.table("t");
  assert.equal(await table.put("k", "first"), 3);
  assert.equal(await table.put("k", "second"), 6);
  for (const after of [4, 5]) {
    assert.match(
      (await failure("invalid", () => store.truncate(after))).message,
      /middle of a trans/,
    );
  }
  await store.truncate(3);
  assert.equal(table.get("k").toString(), "first");
  await store.checkpoint();
  assert.match((await failure("invalid", () => store.truncate(0))).message, /in the page file/);
  assert.equal(await table.put("k", "third"), 6);
  assert.equal(table.get("k").toString(), "third");
  await store.close();
});

test("it refuses a point before the start of the log, and reveals nothing trimmed", async () => {
  const { store } = await memoryStore({ firstLsn: 10 });
  await store.appendBatch(["a", "b", "c", "d"]);
  await failure("invalid", () => store.truncate(8));
  await store.trim(13);
  await store.truncate(11);
  assert.equal(await store.append("new"), 12);
  assert.deepEqual(texts(store.entries()), ["new"]);
  await store.close();
});

test("a power cut at any step leaves the log before the truncation or after it", async () => {
  const { store, disk } = await memoryStore();
  for (const text of ["a", "b", "c"]) {
    await store.appendBatch([text, text]);
    await store.rotate();
  }
  await setCursor(Store.engineOf(store), "worker", 6);
  const outcomes = new Set();
  for (const crashed of await crashesDuring(disk, () => store.truncate(3))) {
    await using again = await Store.open(PATH, { disk: crashed });
    const read = texts(again.entries()).join("");
    assert.equal(await again.append("!"), read.length + 1);
    assert.equal(findCursor(Store.engineOf(again), "worker").position, read.length);
    outcomes.add(texts(again.entries()).join(""));
  }
  assert.deepEqual([...outcomes], ["aabbcc!", "aab!"]);
  await store.close();
});

test("the tables still open once the gap of a truncation has left the log", async () => {
  const { store } = await memoryStore();
  await store.table("t").put("k", "v");
  await store.append("dropped");
  await store.truncate(3);
  await store.append("trimmed");
  await store.trim("all");
  await store.checkpoint();
  assert.equal(store.table("t").get("k").toString(), "v");
  await store.close();
});
