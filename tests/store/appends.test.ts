import assert from "node:assert/strict";
import { test } from "node:test";
import { MemoryDisk, Store } from "../../src/mod.ts";
import { failure, filesOf, lsns, memoryStore, PATH, range, texts } from "../support/stores.ts";

const MIB = 1 << 20;

function pattern(length) {
  return Buffer.alloc(length, "0123456789\n\0abcdefghijklmnopqrstu");
}

test("entries are numbered from 1 and keep their topic, time, expiry and origin", async () => {
  const { store, disk } = await memoryStore();
  const now = disk.now();
  assert.deepEqual([store.firstLsn, store.lastLsn, store.durableLsn], [1, 0, 0]);
  assert.equal(await store.append("a"), 1);
  const options = { topic: "pay/é", time: 1234.567, ttlMs: 1e13, principal: "ada", requestId: "r" };
  assert.equal(await store.append(Uint8Array.of(255, 0, 10), options), 2);
  assert.deepEqual([...store.entries()], [
    { lsn: 1, time: now, topic: "default", data: Buffer.from("a") },
    {
      lsn: 2,
      time: 1234.567,
      topic: "pay/é",
      data: Buffer.of(255, 0, 10),
      principal: "ada",
      requestId: "r",
    },
  ]);
  await store.append("short-lived", { ttlMs: 5 });
  assert.equal(store.read(3).expires, now + 5);
  await store.close();
});

test("a log may start at a given LSN", async () => {
  const { store } = await memoryStore({ firstLsn: 1000 });
  assert.equal(await store.append("a", { ifLast: 0 }), 1000);
  assert.deepEqual([store.firstLsn, store.lastLsn, store.count()], [1000, 1000, 1]);
  assert.equal(store.read(999), undefined);
  await store.close();
});

test("the last safe integer is never handed out", async () => {
  const { store } = await memoryStore({ firstLsn: Number.MAX_SAFE_INTEGER - 1 });
  await store.append("last");
  await failure("limit", () => store.append("one too many"));
  assert.deepEqual(texts(store.entries()), ["last"]);
  await store.close();
});

test("concurrent appends share one write and one sync", async () => {
  const { store } = await memoryStore();
  const given = await Promise.all(range(1, 64).map((n) => store.append(`entry ${n}`)));
  assert.deepEqual(given, range(1, 64));
  const { writes, commits, syncs } = store.stats();
  assert.deepEqual({ writes, commits, syncs }, { writes: 64, commits: 1, syncs: 1 });
  await store.close();
});

test("a failed sync fails the whole batch, keeps the durable LSN and poisons the store", async () => {
  const { store, disk } = await memoryStore();
  await store.append("kept");
  disk.hook = (call) => call.name === "sync" ? { fail: "EIO" } : undefined;
  const outcomes = await Promise.allSettled([store.append("a"), store.append("b")]);
  assert.deepEqual(outcomes.map(({ reason }) => reason.code), ["EIO", "EIO"]);
  disk.hook = undefined;
  assert.deepEqual([store.lastLsn, store.durableLsn], [1, 1]);
  await failure("poisoned", () => store.append("c"));
  await store.close();
  await using again = await Store.open(PATH, { disk });
  assert.equal(await again.append("d"), 2);
});

test("a failed deferred sync names the LSNs in doubt", async () => {
  const { store, disk } = await memoryStore({ sync: "never" });
  await store.append("durable");
  await store.sync();
  await store.appendBatch(["a", "b"]);
  assert.deepEqual([store.lastLsn, store.durableLsn], [3, 1]);
  disk.hook = (call) => call.name === "sync" ? { fail: "EIO" } : undefined;
  const error = await failure("system", () => store.sync());
  assert.deepEqual([error.lsn, error.lastLsn, store.durableLsn], [2, 3, 1]);
  await store.close();
});

test("the byte schedule syncs at its bound and at close", async () => {
  const { store, disk } = await memoryStore({ sync: { bytes: 1000 } });
  await store.append(pattern(400));
  assert.equal(store.durableLsn, 0);
  await store.append(pattern(600));
  assert.equal(store.durableLsn, 2);
  await store.append("tail");
  await store.close();
  await using rebooted = await Store.open(PATH, { disk: disk.crash(1) });
  assert.equal(rebooted.durableLsn, 3);
});

test("the time schedule syncs while nothing is being appended", async () => {
  const { store } = await memoryStore({ sync: { intervalMs: 20 } });
  await store.append("a");
  assert.equal(store.durableLsn, 0);
  while (store.durableLsn === 0) await new Promise((resume) => setTimeout(resume, 5));
  assert.equal(store.stats().syncs, 1);
  await store.close();
});

test("a condition that fails takes no other append of its commit with it", async () => {
  const { store } = await memoryStore();
  const outcomes = await Promise.allSettled([
    store.append("a", { ifLast: 0 }),
    store.append("b", { ifLast: 0 }),
    store.appendBatch(["c", "d"], { ifLast: 1 }),
  ]);
  assert.equal(outcomes[1].reason.kind, "condition");
  assert.deepEqual(outcomes[2].value, { firstLsn: 2, lastLsn: 3 });
  assert.deepEqual(texts(store.entries()), ["a", "c", "d"]);
  await store.close();
});

