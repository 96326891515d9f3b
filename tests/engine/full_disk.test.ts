// Getting out of a disk that has no byte or no inode left, and stores that span two file systems.
import assert from "node:assert/strict";
import { MemoryDisk, Store } from "../../src/mod.ts";
import { needing, runProgram, tempDirectory, test } from "../support/cli.ts";
import { crashesDuring, failure, PATH, range, texts } from "../support/stores.ts";

const mountTest = needing("unshare", "mount");

/** Runs a script beside `disk`, a small file system that only the script can see. */
function withSmallDisk(options: string, script: string): string {
  const whole = `mkdir disk; mount -t tmpfs -o ${options} tmpfs disk
    fill() { cat /dev/zero >>disk/filler 2>/dev/null || true; }
    ${script}`;
  const args = ["--mount", "bash", "-eo", "pipefail", "-c", whole];
  const { code, stdout, stderr } = runProgram("unshare", args, { cwd: tempDirectory() });
  assert.equal(code, 0, stderr);
  return stdout;
}

async function fullStore(settings) {
  const disk = new MemoryDisk({ seed: 1 });
  disk.keepsReserve = true;
  const store = await Store.open(PATH, { disk, settings: { sync: "never", ...settings } });
  await store.cursors.set("worker", 0);
  for (const _ of range(1, 8)) await store.appendBatch(range(1, 1000).map(() => "x".repeat(20)));
  disk.capacityBytes = disk.usedBytes;
  return { disk, store };
}

test("a queue is drained entry by entry on a full disk, past a producer that keeps trying", async () => {
  const { disk, store } = await fullStore({ dropConsumed: true, segmentSize: 128 * 1024 });
  const producer = await Store.open(PATH, { disk: disk.spawn() });
  let taken = 0;
  await store.cursors.consume("worker", async ({ lsn }) => {
    assert.equal(lsn, ++taken);
    if (lsn % 500 === 1 && lsn < 3000) {
      assert.equal((await failure("system", () => producer.append("more"))).code, "ENOSPC");
    }
  });
  assert.equal(taken, 8000);
  await store.checkpoint();
  assert.deepEqual(texts(store.entries()), []);
  await disk.sleep(1000);
  assert.equal(await producer.append("room again"), 8001);
  assert.equal(disk.list(`${PATH}/reserve`).length, 5);
});

test("the reserve grows with the bytes of the log, and not with its count of segments", async () => {
  const disk = new MemoryDisk({ seed: 1 });
  disk.keepsReserve = true;
  await using store = await Store.open(PATH, { disk });
  const sizeAfter = async (bytes) => {
    for (const _ of range(1, 3)) {
      await store.append(Buffer.alloc(bytes));
      await store.rotate();
    }
    await store.append("x");
    return disk.stat(`${PATH}/reserve/0`).size;
  };
  assert.equal(await sizeAfter(10), 64 * 1024);
  assert.equal(await sizeAfter(22 << 20), 1 << 20);
});

test("cursors can be set and deleted, and a checkpoint made, on a full disk", async () => {
  const { disk, store } = await fullStore({});
  for (
    const work of [
      () => store.cursors.set("other", 7),
      () => store.cursors.delete("worker"),
      () => store.checkpoint(),
    ]
  ) {
    disk.capacityBytes = disk.usedBytes;
    await work();
  }
  assert.deepEqual(store.cursors.list(), [{ name: "other", position: 7, lag: 7993 }]);
});

test("a trim that has no room for its checkpoint fails, and works once there is some", async () => {
  const { disk, store } = await fullStore({});
  for (const name of disk.list(`${PATH}/reserve`)) disk.remove(`${PATH}/reserve/${name}`);
  disk.capacityBytes = disk.usedBytes;
  const { message } = await failure("system", () => store.trim(8001));
  assert.match(message, /no space left.*the entries are hidden/);
  disk.capacityBytes += 64 * 1024;
  assert.ok((await store.trim(8001)).bytesFreed > 160_000);
});

mountTest("`consume` and `trim` give back a real disk that has no byte left", () => {
  const output = withSmallDisk(
    "size=2m",
    `walctl keygen key
    export WALCTL_KEY_FILE=key
    walctl create disk/q --segment-size 128K --drop-consumed
    walctl consume disk/q worker --limit 0
    seq -f %0100.0f 8000 | walctl append disk/q >/dev/null
    fill
    if seq 5000 | walctl append disk/q 2>/dev/null; then exit 9; fi
    walctl consume disk/q worker --limit 4000 | wc -l
    fill
    walctl cursor set disk/q late 5000
    walctl trim disk/q --all --yes
    walctl append disk/q again
    walctl verify disk/q >/dev/null
    du -sk disk/q/wal | cut -f1`,
  );
  const [taken, , keptKib] = output.split("\n").map(Number);
  assert.equal(taken, 4000);
  assert.ok(keptKib < 32, output);
});

mountTest("a queue is drained on a real disk that has no inode left", () => {
  const output = withSmallDisk(
    "size=4m,nr_inodes=64",
    `walctl create disk/q --segment-size 128K --drop-consumed
    seq -f %0100.0f 4000 | walctl append disk/q >/dev/null
    for n in $(seq 64); do : 2>/dev/null >disk/$n || break; done
    walctl consume disk/q worker --batch 1000 --exec 'wc -l'
    walctl checkpoint disk/q
    walctl replay disk/q
    walctl append disk/q again`,
  );
  assert.equal(output, "1000\n".repeat(4) + "4001\n");
});

mountTest(
  "a store whose log is on another file system is rewritten, and trimmed when that is full",
  () => {
    const output = withSmallDisk(
      "size=1m",
      `walctl append s one secret three >/dev/null
    mv s/wal disk/wal; ln -s "$PWD/disk/wal" s/wal
    walctl erase s 2 --yes
    walctl keygen key
    walctl encrypt s --key-file key
    export WALCTL_KEY_FILE=key
    walctl replay s
    seq 3000 | walctl append s >/dev/null
    fill
    for n in $(seq 8); do walctl cursor set s "$(printf %0250d $n)" 1 --topic "$(printf %0250d $n)"; done
    walctl trim s --all --yes
    walctl verify s >/dev/null`,
    );
    assert.equal(output, "one\nthree\n");
  },
);

test("a rewrite across file systems survives a power cut at any step", async () => {
  const disk = new MemoryDisk({ seed: 1 });
  const store = await Store.open(PATH, { disk });
  await store.appendBatch(["one", "secret", "three"]);
  const rename = disk.rename.bind(disk);
  disk.rename = (from, to) => {
    if (to.startsWith(`${PATH}/wal/`)) throw Object.assign(new Error("EXDEV"), { code: "EXDEV" });
    rename(from, to);
  };
  let left;
  for (const crashed of await crashesDuring(disk, () => store.erase([2]))) {
    await using again = await Store.open(PATH, { disk: crashed });
    await again.append("four");
    left = texts(again.entries());
    assert.deepEqual(left.filter((text) => text !== "secret"), ["one", "three", "four"]);
  }
  assert.equal(left.length, 3);
});
