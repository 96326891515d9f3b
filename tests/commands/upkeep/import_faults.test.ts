import assert from "node:assert/strict";
import { closeSync, openSync, readdirSync, writeSync } from "node:fs";
import {
  shell,
  start,
  succeed,
  tempDirectory,
  tempStore,
  test,
  walctl,
} from "../../support/cli.ts";

function filledStore() {
  const store = tempStore();
  succeed(["append", store], { input: `${"x".repeat(4999)}\n`.repeat(500) });
  return store;
}

function sentinel(entry_type, transaction_id, document_id, timestamp = 1700000000123) {
  const fields = { entry_type, transaction_id, collection: "t", document_id, timestamp, data: "1" };
  return `${JSON.stringify(fields)}\n`;
}

test("an export that met damage is refused by import", () => {
  const store = filledStore();
  const segment = readdirSync(`${store}/wal`).find((name) => name.endsWith(".wal"));
  const file = openSync(`${store}/wal/${segment}`, "r+");
  writeSync(file, Buffer.from("XXXX"), 0, 4, 100_000);
  closeSync(file);
  for (const words of [[store], [store, "--format", "waly"]]) {
    const { code, bytes: input } = walctl(["export", ...words]);
    assert.notEqual(code, 0);
    const copy = tempStore();
    const refused = walctl(["import", copy], { input });
    assert.equal(refused.code, 2);
    assert.match(refused.stderr, /the export failed here/);
    assert.equal(succeed(["replay", copy]), "");
  }
});

test("an export that was killed is refused, unless --skip-damaged asks for its lines", async () => {
  const exporting = start(["export", filledStore()]);
  await new Promise((resume) =>
    exporting.child.stdout.once("data", () => resume(exporting.signal("SIGKILL")))
  );
  const { bytes: input, signal } = await exporting.exited;
  assert.equal(signal, "SIGKILL");
  const copy = tempStore();
  assert.match(walctl(["import", copy], { input }).stderr, /the export is cut off here/);
  assert.equal(walctl(["import", copy, "--skip-damaged"], { input }).code, 3);
  assert.equal(succeed(["replay", copy]).split("\n").length, input.toString().split("\n").length);
});

test("--skip-damaged imports the whole lines, and names the others", () => {
  const line = (id, data) => `{"id":${id},"timestamp":1700000000,"data":[${data}]}\n`;
  const torn = line(1, "98").slice(0, -4);
  const text = `\xff\n${line(0, "97")}${torn}${line(1, "98")}${line(2, "256")}${line(3, "99")}`;
  const store = tempStore();
  const run = (text) =>
    walctl(["import", store, "--skip-damaged", "--json"], { input: Buffer.from(text, "latin1") });
  const { code, stdout, stderr } = run(text);
  assert.deepEqual([code, JSON.parse(stdout).skipped], [3, 3]);
  assert.deepEqual(stderr.match(/line \d/g), ["line 1", "line 3", "line 4"]);
  assert.equal(run(line(4, "100")).code, 0);
  assert.equal(run("id,name\n1,ada\n").code, 2);
  assert.equal(succeed(["replay", store]), "a\nc\nd\n");
});

test("a long waly line keeps every byte", () => {
  const data = Buffer.alloc(300_000).map((_, at) => at * 7);
  const store = tempStore();
  succeed(["import", store], { input: `{"id":0,"timestamp":1,"data":[${data.join(", ")}]}` });
  assert.deepEqual(walctl(["replay", store, "--raw"]).bytes, data);
});

test("a long sentinel value keeps its place in its transaction", () => {
  const long = sentinel("Insert", "a", "k").replace('"data":"1"', `"data":"${"7".repeat(6e5)}"`);
  const changes = sentinel("Insert", "a", "k") + long + sentinel("Insert", "a", "l");
  const store = tempStore();
  succeed(["import", store], {
    input: sentinel("Begin", "a", "") + changes + sentinel("Commit", "a", ""),
  });
  assert.equal(succeed(["kv", "scan", store, "t"]), `k\t${"7".repeat(6e5)}\nl\t1\n`);
});

test("lines that end in CR alone are named", () => {
  for (const command of [["import"], ["kv", "apply"], ["append"]]) {
    const input = '{"data":"a"}\r{"data":"b"}\r';
    assert.match(walctl([...command, tempStore()], { input }).stderr, /\(CR\).*`tr /);
  }
});

test("sentinel records with an id each, and times in seconds, are reported truly", () => {
  const store = tempStore();
  const input = sentinel("Begin", "a", "") + sentinel("Insert", "b", "k", 1700000000) +
    sentinel("Commit", "c", "");
  const { stderr } = walctl(["import", store], { input });
  assert.match(stderr, /^walctl: warning: read 1 timestamp as seconds.*\nimported 1 row\n$/);
  assert.match(succeed(["export", store]), /"time":"2023-11-14T22:13:20/);
});

test("a sentinel export warns of ids that sentinel-wal would cut", () => {
  const store = tempStore();
  for (const length of [256, 257]) succeed(["kv", "put", store, "t", "k".repeat(length), "1"]);
  assert.match(walctl(["export", store, "--format", "sentinel"]).stderr, /cut the ids of 1 row/);
});

test("kv apply and import read an expiry alike", () => {
  for (
    const [expires, expected] of [
      ["2130-02-30T09:00:00Z", undefined],
      ["2130-12-21T09:00:00+25:00", undefined],
      ["2130-12-21 09:00:00+0100", "2130-12-21T08:00:00.000000Z"],
      ["2999-01-01T00:00:00Z", "2999-01-01T00:00:00.000000Z"],
    ]
  ) {
    for (
      const [command, kind] of [[["kv", "apply"], { op: "put" }], [["import"], { type: "row" }]]
    ) {
      const store = tempStore();
      const input = JSON.stringify({ ...kind, table: "t", key: "k", value: "v", expires });
      assert.equal(walctl([...command, store], { input }).code, expected ? 0 : 2);
      if (expected) assert.equal(JSON.parse(succeed(["export", store])).expires, expected);
    }
  }
});

test("a line of many small values is imported in under 8 times its size plus 128 MB", () => {
  const lineBytes = 12e6;
  const script = `bun -e '
    await Bun.write("in", \`{"data":[\${"{},".repeat(${lineBytes / 3})}0]}\`)'
    bun -e 'console.log(Bun.spawnSync(["walctl", "import", "s", "in"]).resourceUsage.maxRSS)'
    walctl replay s --raw | wc -c`;
  const [peak, stored] = shell(script, { cwd: tempDirectory() }).stdout.split("\n").map(Number);
  assert.equal(stored, lineBytes + 3);
  assert.ok(peak > 1e7 && peak < 8 * lineBytes + 128e6, `the peak was ${peak} bytes`);
});
