// Finding entries with `replay`: by text, time and topic, counted or with their details.
import assert from "node:assert/strict";
import { Store } from "../../../src/mod.ts";
import { parsePattern } from "../../../src/text.ts";
import {
  start,
  succeed,
  tempStore,
  Terminal,
  terminalTest,
  test,
  walctl,
} from "../../support/cli.ts";
import { failure, memoryStore, texts } from "../../support/stores.ts";

const NOON = Date.UTC(2020, 5, 1, 12);

test("a search gives what testing each entry gives, in either direction", async () => {
  const { store } = await memoryStore();
  const words = ["ab", "", "AB", "a\nb", "é", '{"id":7}', "a.b", "b", "a"];
  const lines = Array.from({ length: 400 }, (_, n) => words[n * n % 9] + words[n % 7]);
  lines.push(`${"x".repeat(70_000)}ab`);
  await store.appendBatch(lines);
  for (
    const text of ["ab", "a\nb", "^a", "b$", "^$", "", "a\\.b", "^.$", '{"id"', "É", "[[:digit:]]"]
  ) {
    for (const ignoreCase of [false, true]) {
      const grep = parsePattern("the pattern", text, { ignoreCase });
      const wanted = lines.filter((line) => grep.test(line));
      assert.deepEqual(texts(store.entries({ grep })), wanted, text);
      assert.deepEqual(texts(store.entries({ grep, reverse: true })), wanted.toReversed());
      assert.deepEqual(
        texts(store.entries({ grep, last: 5, limit: 3 })),
        wanted.slice(-5).slice(0, 3),
      );
      assert.equal(store.count({ grep }), wanted.length);
    }
  }
  assert.equal(store.count({ grep: "a.b" }), lines.filter((line) => line.includes("a.b")).length);
  assert.equal(store.count({ grep: /a/gy }), store.count({ grep: "a" }));
  await failure("invalid", () => store.entries({ grep: 5 }));
});

test("a pattern takes POSIX classes and plain braces, and a bad one is refused by name", async () => {
  const matches = (pattern, text) => parsePattern("--grep", pattern).test(text);
  assert.ok(matches("^[[:upper:][:digit:]_]+$", "A_1") && !matches("[[:digit:]]", "d]"));
  assert.ok(matches('{"a\\-b"', '{"a-b"') && matches("^\\p{L}.$", "é😀"));
  for (const pattern of ["(", "a**", "[[:nothing:]]", "\\p{Nothing}"]) {
    const { message } = await failure("invalid", () => parsePattern("--grep", pattern));
    assert.ok(
      message.startsWith(`--grep must be a regular expression, not ${JSON.stringify(pattern)}`),
    );
  }
});

async function sample() {
  const path = tempStore();
  const store = await Store.open(path);
  await store.appendBatch(["Error one", "fine"], { topic: "web", time: new Date(NOON) });
  await store.append("error\x1b[2J two", { topic: "d\x1bb", time: NOON + 1250 });
  await store.append("error three", { topic: "mail" });
  await store.close();
  return path;
}

test("replay searches before it counts or takes the last, in any of several topics", async () => {
  const store = await sample();
  const replay = (...flags) => succeed(["replay", store, ...flags], { env: { TZ: "JST-9" } });
  assert.equal(replay("--grep", "error", "--count"), "2\n");
  assert.equal(replay("--grep", "error", "-i", "--count", "--json"), '{"count":3}\n');
  assert.equal(replay("--grep", "one|fine", "-n", "1"), "fine\n");
  assert.equal(
    replay("--topic", "web", "--topic", "mail", "--grep", "rror"),
    "Error one\nerror three\n",
  );
  assert.equal(replay("--since", "1 hour ago"), "error three\n");
  assert.equal(
    replay("-l", "--from", "2", "--until", "yesterday"),
    "2 2020-06-01 21:00:00.000 web fine\n3 2020-06-01 21:00:01.250 d\\x1bb error\x1b[2J two\n",
  );
  for (const flags of [["--grep", "("], ["-i"], ["--count", "-f"], ["-l", "--json"]]) {
    assert.equal(walctl(["replay", store, ...flags]).code, 2, flags.join(" "));
  }
});

test("a search follows the log", async () => {
  const store = await sample();
  const follower = start(["replay", store, "-f", "--grep", "^error", "-n", "1", "--limit", "2"]);
  await follower.waitForOutput("error three\n");
  succeed(["append", store, "no error", "error four"]);
  assert.equal((await follower.exited).stdout, "error three\nerror four\n");
});

test("SIGINT stops a pattern that backtracks without end", async () => {
  const store = tempStore();
  succeed(["append", store, "--raw"], { input: `${"x".repeat(20_000)}aab` });
  succeed(["append", store], { input: `${"a".repeat(60)}!b\n`.repeat(20_000) });
  // Without the back reference, the engine cuts the search short and may finish before the signal.
  const search = start(["replay", store, "--grep", "(a+)+\\1b$"]);
  await search.waitForOutput("aab");
  assert.equal((await search.kill("SIGINT")).signal, "SIGINT");
});

terminalTest("--long is coloured on a terminal, where stored text stays text", async () => {
  const terminal = new Terminal({ columns: 80, env: { TZ: "UTC" } });
  const { screen } = await terminal.run(`walctl replay ${await sample()} -l`);
  assert.match(screen, /^1 2020-06-01 12:00:00.000 web Error one$/m);
  assert.match(screen, /^3 2020-06-01 12:00:01.250 d\\x1bb error\\x1b\[2J two$/m);
  assert.ok(terminal.screen(true).includes("\x1b[33m1"));
});
