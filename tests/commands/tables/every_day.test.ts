import assert from "node:assert/strict";
import { statSync } from "node:fs";
import { shell, succeed, tempStore, test, walctl } from "../../support/cli.ts";

function storeWith(...operations: object[]): string {
  const store = tempStore();
  succeed(["kv", "apply", store], { input: lines(...operations) });
  return store;
}

const lines = (...operations: object[]) => operations.map((op) => JSON.stringify(op)).join("\n");
const put = (key: string, value: string, table = "t") => ({ op: "put", table, key, value });
const codeOf = (...args: string[]) => walctl(args).code;

test("kv incr adds exactly, keeps an expiry, and refuses what is not a whole number", () => {
  const store = storeWith(put("echoed", "9007199254740992\n"), put("text", "1.5"));
  const incr = (...args: string[]) => succeed(["kv", "incr", store, "t", ...args]);
  assert.equal(incr("echoed", "--json"), '{"value":9007199254740993}\n');
  assert.equal(incr("hits", "--ttl", "1h"), "1\n");
  const row = () => JSON.parse(succeed(["kv", "get", store, "t", "hits", "--json"]));
  const first = row();
  assert.equal(incr("hits", "-3", "--ttl", "9h"), "-2\n");
  assert.deepEqual(row(), { key: "hits", value: "-2", expires: first.expires.toString() });
  assert.equal(codeOf("kv", "incr", store, "t", "text"), 2);
  assert.equal(codeOf("kv", "incr", store, "t", "hits", "1e3"), 2);
});

test("processes that count at once each get a number of their own", () => {
  const { stdout, stderr } = shell(
    `for p in 1 2 3 4; do (for i in 1 2 3; do walctl kv incr ${tempStore()} t n; done) & done; wait`,
  );
  assert.equal(stderr, "");
  assert.equal(
    stdout.split("\n", 12).sort((a, b) => +a - +b).join(" "),
    "1 2 3 4 5 6 7 8 9 10 11 12",
  );
});

test("kv get prints a default only for an absent key", () => {
  const store = storeWith(put("empty", ""));
  assert.equal(succeed(["kv", "get", store, "t", "empty", "--default", "x"]), "");
  assert.equal(succeed(["kv", "get", store, "t", "absent", "--default", "x"]), "x");
  assert.equal(succeed(["kv", "get", store, "t", "absent", "--default", ""]), "");
});

test("kv delete takes a condition, or a prefix that is not empty and was agreed to", () => {
  const store = storeWith(put("a", "1"), put("p1", ""), put("p2", ""), put("q", ""));
  const remove = (...args: string[]) => codeOf("kv", "delete", store, "t", ...args);
  assert.equal(remove("a", "--if-value", "2"), 1);
  assert.equal(remove("absent", "--if-value", ""), 1);
  assert.equal(remove("a", "--if-value", "1"), 0);
  for (
    const args of [[], ["--prefix", "p"], ["--prefix", "", "-y"], ["q", "--prefix", "p", "-y"]]
  ) {
    assert.equal(remove(...args), 2);
  }
  const report = succeed(["kv", "delete", store, "t", "--prefix", "p", "--yes", "--json"]);
  assert.deepEqual(JSON.parse(report), { deleted: true, rows: 2 });
  assert.equal(succeed(["kv", "scan", store, "t"]), "q\t\n");
});

test("kv apply takes the conditions and operations of the commands", () => {
  const store = storeWith(put("a", "1"), put("p1", ""), put("k", "", "old"));
  const rest = [
    { op: "delete", table: "t", prefix: "p" },
    { op: "incr", table: "t", key: "n", by: 5 },
    { op: "incr", table: "t", key: "n" },
    { op: "drop", table: "old" },
  ];
  const apply = (value: string) =>
    walctl(["kv", "apply", store], {
      input: lines(...rest, { op: "delete", table: "t", key: "a", if_value: value }),
    });
  assert.match(apply("2").stderr, /line 5 .* has another value; nothing was applied/);
  assert.equal(succeed(["kv", "list", store]), "old\nt\n");
  assert.equal(apply("1").code, 0);
  assert.equal(succeed(["kv", "scan", store, "t"]), "n\t6\n");
  assert.equal(succeed(["kv", "list", store, "--json"]), '{"name":"t","rows":1}\n');
});

test("kv drop and vacuum shrink the page file, and the blocks stay listed", () => {
  const store = storeWith(put("a", "x".repeat(500_000)));
  const ref = succeed(["block", "put", store], { input: "y".repeat(70_000) }).trim();
  const listed = () => JSON.parse(succeed(["block", "list", store, "--json"]));
  assert.deepEqual(listed(), { ref, bytes: 70_000 });
  assert.equal(codeOf("kv", "drop", store, "t"), 2);
  assert.equal(succeed(["kv", "drop", store, "t", "--yes"]), "");
  const report = JSON.parse(succeed(["vacuum", store, "--json"]));
  assert.equal(report.bytes_after, statSync(`${store}/pages.db`).size);
  assert.ok(report.bytes_after < 84_000 && report.bytes_freed > 400_000);
  assert.deepEqual(listed(), { ref, bytes: 70_000 });
  assert.equal(succeed(["block", "list", store]), `${ref}\n`);
  succeed(["verify", store]);
});
