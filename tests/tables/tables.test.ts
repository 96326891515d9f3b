import assert from "node:assert/strict";
import { readRuns } from "../../src/log/read/reader.ts";
import { BLOCK_SPACE, SYSTEM_SPACE, tableSpace } from "../../src/tables/tree/keys.ts";
import { STAMPED } from "../../src/tables/tree/row.ts";
import { test } from "../support/cli.ts";
import { statesDuring, StoreRig, T, textRows, TINY_CACHE } from "./store_rig.ts";
import { numberedRows } from "./tree_rig.ts";

test("a put is a begin, a change with both images, and a commit with its origin", async () => {
  const rig = await StoreRig.create();
  await rig.tables.put(T, "k", "one");
  assert.equal(await rig.tables.put(T, "k", "two", {}, { principal: "ada", requestId: "r1" }), 6);
  const [begin, change, commit] = rig.records().slice(3);
  assert.deepEqual(begin, { lsn: 4, type: "begin", transaction: 4 });
  const image = (text: string) => ({ value: Buffer.from(text), expires: undefined });
  assert.deepEqual([change.before, change.after], [image("one"), image("two")]);
  assert.deepEqual([commit.previousLsn, commit.principal, commit.requestId], [5, "ada", "r1"]);
});

test("puts of one turn share a commit, and each sees those before it", async () => {
  const { tables, engine } = await StoreRig.create({ segmentSize: 4096 });
  const puts = Array.from({ length: 200 }, (_, n) => {
    return tables.put(T, "n", `${n + 1}`, n === 0 ? { ifAbsent: true } : { ifValue: `${n}` });
  });
  await Promise.all([...puts, assert.rejects(tables.put(T, "n", "", { ifValue: "5" }))]);
  assert.equal(tables.get(T, "n")?.toString(), "200");
  assert.equal(engine.counters.commits, 1);
});

test("a put whose commit fails is not seen, even by its own process", async () => {
  const rig = await StoreRig.create();
  await rig.apply([["k", "kept"]]);
  rig.disk.capacityBytes = rig.disk.usedBytes;
  await assert.rejects(rig.tables.put(T, "k", "x".repeat(9000)), { code: "ENOSPC" });
  assert.equal(rig.get("k"), "kept");
});

test("a transaction of entries and system rows takes no LSN of its own", async () => {
  const rig = await StoreRig.create();
  const transaction = rig.tables.begin();
  transaction.append("jobs", "a");
  transaction.append("jobs", "b");
  transaction.check((rows, firstEntryLsn) => rows.put("first", `${firstEntryLsn}`));
  assert.deepEqual(await transaction.commit(), { lsn: 2, firstEntryLsn: 1 });
  assert.deepEqual(textRows(rig.tables.systemRows("")), [["first", "1"]]);
});

for (const rows of [3, 300]) {
  test(`entries are numbered as a commit of ${rows} rows says`, async () => {
    const rig = await StoreRig.create(TINY_CACHE);
    const transaction = rig.tables.begin();
    transaction.append("jobs", "a");
    for (const [key, value] of numberedRows(rows)) transaction.put(T, key, value);
    assert.deepEqual(await transaction.commit(), { lsn: rows + 3, firstEntryLsn: rows + 2 });
    assert.deepEqual([...readRuns(rig.log, {})].map((run) => run.lsn), [rows + 2]);
  });

  test(`a transaction of ${rows} rows fails if a key or a range that it read has changed`, async () => {
    const rig = await StoreRig.create(TINY_CACHE);
    const other = await StoreRig.open(rig.disk);
    for (const [changed, conflicts] of [["a", true], ["p1", true], ["b", false]] as const) {
      const transaction = rig.tables.begin();
      transaction.get(T, "a");
      transaction.scan(T, { prefix: "p" }).toArray();
      for (const [key] of numberedRows(rows)) transaction.put(T, key, changed.repeat(50));
      await other.apply([[changed, "theirs"]]);
      if (conflicts) await assert.rejects(transaction.commit(), { code: "conflict" });
      else await transaction.commit();
      assert.equal(other.get("k00000"), conflicts ? undefined : changed.repeat(50));
    }
  });
}

