// Files, locks and whole stores that are deleted or replaced under a running process.
import assert from "node:assert/strict";
import { cpSync, renameSync, rmSync } from "node:fs";
import { RECENT_MS } from "../../src/io/disk.ts";
import { LastingLock } from "../../src/io/lasting_lock.ts";
import { realDisk } from "../../src/io/real/real_disk.ts";
import { MemoryDisk, Store } from "../../src/mod.ts";
import {
  needing,
  runProgram,
  start,
  succeed,
  tempDirectory,
  tempStore,
  test,
  waitFor,
  walctl,
} from "../support/cli.ts";
import { failure, filesOf, memoryStore, PATH, texts } from "../support/stores.ts";

function removeLocks(disk, store) {
  for (const name of disk.list(`${store}/locks`)) disk.remove(`${store}/locks/${name}`);
  disk.remove(`${store}/locks`);
}

function replaceByCopy(disk, path) {
  const bytes = filesOf(disk).get(path);
  disk.remove(path);
  const file = disk.open(path, "create");
  file.write(bytes, 0);
  file.close();
}

for (const kind of ["real", "memory"]) {
  test(`a lock on the ${kind} disk excludes after its folder is deleted, held or not`, () => {
    const disk = kind === "real" ? realDisk : new MemoryDisk();
    const store = kind === "real" ? tempDirectory() : "";
    const [old, young, other] = ["a", "a", "b"].map((name) =>
      new LastingLock(disk, store, `locks/${name}`, true)
    );
    // Enough rounds for the real disk to change over to its quicker check of a path.
    for (let round = 0; round < 24; round++) {
      const [held, wanted] = [round % 2, round % 4 >> 1].map((bit) => bit ? "shared" : "exclusive");
      disk.pause(RECENT_MS);
      assert.ok(old.tryLock(held));
      if (round < 4 || round >= 20) removeLocks(disk, store);
      const bothShare = held === "shared" && wanted === "shared";
      assert.equal(young.tryLock(wanted), bothShare, `${wanted} beside ${held}`);
      assert.ok(other.tryLock("exclusive"));
      for (const lock of [old, young, other]) lock.unlock();
    }
    // A process that knows only the file must meet a holder who had opened the deleted one.
    removeLocks(disk, store);
    disk.pause(2 * RECENT_MS);
    assert.ok(old.tryLock("exclusive"));
    const plain = disk.openLock(`${store}/locks/a`, false);
    assert.equal(plain.tryLock("shared"), false);
    for (const lock of [old, young, other, plain]) lock.close();
  });
}

test("a second writer stays out when the locks are deleted in the middle of a commit", async () => {
  const { disk, store } = await memoryStore();
  await store.append("a");
  const rival = new LastingLock(disk.spawn(), PATH, "locks/write", true);
  const gotIn = [];
  disk.hook = ({ name }) => {
    if (name !== "sync") return;
    removeLocks(disk, PATH);
    gotIn.push(rival.tryLock("exclusive"));
  };
  await store.append("b");
  assert.deepEqual(gotIn, [false]);
  assert.ok(rival.tryLock("exclusive"));
});

test("two writers give out each LSN once after the locks are deleted", async () => {
  const store = tempStore();
  const first = start(["append", store, "--ack"]);
  first.write("a\n");
  await first.waitForOutput("1\n");
  rmSync(`${store}/locks`, { recursive: true });
  const second = start(["append", store, "--ack"]);
  for (let lsn = 3; lsn < 60; lsn += 2) {
    first.write("a\n");
    second.write("b\n");
    await waitFor("both LSNs", () => (first.stdout + second.stdout).split("\n").length > lsn);
  }
  const lsns = ((await first.end()).stdout + (await second.end()).stdout).trim().split("\n");
  assert.equal(new Set(lsns).size, 59);
  succeed(["verify", store]);
});

test("a consumer keeps its cursor to itself after the locks are deleted", async () => {
  const store = tempStore();
  succeed(["append", store, "job"]);
  const wait = `echo started; until [ -e ${store}/go ]; do sleep 0.02; done`;
  const worker = start(["consume", store, "worker", "--exec", wait]);
  await worker.waitForOutput("started");
  rmSync(`${store}/locks`, { recursive: true });
  const rival = walctl(["consume", store, "worker", "--wait", "50ms"]);
  runProgram("touch", [`${store}/go`]);
  assert.deepEqual([rival.code, rival.stdout], [4, ""]);
  assert.equal((await worker.exited).code, 0);
});

test("a killed consumer's command is waited for after the locks are deleted, but only once", async () => {
  const store = tempStore();
  succeed(["append", store, "a", "b"]);
  const wait = `echo started; exec >&- 2>&-; while [ -d ${store} ]; do sleep 0.1; done`;
  const worker = start(["consume", store, "worker", "--exec", wait]);
  await worker.waitForOutput("started");
  await worker.kill();
  rmSync(`${store}/locks`, { recursive: true });
  const { stdout, stderr } = walctl([
    "consume",
    store,
    "worker",
    "--exec",
    "cat",
    "--wait",
    "50ms",
  ]);
  assert.equal(stdout, "ab");
  assert.equal(stderr.match(/is still running/g)?.length, 1, stderr);
});

