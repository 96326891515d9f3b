// What the simulator once found, in rare seeds that do not outlive a change of the source.
import assert from "node:assert/strict";
import { test } from "node:test";
import { archiveSegments } from "../../src/backup/archive/archive.ts";
import { backup } from "../../src/backup/backup.ts";
import { restore } from "../../src/backup/restore/restore.ts";
import { repair } from "../../src/repair/repair.ts";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { entryLabel } from "../../src/log/format/label.ts";
import { decrypt } from "../../src/rewrite/convert.ts";
import { Engine, type EngineOptions } from "../../src/engine/engine.ts";
import { trim } from "../../src/rewrite/trim.ts";
import { truncate } from "../../src/rewrite/truncate.ts";
import { Tables } from "../../src/tables/tables.ts";
import { lookAfresh, SPACES, STORE, verifyAfresh } from "./look.ts";

function open(disk: MemoryDisk, options: EngineOptions = {}): Promise<Engine> {
  return Engine.open(STORE, { disk, mode: "create", ...options });
}

function append(engine: Engine, data: string): Promise<number> {
  return engine.write(
    engine.permit(),
    (writer) => writer.addEntry(entryLabel({}, writer.nowUs, undefined), Buffer.from(data)),
  );
}

function rotate(engine: Engine): Promise<boolean> {
  return engine.write(engine.permit(), (writer) => writer.rotate());
}

async function contentOf(disk: MemoryDisk, path = STORE) {
  await verifyAfresh(disk, undefined, path);
  const { entries, rows } = await lookAfresh(disk, [], true, path);
  return [...entries!.map(({ data }) => data), ...rows!.values()];
}

test("a writer that fails before it adds anything does not cut the segment that it last used", async () => {
  const disk = new MemoryDisk();
  const [idle, other] = [await open(disk), await open(disk)];
  await append(idle, "first");
  await rotate(other);
  idle.refreshed();
  disk.hook = ({ name }) => name === "read" ? { fail: "EIO" } : undefined;
  await assert.rejects(append(idle, "no"), { code: "EIO" });
  disk.hook = undefined;
  assert.deepEqual(await contentOf(disk), ["first"]);
});

test("a kill between a seal and the cut of the zeros after it leaves no damage", async () => {
  const disk = new MemoryDisk();
  const engine = await open(disk.spawn());
  const entries = Array.from({ length: 12 }, (_, index) => `${index}`);
  for (const entry of entries) await append(engine, entry);
  disk.hook = ({ name }) => name === "truncate" ? { fail: "kill" } : undefined;
  await assert.rejects(rotate(engine), { code: "ESRCH" });
  disk.hook = undefined;
  await append(await open(disk), "next");
  assert.deepEqual(await contentOf(disk), [...entries, "next"]);
});

test("tables outlive the release of a segment that a truncation rewrote", async () => {
  const disk = new MemoryDisk();
  const engine = await open(disk);
  await engine.component(Tables).put(SPACES.a, "key", "row");
  await truncate(engine, await append(engine, "cut") - 1);
  await append(engine, "trimmed");
  await trim(engine, "all");
  assert.deepEqual(await contentOf(disk), ["row"]);
});

test("a row that no checkpoint has taken outlives a decryption and a torn tail", async () => {
  const [disk, secret] = [new MemoryDisk(), { key: new Uint8Array(32) }];
  const engine = await open(disk, { secret });
  for (let count = 0; count < 7; count++) await append(engine, "");
  await engine.component(Tables).put(SPACES.a, "key", "row");
  await decrypt(STORE, secret, { disk });
  const segment = disk.open(`${STORE}/wal/${disk.list(`${STORE}/wal`)[0]}`, "update");
  segment.write(Buffer.from("torn"), segment.size());
  assert.equal((await contentOf(disk)).at(-1), "row");
});

test("a repair does not take what a truncation cut for lost", async () => {
  const disk = new MemoryDisk();
  const engine = await open(disk);
  await append(engine, "kept");
  await append(engine, "cut");
  await engine.component(Tables).checkpoint();
  const crashes: MemoryDisk[] = [];
  disk.hook = ({ name }) => void (name === "sync" && crashes.push(disk.clone()));
  await truncate(engine, 1);
  for (const crashed of crashes) assert.deepEqual((await repair(crashed, STORE)).lost, []);
});

