import assert from "node:assert/strict";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import {
  shell,
  start,
  succeed,
  tempDirectory,
  tempStore,
  Terminal,
  terminalTest,
  test,
  walctl,
} from "../../support/cli.ts";

function storeOf(...batches) {
  const store = tempStore();
  for (const words of batches) succeed(["append", store, ...words]);
  return store;
}

test("bounds, topics, limits and order combine", () => {
  const store = storeOf(["a", "b", "c"], ["d", "e", "--topic", "t"], ["f"]);
  const cases = {
    "--from 2 --to 4": "bcd",
    "--topic t": "de",
    "--topic default --last 2": "cf",
    "--last 4 --limit 2": "cd",
    "--last 3 --to 5 --reverse": "edc",
    "--reverse --limit 4": "fedc",
    "--last 99": "abcdef",
    "--last 0": "",
    "--limit 0": "",
    "--from 7": "",
    "--from 4 --to 3": "",
    "--since 1h --until 0": "abcdef",
    "--until 1h": "",
    "-f --to 2": "ab",
    "-f --last 2 --limit 1": "e",
  };
  for (const [flags, expected] of Object.entries(cases)) {
    assert.equal(succeed(["replay", store, "--raw", ...flags.split(" ")]), expected, flags);
  }
});

test("a time that --json prints selects exactly its entries", () => {
  const store = storeOf(["a"], ["b"], ["c"]);
  const { time } = JSON.parse(succeed(["replay", store, "--json", "--from", "2", "--limit", "1"]));
  assert.match(time, /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z$/);
  assert.equal(succeed(["replay", store, "--since", time, "--until", time]), "b\n");
});

test("one segment can be replayed alone, in its store or out of it", () => {
  const store = storeOf(["a", "b"]);
  succeed(["rotate", store]);
  succeed(["append", store, "c"]);
  const [first, second] = readdirSync(`${store}/wal`).sort().map((name) => `${store}/wal/${name}`);
  assert.equal(succeed(["replay", second]), "c\n");
  const copy = `${tempDirectory()}/copy`;
  const bytes = readFileSync(first);
  writeFileSync(copy, bytes);
  assert.equal(succeed(["replay", copy]), "a\nb\n");
  bytes[280] ^= 1;
  writeFileSync(copy, bytes);
  assert.equal(walctl(["replay", copy]).code, 3);
  assert.equal(walctl(["replay", second, "-f"]).code, 2);
});

test("at damage it stops with exit 3, and --skip-damaged names what it skipped", () => {
  const store = storeOf(["one"], ["two"], ["three"]);
  const file = `${store}/wal/${readdirSync(`${store}/wal`)[0]}`;
  const bytes = readFileSync(file);
  bytes[bytes.indexOf("two")] ^= 1;
  writeFileSync(file, bytes);
  const outcomes = { "": "one\n", "--reverse": "three\n", "--skip-damaged": "one\nthree\n" };
  for (const [flag, expected] of Object.entries(outcomes)) {
    const { code, stdout, stderr } = walctl(["replay", store, ...flag ? [flag] : []]);
    assert.deepEqual([code, stdout], [3, expected], flag);
    assert.match(stderr, /offset \d+.*LSN 2 cannot be read; run `walctl repair/);
  }
  assert.equal(succeed(["replay", store, "--last", "1"]), "three\n");
  assert.equal(walctl(["replay", store, "--last", "2"]).code, 3);
});

test("a follower prints what arrives, across a rotation", async () => {
  const store = storeOf(["old"]);
  const follower = start(["replay", store, "-f"]);
  await follower.waitForOutput("old\n");
  succeed(["append", store, "a"]);
  succeed(["rotate", store]);
  succeed(["append", store, "b"]);
  await follower.waitForOutput("old\na\nb\n");
});

test("a closed pipe ends it quietly, and a slow one gets every byte", () => {
  const { code, stdout, stderr } = shell(
    `seq 500000 | walctl append s > /dev/null
     walctl replay s | head -1
     walctl replay s -f --last 1 | head -1
     walctl replay s | { sleep 0.3; cmp - <(seq 500000); }`,
    { cwd: tempDirectory() },
  );
  assert.deepEqual([code, stdout, stderr], [0, "1\n500000\n", ""]);
});

terminalTest("on a terminal, stored controls are shown and do not act", async () => {
  const store = storeOf(["\x1b[2Jred\nline\x07"]);
  const { screen } = await new Terminal().run(`walctl replay ${store}`);
  assert.ok(screen.includes("\\x1b[2Jred\\nline\\x07"), screen);
});

test("what is not a store is exit 2, and is not created", () => {
  const directory = tempDirectory();
  writeFileSync(`${directory}/notes`, "text");
  for (const path of [`${directory}/missing`, `${directory}/notes`, directory]) {
    assert.equal(walctl(["replay", path]).code, 2, path);
  }
  assert.deepEqual(readdirSync(directory), ["notes"]);
});
