import assert from "node:assert/strict";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { shell, succeed, tempStore, test, waitFor, walctl } from "../../support/cli.ts";
import { filesOf, jsonLines, KINDS, numbered, queueStore } from "../../support/queue_stores.ts";

const linesFrom = (...objects) => objects.map((object) => `${JSON.stringify(object)}\n`).join("");
const BINARY = Buffer.from([0, 255, 10, 128]);

function filledStore(kind) {
  const store = queueStore(kind);
  store.run("append", "one", "", 'é\u009b"\\', "--principal", "ada", "--request-id", "r1");
  store.run("kv put", "users", "u1", '{"n":12345678901234567890}', "--ttl", "1d");
  store.run("consume", "early", "--limit", "2");
  store.feed(BINARY, "append", "--raw", "--topic", "bin", "--ttl", "1h");
  store.run("consume", "late", "--topic", "bin");
  store.run("consume", "unused", "--limit", "0");
  store.feed(Buffer.alloc(300_000), "append", "--raw");
  const key_base64 = BINARY.toString("base64");
  store.feed(
    linesFrom({ op: "put", table: "t", key_base64, value_base64: key_base64 }),
    "kv apply",
  );
  return { store, ref: store.feed(BINARY, "block put").trim() };
}

for (const kind of KINDS) {
  test(`export, import and export again gives the same bytes, with ${kind} stores`, () => {
    const { store, ref } = filledStore(kind);
    const exported = store.attempt("export");
    assert.deepEqual([exported.code, exported.stderr], [0, ""]);
    assert.ok(exported.bytes.length < 500_000, "zeros go as base64");
    const copy = queueStore(kind);
    const { entries, puts, blocks, cursors } = JSON.parse(
      copy.feed(exported.bytes, "import", "--json"),
    );
    assert.deepEqual([entries, puts, blocks, cursors], [5, 2, 1, 3]);
    assert.equal(copy.run("export"), exported.stdout);

    const withoutLsns = (text) => jsonLines(text).map((entry) => ({ ...entry, lsn: 0 }));
    for (
      const args of [["replay"], ["consume", "early"], ["consume", "late"], ["consume", "unused"]]
    ) {
      assert.deepEqual(
        withoutLsns(copy.run(...args, "--json")),
        withoutLsns(store.run(...args, "--json")),
      );
    }
    assert.deepEqual(copy.attempt("block get", ref).bytes, BINARY);
    assert.equal(copy.run("kv get", "users", "u1"), '{"n":12345678901234567890}');
  });
}

test("what replay --json prints is imported as it was, into a store that it creates", () => {
  const store = queueStore();
  store.run("append", "a", "b", "--ttl", "1h", "--principal", "ada");
  store.feed(BINARY, "append", "--raw", "--topic", "t");
  const input = store.run("replay", "--json");
  const copy = tempStore();
  const { stdout, stderr } = walctl(["import", copy], { input });
  assert.deepEqual([stdout, stderr], ["", "imported 3 entries\n"]);
  assert.equal(succeed(["replay", copy, "--json"]), input);
  succeed(["import", copy, "--topic", "again"], { input });
  assert.equal(jsonLines(succeed(["replay", copy, "--json", "--topic", "again"])).length, 3);
});

test("an import leaves a cursor that exists where it is, and says so", () => {
  const store = queueStore();
  store.run("append", "waiting");
  store.run("cursor set", "w", "0");
  const input = linesFrom({ data: "old" }, { type: "cursor", name: "w" });
  assert.match(JSON.parse(store.feed(input, "import", "--json")).warnings[0], /"w" exists/);
  assert.equal(store.run("consume", "w"), "waiting\nold\n");
});

test("waly lines become entries with their times, and go out again", () => {
  const store = queueStore();
  const lines = [
    { id: 0, timestamp: 1640995200, data: [72, 105] },
    { id: 7, timestamp: 1640995100, data: [] },
    { id: 8, timestamp: 0, data: [0, 9, 99, 100, 255] },
  ];
  writeFileSync(join(store.cwd, "log.gz"), gzipSync(linesFrom(...lines)));
  store.run("import", "log.gz");
  assert.deepEqual(jsonLines(store.run("replay", "--json", "--limit", "1")), [
    { lsn: 1, time: "2022-01-01T00:00:00.000000Z", topic: "default", data: "Hi" },
  ]);
  const { stdout, stderr } = store.attempt("export", "--format", "waly");
  assert.deepEqual([stdout, stderr], [
    linesFrom(...lines.map((line, id) => ({ ...line, id }))),
    "",
  ]);
});

function sentinel(entry_type, transaction_id, document_id = "", data = undefined) {
  const timestamp = 1700000000123;
  return { timestamp, data, document_id, collection: "c", transaction_id, entry_type };
}

test("sentinel groups take effect at their commit, and the others are counted", () => {
  const store = queueStore();
  const input = linesFrom(
    sentinel("Insert", "alone", "gone", "1"),
    sentinel("Begin", "a"),
    sentinel("Begin", "b"),
    sentinel("Begin", "never"),
    sentinel("Insert", "a", "k", '{"a":1}'),
    sentinel("Insert", "b", "undone", "2"),
    sentinel("Insert", "alone", "k", '"earlier"'),
    sentinel("Insert", "never", "unfinished", "3"),
    sentinel("Delete", "a", "gone", null),
    sentinel("Rollback", "b"),
    sentinel("Commit", "a"),
    sentinel("Update", "b", "empty"),
  );
  const { stderr } = walctl(["import", store.path], { input });
  assert.match(stderr, /left out 1 rolled-back transaction, 1 unfinished transaction\n$/);
  assert.equal(store.run("kv scan", "c"), 'empty\t\nk\t{"a":1}\n');

  store.run("checkpoint");
  const exported = store.run("export", "--format", "sentinel");
  assert.deepEqual(jsonLines(exported), [
    sentinel("Insert", "walctl1", "empty", null),
    sentinel("Insert", "walctl2", "k", '{"a":1}'),
  ]);
  for (const text of [exported, store.run("export")]) {
    const copy = queueStore();
    copy.feed(text, "import");
    assert.equal(copy.run("export", "--format", "sentinel"), exported);
  }
});

