// What the simulator's lives once found.
import assert from "node:assert/strict";
import { test } from "node:test";
import { archiveSegments } from "../../src/backup/archive/archive.ts";
import { backup } from "../../src/backup/backup.ts";
import { restore } from "../../src/backup/restore/restore.ts";
import { repair } from "../../src/repair/repair.ts";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { entryLabel } from "../../src/log/format/label.ts";
import { Engine } from "../../src/engine/engine.ts";
import { erase } from "../../src/rewrite/erase.ts";
import { Tables } from "../../src/tables/tables.ts";
import { copyTree, putFile, readTree, removeTree } from "./files.ts";
import { lookAfresh, SPACES, STORE, verifyAfresh } from "./look.ts";

const FIRST_SEGMENT = "wal/0000000001-0000000000000001.wal";

/** Each word is an entry, except "rotate", "archive", "put" and "checkpoint". */
async function run(disk: MemoryDisk, words: string, path = STORE): Promise<void> {
  const engine = await Engine.open(path, { disk, mode: "create", settings: { archive: true } });
  for (const word of words.split(" ")) {
    if (word === "archive") await archiveSegments(engine, { directory: "/archive" });
    else if (word === "put") await engine.component(Tables).put(SPACES.a, "key", "row");
    else if (word === "checkpoint") await engine.component(Tables).checkpoint();
    else {
      await engine.write(engine.permit(), (writer) => {
        if (word === "rotate") writer.rotate();
        else writer.addEntry(entryLabel({}, writer.nowUs, undefined), Buffer.from(word));
      });
    }
  }
  await engine.close();
}

async function entriesAt(disk: MemoryDisk, path: string): Promise<string> {
  await verifyAfresh(disk, undefined, path);
  const { entries } = await lookAfresh(disk, [], false, path);
  return entries!.map(({ data }) => data).join(" ");
}

test("a backup notices a segment that has lost only its seal since the last backup", async () => {
  const disk = new MemoryDisk();
  await run(disk, "a");
  await backup(STORE, "/backup", { disk });
  const unsealed = readTree(disk, "/backup").get(FIRST_SEGMENT)!;
  await run(disk, "rotate b");
  putFile(disk, `${STORE}/${FIRST_SEGMENT}`, unsealed);
  await assert.rejects(backup(STORE, "/backup", { disk }), { kind: "damaged" });
  assert.equal(await entriesAt(disk, "/backup"), "a");
});

test("a restore is sound where the archive went on from a mended segment of the backup", async () => {
  const disk = new MemoryDisk();
  await run(disk, "a b rotate");
  await backup(STORE, "/backup", { disk });
  const bytes = readTree(disk, STORE).get(FIRST_SEGMENT)!;
  putFile(disk, `${STORE}/${FIRST_SEGMENT}`, bytes.fill(0xff, 200, 220));
  await repair(disk, STORE, { consent: () => true });
  await run(disk, "c rotate d rotate archive");
  await restore("/backup", "/restored", { disk, archive: "/archive" });
  assert.equal(await entriesAt(disk, "/restored"), "a b c d");
});

test("a restore is sound where the archive went on from an earlier restore", async () => {
  const disk = new MemoryDisk();
  await run(disk, "a b rotate");
  await backup(STORE, "/backup", { disk });
  await run(disk, "abandoned rotate archive");
  await restore("/backup", "/second", { disk, archive: "/archive", to: 2 });
  await run(disk, "rotate c rotate d rotate archive", "/second");
  await restore("/backup", "/restored", { disk, archive: "/archive" });
  assert.equal(await entriesAt(disk, "/restored"), "a b c d");
});