for (const compress of ["none", "zstd"]) {
  test(`entries of every size near a frame's come back whole (compress: ${compress})`, async () => {
    const { store } = await memoryStore({ settings: { compress, segmentSize: 200_000 } });
    const sizes = [0, 1, ...range(65_480, 65_500), 65_536, 130_976, 300_000];
    for (const size of sizes) await store.append(pattern(size));
    await store.appendBatch(sizes.map(pattern));
    const expected = [...sizes, ...sizes].map(pattern);
    assert.deepEqual(Array.from(store.entries(), (entry) => entry.data), expected);
    assert.deepEqual(
      Array.from(store.entries({ reverse: true }), (e) => e.data).reverse(),
      expected,
    );
    assert.equal(store.count(), expected.length);
    await store.close();
  });
}

test("an entry written in chunks appears at its commit, and never after a rollback", async () => {
  const { store } = await memoryStore();
  const dropped = store.beginEntry();
  dropped.write("never");
  const entry = store.beginEntry({ topic: "uploads" });
  const whole = pattern(5 * MIB);
  for (let at = 0; at < whole.length; at += 70_001) entry.write(whole.subarray(at, at + 70_001));
  assert.equal(await store.append("meanwhile"), 1);
  dropped.rollback();
  assert.equal(await entry.commit(), 2);
  assert.ok(store.read(2).data.equals(whole));
  await failure("closed", () => dropped.commit());
  assert.equal(await store.beginEntry().commit(), 3);
  assert.equal(store.read(3).data.length, 0);
  await store.close();
});

test("a batch that outgrows memory is spooled sealed, and leaves no file", async () => {
  const { store, disk } = await memoryStore({
    secret: { key: pattern(32) },
    cipher: "xaes-256-gcm",
  });
  const batch = store.beginBatch();
  let spooled = 0;
  disk.hook = (call) => void (spooled += call.path.includes("/spool/") ? call.length ?? 0 : 0);
  for (const n of range(1, 6000)) batch.append(pattern(1000), { topic: `t${n % 2}` });
  assert.ok(spooled > MIB);
  assert.deepEqual(await batch.commit(), { firstLsn: 1, lastLsn: 6000 });
  assert.deepEqual(store.topics().map(({ entries }) => entries), [3000, 3000]);
  assert.deepEqual(disk.list(`${PATH}/spool`), []);
  await store.close();
});

test("what could not be read back is refused, and nothing is written", async () => {
  const { store } = await memoryStore();
  await failure("limit", () => store.append(new Uint8Array(64 * MIB + 1)));
  await failure("limit", () => store.append("a", { topic: "é".repeat(128) }));
  await failure("invalid", () => store.append("a", { topic: "" }));
  await failure("invalid", () => store.append("a", { time: NaN }));
  await failure("invalid", () => store.append("a", { ttlMs: -1 }));
  await failure("invalid", () => store.append(7));
  await failure("invalid", () => store.append("\ud800"));
  await failure("invalid", () => store.appendBatch("text"));
  await failure("invalid", () => store.appendBatch(["good", null]));
  assert.equal(store.lastLsn, 0);
  await store.close();
});

test("close finishes the appends under way and refuses later ones", async () => {
  const { store, disk } = await memoryStore();
  const early = store.append("early");
  const closing = store.close();
  await failure("closed", () => store.append("late"));
  await closing;
  assert.equal(await early, 1);
  await failure("closed", () => store.lastLsn);
  let queued;
  {
    using again = await Store.open(PATH, { disk });
    queued = again.append("disposed");
  }
  assert.equal(await queued, 2);
});

test("a read-only store refuses writes and changes no file", async () => {
  const { store, disk } = await memoryStore();
  await store.append("a");
  await store.close();
  const before = filesOf(disk);
  disk.readOnly = true;
  await using reader = await Store.open(PATH, { disk, readOnly: true });
  assert.deepEqual(lsns(reader.entries()), [1]);
  await failure("read-only", () => reader.append("b"));
  assert.deepEqual(filesOf(disk), before);
});

test("open creates only when it may, and create only what is not there", async () => {
  const disk = new MemoryDisk();
  await failure("not-a-store", () => Store.open(PATH, { disk, create: false }));
  await failure("not-a-store", () => Store.open(PATH, { disk, readOnly: true }));
  await failure("invalid", () => Store.create(PATH, { disk, settings: { segmentSize: 1 } }));
  assert.deepEqual(disk.list("/"), []);
  await (await Store.create(`/deep/er${PATH}`, { disk })).close();
  await failure("invalid", () => Store.create(`/deep/er${PATH}`, { disk }));
});

test("a writer takes up another handle's entries and settings", async () => {
  const { store, disk } = await memoryStore();
  await using other = await Store.open(PATH, { disk: disk.spawn() });
  await store.append("a");
  await other.configure({ segmentSize: 1024 });
  for (const n of range(2, 9)) assert.equal(await [store, other][n % 2].append(pattern(300)), n);
  assert.ok(store.segments().length > 3);
  assert.ok(store.segments().every(({ bytes }) => bytes <= 1024));
  await store.close();
});

test("a failure before anything is added cuts nothing, though another handle has rotated", async () => {
  const { store, disk } = await memoryStore();
  await store.appendBatch(["a", "b"]);
  await using other = await Store.open(PATH, { disk: disk.spawn() });
  await other.rotate();
  assert.equal(store.lastLsn, 2);
  disk.hook = (call) => call.name === "read" ? { fail: "EIO" } : undefined;
  await failure("system", () => store.append("c"));
  disk.hook = undefined;
  assert.deepEqual(texts(store.entries()), ["a", "b"]);
  await store.close();
});
