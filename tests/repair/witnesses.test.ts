// Files that are sound in themselves, but are not the ones that the store last wrote.
import assert from "node:assert/strict";
import { repair } from "../../src/repair/repair.ts";
import { verify } from "../../src/inspect/verify.ts";
import { readSmallFile, writeNewFile } from "../../src/io/files.ts";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { readControl } from "../../src/log/format/control.ts";
import { bytesOfHead, decodeHead } from "../../src/log/format/head.ts";
import { test } from "../support/cli.ts";
import {
  AGREE,
  COPY,
  copyStore,
  cut,
  entriesOf,
  filesOf,
  rangesOf,
  rotLsn,
  SECRET,
  segmentsOf,
  spoil,
  STORE,
  withStore,
} from "../support/damaged_stores.ts";

const CONTROLS = ["control", "control.copy"];
const bytesOf = (disk, path) => readSmallFile(disk, path, 2 ** 30);
const putFile = (disk, from, to) => writeNewFile(disk, to, bytesOf(disk, from));
const takeFromCopy = (disk, path) => putFile(disk, path.replace(STORE, COPY), path);
const kindsOf = (findings) => findings.map(({ kind }) => kind);
const quarantined = (disk) => [...filesOf(disk, `${STORE}/quarantine`).values()];

async function textsOf(disk, options = {}) {
  return [...(await withStore(disk, options, entriesOf)).values()].join(" ");
}

/** Appends each word by itself, and starts a new segment at each "|". */
function write(disk, words, options = {}, path = STORE) {
  return withStore(disk, options, async (store) => {
    for (const word of words.split(" ")) {
      disk.setTime(disk.now() + 1);
      await (word === "|" ? store.rotate() : store.append(word));
    }
  }, path);
}

async function storeOf(words, options = {}) {
  const disk = new MemoryDisk({ seed: 3 });
  await write(disk, words, options);
  return disk;
}

async function assertLossless(disk, options = {}) {
  const report = await repair(disk, STORE, { maxLoss: 0, ...options });
  const { problems, warnings } = await verify(disk, STORE, { secret: options.secret });
  assert.deepEqual([...problems, ...warnings], []);
  return report;
}

test("another store's control file never wins, whatever its revision, and is kept", async () => {
  for (const name of CONTROLS) {
    const disk = await storeOf("a b", { secret: SECRET });
    await write(disk, "x y", { secret: SECRET }, COPY);
    await withStore(disk, { secret: SECRET }, (other) => other.erase([1]), COPY);
    takeFromCopy(disk, `${STORE}/${name}`);
    if (name === "control") disk.remove(`${STORE}/head`);
    assert.ok(kindsOf((await verify(disk, STORE)).warnings).includes("bad-control"));
    await assertLossless(disk, { secret: SECRET });
    assert.equal(await textsOf(disk, { secret: SECRET }), "a b");
    assert.ok(quarantined(disk).some((kept) => kept.equals(bytesOf(disk, `${COPY}/${name}`))));
  }
});

test("a control file from a copy that went its own way does not win", async () => {
  const disk = await storeOf("a b c");
  copyStore(disk);
  await withStore(disk, {}, (twin) => twin.truncate(1), COPY);
  takeFromCopy(disk, `${STORE}/control.copy`);
  await assertLossless(disk);
  assert.equal(readControl(disk, STORE).control.generations.history, 0);
});

test("when both control files are another store's, the segments are believed", async () => {
  const disk = await storeOf("a | b");
  await write(disk, "x", {}, COPY);
  for (const name of CONTROLS) takeFromCopy(disk, `${STORE}/${name}`);
  assert.deepEqual(kindsOf((await verify(disk, STORE)).problems), ["bad-control"]);
  await assertLossless(disk);
  assert.equal(await textsOf(disk), "a b");
});

test("control files from before an erasure are seen, and their key still serves", async () => {
  const disk = await storeOf("a secret | b", { secret: SECRET });
  copyStore(disk);
  await withStore(disk, { secret: SECRET }, (store) => store.erase([2]));
  for (const name of CONTROLS) takeFromCopy(disk, `${STORE}/${name}`);
  assert.deepEqual(kindsOf((await verify(disk, STORE)).problems), ["stale-control"]);
  await assertLossless(disk, { secret: SECRET });
  assert.equal(await textsOf(disk, { secret: SECRET }), "a b");
  const { wrapped } = readControl(disk, STORE).control.key;
  assert.ok(!quarantined(disk).some((kept) => kept.includes(wrapped)));
});

test("with both control files lost, a missing first segment is fetched or left in doubt", async () => {
  const disk = await storeOf("a b | c");
  copyStore(disk);
  for (const path of [segmentsOf(disk)[0], ...CONTROLS.map((name) => `${STORE}/${name}`)]) {
    disk.remove(path);
  }
  await assert.rejects(repair(disk, STORE, { maxLoss: 0, ...AGREE }), { code: "max-loss" });
  const { doubts } = await repair(disk, STORE, { dryRun: true });
  assert.deepEqual(rangesOf({ lost: doubts }), [[1, 2]]);
  await assertLossless(disk, { from: COPY });
  assert.equal(await textsOf(disk), "a b c");
});

