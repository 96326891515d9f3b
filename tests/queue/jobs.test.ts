// Jobs through the library, on a disk in memory whose clock moves only when something sleeps.
import assert from "node:assert/strict";
import { MemoryDisk, Store } from "../../src/mod.ts";
import { test } from "../support/cli.ts";
import { failure, PATH, range } from "../support/stores.ts";

const HOUR_MS = 3_600_000;

async function open(entries: string[], options = {}) {
  const disk = new MemoryDisk({ seed: 1 });
  const store = await Store.open(PATH, { disk, ...options });
  await store.appendBatch(entries);
  return { disk, store };
}

/** Consumes with a handler that fails on entries starting with "bad", and gives what it was given. */
async function run(store, options = {}) {
  const seen = [];
  const result = await store.cursors.consume("w", ({ data }, attempt) => {
    seen.push(attempt.number === 1 ? `${data}` : `${data}#${attempt.number}`);
    if (`${data}`.startsWith("bad")) throw Object.assign(new Error("refused"), { exitCode: 7 });
  }, options);
  return { seen, ...result };
}

function states(store) {
  return store.jobs.list("w").map(({ lsn, state }) => `${lsn} ${state}`).toArray();
}

function formatOf(store) {
  return Store.engineOf(store).refreshed().control.format ?? 1;
}

test("a slow or failing job holds up no other", async () => {
  const { store } = await open(["slow", "bad", "a", "b", "c"]);
  const slow = Promise.withResolvers();
  const done = [];
  const result = await store.cursors.consume("w", async ({ data }) => {
    if (`${data}` === "bad") throw new Error("refused");
    if (`${data}` === "slow") await slow.promise;
    if (done.push(`${data}`) === 3) slow.resolve();
  }, { jobs: 2 });
  assert.deepEqual(done, ["a", "b", "c", "slow"]);
  assert.deepEqual(result, { entries: 4, position: 5, dead: 0, retrying: 1 });
  assert.deepEqual(store.cursors.list(), [{ name: "w", position: 5, lag: 1, retrying: 1 }]);
  assert.deepEqual((await run(store, { jobs: 2 })).seen, ["bad#2"]);
});

test("maxAttempts alone keeps the order, doubles the wait, and goes on past a dead job", async () => {
  const { store } = await open(["a", "bad", "c"]);
  const waits = [];
  const onFailure = ({ retryMs }) => waits.push(retryMs);
  const { seen, dead } = await run(store, { maxAttempts: 3, backoffMs: 500, onFailure });
  assert.deepEqual([seen, dead], [["a", "bad", "bad#2", "bad#3", "c"], 1]);
  assert.deepEqual(waits, [500, 1000, undefined]);
  const [{ data, stderr, ...job }] = store.jobs.list("w");
  const expected = { lsn: 2, topic: "default", state: "dead", attempts: 3, reason: "failed" };
  assert.deepEqual([job, `${data}`, `${stderr}`], [{ ...expected, exit: 7 }, "bad", "refused"]);
});

test("a retry that is over a minute away is left for a later run, and attempts add up", async () => {
  const { disk, store } = await open(["bad"]);
  const options = { jobs: 1, maxAttempts: 2, backoffMs: HOUR_MS };
  assert.equal((await run(store, options)).retrying, 1);
  assert.deepEqual((await run(store, options)).seen, []);
  disk.setTime(disk.now() + HOUR_MS - 30_000);
  assert.deepEqual((await run(store, options)).seen, ["bad#2"]);
  assert.deepEqual(states(store), ["1 dead"]);
});

test("a job that kills its worker uses up its attempts", async () => {
  const { disk, store } = await open(["poison", "fine"]);
  for (const _ of range(1, 2)) {
    const own = disk.spawn();
    const worker = await Store.open(PATH, { disk: own });
    await assert.rejects(worker.cursors.consume("w", () => own.kill(), { maxAttempts: 2 }));
    assert.deepEqual(states(store), ["1 retrying"]);
  }
  assert.deepEqual((await run(store, { maxAttempts: 2 })).seen, ["fine"]);
  assert.deepEqual([...store.jobs.list("w")].map((job) => [job.state, job.reason]), [[
    "dead",
    "crash",
  ]]);
});

test("a dead job keeps its data past a trim, until it is retried or dropped", async () => {
  const secret = { key: new Uint8Array(32).fill(7) };
  const long = "bad".padEnd(200_000, "x");
  const { store } = await open([long, "bad too"], { secret });
  await run(store, { jobs: 2, maxAttempts: 1 });
  await store.trim("all");
  await store.checkpoint();
  await failure("not-found", () => store.jobs.drop("w", [2, 9]));
  assert.equal(await store.jobs.drop("w", [2]), 1);
  assert.equal(await store.jobs.retry("w", "dead"), 1);
  const seen = [];
  await store.cursors.consume("w", ({ data }, { number }) => seen.push([`${data}`, number]));
  assert.deepEqual([seen, states(store)], [[[long, 1]], []]);
});

