import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { Store } from "../../src/mod.ts";
import { failure, lsns, memoryStore, PATH, range, texts } from "../support/stores.ts";

/** Several indexed segments, with times that go back and forth and topics that come in stretches. */
async function largeStore(options = {}) {
  const { store, disk } = await memoryStore({ settings: { segmentSize: 3 << 20 }, ...options });
  const model = [];
  for (let group = 0; group < 80; group++) {
    const topic = `topic ${Math.floor(group / 15) % 3}`;
    const time = (group * 37) % 80 + (group > 60 ? 1000 : 0);
    const size = group % 20 === 7 ? 150_000 : 1000;
    const items = range(1, size > 1000 ? 2 : 100).map((n) => Buffer.alloc(size, `${group} ${n} `));
    const { firstLsn } = await store.appendBatch(items, { topic, time });
    model.push(...items.map((data, index) => ({ lsn: firstLsn + index, time, topic, data })));
  }
  return { store, disk, model };
}

function bytesRead(disk, work) {
  let bytes = 0;
  disk.hook = (call) => void (bytes += call.name === "read" ? call.length : 0);
  work();
  disk.hook = undefined;
  return bytes;
}

test("every filter, in both directions, agrees with a plain list", async () => {
  const { store, model } = await largeStore();
  const optional = (values) => fc.option(values, { nil: undefined });
  const lsn = optional(fc.nat(model.length + 5));
  const time = optional(fc.oneof(fc.nat(80), fc.integer({ min: 990, max: 1090 })));
  const filters = fc.record({
    topic: optional(fc.constantFrom("topic 0", "topic 2", "none")),
    from: lsn,
    to: lsn,
    since: time,
    until: time,
    last: optional(fc.nat(3000)),
    limit: optional(fc.nat(3000)),
    reverse: fc.boolean(),
  });
  const agrees = (filter) => {
    const { topic, from = 0, to = Infinity, since = 0, until = Infinity, last, limit } = filter;
    let expected = model.filter((entry) =>
      entry.lsn >= from && entry.lsn <= to && entry.time >= since && entry.time <= until &&
      (topic ?? entry.topic) === entry.topic
    );
    if (last !== undefined) expected = expected.slice(Math.max(0, expected.length - last));
    if (filter.reverse) expected.reverse();
    const found = [...store.entries(filter)];
    assert.deepEqual(lsns(found), lsns(expected.slice(0, limit)));
    assert.ok(found.every((entry) => entry.data.equals(model[entry.lsn - 1].data)));
  };
  fc.assert(fc.property(filters, agrees), { seed: 2, numRuns: 200 });
  assert.equal(store.count(), model.length);
  await store.close();
});

test("a seek by LSN or by time reads a small part of the log", async () => {
  const { store, disk } = await largeStore();
  const most = store.size() / 3;
  assert.ok(bytesRead(disk, () => assert.equal(store.read(5000).lsn, 5000)) < most);
  const early = () => assert.deepEqual([...store.entries({ until: -1 })], []);
  assert.ok(bytesRead(disk, early) < most);
  assert.ok(bytesRead(disk, () => store.count()) < most);
  await store.close();
});

test("a log reads the same without its indexes", async () => {
  const { store, disk, model } = await largeStore();
  const indexes = disk.list(`${PATH}/wal`).filter((name) => name.endsWith(".idx"));
  assert.ok(indexes.length > 1);
  for (const name of indexes) disk.remove(`${PATH}/wal/${name}`);
  assert.deepEqual(lsns(store.entries({ reverse: true })), lsns(model).reverse());
  assert.deepEqual(store.read(4321), model[4320]);
  await store.close();
});

test("repeated reads come from a cache that stays within its bound", async () => {
  const { store, disk, model } = await largeStore({ entryCacheSize: 200_000 });
  store.read(10).data.fill(0);
  assert.ok(bytesRead(disk, () => assert.deepEqual(store.read(10), model[9])) < 1000);
  for (let lsn = 1; lsn < 3000; lsn += 7) assert.deepEqual(store.read(lsn), model[lsn - 1]);
  const { hits, misses, bytes } = store.stats().entryCache;
  assert.ok(hits > misses && misses > 1 && bytes <= 200_000);
  await store.close();
});

test("batches are bounded by bytes and never empty", async () => {
  const { store } = await memoryStore();
  await store.appendBatch(["aa", "bb", "c", "dddddddd", "", "e"]);
  assert.deepEqual([...store.batches(4)].map(texts), [["aa", "bb"], ["c"], ["dddddddd"], [
    "",
    "e",
  ]]);
  await store.close();
});

