import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, statSync, writeFileSync } from "node:fs";
import {
  shell,
  start,
  succeed,
  tempDirectory,
  tempStore,
  test,
  waitFor,
  walctl,
} from "../../support/cli.ts";

function noise(length) {
  return createHash("shake256", { outputLength: length }).update("seed").digest();
}

function entriesOf(store) {
  return succeed(["replay", store, "--json"]).split("\n").filter(Boolean).map((l) => JSON.parse(l));
}

test("append creates a private store, and prints the last LSN", () => {
  const store = tempStore();
  assert.equal(succeed(["append", store, "a", "", "--", "-b"]), "3\n");
  assert.equal(succeed(["append", store], { input: "c\nd" }), "5\n");
  assert.equal(succeed(["append", store], { input: "" }), "5\n");
  assert.equal(succeed(["append", store, "e", "--json"]), '{"last_lsn":6,"entries":1}\n');
  assert.equal(succeed(["replay", store]), "a\n\n-b\nc\nd\ne\n");
  for (const name of ["", ...readdirSync(store, { recursive: true })]) {
    assert.equal(statSync(`${store}/${name}`).mode & 0o077, 0, name);
  }
});

const INPUTS = {
  "CRLF, empty lines, a BOM and invalid UTF-8": Buffer.from(
    "\xef\xbb\xbfa\r\n\n\r\n\xff\0\xc3\n",
    "latin1",
  ),
  "a first line that looks like a UTF-16 mark": Buffer.from("\xff\xfe\nb\n", "latin1"),
  "megabytes of random bytes": Buffer.concat([noise(3_000_000), Buffer.of(10)]),
  "lines longer than a frame and than the buffer": Buffer.from(
    `a\n${"b".repeat(9e6)}\n${"c".repeat(7e4)}\nd\n`,
  ),
};

for (const [name, input] of Object.entries(INPUTS)) {
  test(`${name} come back exactly, from a file and from a pipe`, () => {
    const directory = tempDirectory();
    writeFileSync(`${directory}/in`, input);
    const { code, stderr } = shell(
      `walctl append file --input in; walctl replay file | cmp - in
       cat in | walctl append pipe; walctl replay pipe | cmp - in
       walctl create packed --compress zstd --segment-size 1MiB
       walctl append packed --atomic < in; walctl replay packed | cmp - in
       [ "$(cat in | walctl append raw --raw)" = 1 ]; walctl replay raw --raw | cmp - in
       printf '\\0' >> in; walctl append nul -0 < in; walctl replay nul -0 | cmp - in`,
      { cwd: directory },
    );
    assert.equal(code, 0, stderr);
  });
}

test("an argument that is not UTF-8 is kept exactly", () => {
  const { bytes } = shell(`walctl append s $'\\xff\\xfe' >&2; walctl replay s`, {
    cwd: tempDirectory(),
  });
  assert.deepEqual(bytes, Buffer.of(0xff, 0xfe, 10));
});

test("UTF-16 text is refused in line mode, with or without a mark", () => {
  const store = tempStore();
  for (const text of ["\ufeffone\r\ntwo\r\n", "one\ntwo\n", "\ufeff日本語"]) {
    const little = Buffer.from(text, "utf16le");
    for (const input of [little, Buffer.from(little).swap16()]) {
      const { code, stderr } = walctl(["append", store], { input });
      assert.equal(code, 2);
      assert.match(stderr, /UTF-16.*iconv.*no entry was appended/);
    }
  }
  assert.equal(succeed(["replay", store]), "");
});

test("a line over the limit stops it, and it says what was kept", () => {
  const cwd = tempDirectory();
  const lines = `{ echo a; echo b; head -c 67108865 /dev/zero | tr '\\0' x; echo; echo c; } > in`;
  const kept = shell(`${lines}; walctl append s < in`, { cwd });
  assert.equal(kept.code, 2);
  assert.match(kept.stderr, /over the limit of 64 MiB; 2 entries were kept, up to LSN 2/);
  const atomic = shell("walctl append s --atomic < in", { cwd });
  assert.equal(atomic.code, 2);
  assert.equal(succeed(["replay", "s"], { cwd }), "a\nb\n");
});