test("a snapshot keeps checkpoints out after the locks are deleted", async () => {
  const { disk, store } = await memoryStore({ waitMs: 50 });
  await store.table("t").put("k", "v");
  removeLocks(disk, PATH);
  const reader = await Store.open(PATH, { disk: disk.spawn(), readOnly: true });
  const snapshot = reader.snapshot();
  await failure("locked", () => store.checkpoint());
  snapshot.close();
  await store.checkpoint();
});

for (const when of ["between commits", "during the sync"]) {
  test(`a writer acknowledges nothing into a store that is swapped ${when}`, async () => {
    const { disk, store } = await memoryStore();
    await store.append("before");
    await (await Store.open("/other", { disk })).close();
    const untouched = [...filesOf(disk, "/other").values()];
    const swap = () => {
      disk.hook = undefined;
      disk.rename(PATH, "/away");
      disk.rename("/other", PATH);
    };
    if (when === "between commits") swap();
    else disk.hook = ({ name }) => name === "sync" ? swap() : undefined;
    for (const text of ["after", "again"]) {
      assert.equal((await failure("not-a-store", () => store.append(text))).code, "moved");
    }
    assert.deepEqual([...filesOf(disk).values()], untouched);
    assert.deepEqual(texts((await Store.open("/away", { disk })).entries()), ["before"]);
  });
}

for (const name of ["head", "wal/0000000001-0000000000000001.wal"]) {
  test(`a writer goes on in the copy that has replaced ${name}`, async () => {
    const { disk, store } = await memoryStore();
    await store.append("a");
    replaceByCopy(disk, `${PATH}/${name}`);
    const other = await Store.open(PATH, { disk: disk.spawn() });
    assert.deepEqual([await store.append("b"), await other.append("c")], [2, 3]);
    assert.equal(await store.append("d"), 4);
    assert.deepEqual(texts(other.entries()), ["a", "b", "c", "d"]);
  });
}

test("a writer and its followers say that their store was replaced by a copy", async () => {
  const store = tempStore();
  const writer = start(["append", store, "--ack"]);
  writer.write("a\n");
  await writer.waitForOutput("1\n");
  const followers = [
    start(["replay", store, "-f"]),
    start(["consume", store, "c", "-f", "--peek"]),
  ];
  for (const follower of followers) await follower.waitForOutput("a\n");
  cpSync(store, `${store}.copy`, { recursive: true });
  renameSync(store, `${store}.old`);
  renameSync(`${store}.copy`, store);
  writer.write("b\n");
  for (const { exited } of [writer, ...followers]) {
    const { code, stderr } = await exited;
    assert.equal(code, 2, stderr);
    assert.match(stderr, /was moved, deleted or replaced while it was in use/);
  }
  assert.equal(writer.stdout, "1\n");
});

test("an idle handle closes a segment that another process has removed", async () => {
  const { disk, store } = await memoryStore();
  await store.append(Buffer.alloc(500_000));
  const other = await Store.open(PATH, { disk: disk.spawn() });
  await other.trim(2);
  await other.close();
  assert.ok(disk.usedBytes > 500_000);
  await disk.sleep(1000);
  assert.ok(disk.usedBytes < 100_000);
  assert.equal(await store.append("next"), 2);
});

test("`append` closes a removed segment while it waits for input", async () => {
  const store = tempStore();
  const writer = start(["append", store, "--ack"]);
  writer.write("a\n");
  await writer.waitForOutput("1\n");
  assert.equal(JSON.parse(succeed(["trim", store, "--all", "-y", "--json"])).segments_removed, 1);
  const folder = `/proc/${writer.child.pid}/fd`;
  const holdsRemoved = () => runProgram("ls", ["-l", folder]).stdout.includes(".wal (deleted)");
  await waitFor("the segment to be closed", () => !holdsRemoved());
  writer.write("b\n");
  assert.equal((await writer.end()).stdout, "1\n2\n");
});

test("a wait for a lock lasts its time, however the clock is set meanwhile", async () => {
  const { disk, store } = await memoryStore({ waitMs: 500 });
  assert.ok(disk.spawn().openLock(`${PATH}/locks/write`, false).tryLock("exclusive"));
  for (const stepMs of [-3_600_000, 3_600_000]) {
    disk.hook = ({ name }) => name === "sleep" ? disk.setTime(disk.now() + stepMs) : undefined;
    const startMs = disk.monotonicMs();
    await failure("locked", () => store.append("a"));
    assert.equal(Math.round((disk.monotonicMs() - startMs) / 100), 5);
  }
});

needing("strace")("a waiting writer sets no deadline on the wall clock", () => {
  const store = tempStore();
  succeed(["append", store, "a"]);
  const lock = realDisk.openLock(`${store}/locks/write`, false);
  assert.ok(lock.tryLock("exclusive"));
  const command = ["walctl", "append", store, "b", "--wait", "20ms"];
  const { code, stderr } = runProgram("strace", ["-e", "futex,clock_nanosleep", ...command]);
  lock.close();
  assert.equal(code, 4);
  assert.doesNotMatch(stderr, /CLOCK_REALTIME.*(tv_sec=\d{9}|TIMER_ABSTIME)/);
});
