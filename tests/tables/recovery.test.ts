import assert from "node:assert/strict";
import type { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { readRuns } from "../../src/log/read/reader.ts";
import { SYSTEM_SPACE } from "../../src/tables/tree/keys.ts";
import { test } from "../support/cli.ts";
import { SECRET, statesDuring, StoreRig, T, type TextRows, TINY_CACHE } from "./store_rig.ts";
import { numberedRows } from "./tree_rig.ts";

const OLD = numberedRows(150, "old");
const NEW = numberedRows(260, "new").slice(50);
const AFTER = [...OLD.slice(10, 50), ...NEW];

async function storeWithOldRows(settings = {}, options = {}) {
  const rig = await StoreRig.create({ ...TINY_CACHE, ...settings }, options);
  await rig.apply(OLD);
  return rig;
}

/** A large transaction that deletes, overwrites, inserts, appends and sets a system row. */
function change(rig: StoreRig) {
  const transaction = rig.tables.begin();
  for (const [key] of OLD.slice(0, 10)) transaction.delete(T, key);
  for (const [key, value] of NEW) transaction.put(T, key, value);
  transaction.append("done", "yes");
  transaction.put(SYSTEM_SPACE, "mark", "set");
  return transaction.commit();
}

/** Asserts that all of `change` is there or none of it, and says which. */
function hasChange(rig: StoreRig): boolean {
  const committed = rig.tables.systemRow("mark") !== undefined;
  assert.deepEqual(rig.rows(), committed ? AFTER : OLD);
  assert.equal([...readRuns(rig.log, {})].length, committed ? 1 : 0);
  return committed;
}

/** The machine at a moment when the page file holds the most of an uncommitted transaction. */
async function interrupted(options = {}): Promise<MemoryDisk> {
  const rig = await storeWithOldRows({}, options);
  for (const state of (await statesDuring(rig.disk, () => change(rig))).reverse()) {
    const disk = state.crash(1);
    const reader = await StoreRig.open(disk, { mode: "read", ...options });
    if (reader.header.openTransaction && !reader.tables.systemRow("mark")) return disk;
  }
  assert.fail("no uncommitted page reached the file");
}

for (const sync of ["always", "never"] as const) {
  test(`a crash at every write and sync of a checkpoint recovers every commit, with sync ${sync}`, async () => {
    const rig = await storeWithOldRows({ sync });
    const states: TextRows[] = [OLD];
    const model = new Map(OLD);
    for (let round = 0; round < 12; round++) {
      const rows = numberedRows(220, `r${round}`).filter((_, index) => index % 12 === round);
      if (round === 5) rows[0][1] = "long".repeat(500);
      const gone = OLD[round * 3 + 1][0];
      await rig.apply([...rows, [gone]]);
      for (const [key, value] of rows) model.set(key, value);
      model.delete(gone);
      states.push([...model].sort(([a], [b]) => a < b ? -1 : 1));
    }
    const crashes = await statesDuring(rig.disk, () => rig.tables.checkpoint());
    assert.ok(crashes.length > 15);
    for (const [index, state] of [...crashes, rig.disk].entries()) {
      for (let seed = 0; seed < 2; seed++) {
        const after = await StoreRig.open(state.crash(index * 2 + seed));
        const rows = JSON.stringify(after.rows());
        // Without syncs the last commits may go, but pages never get ahead of the log.
        const allowed = sync === "always" || state === rig.disk ? states.slice(-1) : states;
        assert.ok(allowed.some((other) => JSON.stringify(other) === rows), `crash ${index}`);
        await after.tables.checkpoint();
        assert.equal(JSON.stringify(after.rows()), rows);
        after.assertSound();
      }
    }
  });

  test(`a crash at every step of a large transaction leaves all of it or none, with sync ${sync}`, async () => {
    const rig = await storeWithOldRows({ sync });
    const outcomes = [];
    for (const [index, state] of (await statesDuring(rig.disk, () => change(rig))).entries()) {
      const disk = state.crash(index);
      const seen = hasChange(await StoreRig.open(disk, { mode: "read" }));
      const after = await StoreRig.open(disk);
      assert.equal(hasChange(after), seen);
      assert.equal(after.tables.needsRecovery(), false);
      after.assertSound();
      outcomes.push(seen);
    }
    assert.deepEqual([outcomes[0], outcomes.at(-1)], [false, true]);
  });
}

test("recovery undoes with compensation records, last change first, and reports its work", async () => {
  const rig = await StoreRig.open(await interrupted({ secret: SECRET }), { secret: SECRET });
  const { id } = rig.header.openTransaction!;
  const { lastChangeLsn } = rig.header;
  const report = await rig.tables.recover();
  const chain = rig.records().filter(({ transaction }) => transaction === id);
  const changes = chain.filter(({ type }) => type === "change");
  const undos = chain.filter(({ type }) => type === "compensation");
  assert.equal(report.undone, changes.length);
  assert.equal(report.redone, changes.filter(({ lsn }) => lsn > lastChangeLsn).length);
  assert.deepEqual(
    undos.map(({ key, after, undoNextLsn }) => [key, after, undoNextLsn]),
    changes.map(({ key, before, previousLsn }) => [key, before, previousLsn]).reverse(),
  );
  assert.deepEqual(chain.slice(1).map((r) => r.previousLsn), chain.slice(0, -1).map((r) => r.lsn));
  assert.equal(chain.at(-1)!.type, "abort");
  assert.equal(hasChange(rig), false);
  assert.equal((await rig.tables.recover()).changed, false);
});

test("a crash at every step of recovery is recovered from, and no change is undone twice", async () => {
  const rig = await StoreRig.open(await interrupted());
  const { id } = rig.header.openTransaction!;
  for (
    const [index, state] of (await statesDuring(rig.disk, () => rig.tables.recover())).entries()
  ) {
    const after = await StoreRig.open(state.crash(index));
    assert.equal(hasChange(after), false);
    const types = after.records().filter((r) => r.transaction === id).map((r) => r.type);
    const count = (type: string) => types.filter((other) => other === type).length;
    assert.deepEqual([count("compensation"), count("abort")], [count("change"), 1]);
    after.assertSound();
  }
});

test("a writer that meets a dead transaction rolls it back first", async () => {
  const rig = await StoreRig.open(await interrupted());
  await rig.tables.put(T, OLD[60][0], "mine", { ifValue: OLD[60][1] });
  assert.deepEqual(rig.rows(), OLD.with(60, [OLD[60][0], "mine"]));
});

test("system rows are read and written beside a dead transaction, and outlive its undo", async () => {
  const rig = await StoreRig.open(await interrupted());
  const { engine, tables } = rig;
  await engine.write(engine.permit(), (writer) => tables.system(writer).put("cursor", "7"));
  assert.equal(tables.needsRecovery(), true);
  assert.equal(tables.neededFrom()?.lsn, rig.header.openTransaction!.id);
  await tables.recover();
  assert.equal(tables.systemRow("cursor")?.toString(), "7");
  assert.equal(tables.neededFrom(), undefined);
});

test("on a read-only or full disk a reader answers from the log, and writes nothing", async () => {
  for (const spoil of ["readOnly", "full"]) {
    const disk = await interrupted();
    const rig = await StoreRig.open(disk, { mode: "recover" });
    if (spoil === "readOnly") disk.readOnly = true;
    else disk.capacityBytes = disk.usedBytes;
    assert.equal(hasChange(rig), false);
    assert.equal(rig.get(OLD[0][0]), OLD[0][1]);
    assert.ok(rig.header.openTransaction);
  }
});

test("a failure at any call of a large transaction gives an answer that is true", async () => {
  const base = await storeWithOldRows();
  for (let failAt = 0, reached = true; reached; failAt += 3) {
    const rig = await StoreRig.open(base.disk.clone());
    let calls = 0;
    rig.disk.hook = ({ name }) => {
      if (!["write", "sync"].includes(name) || calls++ !== failAt) return;
      return { fail: name === "write" ? "ENOSPC" : "EIO", afterBytes: 100 };
    };
    const outcome = await change(rig).then(() => true, (error) => error);
    reached = calls > failAt;
    if (outcome !== true) assert.equal(outcome.kind, "system");
    rig.disk.hook = undefined;
    assert.equal(hasChange(rig), outcome === true, `call ${failAt}`);
    const after = await StoreRig.open(rig.disk);
    await after.tables.checkpoint();
    assert.equal(hasChange(await StoreRig.open(after.disk.crash(failAt))), outcome === true);
    after.assertSound();
  }
});

test("a failed sync of the page file poisons the writer and loses nothing", async () => {
  const rig = await storeWithOldRows();
  await rig.apply([["z", "1"]]);
  rig.disk.hook = ({ name, path }) => {
    if (name === "sync" && path.endsWith("pages.db")) return { fail: "EIO" };
  };
  await assert.rejects(rig.tables.checkpoint(), { code: "EIO" });
  rig.disk.hook = undefined;
  await assert.rejects(rig.apply([["z", "2"]]), { kind: "poisoned" });
  assert.deepEqual((await StoreRig.open(rig.disk.crash(1))).rows(), [...OLD, ["z", "1"]]);
});
