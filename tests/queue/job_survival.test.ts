// No job is lost, run early or run twice when something else happens to its store or its worker.
import assert from "node:assert/strict";
import { MemoryDisk, repair, Store } from "../../src/mod.ts";
import { succeed, tempStore, test, walctl } from "../support/cli.ts";
import { AGREE, rotLsn, SECRET, STORE } from "../support/damaged_stores.ts";
import { failure } from "../support/stores.ts";

const HOUR_MS = 3_600_000;

async function open(entries: string[], options = {}) {
  const disk = new MemoryDisk({ seed: 1 });
  const store = await Store.open(STORE, { disk, ...options });
  await store.appendBatch(entries);
  return { disk, store };
}

function fail(): never {
  throw new Error("refused");
}

async function drain(store: Store, options = {}) {
  const seen: string[] = [];
  await store.cursors.consume("w", ({ data }) => seen.push(`${data}`), options);
  return seen;
}

function jobsOf(store: Store) {
  return store.jobs.list("w").map((job) => `${job.state} ${job.attempts} ${job.data}`).toArray();
}

for (const secret of [undefined, SECRET]) {
  test(`a repair frees the keys and jobs of the entries it loses${secret ? ", encrypted" : ""}`, async () => {
    const { disk, store } = await open(["first"], { secret });
    await store.append("lost", { dedupe: "lost", delayMs: HOUR_MS });
    await store.append("kept", { dedupe: "kept" });
    await drain(store);
    await store.checkpoint();
    await store.rotate();
    await store.close();
    await rotLsn(disk, 2);
    await repair(STORE, { disk, secret, ...AGREE });
    await using repaired = await Store.open(STORE, { disk, secret });
    assert.deepEqual([jobsOf(repaired), repaired.cursors.list()[0].lag], [[], 0]);
    await repaired.trim("all");
    assert.equal(await repaired.append("kept", { dedupe: "kept" }), 3);
    assert.equal(await repaired.append("lost", { dedupe: "lost" }), 4);
  });
}

test("setting a cursor keeps a retried job that has the only copy of its data", async () => {
  const { store } = await open(["precious", "b"]);
  await store.cursors.consume("w", fail, { maxAttempts: 1, limit: 1 });
  await store.trim("all");
  await store.jobs.retry("w", [1]);
  assert.equal(await store.cursors.set("w", "start"), 2);
  assert.deepEqual(await drain(store), ["precious"]);
});

test("a cursor is not set back over an imported dead job that has no entry", async () => {
  const { disk, store } = await open(["precious"]);
  await store.cursors.consume("w", fail, { maxAttempts: 1 });
  await store.trim("all");
  await using copy = await Store.open("/copy", { disk });
  await copy.import(store.export());
  await failure("condition", () => copy.cursors.set("w", "start"));
  assert.deepEqual(jobsOf(copy), ["dead 1 precious"]);
});

test("a job that was exported while it ran is run after the import", async () => {
  const { disk, store } = await open(["a"]);
  await using copy = await Store.open("/copy", { disk });
  await store.cursors.consume("w", () => copy.import(store.export()), { jobs: 2 });
  assert.deepEqual(await drain(copy, { jobs: 2 }), ["a"]);
});

test("a cursor that is set back does not start a running job a second time", async () => {
  const { disk, store } = await open(["a", "b"]);
  await using other = await Store.open(STORE, { disk: disk.spawn(), waitMs: 10 });
  let seen;
  await store.cursors.consume("w", async () => {
    await other.cursors.set("w", 0);
    seen = await drain(other, { jobs: 2 });
  }, { jobs: 1, limit: 1 });
  assert.deepEqual([seen, jobsOf(store)], [["b"], []]);
});

test("a consumer without job options waits out a back-off too", async () => {
  const { disk, store } = await open(["a"]);
  await store.cursors.consume("w", fail, { jobs: 2, backoffMs: HOUR_MS });
  assert.deepEqual(await drain(store), []);
  disk.setTime(disk.now() + HOUR_MS + 1);
  assert.deepEqual(await drain(store), ["a"]);
});

test("a job that expires during its back-off is listed until a worker reports it", async () => {
  const { disk, store } = await open([]);
  await store.append("a", { ttlMs: HOUR_MS });
  const options = { jobs: 2, maxAttempts: 3, backoffMs: 2 * HOUR_MS };
  await store.cursors.consume("w", fail, options);
  disk.setTime(disk.now() + 3 * HOUR_MS);
  assert.deepEqual(jobsOf(store), ["retrying 1 undefined"]);
  assert.equal((await store.cursors.consume("w", fail, options)).expired, 1);
  assert.deepEqual(jobsOf(store), []);
});

test("a back-off keeps its length when the clock is set back", async () => {
  const { disk, store } = await open(["a"]);
  const times: number[] = [];
  const onFailure = () => disk.setTime(disk.now() - HOUR_MS);
  const handler = () => times.push(disk.monotonicMs()) === 1 && fail();
  await store.cursors.consume("w", handler, { maxAttempts: 2, backoffMs: 2000, onFailure });
  assert.equal(Math.round((times[1] - times[0]) / 1000), 2);
});

test("an attempt that is ended along with its worker is not counted", () => {
  const path = tempStore();
  succeed(["append", path, "a"]);
  const flags = ["--max-attempts", "1", "--exec", "kill -TERM $PPID $$"];
  assert.equal(walctl(["consume", path, "w", ...flags]).code, 0);
  const { state, attempts } = JSON.parse(succeed(["job", "list", path, "w", "--json"]));
  assert.deepEqual([state, attempts], ["retrying", 0]);
});

test("cursor set takes start and end", () => {
  const path = tempStore();
  succeed(["append", path, "a", "b"]);
  for (const [place, expected] of [["end", ""], ["start", "a\nb\n"]]) {
    succeed(["cursor", "set", path, "w", place]);
    assert.equal(succeed(["consume", path, "w"]), expected);
  }
});
