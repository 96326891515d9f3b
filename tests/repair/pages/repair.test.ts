import assert from "node:assert/strict";
import { crc32 } from "../../../src/io/checksum.ts";
import { closing, readSmallFile, writeNewFile } from "../../../src/io/files.ts";
import type { MemoryDisk } from "../../../src/io/memory/memory_disk.ts";
import { SeededRandom } from "../../../src/io/memory/seeded_random.ts";
import { type Frame, GAP, holdsData, pointAfter, RECORDS } from "../../../src/log/format/frame.ts";
import { Walker } from "../../../src/log/read/walker.ts";
import { PAGE_FILES } from "../../../src/pages/create.ts";
import { checkPageFile } from "../../../src/inspect/pages/check.ts";
import { describePage, mapPages } from "../../../src/inspect/pages/describe.ts";
import { pageTargetOf } from "../../../src/tables/location.ts";
import { checkPagesAgainstLog } from "../../../src/inspect/check_pages.ts";
import { type LostRange, repairPageFile } from "../../../src/repair/pages/repair.ts";
import { test } from "../../support/cli.ts";
import {
  SECRET,
  statesDuring,
  StoreRig,
  T,
  type TextRows,
  TINY_CACHE,
} from "../../tables/store_rig.ts";
import { numberedRows } from "../../tables/tree_rig.ts";

const PAGES = "/s/pages.db";
const ALL = numberedRows(400);
const KEPT: TextRows = [
  ...ALL.filter((_, n) => n % 3 !== 0 && (n < 200 || n >= 300)),
  ["long", "x".repeat(10_000)],
];

/** Leaves under a branch, an overflow chain and free pages, with or without the log behind them. */
async function store(log: "whole" | "released", options = {}) {
  const rig = await StoreRig.create({}, options);
  await rig.apply([...ALL, ["gone", "y".repeat(20_000)]]);
  await rig.tables.checkpoint();
  await rig.apply([...ALL.map(([key]): [string] => [key]), ["gone"], ...KEPT]);
  await rig.tables.checkpoint();
  if (log === "released") {
    rig.engine.writeNow(rig.engine.permit(), (writer) => {
      writer.rotate();
      const { sequence, lsn, serial } = rig.engine.log.end;
      writer.updateControl({ start: { sequence, lsn, serial }, releasedSerial: serial - 1 });
    });
  }
  await rig.engine.close();
  return rig.disk;
}

async function pagesOf(disk: MemoryDisk, options = {}) {
  const types: string[] = [];
  const { log } = await StoreRig.open(disk, options);
  mapPages(pageTargetOf(log), ({ type }) => types.push(type));
  return types;
}

/** Repairs the page file as `repair` does, and checks that the dry run said the same. */
async function repaired(disk: MemoryDisk, options = {}) {
  const { engine, log } = await StoreRig.open(disk, options);
  const planned = repairPageFile(pageTargetOf(log), log);
  await engine.rewrite(engine.permit(), (rewrite) => {
    assert.deepEqual(repairPageFile(pageTargetOf(log), log, rewrite.stage), planned);
    rewrite.commit();
  });
  const rig = await StoreRig.open(disk, options);
  rig.assertSound();
  return { ...planned, rig };
}

function isLost(lost: LostRange[], key: string) {
  const treeKey = Buffer.concat([T, Buffer.from(key)]);
  return lost.some(({ from, to }) =>
    (!from || from.compare(treeKey) <= 0) && (!to || treeKey.compare(to) < 0)
  );
}

function withFlips(base: MemoryDisk, ...pages: number[]) {
  const disk = base.clone();
  for (const id of pages) disk.flipBit(PAGES, id * 4096 + 100);
  return disk;
}