test("a restore is sound where a gap has taken every change since the backup", async () => {
  const disk = new MemoryDisk();
  await run(disk, "a rotate");
  await backup(STORE, "/backup", { disk });
  await run(disk, "b c d rotate put checkpoint rotate");
  removeTree(disk, `${STORE}/wal/0000000002-0000000000000002.wal`);
  const [third] = disk.list(`${STORE}/wal`).filter((name) => name.startsWith("0000000003"));
  putFile(
    disk,
    `${STORE}/wal/${third}`,
    readTree(disk, STORE).get(`wal/${third}`)!.fill(1, 200, 220),
  );
  await repair(disk, STORE, { consent: () => true });
  await run(disk, "e rotate archive");
  const { lacks } = await restore("/backup", "/restored", { disk, archive: "/archive" });
  assert.equal(lacks![0].kind, "table-changes");
  assert.equal(await entriesAt(disk, "/restored"), "a e");
});

test("a repair doubts an erasure that was under way when the control files were lost", async () => {
  const disk = new MemoryDisk();
  await run(disk, "secret b");
  const engine = await Engine.open(STORE, { disk: disk.spawn(), mode: "write" });
  disk.hook = ({ name, path }) =>
    name === "rename" && path.startsWith(`${STORE}/wal`) ? { fail: "kill" } : undefined;
  await assert.rejects(erase(engine, [1]), { code: "ESRCH" });
  disk.hook = undefined;
  for (const name of ["control", "control.copy"]) disk.remove(`${STORE}/${name}`);
  await assert.rejects(repair(disk, STORE, { maxLoss: 0 }), { code: "max-loss" });
});

test("a repair removes a diverged copy's segment that shares a sequence with its own", async () => {
  const disk = new MemoryDisk();
  await run(disk, "a");
  copyTree(disk, STORE, disk, "/twin");
  await run(disk, "b rotate c rotate d rotate e");
  await run(disk, "rotate", "/twin");
  const name = "wal/0000000002-0000000000000002.wal";
  putFile(disk, `${STORE}/${name}`, readTree(disk, "/twin").get(name)!);
  await repair(disk, STORE, { consent: () => true });
  assert.equal(await entriesAt(disk, STORE), "a b c d e");
});

test("a repair takes no row from another store's leaf when the root is cut off", async () => {
  const disk = new MemoryDisk();
  await run(disk, "put checkpoint", "/other");
  const engine = await Engine.open(STORE, { disk, mode: "create" });
  const keys = Array.from({ length: 40 }, (_, index) => `own ${index}`).sort();
  for (let round = 0; round < 5; round++) {
    for (const key of keys) {
      await engine.component(Tables).put(SPACES.a, key, `${round}`.repeat(500));
    }
    await engine.component(Tables).checkpoint();
  }
  await engine.close();
  putFile(disk, `${STORE}/pages.db`, readTree(disk, "/other").get("pages.db")!.fill(0, 0, 4096));
  await repair(disk, STORE, { maxLoss: 0 });
  const { rows } = await lookAfresh(disk, [], true);
  assert.deepEqual([...rows!.keys()], keys.map((key) => `a/${key}`));
});

test("a repair does not trust a diverged copy's head for where the log ended", async () => {
  const disk = new MemoryDisk();
  await run(disk, "a");
  copyTree(disk, STORE, disk, "/twin");
  await run(disk, "rotate b c d");
  await run(disk, "rotate x", "/twin");
  putFile(disk, `${STORE}/head`, readTree(disk, "/twin").get("head")!);
  const { doubts } = await repair(disk, STORE, { dryRun: true });
  assert.ok(doubts.some(({ firstLsn, lastLsn }) => firstLsn === 2 && lastLsn === undefined));
});

test("verify notices the page files of a copy that rotated before our later records", async () => {
  const disk = new MemoryDisk();
  await run(disk, "put a");
  copyTree(disk, STORE, disk, "/twin");
  await run(disk, "put rotate checkpoint");
  await run(disk, "rotate checkpoint", "/twin");
  for (const [name, bytes] of readTree(disk, "/twin")) {
    if (name.startsWith("pages.")) putFile(disk, `${STORE}/${name}`, bytes);
  }
  await assert.rejects(verifyAfresh(disk, undefined), /verify found damage/);
});
