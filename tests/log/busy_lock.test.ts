// A busy writer spares itself most calls on its locks, and must exclude others all the same.
import assert from "node:assert/strict";
import { rmSync } from "node:fs";
import { LastingLock } from "../../src/io/lasting_lock.ts";
import { realDisk } from "../../src/io/real/real_disk.ts";
import { Layout } from "../../src/log/layout.ts";
import { WriteLock } from "../../src/log/write/write_lock.ts";
import { tempDirectory, test, waitFor } from "../support/cli.ts";
import { memoryStore, PATH } from "../support/stores.ts";

test("a busy holder lets in who has its lock file, and keeps out who has a new one", async () => {
  const store = tempDirectory();
  const [busy, rival, late] = [0, 1, 2].map(() =>
    new LastingLock(realDisk, store, "locks/a", true)
  );
  for (let round = 0; round < 1000; round++) {
    assert.ok(busy.tryLock("exclusive"));
    busy.unlock();
  }
  for (const mode of ["shared", "exclusive"]) {
    assert.ok(rival.tryLock(mode));
    assert.equal(busy.tryLock("exclusive"), false);
    rival.unlock();
  }
  assert.ok(busy.tryLock("exclusive"));
  rmSync(`${store}/locks`, { recursive: true });
  assert.deepEqual([late.tryLock("shared"), late.tryLock("exclusive")], [false, false]);
  await realDisk.sleep(30);
  assert.equal(late.tryLock("exclusive"), false);
  busy.unlock();
  await waitFor("the idle holder's mark to go", () => late.tryLock("exclusive"));
  assert.equal(busy.tryLock("exclusive"), false);
  for (const lock of [busy, rival, late]) lock.close();
});

test("a busy writer gives way within 16 locks to one that holds the turn", async () => {
  const { disk } = await memoryStore();
  const lock = new WriteLock(new Layout(disk, PATH), 30_000);
  const locksInARow = (most) => {
    let count = 0;
    for (; count < most && lock.attempt(0); count++) lock.unlock();
    return count;
  };
  assert.equal(locksInARow(100), 100);
  assert.ok(disk.spawn().openLock(`${PATH}/locks/turn`, false).tryLock("exclusive"));
  assert.ok(locksInARow(100) < 16);
  assert.equal(locksInARow(100), 0);
});
