// What a busy writer keeps from one commit to the next must not show in its results.
import assert from "node:assert/strict";
import { rmSync } from "node:fs";
import { LastingLock } from "../../src/io/lasting_lock.ts";
import { realDisk } from "../../src/io/real/real_disk.ts";
import { tempDirectory, test, waitFor } from "../support/cli.ts";
import { memoryStore, texts } from "../support/stores.ts";

test("batches that are queued together, or inside one another, keep their own bytes", async () => {
  const { store } = await memoryStore();
  const batch = (letter, count) => Array.from({ length: count }, (_, n) => letter.repeat(n + 1));
  const expected = [];
  for (const count of [300, 2, 900, 40]) {
    let inner;
    const outer = function* () {
      yield "first";
      inner = store.appendBatch(batch("i", count));
      yield "last";
    };
    await Promise.all([store.appendBatch(batch("a", count)), store.appendBatch(outer()), inner]);
    expected.push(...batch("a", count), ...batch("i", count), "first", "last");
  }
  assert.deepEqual(texts(store.entries()), expected);
});

test("a short list of chunks gives the same entries with or without its last newline", async () => {
  for (const chunks of [["a\nb"], ["a\n", "b\n"], ["a\nb\n", ""], ["a", "\nb", ""]]) {
    const { store } = await memoryStore();
    await store.appendStream(chunks.map((chunk) => Buffer.from(chunk)));
    assert.deepEqual(texts(store.entries()), ["a", "b"]);
  }
});

test("a busy writer excludes after its lock file is deleted, and lets others in once idle", async () => {
  const directory = tempDirectory();
  const [busy, rival] = [0, 1].map(() => new LastingLock(realDisk, directory, "locks/a", true));
  for (let round = 0; round < 2000; round++) {
    assert.ok(busy.tryLock("exclusive"));
    busy.unlock();
  }
  assert.ok(busy.tryLock("exclusive"));
  rmSync(`${directory}/locks`, { recursive: true });
  await realDisk.sleep(50);
  assert.equal(rival.tryLock("exclusive"), false);
  busy.unlock();
  await waitFor("the rival's turn", () => rival.tryLock("exclusive"));
  for (const lock of [busy, rival]) lock.close();
});
