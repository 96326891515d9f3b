// A sample of offsets. tests/long/every_offset.test.ts takes them all.
import assert from "node:assert/strict";
import { test } from "../support/cli.ts";
import {
  COPY,
  copyStore,
  KINDS,
  releasedStore,
  smallStore,
  sweep,
} from "../support/damaged_stores.ts";

const every = (inSegments, elsewhere) => (path, offset) =>
  (offset + path.length) % (path.endsWith(".wal") ? inSegments : elsewhere) === 0;

for (const kind of Object.keys(KINDS)) {
  test(`a flip or a cut anywhere in a ${kind} store costs exactly what repair reports`, async () => {
    const { damaged, lossy } = await sweep(await smallStore(kind), every(127, 3001));
    assert.ok(lossy > 20 && damaged > lossy);
  });
}

test("the log of an encrypted store is repaired without the key, wherever the damage is", async () => {
  const sample = await smallStore("encrypted");
  const { lossy } = await sweep(sample, every(211, Infinity), { secret: undefined });
  assert.ok(lossy > 20);
});

test("damage to pages whose history has left the log costs exactly the rows reported", async () => {
  const { lossy } = await sweep(await releasedStore("plain"), every(211, 2003));
  assert.ok(lossy > 10);
});

test("with a copy, a flip or a cut anywhere costs nothing", async () => {
  for (const sample of [await smallStore("encrypted"), await releasedStore("plain")]) {
    copyStore(sample.disk);
    const { damaged, lossy } = await sweep(sample, every(307, 4999), { from: COPY });
    assert.ok(damaged > 10);
    assert.equal(lossy, 0);
  }
});
