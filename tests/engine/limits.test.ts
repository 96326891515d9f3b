// Retention keeps its limits or says that it cannot, and takes nothing away in silence.
import assert from "node:assert/strict";
import { Store } from "../../src/mod.ts";
import { succeed, tempStore, test, walctl } from "../support/cli.ts";
import { failure, lsns, memoryStore, PATH, range, texts } from "../support/stores.ts";

const YEAR_MS = 365 * 86_400_000;

async function watchedStore(settings, options = {}) {
  const warnings = [];
  const onError = (error) => warnings.push(error);
  return { warnings, ...await memoryStore({ settings, onError, ...options }) };
}

test("max-age holds for a writer that trickles, and for one that has gone quiet", async () => {
  const { disk, store } = await memoryStore({ settings: { maxAgeMs: 1000 } });
  for (const lsn of range(1, 30)) {
    await store.append("entry");
    await disk.sleep(400);
    assert.ok(lsn - (lsns(store.entries())[0] ?? lsn) < 9);
  }
  for (const _ of range(1, 8)) await disk.sleep(1000);
  assert.deepEqual(texts(store.entries()), []);
});

test("an entry that is dated a year ahead does not stop max-age", async () => {
  const { disk, store } = await memoryStore({ settings: { maxAgeMs: 60_000 } });
  disk.setTime(disk.now() + YEAR_MS);
  await store.append("early");
  disk.setTime(disk.now() - YEAR_MS);
  await store.append("normal");
  await store.checkpoint();
  assert.deepEqual(texts(store.entries()), ["early", "normal"]);
  disk.setTime(disk.now() + 61_000);
  await store.checkpoint();
  assert.deepEqual(texts(store.entries()), []);
});

test("writers are told, once, when a stalled reader keeps the log over its limit", async () => {
  const { disk, store, warnings } = await watchedStore({ maxSegments: 1 });
  const reader = await Store.open(PATH, { disk: disk.spawn(), readOnly: true });
  const snapshot = reader.snapshot();
  for (const round of range(1, 4)) {
    await store.table("t").put("k", `${round}`);
    await store.rotate();
    await disk.sleep(2000);
  }
  assert.deepEqual(warnings.map(({ kind, code }) => [kind, code]), [["limit", "held"]]);
  assert.match(warnings[0].message, /max-segments, because an open scan/);
  snapshot.close();
  assert.equal((await store.checkpoint()).segmentsRemoved, 4);
});

test("`checkpoint` and `trim` say that segments are waiting for an archive", () => {
  const store = tempStore();
  succeed(["create", store, "--archive"]);
  succeed(["append", store, "a"]);
  for (const args of [["trim", store, "--all", "--yes"], ["checkpoint", store]]) {
    const { code, stderr } = walctl(args);
    assert.equal(code, 0);
    assert.match(stderr, /^walctl: warning: .*has not been archived.*--archive-dir[^\n]*\n$/);
  }
  assert.equal(walctl(["checkpoint", store, "--archive-dir", `${store}.archive`]).stderr, "");
});

for (const way of ["trim", "retention"]) {
  test(`${way} reports damage in a segment that it removes, though the index hides it`, async () => {
    const { disk, store, warnings } = await watchedStore(way === "trim" ? {} : { maxSegments: 2 });
    await store.appendBatch(range(1, 300).map(() => "x".repeat(1000)));
    await store.rotate();
    await store.append("kept");
    const file = `${PATH}/wal/0000000001-0000000000000001.wal`;
    disk.flipBit(file, 100_000);
    await (way === "trim" ? store.trim(301) : store.rotate());
    await store.close();
    assert.equal(disk.stat(file), undefined);
    assert.deepEqual(warnings.map((found) => [found.code, found.file]), [["removed-damage", file]]);
  });

  test(`${way} moves a topic cursor past other topics, but never past its own`, async () => {
    const { store } = await memoryStore({ settings: way === "trim" ? {} : { maxSegments: 1 } });
    for (const topic of ["quiet", "busy"]) await store.cursors.set(topic, 0, { topic });
    for (const topic of ["other", "busy", "other"]) await store.append("entry", { topic });
    await (way === "trim" ? store.trim(4) : store.rotate());
    await store.checkpoint();
    assert.deepEqual(store.cursors.list(), [
      { name: "busy", position: 1, topic: "busy", lag: 0, missed: { firstLsn: 2, lastLsn: 3 } },
      { name: "quiet", position: 3, topic: "quiet", lag: 0 },
    ]);
  });
}

