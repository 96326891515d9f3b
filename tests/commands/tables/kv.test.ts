import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import {
  shell,
  succeed,
  tempDirectory,
  tempStore,
  Terminal,
  terminalTest,
  test,
  walctl,
} from "../../support/cli.ts";

const lines = (...operations: object[]) => operations.map((op) => JSON.stringify(op)).join("\n");
const put = (key: string, value: unknown, more = {}) => ({
  op: "put",
  table: "t",
  key,
  value,
  ...more,
});

function storeWith(...operations: object[]): string {
  const store = tempStore();
  assert.equal(succeed(["kv", "apply", store], { input: lines(...operations) }), "");
  return store;
}

test("a value comes back exactly, from an argument or from stdin", () => {
  const store = tempStore();
  const bytes = Buffer.from([0, 255, 10, 13, 10]);
  assert.equal(succeed(["kv", "put", store, "t", "k"], { input: bytes }), "");
  assert.deepEqual(walctl(["kv", "get", store, "t", "k"]).bytes, bytes);
  succeed(["kv", "put", store, "t", "k", ""]);
  assert.equal(succeed(["kv", "get", store, "t", "k"]), "");
  const raw = shell(
    `walctl kv put ${store} t $'\\xff' v; walctl kv get ${store} t $'\\xff' --json`,
  );
  assert.equal(raw.stdout, '{"key_base64":"/w==","value":"v"}\n');
});

test("a missing key and a failed condition exit 1, and deleting what is absent is no error", () => {
  const store = storeWith(put("k", "v"));
  for (
    const args of [
      ["get", "t", "x"],
      ["get", "other", "k"],
      ["put", "t", "k", "w", "--if-absent"],
      ["put", "t", "k", "w", "--if-value", "x"],
    ]
  ) {
    const { code, stderr } = walctl(["kv", args[0], store, ...args.slice(1)]);
    assert.equal(code, 1);
    assert.match(stderr, /^walctl: .*key "[kx]" of table "\w+".*\n$/);
  }
  succeed(["kv", "put", store, "t", "k", "w", "--if-value", "v"]);
  assert.equal(succeed(["kv", "delete", store, "t", "k", "--json"]), '{"deleted":true}\n');
  succeed(["kv", "delete", store, "t", "k"]);
});

test("bad usage and reads exit 2 and make no store", () => {
  const store = tempStore();
  for (
    const args of [
      ["put", "t", "k".repeat(1025), "v"],
      ["put", "", "k", "v"],
      ["put", "t", "k", "v", "--ttl", "0s"],
      ["put", "t", "k", "v", "--if-absent", "--if-value", "v"],
      ["apply", "--input", `${store}.jsonl`],
      ["get", "t", "k"],
      ["delete", "t", "k"],
      ["scan", "t"],
    ]
  ) assert.equal(walctl(["kv", args[0], store, ...args.slice(1)]).code, 2, args.join(" "));
  assert.equal(existsSync(store), false);
});

test("scan takes bounds both ways, and escapes tabs, newlines and backslashes", () => {
  const store = storeWith(put("a", "1"), put("b\t1", "x\\y\nz"), put("b2", "2"), put("c", "3"));
  const scan = (...flags: string[]) => succeed(["kv", "scan", store, "t", ...flags]);
  assert.equal(scan("--prefix", "b"), "b\\t1\tx\\\\y\\nz\nb2\t2\n");
  assert.equal(scan("--from", "b2", "--to", "c", "--reverse"), "c\t3\nb2\t2\n");
  assert.equal(scan("--limit", "1", "--json"), '{"key":"a","value":"1"}\n');
  assert.equal(scan("--from", "d"), "");
});