test("sentinel groups that are larger than memory keep their order and their fate", () => {
  const store = queueStore("encrypted", "--cache-size", "1MiB");
  const lines = [sentinel("Begin", "kept"), sentinel("Begin", "dropped")];
  for (let index = 0; index < 3000; index++) {
    const data = `[${index},"${"x".repeat(3000)}"]`;
    lines.push(sentinel("Update", "kept", `k${index % 1000}`, data));
    lines.push(sentinel("Update", "dropped", `d${index}`, data));
  }
  lines.push(sentinel("Rollback", "dropped"), sentinel("Commit", "kept"));
  store.feed(linesFrom(...lines), "import");
  const rows = jsonLines(store.run("kv scan", "c", "--json"));
  assert.equal(rows.length, 1000);
  for (const { key, value } of rows) {
    assert.equal(JSON.parse(value)[0], 2000 + Number(key.slice(1)));
  }
});

test("an export to another format says what it left out", () => {
  const { store } = filledStore("plain");
  store.run("kv put", "users", "u2", "plain text");
  const waly = store.attempt("export", "--format", "waly");
  assert.equal(jsonLines(waly.stdout).length, 5);
  assert.match(waly.stderr, /3 cursors; 3 rows; 1 block; the topic of 1 entry; the expiry of 1/);
  const { code, stdout, stderr } = store.attempt("export", "--format", "sentinel");
  assert.deepEqual([code, jsonLines(stdout)[1].data], [0, '"plain text"']);
  assert.match(stderr, /5 entries; 1 block; 1 row whose key .* not UTF-8; the expiry of 1 row/);
  assert.match(stderr, /1 value that is not JSON/);
});

test("a bad line is named, and nothing is imported", () => {
  const store = queueStore();
  const own = linesFrom({ data: "a" }, { type: "row", table: "t", key: "k", value: "v" });
  const waly = linesFrom(...[0, 1].map((id) => ({ id, timestamp: 1, data: [1] })));
  const foreign = linesFrom(sentinel("Insert", "a", "k", "1"), sentinel("Begin", "b"));
  for (
    const [good, bad, problem] of [
      [own, { data: "a", topc: "t" }, /"topc" is not one of/],
      [own, { data: "a", time: "15m" }, /"time" must be a time/],
      [own, { data: "a", time: "2026-02-30T00:00:00.000000Z" }, /"time" must be a time/],
      [own, { type: "row", table: "t", key: "k".repeat(1025), value: "" }, /"key" is over/],
      [own, { type: "block", ref: "../x", data: "" }, /32 hex/],
      [waly, { id: 2, timestamp: 1, data: [256] }, /0 to 255, not 256/],
      [waly, { id: 2, timestamp: 1640995200000, data: [] }, /seconds since 1970/],
      [foreign, sentinel("Upsert", "a"), /"entry_type" must be/],
      [foreign, { ...sentinel("Insert", "b", "k"), collection: "" }, /"collection"/],
      ["\n\n", { level: "info" }, /use `walctl append`/],
    ]
  ) {
    const { code, stderr } = walctl(["import", store.path], {
      input: good + linesFrom(bad) + good,
    });
    assert.equal(code, 2);
    assert.match(stderr, /^walctl: line 3 of standard input: .*\n$/);
    assert.match(stderr, problem);
  }
  assert.equal(store.run("export"), "");
  assert.equal(store.run("append", "first"), "1\n");
});

test("a last line that a crash cut off is skipped with a warning", () => {
  const store = queueStore();
  const { code, stderr } = walctl(["import", store.path], { input: '{"data":"a"}\n{"data":"b' });
  assert.equal(code, 0);
  assert.match(stderr, /warning: skipped line 2 .* cut off/);
  assert.equal(store.run("replay"), "a\n");
});

test("a file that is missing creates no store", () => {
  const store = tempStore();
  assert.equal(walctl(["import", store, `${store}.jsonl`]).code, 2);
  assert.ok(!existsSync(store));
});

test("an import in progress holds up no writer, and if killed leaves nothing", async () => {
  const store = queueStore("encrypted");
  const importing = store.start("import");
  const input = linesFrom({ data: "tell-tale".repeat(100) }).repeat(8000);
  await new Promise((written) => importing.child.stdin.write(input, written));
  await waitFor("the spool", () => existsSync(join(store.path, "spool")));
  assert.equal(store.run("append", "meanwhile", "--wait", "0"), "1\n");
  await importing.kill();
  assert.equal(store.run("replay"), "meanwhile\n");
  for (const file of filesOf(store.path)) assert.ok(!readFileSync(file).includes("tell-tale"));
});

test("an export taken during writes is one snapshot", () => {
  const store = queueStore();
  store.feed(numbered(1, 20_000), "append");
  store.run("kv put", "t", "k", "before");
  const write = "walctl append store after; walctl kv put store t k after";
  const script = `walctl export store | { head -c 1; (${write}) >&2; cat; }`;
  const lines = jsonLines(shell(script, store).stdout);
  assert.deepEqual([lines.length, lines.at(-1).value], [20_001, "before"]);
});
