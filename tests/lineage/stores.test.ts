import assert from "node:assert/strict";
import { SeededRandom } from "../../src/io/memory/seeded_random.ts";
import {
  branchOff,
  compareHistories,
  compareStores,
  firstReusedLsn,
  forkSince,
  historyOf,
} from "../../src/lineage/stores.ts";
import { type Control, encodeControl } from "../../src/log/format/control.ts";
import { Layout } from "../../src/log/layout.ts";
import { Log } from "../../src/log/log.ts";
import { encrypt, MemoryDisk } from "../../src/mod.ts";
import { copyTree, inStore, KEY } from "../backup/rig.ts";
import { test } from "../support/cli.ts";

async function started() {
  const disk = new MemoryDisk({ seed: 1 });
  await inStore(disk, "/a", async (store) => {
    for (const text of ["one", "two", "three"]) await store.append(text);
  });
  copyTree(disk, "/a", "/b");
  return disk;
}

function logAt(disk: MemoryDisk, path: string) {
  const log = new Log(new Layout(disk, path), { readOnly: true });
  log.refresh();
  return log;
}

function cutAt(control: Control, lsn: number, branch: number): Control {
  return { ...control, ...branchOff(control, { branch, sequence: lsn, lsn }) };
}

test("after any number of truncations the control file is small, and never places a fork too late", async () => {
  const random = new SeededRandom(1);
  const first = logAt(await started(), "/a").control;
  const cuts: number[] = [];
  let control = first;
  for (let lsn = 1000; cuts.length < 5000; lsn += random.below(12) - 4) {
    cuts.push(lsn);
    control = cutAt(control, lsn, random.below(2 ** 32));
  }
  assert.equal(encodeControl(control).length, 4096);
  for (let history = 0; history <= cuts.length; history += history < 4950 ? 97 : 1) {
    const fork = Math.min(...cuts.slice(history));
    assert.ok(firstReusedLsn(control, history) <= fork);
    assert.ok(firstReusedLsn(control, history) >= Math.min(...cuts));
    assert.ok([fork, history < 4968 && 0].includes(forkSince(control, history)), `${history}`);
  }
  const { relation, lsn, isExact } = compareHistories(first, control);
  assert.deepEqual([relation, lsn, isExact], ["ancestor", Math.min(...cuts), true]);
  assert.deepEqual([historyOf(control, 5), historyOf(control, 1500)], ["first", "unknown"]);
  assert.equal(historyOf(control, 1e6).history, 5000);
});

test("histories are related by their tags, and a forgotten change may lie anywhere", async () => {
  const first = logAt(await started(), "/a").control;
  const [left, right] = [cutAt(first, 7, 1), cutAt(first, 5, 2)];
  const forgetful = { ...cutAt(cutAt(left, 8, 3), 9, 4) };
  forgetful.branches = forgetful.branches.slice(2);
  const pairs = [[left, left], [left, first], [left, right], [left, forgetful]];
  assert.deepEqual(
    pairs.map(([a, b]) => compareHistories(a, b)).map(({ relation, lsn }) => [relation, lsn]),
    [["same", Infinity], ["descendant", 7], ["diverged", 5], ["unknown", 0]],
  );
});

test("frames tell a plain copy that stood still from one that went its own way", async () => {
  const disk = await started();
  const compare = () => compareStores(logAt(disk, "/a"), logAt(disk, "/b"));
  assert.equal(compare().relation, "same");
  await inStore(disk, "/b", (store) => store.append("four"));
  assert.equal(compare().relation, "ancestor");
  await inStore(disk, "/a", (store) => store.append("FOUR"));
  assert.deepEqual(compare(), { relation: "diverged", sharedLsn: 4, differsAt: 4 });
});

test("a copy is still known after an erasure and a change of key, but not once it is trimmed away", async () => {
  const disk = await started();
  const relation = () => compareStores(logAt(disk, "/a"), logAt(disk, "/b")).relation;
  await inStore(disk, "/b", async (store) => {
    await store.append("four");
    await store.erase([3]);
  });
  assert.equal(relation(), "ancestor");
  await encrypt("/b", KEY, { disk });
  assert.equal(relation(), "ancestor");
  await inStore(disk, "/b", (store) => store.trim("all"), { secret: KEY });
  assert.equal(relation(), "unknown");
});