test("under drop-consumed an idle topic cursor holds nothing, and consumes nothing", async () => {
  const { store } = await memoryStore({ settings: { dropConsumed: true } });
  await store.cursors.set("quiet", 0, { topic: "quiet" });
  for (const topic of ["busy", "quiet", "busy"]) {
    await store.append("entry", { topic });
    await store.rotate();
  }
  await store.checkpoint();
  assert.deepEqual(lsns(store.entries()), [1, 2, 3]);
  await store.cursors.set("busy", 3, { topic: "busy" });
  await store.checkpoint();
  assert.deepEqual(lsns(store.entries()), [2, 3]);
  assert.equal(store.cursors.list()[1].missed, undefined);
});

test("a trim refuses entries that the application has not saved", async () => {
  const application = { recover() {}, checkpoint: () => 1 };
  const { store } = await memoryStore({ application });
  await store.appendBatch(["a", "b", "c"]);
  await store.checkpoint();
  await failure("condition", () => store.trim(3));
  await store.trim(2);
  assert.deepEqual(texts(store.entries()), ["b", "c"]);
});

test("the lags of many cursors are right, and cost one pass over the log", async () => {
  const { disk, store } = await memoryStore({ settings: { segmentSize: 128 * 1024 } });
  const topicOf = (lsn) => `t${Math.floor((lsn - 1) / 10) % 7}`;
  await Promise.all(
    range(1, 3000).map((lsn) => store.append("x".repeat(200), { topic: topicOf(lsn) })),
  );
  const places = range(0, 399).map((n) => ({
    name: `c${1000 + n}`,
    position: n * 37 % 1500 + (n % 50 === 0 ? 1500 : 0),
    ...n % 8 < 7 && { topic: `t${n % 8}` },
  }));
  await Promise.all(
    places.map(({ name, position, topic }) => store.cursors.set(name, position, { topic })),
  );
  await store.checkpoint();
  let bytesRead = 0;
  disk.hook = ({ name, path, length }) => {
    if (name === "read" && path.endsWith(".wal")) bytesRead += length;
  };
  const lagOf = ({ position, topic }) =>
    range(position + 1, 3000).filter((lsn) => topicOf(lsn) === (topic ?? topicOf(lsn))).length;
  assert.deepEqual(store.cursors.list(), places.map((place) => ({ ...place, lag: lagOf(place) })));
  assert.ok(bytesRead < 2 * store.size(), `${bytesRead} bytes were read`);
});

for (const where of ["its own", "another"]) {
  test(`overlapping transactions let in a checkpoint of ${where} process`, async () => {
    const { disk, store } = await memoryStore({ waitMs: 5000 });
    const other = where === "another" ? await Store.open(PATH, { disk: disk.spawn() }) : store;
    let isRunning = true;
    const workers = range(1, 4).map(async (worker) => {
      while (isRunning) {
        await store.transaction(async (transaction) => {
          transaction.get("t", `${worker}`);
          await disk.sleep(7 + 3 * worker);
          transaction.put("t", `${worker}`, "v");
        });
      }
    });
    await disk.sleep(100);
    const startMs = disk.monotonicMs();
    const { redone } = await other.checkpoint().finally(() => isRunning = false);
    assert.ok(redone > 0 && disk.monotonicMs() - startMs < 200);
    await Promise.all(workers);
  });
}
