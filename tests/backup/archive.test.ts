import assert from "node:assert/strict";
import { archiveSegments } from "../../src/backup/archive/archive.ts";
import { readIndex } from "../../src/source/archive_index.ts";
import { restore } from "../../src/backup/restore/restore.ts";
import { nameOf, readSmallFile } from "../../src/io/files.ts";
import { Engine } from "../../src/engine/engine.ts";
import { erase } from "../../src/rewrite/erase.ts";
import { trim } from "../../src/rewrite/trim.ts";
import { truncate } from "../../src/rewrite/truncate.ts";
import { test } from "../support/cli.ts";
import { archivedEntries, filesIn, KEY, putFile, Rig, segmentsAt } from "./rig.ts";

const INDEX = "/archive/archive.json";

async function filled(count: number, options?: Parameters<typeof Rig.create>[1]) {
  const rig = await Rig.create({ archive: true }, options);
  for (let n = 1; n <= count; n++) rig.append([`entry-${n}-`.padEnd(150, ".")]);
  rig.rotate();
  return rig;
}

/** Uploads into /bucket, and fails on the names that `fails` picks. */
function uploader({ disk }: Rig, fails = (_name: string) => false) {
  disk.makeDirectory("/bucket");
  const sent: string[] = [];
  const upload = (path: string) => {
    if (fails(nameOf(path))) return Promise.reject(new Error("no route"));
    putFile(disk, `/bucket/${nameOf(path)}`, readSmallFile(disk, path, Infinity)!);
    return Promise.resolve(void sent.push(nameOf(path)));
  };
  return { upload, sent };
}

test("no segment goes until it is archived, and the archive outlives trims", async () => {
  const rig = await filled(40, { secret: KEY });
  const count = segmentsAt(rig.disk, "/store/wal").length;
  await trim(rig.engine, 35);
  assert.equal(segmentsAt(rig.disk, "/store/wal").length, count);
  assert.equal((await rig.archive()).segments, count - 1);
  assert.ok(segmentsAt(rig.disk, "/store/wal").length <= 3);
  assert.deepEqual(await archivedEntries(rig.disk, "/archive", KEY), rig.at(40).entries);
  const [first] = segmentsAt(rig.disk, "/archive");
  assert.equal((await archivedEntries(rig.disk, first, KEY))[0], rig.at(40).entries[0]);
});

test("with nothing new it writes nothing, and the open segment is left", async () => {
  const rig = await filled(20);
  await rig.archive();
  rig.append(["still open"]);
  rig.disk.hook = ({ name, path }) => assert.ok(name !== "write", path);
  assert.equal((await archiveSegments(rig.engine, { directory: "/archive" })).segments, 0);
  assert.deepEqual(await archivedEntries(rig.disk, "/archive"), rig.at(20).entries);
});

test("an upload makes an archive that is read like any other, with its key", async () => {
  const rig = await filled(20, { secret: KEY });
  const { upload, sent } = uploader(rig);
  await archiveSegments(rig.engine, { upload });
  await trim(rig.engine, 20);
  rig.append(["x".repeat(100_000)]);
  rig.rotate();
  await archiveSegments(rig.engine, { upload });
  await archiveSegments(rig.engine, { upload });
  const kinds = sent.map((name) => name.split(".").at(-1)).join(" ");
  assert.match(kinds, /^(wal )+json wal idx json$/);
  assert.deepEqual(await archivedEntries(rig.disk, "/bucket", KEY), rig.at(21).entries);
});

test("a failed upload releases only what the uploaded index names", async () => {
  const rig = await filled(40);
  const { log } = rig.engine;
  await assert.rejects(archiveSegments(rig.engine, uploader(rig, (name) => name.endsWith("json"))));
  assert.equal(log.control.archivedSequence, 0);
  const third = uploader(rig, (name) => name.startsWith("0000000003"));
  await assert.rejects(archiveSegments(rig.engine, third), /no route/);
  assert.equal(log.control.archivedSequence, 2);
  const rest = uploader(rig);
  await archiveSegments(rig.engine, rest);
  assert.match(rest.sent[0], /^0000000003/);
  assert.deepEqual(await archivedEntries(rig.disk, "/bucket"), rig.at(40).entries);
});

test("a damaged segment is not archived", async () => {
  const rig = await filled(40);
  const file = segmentsAt(rig.disk, "/store/wal")[2];
  rig.disk.flipBit(file, 700);
  for (const destination of [{ directory: "/archive" }, uploader(rig)]) {
    await assert.rejects(archiveSegments(rig.engine, destination), { kind: "damaged", file });
    assert.equal(rig.engine.log.control.archivedSequence, 2);
  }
  assert.equal(segmentsAt(rig.disk, "/archive").length, 2);
});

