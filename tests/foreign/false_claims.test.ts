// Ways in which a log could be called sound, or a repair lossless, when it is not.
import assert from "node:assert/strict";
import {
  appendFileSync,
  readFileSync,
  rmSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { follow, repair, verify } from "../../src/foreign/mod.ts";
import { tempDirectory, test } from "../support/cli.ts";
import { edit } from "./files.ts";
import { linesOf, unpack, usedParts } from "./fixtures.ts";

const lastFile = (path: string) => usedParts(path).at(-1)!.file;
const NEEDS_CONSENT = { code: "no-consent" };
const REFUSED = { code: "no-safe-repair" };

function command(...words: string[]): string {
  return `*${words.length}\r\n${words.map((word) => `$${word.length}\r\n${word}\r\n`).join("")}`;
}

test("SQLite's lost header is taken only from a copy whose frames are ours", async () => {
  const [path, other] = [unpack("sqlite"), unpack("sqlite")];
  const [lines, log] = [linesOf(path), lastFile(path)];
  edit(log, (bytes) => bytes.fill(0, 0, 32));
  const link = join(tempDirectory(), "link.db");
  symlinkSync(join(path, "app.db"), link);
  assert.deepEqual((await verify(link)).ifStarted?.lostCommits, 40);
  edit(log, (bytes) => void (bytes[2000] ^= 0xff));
  await assert.rejects(repair(path, { from: other }), REFUSED);
  edit(log, (bytes) => void (bytes[2000] ^= 0xff));
  await repair(path, { from: other });
  assert.deepEqual(linesOf(path), lines);
});

test("PostgreSQL's log must reach back to its last checkpoint", async () => {
  const harms = [
    rmSync,
    (file: string) => truncateSync(file, 0),
    (file: string) => edit(file, (bytes) => bytes.fill(0)),
  ];
  for (const harm of harms) {
    const path = unpack("postgresql");
    const [lines, [first, second]] = [linesOf(path), usedParts(path)];
    harm(first.file);
    const { ok, ifStarted } = await verify(path);
    assert.deepEqual([ok, ifStarted?.starts], [false, false]);
    await repair(path, { from: unpack("postgresql") });
    assert.deepEqual(linesOf(path), lines);
    for (const { file } of [first, second]) edit(file, (bytes) => bytes.fill(0));
    assert.equal((await verify(path)).ok, false);
  }
});

test("a shortened PostgreSQL segment, and a file with no sound record, are not cut unasked", async () => {
  const path = unpack("postgresql");
  truncateSync(lastFile(path), 4000);
  await assert.rejects(repair(path), NEEDS_CONSENT);
  const leveldb = lastFile(unpack("leveldb"));
  await assert.rejects(repair(leveldb, { format: "prometheus" }), /is a log of the leveldb format/);
  edit(leveldb, (bytes) => bytes.fill("rubbish"));
  await assert.rejects(repair(leveldb, { format: "leveldb" }), NEEDS_CONSENT);
});

test("a missing LevelDB log is damage, and a copy's newest file may be too short", async () => {
  const path = unpack("leveldb");
  const lines = linesOf(path);
  rmSync(lastFile(path));
  assert.equal((await verify(path)).problems[0].kind, "missing-file");
  await assert.rejects(repair(path, { from: unpack("leveldb") }), NEEDS_CONSENT);
  await repair(path, { from: unpack("leveldb"), consent: () => true });
  assert.deepEqual(linesOf(path), lines);
});

test("a bit in the name of a Redis command is put back, and an unknown name is only named", async () => {
  const path = unpack("redis");
  const file = lastFile(path);
  const original = readFileSync(file);
  for (const [name, bit] of [["EXEC", 1], ["MULTI", 128], ["*3\r", 9]] as const) {
    edit(file, (bytes) => void (bytes[bytes.indexOf(name)] ^= bit));
    assert.equal((await verify(path)).ok, false, name);
    await repair(path);
    assert.ok(readFileSync(file).equals(original), name);
  }
  appendFileSync(file, command("JSON.SET", "k", "$", "1") + command("FUTURE", "k"));
  const { ok, warnings } = await verify(path);
  assert.deepEqual([ok, warnings.map(({ message }) => message.split(": ")[1])], [true, [
    "unknown command FUTURE",
  ]]);
});

test("a torn Redis value is not run as commands", async () => {
  const path = unpack("redis");
  const lines = linesOf(path);
  appendFileSync(
    lastFile(path),
    command("SET", "script", command("FLUSHALL").repeat(9)).slice(0, -10),
  );
  await repair(path, { skipDamaged: true });
  assert.deepEqual(linesOf(path), lines);
});

test("a copy does not replace a file that a damaged manifest names wrongly", async () => {
  const path = unpack("redis");
  const file = lastFile(path);
  appendFileSync(file, command("SET", "newer", "1"));
  edit(
    join(dirname(file), "appendonly.aof.manifest"),
    (bytes) => void (bytes[bytes.indexOf("incr.aof")] ^= 1),
  );
  await assert.rejects(repair(path, { from: unpack("redis"), consent: () => true }), REFUSED);
});

test("a follower says so if the owner has removed a file that it had yet to read", async () => {
  const path = unpack("redis");
  const folder = dirname(lastFile(path));
  const warnings: string[] = [];
  const onIdle = () => {
    writeFileSync(join(folder, "later.aof"), command("SET", "later", "1"));
    writeFileSync(join(folder, "appendonly.aof.manifest"), "file later.aof seq 4 type i\n");
  };
  for await (
    const { text } of follow(path, {
      onIdle,
      onWarning: ({ kind }) => warnings.push(kind),
    })
  ) {
    if (text.includes("later")) break;
  }
  assert.deepEqual(warnings, ["removed-file"]);
});