test("after a rewrite, the log's end has a witness before there is a new head", async () => {
  const disk = await storeOf("a b c d");
  await withStore(disk, {}, (store) => store.erase([3]));
  disk.remove(`${STORE}/head`);
  cut(disk, segmentsOf(disk)[0], 300);
  assert.equal((await verify(disk, STORE)).ok, false);
  await assert.rejects(repair(disk, STORE, { maxLoss: 0 }), { code: "max-loss" });
  await repair(disk, STORE, AGREE);
  assert.equal(await withStore(disk, {}, (store) => store.append("e")), 5);
});

test("within one boot, unsynced entries that go bad are damage, and a copy mends them", async () => {
  const disk = await storeOf("a b c", { settings: { sync: "never" } });
  copyStore(disk);
  await rotLsn(disk, 2);
  assert.equal((await verify(disk, STORE)).ok, false);
  assert.deepEqual(rangesOf(await repair(disk, STORE, { dryRun: true })), [[2, 2]]);
  await assertLossless(disk, { from: COPY });
  assert.equal(await textsOf(disk), "a b c");
});

test("a torn tail is in doubt when the head is lost too", async () => {
  const disk = await storeOf("a b");
  await rotLsn(disk, 2);
  disk.remove(`${STORE}/head`);
  await assert.rejects(repair(disk, STORE), { code: "no-consent" });
  assert.equal((await repair(disk, STORE, AGREE)).doubts[0].firstLsn, 2);
});

test("segments under each other's names are put back, the newest and an empty one too", async () => {
  for (const [first, second] of [[0, 1], [1, 2], [0, 3]]) {
    const disk = await storeOf("a | b | c |", { secret: SECRET });
    const files = segmentsOf(disk);
    disk.rename(files[first], "/aside");
    disk.rename(files[second], files[first]);
    disk.rename("/aside", files[second]);
    assert.ok((await assertLossless(disk)).damaged);
    assert.deepEqual(segmentsOf(disk), files);
    assert.equal(await textsOf(disk, { secret: SECRET }), "a b c");
  }
});

test("a segment that was moved over another costs only the other", async () => {
  const disk = await storeOf("a | b | c");
  disk.rename(...segmentsOf(disk).slice(0, 2));
  assert.deepEqual(rangesOf(await repair(disk, STORE, AGREE)), [[2, 2]]);
  assert.equal(await textsOf(disk), "a c");
});

test("one repair mends junk after a seal and damage at the start of the next segment", async () => {
  const disk = await storeOf("a | b c");
  await rotLsn(disk, 2);
  const [first] = segmentsOf(disk);
  writeNewFile(disk, first, Buffer.concat([bytesOf(disk, first), Buffer.alloc(500, "J")]));
  assert.deepEqual(rangesOf(await repair(disk, STORE, AGREE)), [[2, 2]]);
  assert.ok((await verify(disk, STORE)).ok);
});

test("a repair that leaves damage behind says so", async () => {
  const disk = await storeOf("a | b | c | d");
  await rotLsn(disk, 1);
  // The damage comes while the plan waits for consent: in a sealed segment, or at the very end.
  for (const [index, code] of [[2, "repair-incomplete"], [3, "plan-changed"]]) {
    const clone = disk.clone();
    const consent = () => spoil(clone, segmentsOf(clone)[index], 260);
    await assert.rejects(repair(clone, STORE, { consent }), { code });
  }
});

test("a segment from before an erasure is refused by readers, verify and repair", async () => {
  const disk = await storeOf("a secret c | d");
  copyStore(disk);
  await withStore(disk, {}, (store) => store.erase([2]));
  takeFromCopy(disk, segmentsOf(disk)[0]);
  await assert.rejects(textsOf(disk), { code: "stale-segment", message: /--from/ });
  assert.deepEqual(kindsOf((await verify(disk, STORE)).problems), ["stale-segment"]);
  await repair(disk, STORE, AGREE);
  assert.doesNotMatch(await textsOf(disk), /secret/);
});

test("a copy that erased other entries is no source, though its generations are the same", async () => {
  const disk = await storeOf("a secret c | d");
  copyStore(disk);
  await withStore(disk, {}, (store) => store.erase([2]));
  await withStore(disk, {}, (twin) => twin.erase([1]), COPY);
  const [file] = segmentsOf(disk);
  disk.remove(file);
  await assert.rejects(repair(disk, STORE, { from: COPY }), /since been erased/);
  takeFromCopy(disk, file);
  assert.equal((await verify(disk, STORE)).ok, false);
});

test("a copy from before an erasure still serves for the segments that it left alone", async () => {
  const disk = await storeOf("a | secret | c");
  copyStore(disk);
  await withStore(disk, {}, (store) => store.erase([2]));
  disk.remove(segmentsOf(disk)[0]);
  await assertLossless(disk, { from: COPY });
  assert.equal(await textsOf(disk), "a c");
});