test("a row with a TTL shows when it expires, and can be copied with that", () => {
  const store = storeWith(put("gone", "v", { expires: "2001-01-01T00:00:00Z" }));
  succeed(["kv", "put", store, "t", "k", "v", "--ttl", "1h"]);
  const row = JSON.parse(succeed(["kv", "scan", store, "t", "--json"]));
  assert.ok(Math.abs(Date.parse(row.expires) - Date.now() - 3_600_000) < 300_000);
  const copy = storeWith({ op: "put", table: "t", ...row });
  assert.deepEqual(JSON.parse(succeed(["kv", "get", copy, "t", "k", "--json"])), row);
});

test("apply changes tables and topics together, and keeps every digit of a JSON value", () => {
  const store = storeWith(put("old", "v"));
  const input = lines(
    { op: "delete", table: "t", key: "old" },
    { op: "put", table: "t", key_base64: "AA==", value_base64: "AQ==", if_absent: true },
    { op: "append", topic: "done", data: "job 1" },
  ) + '\n{"op":"put","table":"t","key":"n","value":{"id":12345678901234567890.10}}';
  assert.equal(succeed(["kv", "apply", store, "--json"], { input }), '{"operations":4,"lsn":9}\n');
  assert.equal(
    succeed(["kv", "scan", store, "t"]),
    '\0\t\x01\nn\t{"id":12345678901234567890.10}\n',
  );
  assert.equal(succeed(["replay", store, "--topic", "done"]), "job 1\n");
});

test("a bad line is named with its field, and nothing is applied", () => {
  const store = storeWith(put("k", "kept"));
  const cases: [object, number, RegExp][] = [
    [{ op: "set" }, 2, /"op" must be "put", "delete", "incr", "drop" or "append", not "set"/],
    [{ op: "put", table: "t", key: "k" }, 2, /"value" is missing/],
    [put("k", "v", { tll: "1s" }), 2, /the field "tll" is not one of/],
    [put("k", "v", { ttl: 60 }), 2, /"ttl" must be a duration/],
    [put("k".repeat(1025), "v"), 2, /"key" is over the limit/],
    [put("k", "v", { if_value: "kept" }), 1, /key "k" of table "t" has another value/],
  ];
  for (const [bad, code, message] of cases) {
    const input = lines(put("k", "lost"), { op: "append", data: "lost" }, bad);
    const outcome = walctl(["kv", "apply", store], { input });
    assert.equal(outcome.code, code);
    assert.match(outcome.stderr, /^walctl: line 3 of standard input: .*; nothing was applied\n$/);
    assert.match(outcome.stderr, message);
  }
  assert.equal(succeed(["kv", "scan", store, "t"]) + succeed(["replay", store]), "k\tkept\n");
});

test("apply reads a BOM, UTF-16, CRLF and blank lines as they were meant", () => {
  const text = `\ufeff${lines(put("é", "1"))}\r\n\r\n  \r\n${lines(put("b", "2"))}\r\n`;
  for (const input of [Buffer.from(text), Buffer.from(text, "utf16le")]) {
    const store = tempStore();
    succeed(["kv", "apply", store], { input });
    assert.equal(succeed(["kv", "scan", store, "t"]), "b\t2\né\t1\n");
  }
});

test("a block comes back by its reference until it is deleted", () => {
  const store = tempStore();
  const input = Buffer.alloc(300_000, "\0\xff block", "latin1");
  const ref = succeed(["block", "put", store], { input }).trim();
  assert.deepEqual(walctl(["block", "get", store, ref]).bytes, input);
  succeed(["block", "delete", store, ref]);
  for (const args of [["get", store, ref], ["delete", store, ref], ["get", store, "nonsense"]]) {
    assert.equal(walctl(["block", ...args]).code, 1);
  }
});

terminalTest("on a terminal, values end in a newline and their escapes do nothing", async () => {
  const store = storeWith(put("k", "a\x1b[2Jb"));
  const terminal = new Terminal({ cwd: tempDirectory() });
  const { screen } = await terminal.run(`walctl kv get ${store} t k; walctl kv scan ${store} t`);
  assert.match(screen, /^a\\x1b\[2Jb *\nk\s+a\\x1b\[2Jb *$/m);
});
