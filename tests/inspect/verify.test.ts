import assert from "node:assert/strict";
import { summarize } from "../../src/inspect/summary.ts";
import { listRecords } from "../../src/inspect/list_records.ts";
import { mapTarget } from "../../src/inspect/map.ts";
import { repair } from "../../src/repair/repair.ts";
import { openCheckTarget } from "../../src/source/check_target.ts";
import { verify } from "../../src/inspect/verify.ts";
import { WalError } from "../../src/errors.ts";
import { crc32 } from "../../src/io/checksum.ts";
import { SeededRandom } from "../../src/io/memory/seeded_random.ts";
import { Store } from "../../src/store/store.ts";
import { test } from "../support/cli.ts";
import {
  AGREE,
  cut,
  filesOf,
  framesOf,
  overwrite,
  releasedStore,
  rotLsn,
  Sample,
  SECRET,
  segmentsOf,
  smallStore,
  STORE,
  text,
  withStore,
} from "../support/damaged_stores.ts";

const PAGES = `${STORE}/pages.db`;
const placesOf = (list) => list.map(({ kind, firstLsn, lastLsn }) => [kind, firstLsn, lastLsn]);

/** Changes a frame's stored bytes, and makes both of its checksums hold again. */
function alterFrame(disk, { file, offset, length }, change) {
  const bytes = filesOf(disk).get(file).subarray(offset, offset + length);
  const seed = bytes.readUInt32LE(4) ^ crc32(bytes.subarray(8, 64));
  change(bytes);
  bytes.writeUInt32LE(crc32(bytes.subarray(64)), 8);
  bytes.writeUInt32LE((crc32(bytes.subarray(8, 64)) ^ seed) >>> 0, 4);
  overwrite(disk, file, offset, bytes);
}

async function lookEveryWay(disk, path, secret) {
  const subject = await openCheckTarget(disk, path, { secret });
  try {
    await summarize(subject);
    await mapTarget(subject);
    if (subject.kind !== "pages") Array.from(listRecords(subject.log, {}));
  } finally {
    subject.log?.close();
  }
}

test("a sound store verifies on a read-only disk, with and without its key", async () => {
  const { disk, entries } = await smallStore("encrypted");
  disk.readOnly = true;
  for (const secret of [SECRET, undefined]) {
    const result = await verify(disk, STORE, { secret });
    assert.deepEqual([result.ok, result.warnings, result.entries], [true, [], entries.size]);
    assert.equal(result.contentChecked, secret !== undefined);
    await lookEveryWay(disk, STORE, secret);
  }
  await assert.rejects(verify(disk, STORE, { secret: { key: new Uint8Array(32) } }), {
    kind: "key",
  });
});

test("every piece of damage is listed, with its LSNs", async () => {
  const { disk, lastLsn } = await smallStore("plain");
  await rotLsn(disk, 1);
  await rotLsn(disk, lastLsn);
  disk.remove(segmentsOf(disk)[1]);
  disk.flipBit(PAGES, 5000);
  assert.deepEqual(placesOf((await verify(disk, STORE)).problems), [
    ["bad-frame", 1, 1],
    ["missing-segment", 6, 8],
    ["bad-frame", lastLsn, lastLsn],
    ["page", undefined, undefined],
  ]);
});

test("a torn tail is a warning, and a cut at a frame boundary is damage", async () => {
  const { disk, lastLsn } = await smallStore("plain");
  const { file, offset, length } = (await framesOf(disk)).at(-1);
  overwrite(disk, file, offset + length, Buffer.from("half a frame"));
  const torn = await verify(disk, STORE);
  assert.deepEqual([torn.ok, torn.warnings[0].kind, torn.warnings[0].offset], [
    true,
    "torn-tail",
    offset + length,
  ]);
  cut(disk, file, offset);
  assert.deepEqual(placesOf((await verify(disk, STORE)).problems), [[
    "cut-short",
    lastLsn,
    lastLsn,
  ]]);
});

test("an altered frame whose checksums were fixed up is found with the key", async () => {
  const { disk } = await smallStore("encrypted");
  alterFrame(disk, (await framesOf(disk))[0], (bytes) => bytes[100] ^= 1);
  assert.ok((await verify(disk, STORE)).ok);
  assert.deepEqual(placesOf((await verify(disk, STORE, { secret: SECRET })).problems), [[
    "bad-content",
    1,
    1,
  ]]);
});

test("verify rejects a table record that a checkpoint would reject", async () => {
  const { disk } = await new Sample().write({}, async (sample) => {
    await sample.transaction({ a: "1" });
    // The head would refute a change to the last frame before its content is looked at.
    await sample.append("last");
  });
  alterFrame(disk, (await framesOf(disk))[0], (bytes) => bytes[64 + 16] = 77);
  await assert.rejects(withStore(disk, {}, (store) => store.checkpoint()), { kind: "damaged" });
  assert.deepEqual(placesOf((await verify(disk, STORE)).problems), [["bad-content", 1, 3]]);
  await repair(disk, STORE, AGREE);
  await withStore(disk, {}, (store) => store.checkpoint());
});

