import assert from "node:assert/strict";
import { test } from "node:test";
import { Store } from "../../src/mod.ts";
import { setCursor } from "../../src/queue/set_cursor.ts";
import {
  crashesDuring,
  failure,
  filesOf,
  lsns,
  memoryStore,
  PATH,
  range,
  texts,
} from "../support/stores.ts";

const HOUR_MS = 3_600_000;

/** A segment for each of `count` entries, and an empty one after them. */
async function fillSegments(store, count, options) {
  for (const n of range(1, count)) {
    await store.append(`entry ${n}`, options);
    await store.rotate();
  }
}

test("without retention a checkpoint keeps every entry, and the second writes nothing", async () => {
  const { store, disk } = await memoryStore();
  await fillSegments(store, 3);
  await store.table("t").put("k", "v");
  assert.equal((await store.checkpoint()).segmentsRemoved, 0);
  const before = filesOf(disk);
  await store.checkpoint();
  assert.deepEqual(filesOf(disk), before);
  assert.deepEqual(lsns(store.entries()), [1, 2, 3]);
  await store.close();
});

test("segments of table history go once it is in the page file", async () => {
  const { store } = await memoryStore({ settings: { segmentSize: 4096, autoCheckpoint: 0 } });
  for (const n of range(1, 100)) await store.table("t").put("k", `value ${n}`);
  assert.ok(store.segments().length > 3);
  await store.checkpoint();
  assert.equal(store.segments().length, 1);
  assert.equal(store.table("t").get("k").toString(), "value 100");
  await store.close();
});

test("a writer checkpoints by itself, so overwriting one key stays bounded", async () => {
  const { store } = await memoryStore({ settings: { segmentSize: 8192, autoCheckpoint: 4096 } });
  for (const n of range(1, 1000)) {
    await store.table("t").put("k", `value ${n}`);
    assert.ok(store.size() < 3 * 8192);
  }
  await store.close();
});

test("max-segments and max-size release the oldest segments at rotation", async () => {
  const { store } = await memoryStore({ settings: { maxSegments: 3 } });
  await fillSegments(store, 6);
  await store.flush();
  await store.checkpoint();
  assert.deepEqual(lsns(store.entries()), [5, 6]);
  await store.configure({ maxSegments: 0, maxSize: 40_000 });
  for (let n = 0; n < 300; n++) {
    await store.append(Buffer.alloc(1000));
    assert.ok(store.size() < 55_000);
  }
  assert.ok(store.size() > 25_000);
  await store.close();
});

test("max-age releases old segments, the newest too when the store is quiet", async () => {
  const { store, disk } = await memoryStore({ settings: { maxAgeMs: HOUR_MS } });
  await fillSegments(store, 2);
  disk.setTime(disk.now() + HOUR_MS / 2);
  await store.append("younger");
  disk.setTime(disk.now() + HOUR_MS / 2 + 1000);
  await store.checkpoint();
  assert.deepEqual(texts(store.entries()), ["younger"]);
  disk.setTime(disk.now() + HOUR_MS);
  await store.checkpoint();
  assert.deepEqual([store.count(), store.firstLsn, await store.append("next")], [0, 4, 4]);
  await store.close();
});

test("a trickle of appends does not keep old entries past max-age for ever", async () => {
  const { store, disk } = await memoryStore({ settings: { maxAgeMs: HOUR_MS } });
  for (let n = 0; n < 30; n++) {
    await store.append("tick");
    disk.setTime(disk.now() + HOUR_MS / 5);
    await store.checkpoint();
    assert.ok(store.count() <= 12 && store.count() >= Math.min(n, 4));
  }
  await store.close();
});

test("segments whose entries have all expired go without any setting", async () => {
  const { store, disk } = await memoryStore();
  await fillSegments(store, 2, { ttlMs: 1000 });
  await store.append("lasting");
  await store.append("brief", { ttlMs: 1000 });
  disk.setTime(disk.now() + 2000);
  await store.checkpoint();
  assert.deepEqual(texts(store.entries({ includeExpired: true })), ["lasting", "brief"]);
  await store.close();
});

test("drop-consumed releases only what every cursor has passed, and nothing without one", async () => {
  const { store } = await memoryStore({ settings: { dropConsumed: true } });
  await fillSegments(store, 4);
  await store.checkpoint();
  assert.equal(store.firstLsn, 1);
  await setCursor(Store.engineOf(store), "slow", 2);
  await setCursor(Store.engineOf(store), "fast", 4);
  await store.checkpoint();
  assert.deepEqual(lsns(store.entries()), [3, 4]);
  await store.close();
});