test("--ack answers each line of a coprocess at once", async () => {
  const store = tempStore();
  const writer = start(["append", store, "--ack"]);
  writer.write("one\ntw");
  await writer.waitForOutput("1\n");
  assert.equal(succeed(["append", store, "between"]), "2\n");
  writer.write("o\n");
  await writer.waitForOutput("1\n3\n");
  assert.equal((await writer.end()).code, 0);
  assert.equal(succeed(["replay", store]), "one\nbetween\ntwo\n");
});

test("--ack into a closed pipe fails, since input is left", () => {
  const script = "seq 3000000 | walctl append s --ack | head -1 || echo ${PIPESTATUS[1]}";
  const { stdout, stderr } = shell(script, { cwd: tempDirectory() });
  assert.equal(stdout, "1\n6\n");
  assert.match(stderr, /entries were kept/);
});

test("--if-last appends only onto that LSN", () => {
  const store = tempStore();
  assert.equal(succeed(["append", store, "a", "--if-last", "0"]), "1\n");
  for (const more of [["b"], [], ["--atomic"]]) {
    const { code, stderr } = walctl(["append", store, ...more, "--if-last", "0"], { input: "b\n" });
    assert.equal(code, 1);
    assert.match(stderr, /last LSN .* is 1, not 0/);
  }
  assert.equal(succeed(["append", store, "--if-last", "1"], { input: "b\nc\n" }), "3\n");
});

test("the topic, the time to live and the origin are logged", () => {
  const store = tempStore();
  const flags = ["--topic", "t", "--ttl", "1h", "--principal", "ada", "--request-id", "r1"];
  succeed(["append", store, "a", ...flags]);
  const [{ time, expires, ...rest }] = entriesOf(store);
  assert.equal(Date.parse(expires) - Date.parse(time), 3_600_000);
  assert.deepEqual(rest, { lsn: 1, topic: "t", data: "a", principal: "ada", request_id: "r1" });
});

test("the time schedule syncs while the input is idle, and a signal syncs what is left", async () => {
  const store = tempStore();
  const durableLsn = async () => {
    const { Store } = await import("../../../src/mod.ts");
    await using opened = await Store.open(store, { readOnly: true });
    return opened.durableLsn;
  };
  const timed = start(["append", store, "--ack", "--sync", "50ms"]);
  timed.write("a\n");
  await timed.waitForOutput("1\n");
  await waitFor("a sync", async () => await durableLsn() === 1);
  await timed.end();
  const slow = start(["append", store, "--ack", "--sync", "1h"]);
  slow.write("b\n");
  await slow.waitForOutput("2\n");
  assert.equal(await durableLsn(), 1);
  assert.equal((await slow.kill("SIGTERM")).signal, "SIGTERM");
  assert.equal(await durableLsn(), 2);
  succeed(["append", store, "c", "--sync", "1GiB"]);
  succeed(["append", store, "d", "--sync", "never"]);
  assert.equal(await durableLsn(), 3);
});

test("bad usage is exit 2, and creates no store", () => {
  const store = tempStore();
  const mistakes = [
    ["a", "--input", "f"],
    ["--input", "missing"],
    ["-0", "--raw"],
    ["a", "--ttl", "soon"],
    ["a", "--ttl", "0"],
    ["a", "--topic", ""],
    ["a", "--topic", "t".repeat(256)],
    ["a", "--sync", "often"],
    ["a", "--if-last", "x"],
    ["a", "--principal", ""],
    ["a", "--wait", "x"],
  ];
  for (const words of mistakes) {
    assert.equal(walctl(["append", store, ...words]).code, 2, words.join(" "));
  }
  assert.ok(!existsSync(store));
});

test("a file, or a directory with another's file under one of our names, is left alone", () => {
  const directory = tempDirectory();
  writeFileSync(`${directory}/head`, "mine");
  mkdirSync(`${directory}/other/stage`, { recursive: true });
  for (const path of [`${directory}/head`, directory, `${directory}/other`]) {
    assert.equal(walctl(["append", path, "a"]).code, 2);
  }
  assert.deepEqual(readdirSync(directory, { recursive: true }).sort(), [
    "head",
    "other",
    "other/stage",
  ]);
});

test("a URL is no store, and its credentials are not repeated", () => {
  const cwd = tempDirectory();
  const { code, stderr } = walctl(["append", "https://ada:hunter2@example.invalid/s", "a"], {
    cwd,
  });
  assert.deepEqual([code, stderr.includes("hunter2"), readdirSync(cwd)], [2, false, []]);
});