test("an index that passes its checksum but would hide entries is damage", async () => {
  const { disk } = await new Sample().write({ segmentSize: 100_000 }, async (sample) => {
    for (let n = 0; n < 4; n++) await sample.append(text("x", 30_000));
  });
  const file = segmentsOf(disk)[0].replace(/wal$/, "idx");
  const bytes = filesOf(disk).get(file);
  const salt = bytes.readUInt32LE(4) ^ crc32(bytes.subarray(8));
  bytes.write("another", bytes.indexOf("default"));
  bytes.writeUInt32LE((crc32(bytes.subarray(8)) ^ salt) >>> 0, 4);
  overwrite(disk, file, 0, bytes);
  assert.deepEqual((await verify(disk, STORE)).problems.map(({ kind }) => kind), ["bad-index"]);
  await repair(disk, STORE);
  assert.equal(
    await withStore(disk, {}, (store) => [...store.entries({ topic: "default" })].length),
    4,
  );
});

test("a page file that is older than the start of the log is damage", async () => {
  const { disk } = await releasedStore("plain");
  const old = [...filesOf(disk)].filter(([path]) => path.includes("/pages."));
  await withStore(disk, {}, async (store) => (await store.trim("all"), store.checkpoint()));
  for (const [path, bytes] of old) overwrite(disk, path, 0, bytes);
  assert.ok((await verify(disk, STORE)).problems.some(({ kind }) => kind === "page-position"));
});

test("segments that a checkpoint removes, and frames that a writer adds, raise no alarm", async () => {
  const settings = { segmentSize: 1024, maxSegments: 6, autoCheckpoint: 0 };
  const { disk } = await new Sample().write(settings, async (sample) => {
    for (let n = 0; n < 12; n++) await sample.append(text("x", 400));
  });
  const other = disk.spawn();
  const engine = Store.engineOf(await Store.open(STORE, { disk: other }));
  const label = { topic: "t", timeUs: 0, expiresUs: Infinity, takesLsn: true };
  const interfere = () =>
    engine.writeNow(engine.permit(), (writer) => {
      writer.addEntry(label, Buffer.alloc(400));
      writer.rotate();
      const [, next] = engine.log.segments();
      const segment = engine.log.openSegment(next);
      segment.close();
      const start = {
        sequence: next.sequence,
        lsn: next.firstLsn,
        serial: segment.header.firstSerial,
      };
      writer.updateControl({ start });
    });
  for (let at = 1, calls = Infinity; at < calls; at++) {
    calls = 0;
    disk.hook = ({ process, name }) => {
      if (process === disk && name !== "unlock" && ++calls === at) interfere();
    };
    const { problems, warnings } = await verify(disk, STORE);
    assert.deepEqual([...problems, ...warnings], [], `at call ${at}`);
  }
  disk.hook = undefined;
  await engine.close();
});

test("a cycle among pages is reported, and every tool still answers", async () => {
  const { disk } = await releasedStore("plain");
  const bytes = filesOf(disk).get(PAGES);
  for (let id = 1; id < bytes.length / 4096; id++) {
    const page = bytes.subarray(id * 4096, (id + 1) * 4096);
    page.writeUInt32LE(id, 24);
    page.writeUInt32LE(crc32(page.subarray(4)), 0);
  }
  overwrite(disk, PAGES, 0, bytes);
  assert.ok(!(await verify(disk, STORE)).ok);
  await lookEveryWay(disk, STORE);
  await repair(disk, STORE, AGREE);
  assert.ok((await verify(disk, STORE)).ok);
});

test("verify, inspect and repair answer whatever bytes the files hold", async () => {
  const samples = [await smallStore("compressed"), await releasedStore("encrypted")];
  for (let seed = 0; seed < Number(process.env.SEEDS ?? 40); seed++) {
    const random = new SeededRandom(seed);
    const { secret, disk: sound } = samples[seed % 2];
    const disk = sound.clone();
    const paths = [...filesOf(disk).keys()].filter((path) => !path.includes("/locks/"));
    for (const path of paths.filter(() => random.below(3) === 0)) {
      const bytes = Buffer.alloc(random.below(6000));
      if (random.below(3) > 0) random.fill(bytes);
      if (random.below(3) === 0) cut(disk, path, random.below(300));
      overwrite(disk, path, random.below(2) * random.below(disk.stat(path).size + 1), bytes);
      if (random.below(5) === 0) disk.remove(path);
    }
    const answers = (promise) =>
      promise.catch((error) => {
        const isAnswer = error instanceof WalError &&
          ["damaged", "not-a-store"].includes(error.kind);
        assert.ok(isAnswer, `seed ${seed}: ${error.stack}`);
      });
    for (const path of [STORE, PAGES, segmentsOf(disk)[0] ?? STORE]) {
      await answers(verify(disk, path, { secret }));
      await answers(lookEveryWay(disk, path, secret));
      if (path !== STORE) await answers(repair(disk.clone(), path, { secret }));
    }
    const hasControl = paths.some((path) =>
      path.includes("control") && filesOf(disk).get(path)?.equals(filesOf(sound).get(path))
    );
    const report = await answers(repair(disk, STORE, { secret, ...AGREE }));
    assert.ok(report || !hasControl, `seed ${seed}: not repaired`);
    if (report) {
      assert.deepEqual((await verify(disk, STORE, { secret })).problems, [], `seed ${seed}`);
    }
  }
});
