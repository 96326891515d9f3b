import assert from "node:assert/strict";
import { test } from "node:test";
import type { DiskFile } from "../../src/io/disk.ts";
import { readSmallFile, writeNewFile } from "../../src/io/files.ts";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";

function text(disk: MemoryDisk, path: string): string | undefined {
  return readSmallFile(disk, path, 1 << 20)?.toString("latin1");
}

function durableFile(disk: MemoryDisk, path: string, content: string): DiskFile {
  writeNewFile(disk, path, Buffer.from(content));
  disk.syncDirectory("/");
  return disk.open(path, "update");
}

/** Every distinct thing that `look` sees after a power cut, sorted. */
function outcomes(disk: MemoryDisk, look: (rebooted: MemoryDisk) => unknown): string[] {
  const seen = new Set<string>();
  for (let seed = 0; seed < 500; seed++) seen.add(String(look(disk.crash(seed))));
  return [...seen].sort();
}

test("files read back what was written, with zeros in holes and after a cut", () => {
  const disk = new MemoryDisk();
  const file = disk.open("a", "create");
  file.write(Buffer.from("hello"), 2);
  file.truncate(4);
  file.truncate(6);
  assert.equal(text(disk, "/./a"), "\0\0he\0\0");
  assert.equal(file.read(Buffer.alloc(4), 9), 0);
  assert.deepEqual(disk.stat("a"), { kind: "file", size: 6 });
});

test("misuse fails with the errno that a real disk gives", () => {
  const disk = new MemoryDisk();
  disk.makeDirectory("/d");
  const file = disk.open("/d/a", "create");
  assert.throws(() => disk.open("/d/a", "create"), { kind: "system", code: "EEXIST" });
  assert.throws(() => disk.open("/d/b", "update"), { code: "ENOENT" });
  assert.throws(() => disk.open("/d/a/b", "read"), { code: "ENOTDIR" });
  assert.throws(() => disk.remove("/d"), { code: "ENOTEMPTY" });
  assert.throws(() => disk.rename("/d/a", "/d"), { code: "EISDIR" });
  assert.throws(() => disk.open("/d/a", "read").truncate(0), { code: "EBADF" });
  file.close();
  assert.throws(() => file.size(), { code: "EBADF" });
});

test("a removed file works, and takes room, until it is closed", () => {
  const disk = new MemoryDisk();
  const file = durableFile(disk, "/a", "12345");
  disk.remove("/a");
  assert.deepEqual([disk.stat("/a"), file.size(), disk.usedBytes], [undefined, 5, 5]);
  file.close();
  assert.equal(disk.usedBytes, 0);
});

test("a full disk takes a prefix of a write, and still allows overwriting", () => {
  const disk = new MemoryDisk();
  const file = durableFile(disk, "/a", "1234");
  disk.capacityBytes = 6;
  assert.throws(() => file.write(Buffer.from("5678"), 4), { code: "ENOSPC", offset: 6 });
  file.write(Buffer.from("ab"), 0);
  assert.equal(text(disk, "/a"), "ab3456");
});

test("a read-only mount refuses every change, and allows reads and locks", () => {
  const disk = new MemoryDisk();
  const file = durableFile(disk, "/a", "x");
  disk.readOnly = true;
  for (
    const change of [
      () => file.write(Buffer.from("y"), 0),
      () => disk.open("/a", "update"),
      () => disk.openLock("/b", true),
      () => disk.rename("/a", "/b"),
      () => disk.remove("/a"),
      () => disk.makeDirectory("/d"),
    ]
  ) assert.throws(change, { code: "EROFS" });
  assert.equal(text(disk, "/a"), "x");
  assert.ok(disk.openLock("/a", true).tryLock("exclusive"));
});

test("locks exclude each other until their holder unlocks or dies", () => {
  const disk = new MemoryDisk();
  const child = disk.spawn();
  const [mine, second] = [disk.openLock("/l", true), disk.openLock("/l", false)];
  assert.ok(child.openLock("/l", false).tryLock("shared"));
  assert.ok(second.tryLock("shared"));
  second.unlock();
  assert.ok(!mine.tryLock("exclusive"));
  child.kill();
  assert.ok(mine.tryLock("exclusive"));
  assert.ok(!second.tryLock("shared"));
  assert.throws(() => child.list("/"), { code: "ESRCH" });
});

test("a hook sees calls, and can cut a write short or kill its process", () => {
  const disk = new MemoryDisk();
  const child = disk.spawn();
  const file = child.open("/a", "create");
  const seen: string[] = [];
  disk.hook = ({ name, path, position }) => {
    seen.push(`${name} ${path} ${disk.stat(path)?.size}`);
    return { fail: position === 0 ? "EIO" : "kill", afterBytes: 2 };
  };
  assert.throws(() => file.write(Buffer.from("abcd"), 0), { code: "EIO" });
  assert.throws(() => file.write(Buffer.from("wxyz"), 2), { code: "ESRCH" });
  file.close();
  disk.hook = undefined;
  assert.deepEqual(seen, ["write /a 0", "write /a 2"]);
  assert.deepEqual([child.alive, text(disk, "/a")], [false, "abwx"]);
});

