import assert from "node:assert/strict";
import { repair } from "../../src/repair/repair.ts";
import { verify } from "../../src/inspect/verify.ts";
import { Engine } from "../../src/engine/engine.ts";
import { Store } from "../../src/store/store.ts";
import { test } from "../support/cli.ts";
import {
  AGREE,
  checkRepair,
  cut,
  entriesOf,
  filesOf,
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

const kindsOf = ({ actions }) => [...new Set(actions.map(({ kind }) => kind))];
const quarantineOf = (disk) => filesOf(disk, `${STORE}/quarantine`);

test("a sound store is left exactly as it is", async () => {
  const { disk } = await smallStore("plain");
  disk.readOnly = true;
  const report = await repair(disk, STORE);
  assert.deepEqual([report.actions, report.damaged, report.changed], [[], false, false]);
});

test("a dry run, a refusal and a loss past the limit change nothing", async () => {
  const { disk } = await smallStore("plain");
  await rotLsn(disk, 7);
  overwrite(
    disk,
    segmentsOf(disk).at(-1),
    disk.stat(segmentsOf(disk).at(-1)).size,
    Buffer.from("torn"),
  );
  const before = filesOf(disk);
  const planned = await repair(disk, STORE, { dryRun: true });
  assert.deepEqual([rangesOf(planned), planned.damaged, planned.changed], [[[6, 8]], true, false]);
  await assert.rejects(repair(disk, STORE), { kind: "invalid", code: "no-consent" });
  await assert.rejects(repair(disk, STORE, { ...AGREE, maxLoss: 2 }), {
    kind: "damaged",
    code: "max-loss",
  });
  assert.deepEqual(filesOf(disk), before);
  const done = await repair(disk, STORE, { ...AGREE, maxLoss: 3 });
  assert.deepEqual([done.actions, done.lost], [planned.actions, planned.lost]);
});

test("the original goes to quarantine with a report, and the gap is shown to readers", async () => {
  const { disk } = await smallStore("plain");
  const { file } = await rotLsn(disk, 1);
  const original = filesOf(disk).get(file);
  const { written } = await repair(disk, STORE, AGREE);
  const kept = quarantineOf(disk);
  assert.equal(kept.size, 2);
  assert.deepEqual([...kept].find(([path]) => path.endsWith(".wal"))[1], original);
  assert.match(String(kept.get(written[0])), /Lost:\n {2}LSN 1: damaged/);
  const gaps = [];
  await withStore(disk, {}, (store) => [...store.entries({ onGap: (gap) => gaps.push(gap) })]);
  assert.deepEqual(gaps, [{ firstLsn: 1, lastLsn: 1, confirmed: true }]);
});

const LOSSLESS = {
  "a torn tail": ["cut-torn-tail", (disk) => {
    const last = segmentsOf(disk).at(-1);
    overwrite(disk, last, disk.stat(last).size, Buffer.from("half a frame"));
  }],
  "a lost head": ["rebuild-head", (disk) => disk.remove(`${STORE}/head`)],
  "one lost control file": ["rebuild-control", (disk) => disk.remove(`${STORE}/control`)],
  "both control files lost": ["rebuild-control", (disk) => {
    for (const name of ["control", "control.copy"]) disk.remove(`${STORE}/${name}`);
  }],
  "both copies of every segment header lost": ["rewrite-segment", (disk) => {
    for (const file of segmentsOf(disk)) overwrite(disk, file, 0, Buffer.alloc(192));
  }],
  "a lost seal": ["rewrite-segment", (disk) => {
    const [first] = segmentsOf(disk);
    cut(disk, first, disk.stat(first).size - 64);
  }],
  "a lost page file": ["repair-pages", (disk) => {
    for (const name of ["db", "shadow", "staging"]) disk.remove(`${STORE}/pages.${name}`);
  }],
  "another store's segment after the last": ["set-aside", async (disk) => {
    await withStore(disk, { firstLsn: 9000 }, (other) => other.append("other"), "/other");
    disk.rename(segmentsOf(disk, "/other")[0], `${STORE}/wal/0000000099-0000000000009000.wal`);
  }],
};

for (const [name, [action, harm]] of Object.entries(LOSSLESS)) {
  test(`${name} is repaired without consent and without loss`, async () => {
    const sample = await smallStore("plain");
    await harm(sample.disk);
    const report = await checkRepair(sample, sample.disk, { consent: undefined });
    assert.deepEqual([kindsOf(report), report.lostRecords], [[action], 0]);
  });
}

test("the same bit flipped in both control files does not cost an encrypted store its key", async () => {
  for (const offsets of [[300, 300], [40, 400]]) {
    const sample = await smallStore("encrypted");
    sample.disk.flipBit(`${STORE}/control`, offsets[0]);
    if (offsets[0] !== offsets[1]) overwrite(sample.disk, `${STORE}/control`, 50, Buffer.alloc(30));
    overwrite(sample.disk, `${STORE}/control.copy`, 4000, Buffer.alloc(1));
    sample.disk.flipBit(`${STORE}/control.copy`, offsets[1]);
    assert.equal((await checkRepair(sample, sample.disk)).lostRecords, 0);
  }
});

test("rebuilt control files keep the head as a witness of the newest segment", async () => {
  const sample = await releasedStore("plain");
  const { disk } = sample;
  await rotLsn(disk, sample.lastLsn);
  for (const name of ["control", "control.copy"]) disk.remove(`${STORE}/${name}`);
  assert.deepEqual(rangesOf(await checkRepair(sample, disk)), [[
    sample.lastLsn - 2,
    sample.lastLsn,
  ]]);
});

test("a damaged or missing index is rebuilt", async () => {
  const { disk } = await new Sample().write({ segmentSize: 100_000 }, async (sample) => {
    for (let n = 0; n < 8; n++) await sample.append(text("x", 30_000));
  });
  const before = filesOf(disk);
  const indexes = [...before.keys()].filter((path) => path.endsWith(".idx"));
  disk.flipBit(indexes[0], 20);
  disk.remove(indexes[1]);
  assert.deepEqual((await verify(disk, STORE)).warnings.map(({ file }) => file), [indexes[0]]);
  assert.deepEqual(kindsOf(await repair(disk, STORE)), ["rebuild-index"]);
  for (const path of indexes) assert.deepEqual(filesOf(disk).get(path), before.get(path));
});

test("any set of missing segments is reported by LSN, and those LSNs are not used again", async () => {
  const sample = await smallStore("plain");
  const segments = segmentsOf(sample.disk);
  for (let set = 1; set < 2 ** segments.length; set++) {
    const disk = sample.disk.clone();
    segments.forEach((file, index) => set >> index & 1 && disk.remove(file));
    assert.ok((await checkRepair(sample, disk)).lost.length > 0);
  }
});

test("with the head lost too, the page file says which LSNs were handed out", async () => {
  const sample = await new Sample().write({}, async (sample) => {
    await sample.append("first");
    await sample.store.rotate();
    await sample.transaction({ a: "1" });
    await sample.store.checkpoint();
  });
  for (const file of [segmentsOf(sample.disk)[1], `${STORE}/head`]) sample.disk.remove(file);
  assert.deepEqual(rangesOf(await checkRepair(sample, sample.disk)), [[2, 4]]);
});

test("a loss whose end nothing can tell is never within a limit", async () => {
  const { disk } = await new Sample().write({}, (sample) => sample.append("only"));
  for (const file of [...segmentsOf(disk), `${STORE}/head`]) disk.remove(file);
  await assert.rejects(repair(disk, STORE, { ...AGREE, maxLoss: 1e9 }), { code: "max-loss" });
  assert.deepEqual(rangesOf(await repair(disk, STORE, AGREE)), [[1, undefined]]);
  assert.ok((await verify(disk, STORE)).ok);
});

test("damage to a gap, or among entries that a trim has hidden, loses nothing more", async () => {
  const { disk } = await smallStore("encrypted");
  const secret = SECRET;
  await rotLsn(disk, 1);
  await repair(disk, STORE, { secret, ...AGREE });
  await rotLsn(disk, 1);
  assert.deepEqual((await repair(disk, STORE, { secret })).lost, []);

  const hidden = await new Sample().write({}, async (sample) => {
    for (const entry of ["a", "b", "c"]) await sample.append(entry);
    await sample.store.trim(3);
  });
  await rotLsn(hidden.disk, 1);
  assert.deepEqual((await checkRepair(hidden, hidden.disk, { consent: undefined })).lost, []);
});

test("a gap made without the key is flagged until a repair with the key confirms it", async () => {
  const { disk } = await smallStore("encrypted");
  const secret = SECRET;
  await rotLsn(disk, 1);
  await repair(disk, STORE, AGREE);
  const read = () => withStore(disk, { secret }, (store) => [...store.entries()].length);
  await assert.rejects(read(), { code: "unconfirmed-gap" });
  assert.equal((await verify(disk, STORE)).warnings[0].kind, "unconfirmed-gap");
  assert.equal((await verify(disk, STORE, { secret })).problems[0].kind, "unconfirmed-gap");
  assert.deepEqual((await repair(disk, STORE)).actions, []);
  assert.deepEqual(kindsOf(await repair(disk, STORE, { secret })), [
    "confirm-gap",
    "rewrite-segment",
  ]);
  assert.equal(await read(), 8);
});

test("a wrong key, or none where pages need it, is no damage and changes nothing", async () => {
  const { disk } = await releasedStore("encrypted");
  spoil(disk, `${STORE}/pages.db`, 4096 + 100);
  const before = filesOf(disk);
  await assert.rejects(repair(disk, STORE, AGREE), { kind: "key" });
  await assert.rejects(repair(disk, STORE, { ...AGREE, secret: { key: new Uint8Array(32) } }), {
    kind: "key",
  });
  assert.deepEqual(filesOf(disk), before);
});

test("the quarantine of an encrypted store holds no plaintext", async () => {
  const { disk } = await releasedStore("encrypted");
  await withStore(disk, {}, (other) => other.append("k110 marker"), "/other");
  disk.rename(segmentsOf(disk, "/other")[0], `${STORE}/wal/0000000099-0000000000009000.wal`);
  await assert.rejects(repair(disk, STORE, AGREE), { kind: "key" });
  spoil(disk, `${STORE}/pages.db`, 4096 + 100);
  const { lostRows } = await repair(disk, STORE, { ...AGREE, secret: SECRET });
  assert.match(lostRows[0].description, /"k1\d\d"/);
  assert.ok(quarantineOf(disk).size > 4);
  for (const [path, bytes] of filesOf(disk)) {
    assert.doesNotMatch(bytes.toString("latin1"), /"k1\d\d|k110 |table "t"/, path);
  }
});

test("entries that a live writer adds while the question is open are kept", async () => {
  const sample = await smallStore("plain");
  const { disk } = sample;
  await rotLsn(disk, 1);
  const writer = await Store.open(STORE, { disk: disk.spawn() });
  await repair(disk, STORE, { consent: async () => void await writer.append("during") });
  await writer.append("after");
  await writer.close();
  assert.deepEqual([...await withStore(disk, {}, entriesOf)].slice(-2).map(([, data]) => data), [
    "during",
    "after",
  ]);
  assert.ok((await verify(disk, STORE)).ok);
});

test("damage that appears after consent is not paid for under that consent", async () => {
  const { disk } = await smallStore("plain");
  await rotLsn(disk, 1);
  const consent = async () => void await rotLsn(disk, 3);
  await assert.rejects(repair(disk, STORE, { consent }), { kind: "damaged" });
  assert.deepEqual(rangesOf(await repair(disk, STORE, { dryRun: true })), [[1, 5]]);
});

test("a repair that is interrupted at any step is finished by running it again", async () => {
  const sample = await smallStore("plain");
  const disk = sample.disk.clone();
  await rotLsn(disk, 7);
  await rotLsn(disk, sample.lastLsn);
  disk.flipBit(`${STORE}/pages.db`, 100);
  const crashes = [];
  disk.hook = ({ name }) => {
    if (!["write", "sync", "rename", "remove", "syncDirectory"].includes(name)) return;
    crashes.push(crashes.length % 2 ? disk.clone() : disk.crash(crashes.length));
  };
  await repair(disk, STORE, AGREE);
  disk.hook = undefined;
  const stateOf = (store) => [entriesOf(store), rowsOf(store), store.lastLsn];
  const expected = await withStore(disk, {}, stateOf);
  assert.ok(crashes.length > 50);
  for (const [step, crashed] of crashes.entries()) {
    await repair(crashed, STORE, AGREE);
    const { problems, warnings } = await verify(crashed, STORE);
    assert.deepEqual([...problems, ...warnings], [], `step ${step}`);
    assert.deepEqual(await withStore(crashed, {}, stateOf), expected, `step ${step}`);
    assert.equal(
      [...quarantineOf(crashed).keys()].filter((path) => path.endsWith(".wal")).length,
      2,
    );
  }
});

test("a repair that runs out of room leaves the store as it was", async () => {
  const { disk } = await smallStore("plain");
  await rotLsn(disk, 7);
  const before = filesOf(disk);
  disk.capacityBytes = disk.usedBytes + 600;
  await assert.rejects(repair(disk, STORE, AGREE), { code: "ENOSPC" });
  assert.deepEqual(filesOf(disk), before);
});

test("a write at any moment of the planning is part of the history that the repair keeps", async () => {
  const sample = await smallStore("plain");
  await rotLsn(sample.disk, 1);
  for (let at = 1, opens = Infinity; at < opens; at += 3) {
    const disk = sample.disk.clone();
    const engine = await Engine.open(STORE, { disk: disk.spawn() });
    const label = { topic: "t", timeUs: 0, expiresUs: Infinity, takesLsn: true };
    let lsn = sample.lastLsn;
    opens = 0;
    disk.hook = ({ process, name }) => {
      if (process !== disk || name !== "open" || ++opens !== at) return;
      engine.writeNow(engine.permit(), (writer) => {
        lsn = writer.addEntry(label, Buffer.from("during"));
        writer.updateControl({});
      });
    };
    await repair(disk, STORE, { consent: () => disk.hook = undefined });
    const { control, end } = engine.refreshed();
    assert.deepEqual([end.lsn, control.branches[0].lsn], [lsn + 1, lsn + 1], `at ${at}`);
    await engine.close();
  }
});