test("any damaged page is found, and costs nothing while the log is whole", async () => {
  const options = { secret: SECRET, cipher: "xaes-256-gcm" };
  const base = await store("whole", options);
  for (const id of (await pagesOf(base, options)).keys()) {
    const disk = withFlips(base, id);
    const { log } = await StoreRig.open(disk, { mode: "read", keyless: true });
    assert.equal(checkPageFile(pageTargetOf(log)).problems[0].page, id);
    const { lost, rig } = await repaired(disk, options);
    assert.deepEqual([lost, rig.rows()], [[], KEPT]);
  }
});

test("without the log, a damaged page costs only its own rows, which are named and counted", async () => {
  const base = await store("released");
  const types = await pagesOf(base);
  assert.deepEqual(new Set(types), new Set(["header", "leaf", "branch", "overflow", "free"]));
  for (const [id, type] of types.entries()) {
    const { lost, lostRows, rig } = await repaired(withFlips(base, id));
    assert.deepEqual(rig.rows(), KEPT.filter(([key]) => !isLost(lost, key)));
    assert.equal(lostRows, KEPT.length - rig.rows().length);
    assert.equal(lost.length, type === "leaf" || type === "overflow" ? 1 : 0);
    if (type === "overflow") assert.equal(lost[0].description, 'key "long" of table "t"');
  }
});

test("leaves below a damaged branch are kept, and no deleted key comes back", async () => {
  const base = await store("released");
  const types = await pagesOf(base);
  const { lostRows, rig } = await repaired(
    withFlips(base, types.indexOf("branch"), types.indexOf("leaf")),
  );
  const rows = new Map(rig.rows());
  assert.deepEqual([...rows], KEPT.filter(([key]) => rows.has(key)));
  assert.ok(lostRows > 0 && lostRows < 40 && rows.size + lostRows === KEPT.length);
});

test("a leaf that a lost write left behind is not believed", async () => {
  const rig = await StoreRig.open(await store("released"));
  const before = readSmallFile(rig.disk, PAGES, Infinity)!;
  const { page } = await rig.apply([[KEPT[0][0]]]).then(() => rig.records()[1]);
  await rig.tables.checkpoint();
  closing(rig.disk.open(PAGES, "update"), (file) => {
    file.write(before.subarray(page! * 4096, (page! + 1) * 4096), page! * 4096);
  });
  const reader = await StoreRig.open(rig.disk);
  assert.throws(() => reader.get(KEPT[0][0]), { kind: "damaged", code: "page-link" });
  assert.equal((await repaired(rig.disk)).rig.get(KEPT[0][0]), undefined);
});

test("a page file that is missing or without any header is rebuilt", async () => {
  for (const log of ["whole", "released"] as const) {
    const base = await store(log);
    const missing = base.clone();
    for (const name of PAGE_FILES) missing.remove(`/s/${name}`);
    const { lost, rig } = await repaired(missing);
    assert.deepEqual([lost.length, rig.rows()], log === "whole" ? [0, KEPT] : [1, []]);

    const headless = withFlips(base, 0);
    headless.flipBit("/s/pages.shadow", 50);
    const mended = await repaired(headless);
    assert.deepEqual([mended.lost, mended.rig.rows()], [[], KEPT]);
  }
});

test("a page file from before the log's start is refused, and kept only with the loss named", async () => {
  const rig = await StoreRig.create();
  const old = readSmallFile(rig.disk, PAGES, Infinity)!;
  const disk = await store("released");
  for (const name of ["pages.db", "pages.shadow"]) writeNewFile(disk, `/s/${name}`, old);
  const reader = await StoreRig.open(disk);
  assert.throws(() => reader.rows(), { kind: "damaged", code: "page-position" });
  assert.equal(checkPagesAgainstLog(reader.log)[0].kind, "page-position");
  assert.match((await repaired(disk)).lost[0].description, /changes .* from LSN 1 until/);
});