test("an iteration ends where the log ended when it began, whatever is appended", async () => {
  const { store } = await memoryStore({ settings: { segmentSize: 1024 } });
  for (const n of range(1, 30)) await store.append(`entry ${n}`);
  const seen = [];
  for (const entry of store.entries()) {
    seen.push(entry.lsn);
    await store.append("more");
  }
  assert.deepEqual(seen, range(1, 30));
  await store.close();
});

test("expired entries are left out unless they are asked for", async () => {
  const { store, disk } = await memoryStore();
  await store.append("brief", { ttlMs: 1000 });
  await store.append("lasting");
  assert.ok(store.read(1));
  disk.setTime(disk.now() + 1000);
  assert.equal(store.read(1), undefined);
  assert.deepEqual(texts(store.entries()), ["lasting"]);
  assert.deepEqual(texts(store.entries({ includeExpired: true })), ["brief", "lasting"]);
  await store.close();
});

test("a snapshot bounds reads of the log", async () => {
  const { store } = await memoryStore();
  await store.append("before");
  const snapshot = store.snapshot();
  await store.append("after");
  assert.deepEqual(texts(store.entries({ snapshot })), ["before"]);
  assert.equal(store.read(2, { snapshot }), undefined);
  snapshot.close();
  await store.close();
});

test("a follower carries on across rotation, trim and erase, and ends at close", async () => {
  const { store, disk } = await memoryStore();
  await using writer = await Store.open(PATH, { disk: disk.spawn() });
  const follower = store.follow();
  const next = async () => (await follower.next()).value?.data.toString();
  await writer.append("a");
  assert.equal(await next(), "a");
  const waiting = next();
  await writer.rotate();
  await writer.append("b");
  assert.equal(await waiting, "b");
  await writer.trim("all");
  await writer.appendBatch(["secret", "c"]);
  await writer.erase([3]);
  assert.equal(await next(), "c");
  const last = next();
  await store.close();
  assert.equal(await last, undefined);
});

test("a follower says so when a truncation or a trim takes its place away", async () => {
  const { store } = await memoryStore();
  await store.appendBatch(["a", "b"]);
  const [first, second] = [store.follow({ from: 2 }), store.follow({ from: 2 })];
  await first.next();
  await store.truncate(1);
  assert.equal((await failure("damaged", () => first.next())).code, "truncated");
  await store.append("b again");
  await second.next();
  await store.appendBatch(["c", "d"]);
  await store.trim(4);
  const missed = await failure("damaged", () => second.next());
  assert.deepEqual([missed.code, missed.lsn, missed.lastLsn], ["released", 3, 3]);
  await store.close();
});

test("damage is thrown with its place, can be skipped, and closes the write gate", async () => {
  const { store, disk } = await memoryStore();
  for (const text of ["one", "two", "three"]) await store.append(text);
  const [{ file }] = store.segments();
  disk.flipBit(file, 192 + 93 + 80, 0);
  const seen = [];
  const error = await failure("damaged", () => store.entries().forEach((e) => seen.push(e.lsn)));
  assert.deepEqual([seen, error.file, error.offset, error.lsn], [[1], file, 192 + 93, 2]);
  const skipped = [];
  assert.deepEqual(lsns(store.entries({ onDamage: (found) => skipped.push(found.lsn) })), [1, 3]);
  assert.deepEqual(skipped, [2]);
  assert.equal(store.read(1).lsn, 1);
  await failure("damaged", () => store.append("four"));
  await failure("damaged", () => Store.open(PATH, { disk, strict: true }));
  await store.close();
});

test("a torn tail is refused by a strict open, and otherwise quarantined and cut", async () => {
  const { store, disk } = await memoryStore();
  await store.append("whole");
  const [{ file, bytes }] = store.segments();
  await store.close();
  disk.open(file, "update").write(Buffer.from("half a frame"), bytes);
  assert.equal(
    (await failure("damaged", () => Store.open(PATH, { disk, strict: true }))).code,
    "torn-tail",
  );
  await using again = await Store.open(PATH, { disk });
  assert.equal(await again.append("next"), 2);
  const [kept] = disk.list(`${PATH}/quarantine`);
  assert.equal(disk.stat(`${PATH}/quarantine/${kept}`).size, 12);
});