test("appends and system rows of other processes go on between the steps of a large transaction", async () => {
  const rig = await StoreRig.create(TINY_CACHE);
  const { engine, tables } = await StoreRig.open(rig.disk);
  let moves = 0;
  rig.disk.hook = ({ name, path, process }) => {
    if (name !== "tryLock" || !path.endsWith("locks/write") || process !== rig.disk) return;
    engine.writeNow(engine.permit(), (writer) => {
      const rows = tables.system(writer);
      assert.equal(Number(rows.get("moves") ?? 0), moves);
      rows.put("moves", `${++moves}`);
    });
  };
  await rig.apply(numberedRows(500));
  rig.disk.hook = undefined;
  assert.ok(moves > 10);
  assert.equal(rig.tables.systemRow("moves")?.toString(), `${moves}`);
  assert.deepEqual(textRows(tables.scan(T)), numberedRows(500));
});

test("a snapshot puts off a checkpoint and a large transaction, but no small write", async () => {
  const rig = await StoreRig.create(TINY_CACHE);
  await rig.apply([["k", "old"]]);
  const snapshot = (await StoreRig.open(rig.disk, { mode: "read" })).tables.snapshot();
  await rig.apply([["k", "new"]]);
  assert.equal(rig.tables.tryCheckpoint(), undefined);
  await assert.rejects(rig.tables.checkpoint(), { kind: "locked" });
  await assert.rejects(rig.apply(numberedRows(300)), { kind: "locked" });
  assert.equal(snapshot.get(T, "k")?.toString(), "old");
  snapshot.close();
  assert.throws(() => snapshot.get(T, "k"), { kind: "closed" });
  assert.equal(rig.tables.tryCheckpoint()?.redone, 2);
});

test("a scan that is left early, or never begun, holds no lock", async () => {
  const rig = await StoreRig.create();
  await rig.apply(numberedRows(5));
  for (const _ of rig.tables.scan(T)) break;
  rig.tables.scan(T, { limit: 2 }).toArray();
  rig.tables.scan(T);
  assert.ok(rig.tables.tryCheckpoint());
});

test("a lookup that a checkpoint overtakes is made again", async () => {
  const rig = await StoreRig.create(TINY_CACHE);
  await rig.apply(numberedRows(500));
  const reader = await StoreRig.open(rig.disk, { mode: "read" });
  reader.get("k00000");
  await rig.apply([["k00400", "new"], ["k00401"]]);
  reader.get("k00000");
  rig.disk.hook = ({ name, path, process }) => {
    if (name !== "read" || !path.endsWith("pages.db") || process !== reader.disk) return;
    rig.disk.hook = undefined;
    assert.ok(rig.tables.tryCheckpoint());
  };
  assert.equal(reader.get("k00402"), numberedRows(500)[402][1]);
  assert.equal(rig.disk.hook, undefined);
});

test("a checkpoint with nothing to do writes nothing, and does not wait for readers", async () => {
  const rig = await StoreRig.create();
  await rig.apply([["k", "v"]]);
  assert.equal((await rig.tables.checkpoint()).lsn, 3);
  const snapshot = rig.tables.snapshot();
  assert.deepEqual(await statesDuring(rig.disk, () => rig.tables.checkpoint()), []);
  snapshot.close();
});

test("a holder of the write lock can checkpoint, with its own additions", async () => {
  const { engine, tables } = await StoreRig.create();
  const report = await engine.write(engine.permit(), (writer) => {
    tables.system(writer).put("k", "v");
    return tables.tryCheckpoint(writer);
  });
  assert.deepEqual([report?.redone, tables.neededFrom()], [1, undefined]);
  assert.equal(tables.systemRow("k")?.toString(), "v");
});

test("bounded flushes do a checkpoint's writing ahead of it, and change nothing till then", async () => {
  const rig = await StoreRig.create();
  await rig.apply(numberedRows(2000));
  await rig.tables.checkpoint();
  const rows = numberedRows(2000).map(([key, value], n) => [key, n % 40 ? value : "new"] as const);
  await rig.apply(rows.filter(([, value]) => value === "new").map(([key, value]) => [key, value]));
  const { epoch } = rig.header;
  let flushes = 0;
  for (let more = true; more; flushes++) {
    const report = rig.tables.flush(8)!;
    assert.ok(report.pagesWritten <= 8);
    more = report.more;
  }
  assert.ok(flushes > 5 && rig.disk.stat("/s/pages.staging")!.size > 0);
  assert.equal(rig.header.epoch, epoch);
  assert.deepEqual((await StoreRig.open(rig.disk.crash(1))).rows(), rows);
  assert.equal((await rig.tables.checkpoint()).pagesWritten, 0);
  assert.deepEqual(rig.rows(), rows);
  rig.assertSound();
});

