import assert from "node:assert/strict";
import { repair } from "../../src/repair/repair.ts";
import { verify } from "../../src/inspect/verify.ts";
import { test } from "../support/cli.ts";
import {
  AGREE,
  checkRepair,
  COPY,
  copyStore,
  entriesOf,
  filesOf,
  manyRows,
  rangesOf,
  releasedStore,
  rotLsn,
  rowsOf,
  Sample,
  SECRET,
  segmentsOf,
  smallStore,
  spoil,
  STORE,
  withStore,
} from "../support/damaged_stores.ts";

const FROM = { from: COPY, consent: undefined };

async function copiedStore(kind = "plain") {
  const sample = await smallStore(kind);
  copyStore(sample.disk);
  return sample;
}

async function assertRefused(disk, pattern) {
  const before = filesOf(disk);
  await assert.rejects(repair(disk, STORE, { from: COPY, ...AGREE }), {
    kind: "invalid",
    message: pattern,
  });
  assert.deepEqual(filesOf(disk), before);
}

test("any set of missing segments comes back from a copy, without the key", async () => {
  const sample = await copiedStore("encrypted");
  const segments = segmentsOf(sample.disk);
  for (let set = 1; set < 2 ** segments.length; set += 2 + set % 3) {
    const disk = sample.disk.clone();
    segments.forEach((file, index) => set >> index & 1 && disk.remove(file));
    assert.equal((await checkRepair(sample, disk, { ...FROM, secret: undefined })).lostRecords, 0);
    assert.deepEqual(segmentsOf(disk), segments);
  }
});

test("a copy and a store that are damaged in different places make one whole log", async () => {
  const sample = await copiedStore();
  await rotLsn(sample.disk, 6);
  await rotLsn(sample.disk, 8, COPY);
  assert.equal((await checkRepair(sample, sample.disk, FROM)).lostRecords, 0);
});

test("a copy that is too old supplies what it has, and the rest is reported", async () => {
  const sample = await new Sample().write({}, async (sample) => {
    await sample.append("old");
    copyStore(sample.disk);
    await sample.append("new");
  });
  sample.disk.remove(segmentsOf(sample.disk)[0]);
  const report = await checkRepair(sample, sample.disk, { from: COPY });
  assert.deepEqual([rangesOf(report), report.notes], [[[2, 2]], ["/copy does not have the rest"]]);
});

test("a copy still serves after earlier repairs, lossy or not", async () => {
  const { disk } = await copiedStore();
  await rotLsn(disk, 1);
  await repair(disk, STORE, AGREE);
  for (let round = 0; round < 2; round++) {
    disk.remove(segmentsOf(disk)[1]);
    assert.deepEqual((await repair(disk, STORE, FROM)).lost, []);
  }
  assert.ok((await verify(disk, STORE)).ok);
});

test("a gap in a copy that was repaired does not pass for the data", async () => {
  const sample = await copiedStore();
  await rotLsn(sample.disk, 1, COPY);
  await repair(sample.disk, COPY, AGREE);
  await rotLsn(sample.disk, 1);
  assert.deepEqual(rangesOf(await checkRepair(sample, sample.disk, { from: COPY })), [[1, 1]]);
});

test("a copy of another store is refused", async () => {
  const { disk } = await smallStore("plain");
  await withStore(disk, {}, (other) => other.append("other"), COPY);
  await rotLsn(disk, 1);
  await assertRefused(disk, /copy of another store/);
});

test("a copy from before a truncation supplies only what came before the cut", async () => {
  const { disk } = await new Sample().write({}, async (sample) => {
    for (const entry of ["a", "b", "old"]) await sample.append(entry);
    copyStore(sample.disk);
    await sample.store.truncate(2);
    await sample.store.append("new");
  });
  await rotLsn(disk, 1);
  await repair(disk, STORE, FROM);
  assert.deepEqual([...await withStore(disk, {}, entriesOf)], [[1, "a"], [2, "b"], [3, "new"]]);
  await rotLsn(disk, 3);
  await assertRefused(disk, /cannot supply LSN 3: a truncation/);
});

test("a copy that was appended to separately is refused", async () => {
  for (const later of [[], ["later"]]) {
    const { disk, lastLsn } = await copiedStore();
    for (const path of [STORE, COPY]) {
      disk.setTime(disk.now() + 5);
      await withStore(disk, {}, async (store) => {
        for (const entry of [path.slice(0, 5), ...later]) await store.append(entry);
      }, path);
    }
    await rotLsn(disk, lastLsn + 1);
    await assertRefused(disk, /written to separately/);
  }
});

test("a copy never brings back an erased entry", async () => {
  const { disk } = await copiedStore();
  await withStore(disk, {}, (store) => store.erase([6]));
  await rotLsn(disk, 1);
  assert.deepEqual((await repair(disk, STORE, FROM)).lost, []);
  await rotLsn(disk, 6);
  await assertRefused(disk, /since been erased/);
  disk.remove(segmentsOf(disk)[1]);
  await assertRefused(disk, /since been erased/);
});

test("an encrypted store that lost both control files gets its key back from a copy", async () => {
  const sample = await copiedStore("encrypted");
  for (const name of ["control", "control.copy"]) sample.disk.remove(`${STORE}/${name}`);
  await assert.rejects(repair(sample.disk, STORE, { secret: SECRET }), /give a backup/);
  assert.equal((await checkRepair(sample, sample.disk, FROM)).lostRecords, 0);
  assert.equal(
    await withStore(sample.disk, { secret: SECRET }, (store) => store.settings.segmentSize),
    1024,
  );
});

test("pages that have not changed since an old copy come from it, and changed ones do not", async () => {
  const sample = await new Sample().write({}, async (sample) => {
    await sample.transaction(manyRows("k", 40, 300));
    await sample.store.checkpoint();
    copyStore(sample.disk);
    await sample.transaction({ k100: null });
    await sample.store.rotate();
    await sample.store.checkpoint();
  });
  const pages = sample.disk.stat(`${STORE}/pages.db`).size / 4096;
  const outcomes = [];
  for (let page = 1; page < pages; page++) {
    const disk = sample.disk.clone();
    spoil(disk, `${STORE}/pages.db`, page * 4096 + 100);
    const { actions } = await checkRepair(sample, disk, { from: COPY });
    outcomes.push(actions[0].kind);
    assert.ok(!(await withStore(disk, {}, rowsOf)).has("k100"));
  }
  assert.deepEqual(new Set(outcomes), new Set(["copy-pages", "repair-pages"]));
});

test("a lost page file comes from a copy, and the log brings it up to date", async () => {
  const { disk } = await releasedStore("plain");
  copyStore(disk);
  const rows = await withStore(disk, {}, async (store) => {
    await store.table("t").delete("k101");
    await store.checkpoint();
    return rowsOf(store);
  });
  for (const name of ["db", "shadow"]) disk.remove(`${STORE}/pages.${name}`);
  await repair(disk, STORE, FROM);
  assert.deepEqual(await withStore(disk, {}, rowsOf), rows);
});
