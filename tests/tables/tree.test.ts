import assert from "node:assert/strict";
import { test } from "node:test";
import { SeededRandom } from "../../src/io/memory/seeded_random.ts";
import { NEVER } from "../../src/pages/header.ts";
import { mapPages } from "../../src/inspect/pages/describe.ts";
import { countRows, RowFinder } from "../../src/tables/tree/read.ts";
import { numberedRows, type TextChange, TreeRig } from "./tree_rig.ts";

function leafFills(rig: TreeRig): number[] {
  const fills: number[] = [];
  mapPages(rig.target, (page) => page.type === "leaf" && fills.push(page.fill));
  return fills;
}

const mean = (values: number[]) => values.reduce((a, b) => a + b) / values.length;

const KEY_SHAPES: Record<string, (n: number) => string> = {
  "short keys": (n) => n.toString(7),
  "keys of zeros and 0xff": (n) => n.toString(3).replace(/0/g, "\0").replace(/2/g, "\xff"),
  "long keys that differ at the end": (n) => "p".repeat(1270) + n,
  "long keys that differ at both ends": (n) => `${n >> 2}`.padEnd(1270, "x") + n % 4,
};

for (const [shape, keyOf] of Object.entries(KEY_SHAPES)) {
  test(`random batches agree with a map, with ${shape}`, () => {
    const random = new SeededRandom(shape.length);
    const rig = TreeRig.create();
    const model = new Map<string, { value: string; expiry: number }>();
    for (let now = 0; now < 25; now++) {
      const span = [5, 100, 1500][random.below(3)];
      const base = random.below(1501 - span);
      const deleting = [0, 30, 100][random.below(3)];
      const batch = Array.from({ length: 1 + random.below(2 * span) }, (): TextChange => {
        const key = keyOf(base + random.below(span));
        if (random.below(100) < deleting) return [key];
        const length = random.below(random.below(30) === 0 ? 9000 : 150);
        const expiry = random.below(10) === 0 ? now + random.below(8) : NEVER;
        return [key, `${now}`.padEnd(length, "v").slice(0, length), expiry];
      });
      rig.apply(batch, now % 4 === 0 ? now : -1);
      for (const [key, value, expiry] of batch) {
        if (value === undefined) model.delete(key);
        else model.set(key, { value, expiry: expiry! });
      }
      if (now % 3 === 0) rig.commit().assertSound();

      const live = [...model].filter(([, row]) => row.expiry > now)
        .map(([key, row]) => [key, row.value]).sort(([a], [b]) => a < b ? -1 : 1);
      assert.deepEqual(rig.rows({ now }), live);
      if (now % 4 === 0) assert.equal(rig.root.rows, live.length);
      const [low, high] = [keyOf(random.below(1500)), keyOf(random.below(1500))].sort();
      const range = { low: Buffer.from(low, "latin1"), high: Buffer.from(high, "latin1") };
      const inRange = live.filter(([key]) => key >= low && key < high);
      assert.equal(countRows(rig.pager, rig.root, range, now), inRange.length);
      assert.deepEqual(rig.rows({ ...range, now, reverse: true }), inRange.reverse());
      const finder = new RowFinder(rig.pager);
      const found = finder.find(rig.root, range.low, 0, low.length) && finder.expiry > now;
      const expected = live.find(([key]) => key === low)?.[1];
      assert.equal(found ? finder.takeValue().toString() : undefined, expected);
    }
  });
}

test("rising keys leave full leaves, whether loaded at once or a few at a time", () => {
  const rows = numberedRows(3000);
  assert.ok(mean(leafFills(TreeRig.create().apply(rows).commit())) > 0.95);
  const rig = TreeRig.create();
  for (let at = 0; at < rows.length; at += 7) rig.apply(rows.slice(at, at + 7));
  assert.ok(mean(leafFills(rig.commit())) > 0.95);
});

test("leaves merge and the tree gets lower as rows are deleted one by one", () => {
  const rows = numberedRows(8000);
  const rig = TreeRig.create().apply(rows).commit();
  assert.equal(rig.root.level, 2);
  for (let step = 0; step < 8000; step++) {
    const index = step * 3571 % 8000;
    if (index % 20 !== 0) rig.apply([[rows[index][0]]]);
  }
  rig.commit().assertSound();
  assert.equal(rig.root.level, 1);
  assert.ok(mean(leafFills(rig)) > 0.4);
  rig.apply(rows.map(([key]) => [key])).commit().assertSound();
  assert.equal(rig.pager.freeCount, rig.pager.pageCount - 1);
});

test("freed pages are used again", () => {
  const rig = TreeRig.create().apply([["big", "x".repeat(200_000)]]).commit();
  const { pageCount } = rig.pager;
  rig.apply([["big"]]).commit().apply(numberedRows(1000)).commit().assertSound();
  assert.equal(rig.pager.pageCount, pageCount);
});

test("dropping expired rows writes only the pages that lead to them", () => {
  const rig = TreeRig.create().apply([...numberedRows(8000), ["k04000x", "soon", 50]]).commit();
  const { written } = rig.pager.stats;
  assert.equal(rig.apply([], 49).root.rows, 8001);
  assert.equal(rig.apply([], 50).commit().root.rows, 8000);
  assert.ok(rig.pager.stats.written - written <= 5);
  assert.equal(rig.root.earliestExpiry, NEVER);
});