test("with archive on, nothing goes that has not been archived", async () => {
  const { store } = await memoryStore({ settings: { archive: true, maxSegments: 1 } });
  await fillSegments(store, 3);
  assert.equal((await store.checkpoint()).segmentsRemoved, 0);
  assert.equal((await store.trim("all")).segmentsRemoved, 0);
  assert.equal((await store.archive({ directory: "/archive" })).segments, 3);
  assert.equal((await store.checkpoint()).segmentsRemoved, 3);
  await store.close();
});

test("the janitor sees each segment before it goes, and its failure keeps the segment", async () => {
  const seen = [];
  let failsAt = 2;
  const janitor = ({ file, firstLsn }) => {
    assert.ok(disk.stat(file));
    if (firstLsn === failsAt) throw new Error("upload failed");
    seen.push(firstLsn);
  };
  const { store, disk } = await memoryStore({ janitor });
  await fillSegments(store, 3);
  await store.checkpoint();
  await store.configure({ maxSegments: 1 });
  await assert.rejects(store.checkpoint(), /upload failed/);
  assert.deepEqual([seen, store.firstLsn], [[1], 2]);
  failsAt = 0;
  await store.checkpoint();
  assert.deepEqual([seen, store.firstLsn], [[1, 2, 3], 4]);
  await store.close();
});

test("retention runs on a timer when asked to", async () => {
  const { store, disk } = await memoryStore({ retentionIntervalMs: 5 });
  await store.append("brief", { ttlMs: 10 });
  disk.setTime(disk.now() + 20);
  while (store.firstLsn === 1) await new Promise((resume) => setTimeout(resume, 5));
  assert.equal(store.count(), 0);
  await store.close();
});

test("an application is given what follows its checkpoint, and holds it until then", async () => {
  let saved = 0, applied = 0, fails = false;
  const recovered = [];
  const application = {
    recover: (entry) => void recovered.push(applied = entry.lsn),
    checkpoint() {
      if (fails) throw new Error("cannot save");
      return saved = applied;
    },
  };
  const { store, disk } = await memoryStore({ application, settings: { maxSegments: 1 } });
  await fillSegments(store, 2);
  applied = 1;
  await store.checkpoint();
  assert.deepEqual([saved, store.firstLsn], [1, 2]);
  [applied, fails] = [await store.append("third"), true];
  await assert.rejects(store.checkpoint(), /cannot save/);
  assert.equal(store.firstLsn, 2);
  fails = false;
  await using again = await Store.open(PATH, { disk: disk.crash(1), application });
  assert.deepEqual(recovered, [2, 3]);
  await again.checkpoint();
  assert.deepEqual([saved, again.firstLsn], [3, 3]);
  await store.close();
});

test("trim hides entries at once, frees whole segments and keeps tables and LSNs", async () => {
  const { store } = await memoryStore({ settings: { autoCheckpoint: 0 } });
  await store.table("t").put("k", "v");
  await store.rotate();
  await store.appendBatch(["a", "b", "c"]);
  const report = await store.trim(5);
  assert.deepEqual([report.firstLsn, report.segmentsRemoved], [5, 1]);
  assert.deepEqual([texts(store.entries()), store.read(4), store.count()], [
    ["b", "c"],
    undefined,
    2,
  ]);
  await failure("invalid", () => store.trim(8));
  await store.trim("all");
  assert.deepEqual([store.count(), store.lastLsn, store.size()], [0, 6, 192]);
  assert.equal(await store.append("d"), 7);
  assert.equal(store.table("t").get("k").toString(), "v");
  await store.close();
});

test("trim frees a disk that has no free byte, even of its only segment", async () => {
  const { store, disk } = await memoryStore();
  await store.append(Buffer.alloc(100_000));
  disk.capacityBytes = disk.usedBytes;
  assert.equal((await failure("system", () => store.append("a"))).code, "ENOSPC");
  const crashed = await crashesDuring(disk, () => store.trim("all"));
  assert.equal(await store.append("b"), 2);
  await store.close();
  for (const disk of crashed) {
    disk.capacityBytes = Infinity;
    await using again = await Store.open(PATH, { disk });
    assert.equal(await again.append("b"), 2);
    assert.ok(["1,2", "2"].includes(lsns(again.entries()).join()));
  }
});

test("a checkpoint reports damage in the segment that it keeps, and trim can still drop it", async () => {
  const { store, disk } = await memoryStore();
  await fillSegments(store, 2);
  disk.flipBit(store.segments()[0].file, 270, 0);
  await failure("damaged", () => store.checkpoint());
  await store.trim(2);
  await store.checkpoint();
  assert.deepEqual(texts(store.entries()), ["entry 2"]);
  await store.close();
});
