import assert from "node:assert/strict";
import { appendFileSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { contentOf, edit } from "../../foreign/files.ts";
import { unpack, walyLine } from "../../foreign/fixtures.ts";
import {
  runProgram,
  shell,
  start,
  straceTest,
  succeed,
  tempDirectory,
  tempStore,
  Terminal,
  terminalTest,
  test,
  WALCTL,
  walctl,
} from "../../support/cli.ts";

const linesOf = (args: string[]) => succeed(args).trimEnd().split("\n");

function damagedRocksDb(): string {
  const path = unpack("rocksdb");
  edit(join(path, "000009.log"), (bytes) => bytes.fill(9, 5000, 5064));
  return path;
}

test("replay picks records by position, pattern and count", () => {
  const path = unpack("leveldb");
  const keys = (...flags: string[]) =>
    linesOf(["replay", path, "--json", ...flags]).map((line) => JSON.parse(line).key);
  assert.deepEqual(keys("--from", "7", "--to", "8"), ["key-7", "key-8"]);
  assert.deepEqual(keys("--grep", "key-.5 ", "--last", "3", "--limit", "2"), ["key-75", "key-85"]);
  assert.match(linesOf(["replay", path])[0], /^1 put key-1 value-000001-x+$/);
  assert.match(walctl(["replay", path, "--reverse"]).stderr, /--reverse is for a walctl store/);
});

test("replay stops at damage with exit 3, or names it and goes on", () => {
  const path = damagedRocksDb();
  const stopped = walctl(["replay", path]);
  assert.deepEqual([stopped.code, stopped.stdout.split("\n").length - 1], [3, 61]);
  assert.match(stopped.stderr, /000009\.log at offset 4932: .*walctl repair .* --from/);
  const skipped = walctl(["replay", path, "--skip-damaged"]);
  assert.deepEqual([skipped.code, skipped.stdout.split("\n").length - 1], [3, 698]);
});

test("inspect says what fills a log, and maps its damage", () => {
  assert.match(succeed(["inspect", unpack("postgresql")]), /Commits +101\n[^]*Heap\/INSERT +100 /);
  assert.match(
    succeed(["inspect", unpack("prometheus")]),
    /Samples +5,000\n[^]*items\{shard="\d+"\} +100 /,
  );
  const map = walctl(["inspect", damagedRocksDb(), "--map"]);
  assert.equal(map.code, 3);
  assert.match(
    map.stdout,
    /000009\.log .*\[=+X=+\][^]*RocksDB were started now, it would lose .* 637 sound records/,
  );
  assert.match(succeed(["inspect", unpack("waly"), "--hex", "--to", "0"]), /\|\{"id":0,"timesta\|/);
});

test("a dry run, a refused prompt and a limit change nothing", () => {
  const path = damagedRocksDb();
  const before = contentOf(path);
  const codes = [["--dry-run"], [], ["--yes", "--max-loss", "1"]].map((flags) =>
    walctl(["repair", path, ...flags]).code
  );
  assert.deepEqual([codes, contentOf(path)], [[3, 2, 3], before]);
  assert.match(succeed(["repair", path, "--yes", "--max-loss", "2"]), /repaired; 2 records lost/);
  assert.match(succeed(["repair", path]), /nothing to repair/);
});

terminalTest("a repair that corrects a bit names the odds, and asks", async () => {
  const cwd = unpack("leveldb");
  edit(join(cwd, "000003.log"), (bytes) => void (bytes[5000] ^= 1));
  const terminal = new Terminal({ cwd, columns: 200 });
  const ended = terminal.run("walctl repair .");
  await terminal.waitFor(/once in [\d,]+ times[^]*leaving 1 record in doubt\?/);
  terminal.press("y");
  assert.equal((await ended).code, 0);
  succeed(["verify", cwd]);
});

straceTest(
  "a repair that is killed at any step has lost nothing, and is finished by the next",
  () => {
    const expected = damagedRocksDb();
    const damaged = readFileSync(join(expected, "000009.log"));
    succeed(["repair", expected, "--yes"]);
    for (let nth = 1, isKilled = true; isKilled; nth++) {
      const path = damagedRocksDb();
      const inject = ["-o", "/dev/null", "-e", `inject=fsync:signal=KILL:when=${nth}`];
      isKilled = runProgram("strace", [...inject, WALCTL, "repair", path, "--yes"]).code !== 0;
      assert.ok(isKilled || nth > 6);
      const copies = Object.keys(contentOf(path, /000009\.log$/));
      assert.ok(
        copies.some((name) => readFileSync(path + name).equals(damaged)),
        `killed at sync ${nth}`,
      );
      succeed(["repair", path, "--yes"]);
      assert.deepEqual(contentOf(path, /^\/[^/]*$/), contentOf(expected, /^\/[^/]*$/));
    }
  },
);

test("import takes keys as rows, and other records as entries", () => {
  const store = tempStore();
  succeed(["import", store, unpack("rocksdb")]);
  assert.match(succeed(["kv", "get", store, "default", "key-700"]), /^value-000700/);
  succeed(["import", store, join(unpack("sentinel"), "transactions.wal")]);
  assert.equal(succeed(["kv", "scan", store, "users"]), 'u1\t{"a":2}\nu9\t{"a":9}\n');
  succeed(["import", store, unpack("redis")]);
  assert.equal(
    linesOf(["replay", store, "--topic", "redis"]).length,
    linesOf(["replay", unpack("redis")]).length,
  );
  assert.match(walctl(["import", store, unpack("sqlite")]).stderr, /mean nothing as rows.*--topic/);
  const fresh = tempStore();
  assert.equal(walctl(["import", fresh, damagedRocksDb()]).code, 3);
  assert.equal(succeed(["kv", "scan", fresh, "default"]), "");
  assert.equal(walctl(["import", fresh, damagedRocksDb(), "--skip-damaged"]).code, 3);
  assert.equal(linesOf(["kv", "scan", fresh, "default"]).length, 698);
  assert.equal(shell(`walctl import ${fresh} < ${unpack("sentinel")}/transactions.wal`).code, 0);
  assert.equal(linesOf(["kv", "scan", fresh, "users"]).length, 2);
});

test("append cuts a torn last line and keeps it, and a follower sees each record once", async () => {
  const file = join(tempDirectory(), "events.log");
  assert.equal(succeed(["append", file, "--format", "waly", "a", "b"]), "1\n");
  const follower = start(["replay", file, "-f"]);
  await follower.waitForOutput(" b\n");
  appendFileSync(file, walyLine(2, "torn").slice(0, 30));
  const { stdout, stderr } = walctl(["append", file, "--format", "waly"], { input: "c\nd\n" });
  assert.equal(stdout, "3\n");
  assert.equal(
    readFileSync(/kept in (.*)/.exec(stderr)![1], "utf8"),
    walyLine(2, "torn").slice(0, 30),
  );
  assert.equal(await follower.waitForOutput(" d\n"), succeed(["replay", file]));
});

test("appends from several processes get distinct ids", () => {
  const file = join(tempDirectory(), "events.log");
  assert.equal(shell(`seq 12 | xargs -P4 -n1 walctl append ${file} --format waly`).code, 0);
  assert.deepEqual(linesOf(["replay", file]).map((line) => parseInt(line)), [...Array(12).keys()]);
});

test("append takes sentinel's records or documents, and leaves other files alone", () => {
  const file = join(tempDirectory(), "transactions.wal");
  const change = '{"entry_type":"Update","collection":"users","document_id":"u1","data":{"a":1}}';
  succeed(["append", file, "--format", "sentinel", "--topic", "notes", change, '{"b":2}']);
  assert.match(
    succeed(["replay", file]),
    /Update users u1 "\{\\"a\\":1\}"\n.* Insert notes \w{32} "\{\\"b\\":2\}"\n$/,
  );
  const binary = join(unpack("sentinel"), "transactions.wal");
  const notes = join(tempDirectory(), "notes.txt");
  writeFileSync(notes, "my only copy");
  for (
    const [path, format] of [[file, "waly"], [binary, "sentinel"], [notes, "waly"], [
      notes,
      "redis",
    ]]
  ) {
    const before = readFileSync(path);
    assert.equal(walctl(["append", path, "--format", format, "x"]).code, 2);
    assert.ok(readFileSync(path).equals(before));
  }
});
