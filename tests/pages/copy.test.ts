import assert from "node:assert/strict";
import { PASSTHROUGH } from "../../src/crypto/encryption.ts";
import { readSmallFile } from "../../src/io/files.ts";
import type { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { copyPageFile, reencryptPageFile } from "../../src/pages/copy.ts";
import { PAGE_FILES, pagePaths } from "../../src/pages/create.ts";
import { test } from "../support/cli.ts";
import { SECRET, statesDuring, StoreRig } from "../tables/store_rig.ts";
import { numberedRows, PATHS, TreeRig } from "../tables/tree_rig.ts";

/** The rows of the page file in a directory, which must be sound. */
function rowsIn(machine: MemoryDisk, directory: string, encryption = PASSTHROUGH) {
  const disk = machine.clone();
  for (const name of PAGE_FILES) disk.rename(`${directory}/${name}`, `/s/${name}`);
  const rig = new TreeRig(disk, encryption);
  rig.assertSound();
  return rig.rows();
}

function treeBeside(directory: string) {
  const rig = TreeRig.create().apply(numberedRows(500)).commit();
  rig.disk.makeDirectory(directory);
  rig.disk.syncDirectory("/");
  return rig;
}

test("a second copy writes only the pages that differ, and a crash leaves the old or the new", async () => {
  const rig = treeBeside("/copy");
  copyPageFile(rig.disk, PATHS, "/copy");
  const before = rig.rows();
  const after = rig.apply([["k00007", "changed"]]).commit().rows();
  const states = await statesDuring(rig.disk, () => {
    assert.equal(copyPageFile(rig.disk, PATHS, "/copy").pagesWritten, 2);
  });
  for (const [seed, state] of states.entries()) {
    const rows = rowsIn(state.crash(seed), "/copy");
    assert.deepEqual(rows, rows[7][1] === "changed" ? after : before);
  }
  assert.deepEqual(rowsIn(rig.disk.crash(0), "/copy"), after);
});

test("a copy reads through a checkpoint that was interrupted", async () => {
  const rig = treeBeside("/copy").apply(numberedRows(500, "new"));
  for (const [seed, state] of (await statesDuring(rig.disk, () => rig.commit())).entries()) {
    const disk = state.crash(seed);
    copyPageFile(disk, PATHS, "/copy");
    assert.deepEqual(rowsIn(disk, "/copy"), new TreeRig(disk).rows());
  }
});

test("a damaged page is not copied", () => {
  const { disk } = treeBeside("/copy");
  disk.flipBit(PATHS.pages, 3 * 4096 + 900);
  assert.throws(() => copyPageFile(disk, PATHS, "/copy"), { kind: "damaged", offset: 3 * 4096 });
});

test("resealing hides every key and value, and can be taken back", async () => {
  const { encryption } = (await StoreRig.create({}, { secret: SECRET })).log;
  const rig = treeBeside("/sealed");
  reencryptPageFile(rig.disk, PATHS, PASSTHROUGH, "/sealed", encryption);
  assert.doesNotMatch(
    readSmallFile(rig.disk, "/sealed/pages.db", Infinity)!.toString(),
    /k00|\.{9}/,
  );
  assert.deepEqual(rowsIn(rig.disk, "/sealed", encryption), rig.rows());
  rig.disk.makeDirectory("/plain");
  reencryptPageFile(rig.disk, pagePaths("/sealed"), encryption, "/plain", PASSTHROUGH);
  assert.deepEqual(rowsIn(rig.disk, "/plain"), rig.rows());
});