for (const options of [{}, { jobs: 3 }, { atMostOnce: true }, { commitEvery: 10 }]) {
  test(`a delayed entry is delivered once, when due, with ${JSON.stringify(options)}`, async () => {
    const settings = { dropConsumed: true, segmentSize: 1024 };
    const { disk, store } = await open(["a"], { settings });
    await store.appendBatch(["late 1", "late 2"], { delayMs: 2 * HOUR_MS });
    await store.append("soon", { dueAt: disk.now() + HOUR_MS });
    await store.append("b".repeat(2000));
    await store.append("c");
    assert.equal(store.entries().toArray().length, 6);
    assert.deepEqual((await run(store, options)).seen, ["a", "b".repeat(2000), "c"]);
    await store.checkpoint();
    assert.deepEqual(states(store), ["2 delayed", "3 delayed", "4 delayed"]);
    disk.setTime(disk.now() + HOUR_MS);
    assert.deepEqual((await run(store, options)).seen, ["soon"]);
    disk.setTime(disk.now() + HOUR_MS);
    assert.deepEqual((await run(store, { ...options, limit: 1 })).seen, ["late 1"]);
    assert.deepEqual((await run(store, options)).seen, ["late 2"]);
    assert.deepEqual((await run(store, options)).seen, []);
    await store.checkpoint();
    assert.equal(store.firstLsn, 7);
  });
}

test("a batch that moves its cursor in a transaction loses and repeats no delayed entry", async () => {
  const { disk, store } = await open(["1"]);
  await store.append("10", { delayMs: 2000 });
  await store.append("100");
  await store.append("1000", { delayMs: 1000 });
  const add = async (entries) => {
    await store.transaction((transaction) => {
      const sum = entries.reduce((sum, { data }) => sum + Number(data), 0);
      transaction.put("t", "sum", String(Number(transaction.get("t", "sum") ?? 0) + sum));
      transaction.moveCursor("w", entries.at(-1).lsn);
    });
    throw new Error("stopped before the consumer's own commit");
  };
  for (const round of range(1, 6)) {
    if (round === 4) disk.setTime(disk.now() + 2000);
    await store.cursors.consumeBatches("w", 10, add).catch(() => {});
  }
  assert.equal(`${store.table("t").get("sum")}`, "1111");
  assert.deepEqual(states(store), []);
});

test("a job that finishes in a transaction is done whatever its handler does next", async () => {
  const { store } = await open(["a"]);
  const finish = (lsn) => store.transaction((transaction) => transaction.finishJob("w", lsn));
  const { dead } = await store.cursors.consume("w", async ({ lsn }) => {
    await finish(lsn);
    throw new Error("too late");
  }, { jobs: 2, maxAttempts: 1 });
  assert.deepEqual([dead, states(store)], [0, []]);
  await failure("condition", () => finish(1));
});

test("a timeout aborts the handler's signal and fails the attempt", async () => {
  const { store } = await open(["hangs"]);
  const hang = (_entry, { signal }) => new Promise((resolve) => signal.onabort = resolve);
  const error = await failure(
    "condition",
    () => store.cursors.consume("w", hang, { timeoutMs: 1 }),
  );
  assert.deepEqual([error.code, formatOf(store)], ["timeout", 1]);
  await store.cursors.consume("w", hang, { timeoutMs: 1, maxAttempts: 1 });
  assert.deepEqual([store.jobs.list("w").next().value.reason, formatOf(store)], ["timeout", 2]);
});

test("a delayed job whose entry is trimmed away is reported until it is dropped", async () => {
  const { disk, store } = await open([]);
  await store.appendBatch(["a", "b", "c"], { delayMs: 1000 });
  await run(store);
  await store.trim(3);
  disk.setTime(disk.now() + 1000);
  assert.deepEqual(store.cursors.list()[0].missed, { firstLsn: 1, lastLsn: 2 });
  for (const options of [{}, { jobs: 2 }]) await failure("damaged", () => run(store, options));
  assert.equal(await store.jobs.drop("w", "missed"), 2);
  assert.deepEqual((await run(store)).seen, ["c"]);
});

test("setting, truncating and deleting leave no job behind for a later entry", async () => {
  const { store } = await open(["bad 1", "bad 2", "bad 3"]);
  const options = { jobs: 2, maxAttempts: 1 };
  await run(store, options);
  await store.truncate(2);
  await store.append("good");
  assert.deepEqual((await run(store, options)).seen, ["good"]);
  await store.cursors.set("w", 1);
  assert.deepEqual(states(store), ["1 dead"]);
  await store.cursors.delete("w");
  await store.cursors.set("w", 3);
  assert.deepEqual(states(store), []);
});

test("a limit counts jobs and not their retries", async () => {
  const { store } = await open(["bad", "a", "b"]);
  const { seen } = await run(store, { jobs: 4, maxAttempts: 2, limit: 2 });
  assert.deepEqual(seen, ["bad", "a", "bad#2"]);
});

test("options that cannot go with jobs are refused by name, and nothing changes", async () => {
  const { store } = await open(["a"]);
  const bad = { atMostOnce: true, peek: true, commitEvery: 2, timeoutMs: 0, backoffMs: -1 };
  for (const [name, value] of Object.entries(bad)) {
    const { message } = await failure("invalid", () => run(store, { jobs: 2, [name]: value }));
    assert.ok(message.includes(name), message);
  }
  await store.append("due already", { delayMs: 0 });
  assert.deepEqual([store.cursors.list(), formatOf(store)], [[], 1]);
});
