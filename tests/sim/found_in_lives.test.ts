// What the simulator's lives once found.
import assert from "node:assert/strict";
import { test } from "node:test";
import { archiveSegments } from "../../src/archive/archive.ts";
import { backup } from "../../src/archive/backup.ts";
import { restore } from "../../src/archive/restore.ts";
import { repair } from "../../src/doctor/repair.ts";
import { MemoryDisk } from "../../src/io/memory_disk.ts";
import { entryLabel } from "../../src/log/label.ts";
import { Engine } from "../../src/store/engine.ts";
import { putFile, readTree } from "./files.ts";
import { lookAfresh, STORE, verifyAfresh } from "./look.ts";

const FIRST_SEGMENT = "wal/0000000001-0000000000000001.wal";

/** Each word is an entry, except "rotate" and "archive". */
async function run(disk: MemoryDisk, words: string, path = STORE): Promise<void> {
  const engine = await Engine.open(path, { disk, mode: "create", settings: { archive: true } });
  for (const word of words.split(" ")) {
    if (word === "archive") await archiveSegments(engine, { directory: "/archive" });
    else {
      await engine.write(engine.consent(), (writer) => {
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