test("a backup that takes up a killed one does not write again what that one synced", async () => {
  const disk = new MemoryDisk();
  const engine = await open(disk);
  await append(engine, "first");
  await backup(STORE, "/copy", { disk });
  for (const entry of ["a", "b", "c"]) await append(engine, entry.repeat(600));
  disk.hook = ({ path }) => path.includes("stage/head") ? { fail: "kill" } : undefined;
  await assert.rejects(backup(STORE, "/copy", { disk: disk.spawn() }), { code: "ESRCH" });
  const crashes: MemoryDisk[] = [];
  disk.hook = ({ name }) => {
    for (let seed = 0; name === "sync" && seed < 8; seed++) crashes.push(disk.crash(seed));
  };
  await backup(STORE, "/copy", { disk });
  for (const crashed of crashes) await verifyAfresh(crashed, undefined, "/copy");
});

test("a head that a killed writer lowered is synced before the log grows again", async () => {
  const before = new MemoryDisk();
  const first = await open(before, { settings: { sync: "never" } });
  const { offset } = first.log.end;
  await append(first, "lost".repeat(500));
  // The power cut keeps the head, and not the entry that it speaks of.
  before.open(`${STORE}/head`, "update").sync();
  const segment = before.open(`${STORE}/wal/${before.list(`${STORE}/wal`)[0]}`, "update");
  segment.truncate(offset);
  segment.sync();
  const disk = before.crash(0);
  disk.hook = ({ name, path }) =>
    name === "sync" && path.endsWith("/head") ? { fail: "kill" } : undefined;
  await assert.rejects(append(await open(disk.spawn()), "killed"), { code: "ESRCH" });
  disk.hook = undefined;
  const engine = await open(disk);
  await engine.component(Tables).put(SPACES.a, "key", "row");
  await engine.sync();
  for (let seed = 0; seed < 16; seed++) {
    assert.deepEqual(await contentOf(disk.crash(seed)), ["row"]);
  }
});

test("a commit that failed does not come back after the next writer's sync", async () => {
  const disk = new MemoryDisk();
  const [failing, next] = [await open(disk.spawn()), await open(disk)];
  await append(failing, "kept");
  let writes = 0;
  // The frame is synced, the head is not written, and the sync of the cut fails.
  disk.hook = ({ name, path }) => {
    if (name === "write" && path.endsWith("/head")) {
      return ++writes === 1 ? { fail: "EIO" } : undefined;
    }
    return name === "sync" && writes > 0 ? { fail: "EIO" } : undefined;
  };
  await assert.rejects(append(failing, "failed"), { code: "EIO" });
  disk.hook = undefined;
  await next.sync();
  for (let seed = 0; seed < 16; seed++) {
    assert.deepEqual(await contentOf(disk.crash(seed)), ["kept"]);
  }
});

test("a failed sync is remembered even if the log had no head", async () => {
  const disk = new MemoryDisk();
  await append(await open(disk, { settings: { sync: "never" } }), "unsynced".repeat(300));
  disk.remove(`${STORE}/head`);
  disk.hook = ({ name, path }) =>
    name === "sync" && path.endsWith(".wal") ? { fail: "EIO" } : undefined;
  await assert.rejects(append(await open(disk), "no"), { code: "EIO" });
  disk.hook = undefined;
  await (await open(disk)).sync();
  assert.deepEqual(await contentOf(disk.crash(0)), ["unsynced".repeat(300)]);
});

test("a restore to a point inside a large transaction keeps what others appended", async () => {
  const disk = new MemoryDisk();
  const dying = await open(disk.spawn(), { settings: { cacheSize: 16384, archive: true } });
  await append(dying, "before");
  await backup(STORE, "/copy", { disk });
  const transaction = dying.component(Tables).begin();
  for (let row = 0; row < 200; row++) transaction.put(SPACES.a, `${row}`, "large".repeat(40));
  disk.hook = ({ name, path }) =>
    name === "write" && path.endsWith("pages.db") ? { fail: "kill" } : undefined;
  await assert.rejects(transaction.commit(), { code: "ESRCH" });
  disk.hook = undefined;
  const engine = await open(disk);
  const lsns = await Promise.all(["a", "b", "c"].map((data) => append(engine, data)));
  assert.ok((await engine.component(Tables).checkpoint()).undone > 0);
  await rotate(engine);
  await archiveSegments(engine, { directory: "/archive" });
  for (const [index, to] of lsns.entries()) {
    await restore("/copy", `/${to}`, { disk, archive: "/archive", to });
    assert.deepEqual(
      await contentOf(disk, `/${to}`),
      ["before", "a", "b", "c"].slice(0, index + 2),
    );
  }
});