test("an erasure takes the entry out of a directory, and names the uploads that hold it", async () => {
  const rig = await filled(40);
  const bucket = uploader(rig);
  await rig.archive();
  await archiveSegments(rig.engine, bucket);
  await erase(rig.engine, [3]);
  assert.equal((await archiveSegments(rig.engine, { directory: "/archive" })).segments, 1);
  const files = Object.values(filesIn(rig.disk, "/archive")).map(atob);
  assert.ok(!files.some((file) => file.includes("entry-3-")));
  const { superseded } = await archiveSegments(rig.engine, bucket);
  assert.deepEqual(superseded, ["0000000001-0000000000000001.wal"]);
  assert.deepEqual((await archiveSegments(rig.engine, bucket)).superseded, []);
  for (const place of ["/archive", "/bucket"]) {
    assert.deepEqual(await archivedEntries(rig.disk, place), (await rig.content()).entries);
  }
});

test("a rewrite in the middle of an upload is noticed", async () => {
  const rig = await filled(40);
  const bucket = uploader(rig);
  const upload = async (path: string) => {
    await bucket.upload(path);
    if (bucket.sent.length === 2) await erase(rig.engine, [3]);
  };
  await archiveSegments(rig.engine, { upload });
  assert.deepEqual(await archivedEntries(rig.disk, "/bucket"), (await rig.content()).entries);
});

test("a truncation overwrites nothing, in a directory or by upload", async () => {
  const rig = await filled(40);
  const bucket = uploader(rig);
  await rig.archive();
  await archiveSegments(rig.engine, bucket);
  const old = rig.at(40).entries;
  await truncate(rig.engine, 15);
  rig.rewind(15);
  rig.append(["a new 16"]);
  await rig.archive();
  await archiveSegments(rig.engine, bucket);
  for (const place of ["/archive", "/bucket"]) {
    assert.deepEqual(await archivedEntries(rig.disk, place), rig.at(16).entries);
    assert.deepEqual(await archivedEntries(rig.disk, `${place}/archive-0-00000000-0.json`), old);
  }
});

test("a directory that belongs to another store or copy is refused", async () => {
  const rig = await filled(20);
  const { disk } = rig;
  await rig.backup();
  rig.append(["more"]);
  await rig.archive();
  const other = await filled(20, { disk, path: "/other" });
  const refuses = (engine: Engine, directory: string, message: RegExp) =>
    assert.rejects(archiveSegments(engine, { directory }), { kind: "invalid", message });
  await refuses(other.engine, "/archive", /archive of another store/);
  await refuses(await Engine.open("/backup", { disk }), "/archive", /gone its own way/);
  await refuses(rig.engine, "/store/wal", /part of a store/);
  await refuses(rig.engine, "/backup", /part of a store/);
  await refuses(rig.engine, "/store/head", /is a file/);

  await restore("/backup", "/restored", { disk });
  await archiveSegments(await Engine.open("/restored", { disk }), { directory: "/archive" });
  await refuses(rig.engine, "/archive", /history that this store does not come from/);
  disk.remove(INDEX);
  await refuses(other.engine, "/archive", /archive of another store/);
});

test("a lost or damaged index is made again, and a lost segment is copied again", async () => {
  const rig = await filled(40, { secret: KEY });
  await trim(rig.engine, 15);
  await rig.archive();
  const whole = filesIn(rig.disk, "/archive");
  const spoil = [
    () => rig.disk.remove(INDEX),
    () => rig.disk.flipBit(INDEX, 900),
    () => rig.disk.remove(segmentsAt(rig.disk, "/archive").at(-2)!),
  ];
  for (const harm of spoil) {
    harm();
    await archiveSegments(rig.engine, { directory: "/archive" });
    assert.deepEqual(filesIn(rig.disk, "/archive"), whole);
  }
});

test("deleting the oldest files prunes an archive; any other loss is damage", async () => {
  const rig = await filled(60);
  await trim(rig.engine, "all");
  await rig.archive();
  const files = segmentsAt(rig.disk, "/archive");
  for (const file of [files[0], files[2], files.at(-1)!]) {
    const disk = rig.disk.clone();
    disk.remove(file);
    await assert.rejects(archivedEntries(disk, "/archive"), { code: "missing-segment" });
  }
  rig.disk.remove(files[0]);
  await rig.archive();
  const left = await archivedEntries(rig.disk, "/archive");
  assert.ok(left.length < 60);
  assert.deepEqual(left, rig.at(60).entries.slice(-left.length));
});

test("every flipped bit of an index is caught, or changes nothing", async () => {
  const rig = await filled(12);
  await rig.archive();
  const sound = readIndex(rig.disk, INDEX);
  for (let offset = 0; offset < rig.disk.stat(INDEX)!.size; offset++) {
    rig.disk.flipBit(INDEX, offset, offset % 8);
    try {
      assert.deepEqual(readIndex(rig.disk, INDEX), sound);
    } catch (error) {
      assert.match((error as { kind: string }).kind, /damaged|version/);
    }
    rig.disk.flipBit(INDEX, offset, offset % 8);
  }
});
