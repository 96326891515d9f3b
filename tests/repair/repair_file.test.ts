import assert from "node:assert/strict";
import { repair } from "../../src/repair/repair.ts";
import { verify } from "../../src/inspect/verify.ts";
import { SEAL } from "../../src/log/format/frame.ts";
import { test } from "../support/cli.ts";
import {
  filesOf,
  framesOf,
  overwrite,
  rangesOf,
  releasedStore,
  Sample,
  STORE,
} from "../support/damaged_stores.ts";

test("a lone segment is repaired into a copy beside it, whatever part of it is hit", async () => {
  const { disk: sound } = await new Sample().write({ segmentSize: 4096 }, async (sample) => {
    for (const entry of ["a", "b", "c"]) await sample.append(entry);
    await sample.store.rotate();
  });
  const frames = await framesOf(sound);
  assert.equal(frames[3].kind, SEAL);
  const cases = [[0, 192, [], 3], [frames[1].offset, 10, [[2, 2]], 2], [
    frames[3].offset,
    10,
    [],
    3,
  ]];
  for (const [offset, length, lost, entries] of cases) {
    const disk = sound.clone();
    disk.rename(frames[0].file, "/lone.wal");
    overwrite(disk, "/lone.wal", offset, Buffer.alloc(length, 1));
    const before = filesOf(disk, "").get("/lone.wal");
    const report = await repair(disk, "/lone.wal");
    assert.deepEqual([rangesOf(report), report.written], [lost, ["/lone.wal.repaired"]]);
    const checked = await verify(disk, "/lone.wal.repaired");
    assert.deepEqual([checked.ok, checked.warnings, checked.entries], [true, [], entries]);
    assert.deepEqual(filesOf(disk, "").get("/lone.wal"), before);
    await assert.rejects(repair(disk, "/lone.wal"), { code: "EEXIST" });
  }
});

test("a lone page file is repaired into a copy beside it, with the lost keys named", async () => {
  const { disk } = await releasedStore("plain");
  disk.rename(`${STORE}/pages.db`, "/lone");
  disk.flipBit("/lone", 4096 + 100);
  disk.flipBit("/lone", 4096 + 101);
  const { lostRows, written } = await repair(disk, "/lone");
  assert.match(lostRows[0].description, /key "k1\d\d" of table "t"/);
  assert.deepEqual(disk.list("/").sort(), ["lone", "lone.repaired", "store"]);
  assert.ok((await verify(disk, written[0])).ok);
});