/** Replaces frames of the one segment with gaps, as a repair of the log does. */
async function withGaps(disk: MemoryDisk, drops: (frame: Frame) => boolean) {
  const { engine, log } = await StoreRig.open(disk);
  await engine.rewrite(engine.permit(), (rewrite) => {
    const builder = rewrite.segment(log.control.start);
    const walker = new Walker(log);
    for (let frame; (frame = walker.next());) {
      const { lsn, serial } = pointAfter(frame);
      if (frame.kind !== GAP && holdsData(frame) && drops(frame)) {
        builder.addGap(lsn, serial, log.codec);
      } else builder.copy(frame);
    }
    walker.close();
    builder.finish();
    rewrite.commit();
  });
  return await StoreRig.open(disk);
}

test("a large transaction goes whole, whichever of its groups a repair of the log takes out", async () => {
  const OLD = numberedRows(200, "old"), NEW = numberedRows(250, "new");
  const rig = await StoreRig.create(TINY_CACHE);
  await rig.apply(OLD);
  const first = rig.log.end.serial;
  let base: MemoryDisk | undefined;
  for (const state of await statesDuring(rig.disk, () => rig.apply(NEW))) {
    const reader = await StoreRig.open(state.crash(1), { mode: "read" });
    if (!reader.header.openTransaction || reader.records().at(-1)!.type !== "commit") continue;
    base = reader.disk;
    break;
  }
  const { header, log } = await StoreRig.open(base!, { mode: "read" });
  assert.ok(first + 2 < header.position.serial && header.position.serial + 2 < log.end.serial);
  const last = log.end.serial - 1;
  for (let serial = first; serial <= last; serial++) {
    const held = serial < header.position.serial;
    const one = await withGaps(base!.clone(), (frame) => frame.serial === serial);
    assert.deepEqual(one.rows(), held ? NEW : OLD);
    await one.apply([["z", "later"]]);
    one.assertSound();
    if (!held) continue;

    // With its commit lost too, it has to go, and the before-images that it needs are gone.
    const two = await withGaps(
      base!.clone(),
      (frame) => frame.kind === RECORDS && [serial, last].includes(frame.serial),
    );
    if (serial === first) {
      assert.deepEqual(two.rows(), OLD);
      continue;
    }
    assert.throws(() => two.rows(), { kind: "damaged", code: "transaction-lost" });
    assert.equal(checkPagesAgainstLog(two.log)[0].kind, "transaction-lost");
    const mended = await repaired(two.disk);
    assert.deepEqual([mended.lost, mended.rig.rows()], [[], OLD]);
  }
});

test("pages with any bytes and a good checksum never crash or hang a reader or a tool", async () => {
  const base = await store("released");
  const pages = readSmallFile(base, PAGES, Infinity)!;
  const random = new SeededRandom(5);
  for (let round = 0; round < Number(process.env.TABLES_MUTATIONS ?? 80); round++) {
    const id = random.below(pages.length / 4096);
    const page = Buffer.from(pages.subarray(id * 4096, (id + 1) * 4096));
    for (let left = 1 + random.below(3); left > 0; left--) {
      const at = random.below([32, 130, 400, 4096][random.below(4)]);
      page[at] = [0, 255, random.below(256), random.below(24)][random.below(4)];
    }
    if (id === 0) page.writeUInt32LE(crc32(page.subarray(0, 4092)), 4092);
    else page.writeUInt32LE(crc32(page.subarray(4)), 0);
    const disk = base.clone();
    closing(disk.open(PAGES, "update"), (file) => file.write(page, id * 4096));
    const rig = await StoreRig.open(disk);
    const uses = [
      () => describePage(pageTargetOf(rig.log), id),
      () => [rig.rows(), rig.tables.listTables()],
      async () => {
        const writer = await StoreRig.open(disk.clone());
        await writer.apply([...ALL, ["long"]]);
        await writer.tables.checkpoint();
      },
      async () => {
        if (repairPageFile(pageTargetOf(rig.log), rig.log).actions.length > 0) await repaired(disk);
      },
    ];
    for (const use of uses) {
      try {
        await use();
      } catch (error) {
        const kinds = use === uses[3] ? ["version"] : ["version", "damaged"];
        if (!kinds.includes(error.kind)) throw new Error(`round ${round}`, { cause: error });
      }
    }
  }
});