test("the cache stays within its size, counts hits and misses, and scans read ahead", async () => {
  const rig = await StoreRig.create({ cacheSize: 64 * 1024 });
  await rig.apply(numberedRows(3000));
  const { tables } = await StoreRig.open(rig.disk, { mode: "read" });
  for (const [key] of numberedRows(3000)) tables.get(T, key);
  const { capacity, cached, hits, misses, evictions } = tables.stats().cache;
  assert.deepEqual([capacity, cached], [16, 16]);
  assert.ok(hits > 5000 && misses < 100 && evictions === misses - 16);
  tables.scan(T, { reverse: true }).toArray();
  assert.ok(tables.stats().cache.readAhead > 40);
});

test("expired rows are hidden at once, and a checkpoint frees their pages", async () => {
  const rig = await StoreRig.create();
  await rig.tables.put(T, "k", "x".repeat(100_000), { ttlMs: 1000 });
  await rig.tables.put(T, "stamped", "v", { expires: STAMPED + 5 });
  await rig.tables.checkpoint();
  rig.disk.setTime(rig.disk.now() + 1000);
  assert.deepEqual(rig.tables.scan(T).map((row) => row.time).toArray(), [5]);
  await rig.tables.checkpoint();
  assert.equal(rig.tables.stats().freePages, 25);
});

test("tables are listed with their rows, without blocks, system rows or empty tables", async () => {
  const { tables } = await StoreRig.create();
  const names = ["b", "aa", "é", "z".repeat(255)];
  for (const name of [...names, "gone"]) await tables.put(tableSpace(name), "", "v");
  await tables.checkpoint();
  const transaction = tables.begin();
  transaction.delete(tableSpace("gone"), "");
  for (const space of [tableSpace("b"), BLOCK_SPACE, SYSTEM_SPACE]) transaction.put(space, "k", "");
  await transaction.commit();
  const expected = names.sort().map((name) => ({ name, rows: name === "b" ? 2 : 1 }));
  assert.deepEqual(tables.listTables(), expected);
});

test("what could not be read back is refused, and the transaction goes on", async () => {
  const rig = await StoreRig.create();
  const transaction = rig.tables.begin();
  assert.throws(() => transaction.put(T, "k".repeat(1025), ""), { kind: "limit" });
  assert.throws(() => transaction.put(T, "k", Buffer.allocUnsafe(2 ** 26 + 1)), { kind: "limit" });
  assert.throws(() => transaction.put(T, "\ud800", ""), { kind: "invalid" });
  assert.throws(() => transaction.put(T, "k", 5 as never), { kind: "invalid" });
  assert.throws(() => transaction.put(T, "k", "", { ttlMs: NaN }), { kind: "invalid" });
  assert.throws(() => transaction.append("", "data"), { kind: "invalid" });
  transaction.put(T, "k".repeat(1024), "");
  await transaction.commit();
  assert.deepEqual(rig.rows(), [["k".repeat(1024), ""]]);
  assert.throws(() => transaction.put(T, "k", ""), { kind: "closed" });
});

test("a read-only store refuses writes and changes no byte", async () => {
  const rig = await StoreRig.create();
  await rig.apply([["k", "v"]]);
  const writes = await statesDuring(rig.disk, async () => {
    const reader = await StoreRig.open(rig.disk, { mode: "read" });
    assert.deepEqual(reader.rows(), [["k", "v"]]);
    await assert.rejects(reader.tables.put(T, "k", ""), { kind: "read-only" });
    await assert.rejects(reader.tables.checkpoint(), { kind: "read-only" });
  });
  assert.deepEqual(writes, []);
});

test("a transaction of many sorted runs gives the last value of each key", async () => {
  const rig = await StoreRig.create(TINY_CACHE);
  const transaction = rig.tables.begin();
  const keyOf = (n: number) => `${n * 37 % 500}`.padStart(3, "0");
  for (let n = 0; n < 9000; n++) transaction.put(T, keyOf(n), `${n}`.padEnd(100));
  assert.equal(Number(transaction.get(T, keyOf(100))), 8600);
  await transaction.commit();
  const last = Array.from({ length: 500 }, (_, n) => [keyOf(n), `${8500 + n}`.padEnd(100)]);
  assert.deepEqual(rig.rows(), last.sort());
});
