import assert from "node:assert/strict";
import { repair } from "../../src/repair/repair.ts";
import { verify } from "../../src/inspect/verify.ts";
import { test } from "../support/cli.ts";
import {
  AGREE,
  COPY,
  copyStore,
  entriesOf,
  framesOf,
  KINDS,
  rangesOf,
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

const kindsOf = ({ actions }) => actions.map(({ kind }) => kind);

async function assertWhole(sample, disk) {
  const read = (store) => [entriesOf(store), rowsOf(store)];
  const found = await withStore(disk, { secret: sample.secret }, read);
  assert.deepEqual(found, [sample.entries, sample.rows]);
}

function threeEntries(kind = "plain") {
  return new Sample(KINDS[kind]).write({}, async (sample) => {
    for (const entry of ["one", "two", "three"]) await sample.append(entry);
  });
}

test("one flipped bit in any field of a frame is corrected, after the odds are shown", async () => {
  const sample = await threeEntries();
  const [, middle, last] = await framesOf(sample.disk);
  for (const { file, offset, firstLsn } of [middle, last]) {
    // The two sums, the link, the kind, the LSN, the length and the body.
    for (const within of [5, 9, 13, 24, 32, 60, 61, 70]) {
      const disk = sample.disk.clone();
      disk.flipBit(file, offset + within, within % 8);
      await assert.rejects(repair(disk, STORE), { code: "no-consent" });
      const { lost, doubts, damaged } = await repair(disk, STORE, AGREE);
      assert.deepEqual([damaged, lost, doubts.length], [true, [], 1]);
      assert.match(doubts[0].description, new RegExp(`^LSN ${firstLsn}: .* 1 time in [\\d,]+$`));
      await assertWhole(sample, disk);
    }
  }
});

test("a correction needs no consent if the key's tag proves it, and a copy comes first", async () => {
  const sample = await threeEntries("encrypted");
  copyStore(sample.disk);
  const [, { file, offset }] = await framesOf(sample.disk);
  sample.disk.flipBit(file, offset + 90);
  for (
    const [options, kind] of [[{ secret: SECRET }, "correct-bit"], [{ from: COPY }, "copy-frames"]]
  ) {
    const disk = sample.disk.clone();
    assert.equal(kindsOf(await repair(disk, STORE, { maxLoss: 0, ...options }))[0], kind);
    await assertWhole(sample, disk);
  }
  assert.equal((await repair(sample.disk, STORE, AGREE)).doubts.length, 1);
});

test("a flipped bit that looks like a torn tail is corrected, and in a lone file too", async () => {
  const sample = await threeEntries();
  const { disk } = sample;
  const { file, offset } = (await framesOf(disk)).at(-1);
  disk.flipBit(file, offset + 70);
  disk.remove(`${STORE}/head`);
  assert.ok(kindsOf(await repair(disk, file)).includes("correct-bit"));
  assert.equal((await verify(disk, `${file}.repaired`)).entries, 3);
  assert.deepEqual((await repair(disk, STORE, AGREE)).lost, []);
  await assertWhole(sample, disk);
});

test("the only control file is corrected wherever its bit flipped", async () => {
  const sample = await threeEntries("encrypted");
  sample.disk.remove(`${STORE}/control.copy`);
  for (const offset of [2, 9, 13, 16, 17, 200]) {
    const disk = sample.disk.clone();
    disk.flipBit(`${STORE}/control`, offset);
    if (offset === 200) disk.remove(`${STORE}/head`);
    const { doubts } = await repair(disk, STORE, AGREE);
    assert.equal(doubts.length, offset === 200 ? 1 : 0);
    await assertWhole(sample, disk);
  }
});

test("a gap is filled later from a copy, and the tables get their changes back", async () => {
  const sample = await smallStore("encrypted");
  copyStore(sample.disk);
  const harms = [
    (disk) => rotLsn(disk, 1),
    (disk) => rotLsn(disk, sample.units[5].first),
    (disk) => disk.remove(segmentsOf(disk).at(-1)),
  ];
  for (const harm of harms) {
    const disk = sample.disk.clone();
    await harm(disk);
    assert.notDeepEqual((await repair(disk, STORE, { secret: SECRET, ...AGREE })).lost, []);
    if (harm !== harms[0]) await withStore(disk, { secret: SECRET }, (store) => store.checkpoint());
    const report = await repair(disk, STORE, { secret: SECRET, from: COPY, ...AGREE });
    assert.deepEqual([report.changed, report.lost], [true, []]);
    await assertWhole(sample, disk);
  }
});

test("a gap takes only whole batches, and nothing that has been erased since", async () => {
  const { disk } = await new Sample().write({ segmentSize: 2 ** 20 }, async (sample) => {
    await sample.append("first");
    await sample.append(text("x", 50_000), text("y", 50_000));
    await sample.store.rotate();
    await sample.append("last");
  });
  copyStore(disk);
  await rotLsn(disk, 3, COPY);
  disk.remove(segmentsOf(disk)[0]);
  await repair(disk, STORE, AGREE);
  await repair(disk, STORE, { from: COPY, maxLoss: 0 });
  assert.deepEqual([...(await withStore(disk, {}, entriesOf)).keys()], [1, 4]);
  await withStore(disk, {}, (store) => store.erase([1]));
  const { changed, notes } = await repair(disk, STORE, { from: COPY });
  assert.equal(changed, false);
  assert.match(notes[0], /since been erased/);
});

test("keepPartial keeps every entry of a damaged batch that is whole", async () => {
  for (const kind of ["plain", "encrypted"]) {
    const sample = await new Sample(KINDS[kind]).write({ segmentSize: 2 ** 20 }, async (sample) => {
      await sample.append(text("a", 50_000), text("long", 140_000), text("c", 50_000));
      await sample.append("after");
    });
    const { secret } = sample;
    for (
      const { file, offset, firstLsn } of (await framesOf(sample.disk)).filter((frame) =>
        frame.kind === 1 && frame.firstLsn < 4
      )
    ) {
      const disk = sample.disk.clone();
      spoil(disk, file, offset + 70);
      const report = await repair(disk, STORE, { secret, keepPartial: true, ...AGREE });
      assert.deepEqual(rangesOf(report), [[firstLsn, firstLsn]]);
      const expected = [...sample.entries].filter(([lsn]) => lsn !== firstLsn);
      assert.deepEqual([...await withStore(disk, { secret }, entriesOf)], expected);
    }
    if (secret) {
      await assert.rejects(repair(sample.disk, STORE, { keepPartial: true }), { kind: "key" });
    }
  }
});
