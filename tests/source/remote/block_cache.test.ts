import assert from "node:assert/strict";
import { test } from "node:test";
import { BlockCache } from "../../../src/source/remote/block_cache.ts";
import { SeededRandom } from "../../../src/io/memory/seeded_random.ts";

const BLOCK = 100;

function slowFile(size: number, key = "file") {
  const content = Buffer.alloc(size);
  new SeededRandom(size).fill(content);
  const file = {
    key,
    content,
    requests: [] as number[][],
    running: 0,
    mostRunning: 0,
    failing: false,
    async read(offset: number, into: Buffer[]) {
      file.requests.push([offset, into.length * BLOCK]);
      file.mostRunning = Math.max(file.mostRunning, ++file.running);
      await new Promise((resume) => setImmediate(resume));
      file.running--;
      if (file.failing) throw new Error("no route");
      const from = (index: number) => Math.min(offset + index * BLOCK, size);
      return into.reduce((sum, buffer, index) => sum + content.copy(buffer, 0, from(index)), 0);
    },
  };
  return file;
}

test("reads fetch aligned blocks, once", async () => {
  const [cache, file] = [new BlockCache(BLOCK, 1000), slowFile(950)];
  assert.deepEqual(await cache.read(file, 130, 20), file.content.subarray(130, 150));
  assert.deepEqual(await cache.read(file, 190, 20), file.content.subarray(190, 210));
  assert.deepEqual(await cache.read(file, 940, 50), file.content.subarray(940));
  assert.deepEqual(file.requests, [[100, 100], [200, 100], [900, 100]]);
});

test("concurrent misses share one fetch", async () => {
  const [cache, file] = [new BlockCache(BLOCK, 1000), slowFile(1000)];
  const reads = await Promise.all([310, 320, 330].map((offset) => cache.read(file, offset, 5)));
  assert.deepEqual(reads[2], file.content.subarray(330, 335));
  assert.deepEqual(file.requests, [[300, 100]]);
});

test("batched ranges coalesce around what is already there", async () => {
  const [cache, file] = [new BlockCache(BLOCK, 1000), slowFile(1000)];
  await cache.read(file, 300, 1);
  const ranges = [850, 10, 150, 290, 410].map((offset) => ({ offset, length: 20 }));
  assert.deepEqual(
    await cache.readRanges(file, ranges),
    ranges.map(({ offset }) => file.content.subarray(offset, offset + 20)),
  );
  assert.deepEqual(file.requests.slice(1), [[0, 300], [400, 100], [800, 100]]);
});

test("a pre-warm fetches the first blocks side by side, and no more than fit", async () => {
  const [cache, file] = [new BlockCache(BLOCK, 400), slowFile(1000)];
  await cache.prewarm(file, 1e12);
  assert.deepEqual([file.requests.length, file.mostRunning], [4, 4]);
  assert.deepEqual(await cache.read(file, 0, 400), file.content.subarray(0, 400));
  assert.equal(file.requests.length, 4);
});

test("the block that was used longest ago goes first", async () => {
  const [cache, file] = [new BlockCache(BLOCK, 200), slowFile(1000)];
  for (const offset of [0, 100, 0, 200]) await cache.read(file, offset, 1);
  assert.deepEqual([0, 100, 200].map((offset) => cache.has(file, offset)), [true, false, true]);
});

test("a failed fetch fails all who wait for it, and is forgotten", async () => {
  const [cache, file] = [new BlockCache(BLOCK, 200), slowFile(1000)];
  file.failing = true;
  const outcomes = await Promise.allSettled([cache.read(file, 0, 500), cache.read(file, 5, 5)]);
  assert.deepEqual(outcomes.map(({ status }) => status), ["rejected", "rejected"]);
  await cache.prewarm(file, 500);
  file.failing = false;
  assert.deepEqual(await cache.read(file, 0, 500), file.content.subarray(0, 500));
});

test("any mixture of reads gives the right bytes within the memory bound", async () => {
  const random = new SeededRandom(5);
  const cache = new BlockCache(BLOCK, 350);
  const files = [slowFile(2000, "a"), slowFile(1234, "b")];
  await Promise.all(Array.from({ length: 8 }, async () => {
    for (let round = 0; round < 100; round++) {
      const file = files[random.below(2)];
      const [offset, length] = [random.below(2100), random.below(600)];
      const expected = file.content.subarray(offset, offset + length);
      assert.deepEqual(await cache.read(file, offset, length), expected);
      assert.ok(cache.usedBytes <= 350);
    }
  }));
});