test("a segment from before a truncation supplies only what came before the cut", async () => {
  const disk = await storeOf("a b old | c");
  copyStore(disk);
  await withStore(disk, {}, (store) => store.truncate(2));
  await write(disk, "new");
  takeFromCopy(disk, segmentsOf(disk)[0]);
  await repair(disk, STORE, AGREE);
  assert.equal(await textsOf(disk), "a b new");
});

test("a sealed segment from a copy that was written to separately is seen", async () => {
  const disk = await storeOf("a");
  copyStore(disk);
  await write(disk, "x | y", {}, COPY);
  await write(disk, "b | c");
  const twin = disk.clone();
  takeFromCopy(twin, segmentsOf(twin)[0]);
  assert.deepEqual(kindsOf((await verify(twin, STORE)).problems), ["stale-segment"]);
  assert.deepEqual(rangesOf(await repair(twin, STORE, AGREE)), [[1, 2]]);
  disk.remove(segmentsOf(disk)[0]);
  await assert.rejects(repair(disk, STORE, { from: COPY }), /written to separately/);
});

test("a plain copy that nothing ties to the store leaves what it supplies in doubt", async () => {
  const disk = await storeOf("a");
  copyStore(disk);
  await write(disk, "x", {}, COPY);
  await write(disk, "b | c");
  disk.remove(segmentsOf(disk)[0]);
  await assert.rejects(repair(disk, STORE, { from: COPY, maxLoss: 0 }), { code: "max-loss" });
});

test("a repaired copy of a lone segment can be put in its place", async () => {
  const disk = await storeOf("a b c | d");
  await withStore(disk, {}, (store) => store.erase([1]));
  const { file } = await rotLsn(disk, 2);
  await repair(disk, file);
  disk.rename(`${file}.repaired`, file);
  assert.ok((await verify(disk, STORE)).ok);
});

test("segments that were trimmed and then copied back are reported", async () => {
  const disk = await storeOf("a | b");
  copyStore(disk);
  const [file] = segmentsOf(disk);
  await withStore(disk, {}, (store) => store.trim(2));
  takeFromCopy(disk, file);
  const { ok, warnings } = await verify(disk, STORE);
  assert.deepEqual([ok, warnings.map(({ kind, file }) => [kind, file])], [true, [[
    "released-segment",
    file,
  ]]]);
});

test("a diverged copy's open segment is told from the store's own, longer or shorter", async () => {
  for (
    const [theirs, ours] of [["x y z", "b c"], ["x", "b c"], ["x y z", "b | c"], ["x", "b b2 | c"]]
  ) {
    const disk = await storeOf("a");
    copyStore(disk, STORE, "/twin");
    await write(disk, theirs, {}, "/twin");
    await write(disk, ours);
    copyStore(disk);
    const [file] = segmentsOf(disk);
    putFile(disk, file.replace(STORE, "/twin"), file);
    assert.equal((await verify(disk, STORE)).ok, false);
    if (theirs !== "x") {
      assert.equal((await repair(disk, STORE, { dryRun: true })).lost[0].firstLsn, 1);
    }
    await assertLossless(disk, { from: COPY });
    assert.equal(await textsOf(disk), `a ${ours.replace(" |", "")}`);
  }
});

test("with both control files lost, the head and the pages outvote another store's segment", async () => {
  const disk = await storeOf("a | b");
  copyStore(disk);
  await write(disk, "x", {}, "/other");
  putFile(disk, segmentsOf(disk, "/other")[0], segmentsOf(disk)[0]);
  for (const name of CONTROLS) disk.remove(`${STORE}/${name}`);
  await assertLossless(disk, { from: COPY });
  assert.equal(await textsOf(disk), "a b");
});

test("entries that were acknowledged and then taken by a power cut are named as lost", async () => {
  const disk = await storeOf("a b c", { settings: { sync: "never" } });
  const head = decodeHead(bytesOf(disk, `${STORE}/head`));
  writeNewFile(disk, `${STORE}/head`, bytesOfHead({ ...head, bootId: head.bootId + 1 }));
  cut(disk, segmentsOf(disk)[0], head.acked.offset - 5);
  assert.ok((await verify(disk, STORE)).ok);
  await assert.rejects(repair(disk, STORE, { maxLoss: 0 }), { code: "max-loss" });
  assert.deepEqual(rangesOf(await repair(disk, STORE, AGREE)), [[3, 3]]);
});

test("a diverged copy's later segment does not displace the one that the head vouches for", async () => {
  const disk = await storeOf("a");
  copyStore(disk);
  await write(disk, "| x y", {}, COPY);
  await write(disk, "b c");
  const intruder = segmentsOf(disk, COPY)[1];
  putFile(disk, intruder, intruder.replace(COPY, STORE));
  assert.equal((await verify(disk, STORE)).ok, false);
  await repair(disk, STORE, AGREE);
  assert.equal(await textsOf(disk), "a b c");
});
