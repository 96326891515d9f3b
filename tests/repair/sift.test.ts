// What goes with a lost frame, and what stays.
import assert from "node:assert/strict";
import { repair } from "../../src/repair/repair.ts";
import { verify } from "../../src/inspect/verify.ts";
import { SeededRandom } from "../../src/io/memory/seeded_random.ts";
import { RECORDS, RESUMED } from "../../src/log/format/frame.ts";
import { test } from "../support/cli.ts";
import {
  AGREE,
  checkRepair,
  cut,
  entriesOf,
  filesOf,
  framesOf,
  KINDS,
  manyRows,
  overwrite,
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
  text,
  withStore,
} from "../support/damaged_stores.ts";

test("a long entry with a damaged piece goes alone", async () => {
  const sample = await new Sample().write({ segmentSize: 1 << 20 }, async (sample) => {
    for (const entry of ["before", text("long", 200_000), "after"]) await sample.append(entry);
  });
  for (
    const { file, offset } of (await framesOf(sample.disk)).filter(({ firstLsn }) => firstLsn === 2)
  ) {
    const disk = sample.disk.clone();
    spoil(disk, file, offset + 30);
    assert.deepEqual(rangesOf(await checkRepair(sample, disk)), [[2, 2]]);
  }
});

/** A transaction of several groups that only the log holds, between two small ones. */
async function largeInLogOnly() {
  let older;
  const sample = await new Sample(KINDS.encrypted).write({ segmentSize: 4096 }, async (sample) => {
    await sample.transaction({ before: "1" }, "an entry, which keeps the log");
    older = [...filesOf(sample.disk)].filter(([path]) => path.includes("/pages."));
    await sample.transaction(manyRows("k", 40, 200), "its entry");
    await sample.transaction({ after: "1" });
  });
  for (const [path, bytes] of older) {
    cut(sample.disk, path, 0);
    overwrite(sample.disk, path, 0, bytes);
  }
  sample.checkpointLsn = 0;
  return sample;
}

test("without the key, a transaction of several groups goes whole, and its neighbours stay", async () => {
  const sample = await largeInLogOnly();
  const { first, last } = sample.units[1];
  const frames = (await framesOf(sample.disk))
    .filter(({ firstLsn, count }) => count > 0 && firstLsn >= first && firstLsn <= last);
  assert.ok(frames.filter(({ flags }) => flags & RESUMED).length > 3);
  for (const { file, offset } of frames) {
    for (const within of [30, 70]) {
      const disk = sample.disk.clone();
      spoil(disk, file, offset + within);
      assert.deepEqual(rangesOf(await repair(disk, STORE, { dryRun: true })), [[first, last]]);
      // The page file is older than a checkpoint past the gap, and only the key can rebuild it.
      await assert.rejects(repair(disk, STORE, AGREE), /the rest of the store has been repaired/);
      // The run that failed gave no report, so this one names its loss, and adds none.
      const finished = await repair(disk, STORE, { secret: SECRET, ...AGREE });
      assert.deepEqual(rangesOf(finished), [[first, last]]);
      const found = await withStore(disk, { secret: SECRET }, (store) => [
        [...rowsOf(store).keys()],
        [...entriesOf(store).values()],
      ]);
      assert.deepEqual(found, [["after", "before"], ["an entry, which keeps the log"]]);
    }
  }
});

test("a transaction that the page file already holds keeps its rows", async () => {
  const sample = await new Sample().write(
    { segmentSize: 4096 },
    async (sample) => {
      await sample.append("an entry, which keeps the log");
      await sample.transaction(manyRows("k", 40, 200));
    },
  );
  await rotLsn(sample.disk, 20);
  assert.ok((await checkRepair(sample, sample.disk)).lostRecords < 20);
  assert.equal((await withStore(sample.disk, {}, rowsOf)).size, 40);
});

test("a transaction that a crash left open is rolled back even if its records are damaged", async () => {
  const sample = new Sample();
  const crashes = [];
  await sample.write({ segmentSize: 1 << 20 }, async (sample) => {
    await sample.transaction(manyRows("k", 60, 200));
    sample.disk.hook = ({ name, path }) =>
      void (name === "truncate" && path.endsWith("staging") && crashes.push(sample.disk.clone()));
    await sample.transaction(manyRows("k", 60, 900));
    sample.disk.hook = undefined;
  });
  const crashed = crashes.at(-2);
  const old = new Map(sample.units[0].changes);
  const frames = (await framesOf(crashed)).filter(({ kind, firstLsn }) =>
    kind === RECORDS && firstLsn >= sample.units[1].first
  );
  assert.ok(frames.length > 5);
  for (const { file, offset } of [frames[0], frames[2], frames.at(-1)]) {
    const disk = crashed.clone();
    disk.flipBit(file, offset + 70);
    await repair(disk, STORE, AGREE);
    assert.ok((await verify(disk, STORE)).ok);
    assert.deepEqual(await withStore(disk, {}, rowsOf), old);
  }
});

test("truncate keeps only the prefix, in the tables too, and hands out no LSN again", async () => {
  const sample = await smallStore("plain");
  const { disk, lastLsn } = sample;
  await rotLsn(disk, 7);
  sample.checkpointLsn = 0;
  const report = await checkRepair(sample, disk, { truncate: true });
  assert.deepEqual(rangesOf(report), [[6, lastLsn]]);
  assert.deepEqual([...await withStore(disk, {}, rowsOf)].map(([key]) => key), ["a", "b"]);
});

test("truncate leaves the tables alone where the log cannot rebuild them, and says so", async () => {
  const { disk } = await releasedStore("plain");
  const lsn = await withStore(
    disk,
    {},
    async (store) => (await store.checkpoint(), entriesOf(store).keys().next().value),
  );
  await rotLsn(disk, lsn);
  const { notes } = await repair(disk, STORE, { ...AGREE, truncate: true });
  assert.match(notes.join(), /tables keep their changes/);
  assert.equal((await withStore(disk, {}, rowsOf)).get("late"), "1");
});

test("several faults at once, in seeded mixes, cost exactly what is reported", async () => {
  const samples = [await smallStore("compressed"), await largeInLogOnly()];
  for (let seed = 0; seed < Number(process.env.SEEDS ?? 40); seed++) {
    const random = new SeededRandom(seed);
    const sample = samples[seed % 2];
    const disk = sample.disk.clone();
    for (let faults = 2 + random.below(4); faults > 0; faults--) {
      const segments = segmentsOf(disk);
      const file = segments[random.below(segments.length)];
      if (!file) break;
      const offset = random.below(disk.stat(file).size);
      const bytes = Buffer.alloc(Math.min(1 + random.below(600), disk.stat(file).size - offset));
      const harm = random.below(8);
      if (harm < 3) random.fill(bytes);
      if (harm < 6) overwrite(disk, file, offset, bytes);
      else if (harm < 7) cut(disk, file, offset);
      else disk.remove(file);
    }
    await checkRepair(sample, disk).catch((error) => {
      error.message = `seed ${seed}: ${error.message}`;
      throw error;
    });
  }
});