test("after a failed sync, data is readable but surely durable only if written again", () => {
  const kept = new Set<string | undefined>();
  for (let seed = 0; seed < 20; seed++) {
    const disk = new MemoryDisk({ seed });
    const file = durableFile(disk, "/a", "old");
    file.write(Buffer.from("new"), 0);
    disk.hook = () => ({ fail: "EIO" });
    assert.throws(() => file.sync(), { code: "EIO" });
    disk.hook = undefined;
    file.sync();
    assert.equal(text(disk, "/a"), "new");
    kept.add(text(disk.crash(0), "/a"));
    file.write(Buffer.from("new"), 0);
    file.sync();
    assert.deepEqual(outcomes(disk, (after) => text(after, "/a")), ["new"]);
  }
  assert.deepEqual([...kept].sort(), ["new", "old"]);
});

test("a power cut treats each sector alone, and spares synced neighbours", () => {
  const disk = new MemoryDisk();
  durableFile(disk, "/a", "o".repeat(1024)).write(Buffer.from("n".repeat(24)), 500);
  const fate = (part: string): string =>
    /^(o+|n+|\0+)$/.test(part) ? part[0].replace("\0", "0") : "?";
  const seen = outcomes(disk, (after) => {
    const content = text(after, "/a")!;
    assert.equal(content.slice(0, 500) + content.slice(524), "o".repeat(1000));
    return fate(content.slice(500, 512)) + fate(content.slice(512, 524));
  });
  assert.equal(seen.length, 16);
});

test("a power cut may lose growth, a cut, or the later of two writes", () => {
  const disk = new MemoryDisk();
  durableFile(disk, "/grown", "ab").write(Buffer.from("cd"), 2);
  durableFile(disk, "/cut", "abcd").truncate(1);
  const twice = durableFile(disk, "/twice", "first");
  twice.write(Buffer.from("later"), 0);
  twice.write(Buffer.from("final"), 0);
  assert.deepEqual(outcomes(disk, (after) => after.stat("/grown")!.size), ["2", "4"]);
  assert.deepEqual(outcomes(disk, (after) => text(after, "/cut")), ["a", "abcd"]);
  assert.ok(outcomes(disk, (after) => text(after, "/twice")).includes("later"));
});

test("unsynced names are lost in any order, and a rename is never half done", () => {
  const disk = new MemoryDisk();
  disk.makeDirectory("/d");
  durableFile(disk, "/moved", "");
  durableFile(disk, "/removed", "");
  disk.open("/made", "create");
  disk.rename("/moved", "/d/moved");
  disk.remove("/removed");
  const names = (after: MemoryDisk): string[] => [...after.list("/"), ...after.list("/d")].sort();
  const seen = outcomes(disk, (after) => `${names(after)} ${after.list("/d").length}`);
  assert.equal(seen.length, 8);
  for (const outcome of seen) assert.equal(outcome.match(/\bmoved/g)?.length, 1);
  disk.syncDirectory("/");
  assert.deepEqual(outcomes(disk, names), ["d,made,moved"]);
});

test("a name's reuse never outlives the rename that freed it", () => {
  const disk = new MemoryDisk();
  durableFile(disk, "/a", "precious");
  disk.rename("/a", "/b");
  disk.open("/a", "create");
  const seen = outcomes(disk, (after) => text(after, "/b") ?? text(after, "/a"));
  assert.deepEqual(seen, ["precious"]);
});

test("forks are repeatable and separate, and only a crash changes the boot id", () => {
  const build = (): MemoryDisk => {
    const disk = new MemoryDisk({ seed: 5 });
    const bytes = Buffer.alloc(4000);
    disk.random(bytes);
    durableFile(disk, "/a", "").write(bytes, 0);
    return disk;
  };
  const [disk, twin] = [build(), build()];
  const look = (after: MemoryDisk): unknown => text(after, "/a");
  assert.deepEqual(outcomes(disk, look), outcomes(twin, look));
  const clone = disk.clone();
  assert.deepEqual(outcomes(clone, look), [text(disk, "/a")]);
  clone.flipBit("/a", 9, 3);
  assert.equal(text(disk, "/a"), text(twin, "/a"));
  assert.equal(text(clone.crash(0), "/a")!.charCodeAt(9) ^ text(disk, "/a")!.charCodeAt(9), 8);
  assert.equal(clone.bootId(), disk.bootId());
  assert.notEqual(disk.crash(0).bootId(), disk.bootId());
});

test("sleepers wake in order of their virtual deadlines, even if the clock goes back", async () => {
  const disk = new MemoryDisk();
  const woken: number[] = [];
  const sleeps = [3_600_000, 10, 500].map((ms) =>
    disk.sleep(ms).then(() => woken.push(disk.now()))
  );
  disk.setTime(0);
  await Promise.all(sleeps);
  disk.pause(5);
  assert.deepEqual([...woken, disk.now()], [10, 500, 3_600_000, 3_600_005]);
});

test("a watcher hears of writes until it is stopped", async () => {
  const disk = new MemoryDisk();
  const file = durableFile(disk, "/a", "");
  let count = 0;
  const stop = disk.spawn().watch("/a", () => count++);
  file.write(Buffer.from("x"), 0);
  await disk.sleep(0);
  stop();
  file.write(Buffer.from("y"), 0);
  await disk.sleep(0);
  assert.equal(count, 1);
});
