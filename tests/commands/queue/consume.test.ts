import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { shell, test, waitFor, walctl } from "../../support/cli.ts";
import {
  filesOf,
  jsonLines,
  KINDS,
  linesOf,
  numbered,
  queueStore,
} from "../../support/queue_stores.ts";

const NO_JOBS = { running: 0, retrying: 0, delayed: 0, dead: 0 };

/** Flips a bit of an entry in the oldest segment, in place. */
function damage(store, entry) {
  const segment = filesOf(store.path).sort().find((file) => file.endsWith(".wal"));
  const bytes = readFileSync(segment);
  // Repair would put one flipped bit right, and these tests need a loss.
  bytes[bytes.indexOf(entry)] ^= 0xff;
  writeFileSync(segment, bytes, { flag: "r+" });
}

for (const kind of KINDS) {
  test(`cursors of ${kind} stores are durable and independent, and keep their topic`, () => {
    const store = queueStore(kind);
    store.run("append", "a1", "a2", "--topic", "a");
    store.run("append", "b1", "--topic", "b");
    assert.equal(store.run("consume", "all", "--limit", "1"), "a1\n");
    assert.equal(store.run("consume", "only-b", "--topic", "b"), "b1\n");
    store.run("append", "b2", "--topic", "b");
    assert.equal(store.run("append", "a3", "--topic", "a"), "5\n", "moves take no LSN");
    store.run("checkpoint");
    assert.deepEqual(store.cursors(), [
      { name: "all", position: 1, topic: null, lag: 4, ...NO_JOBS },
      { name: "only-b", position: 3, topic: "b", lag: 1, ...NO_JOBS },
    ]);
    assert.equal(store.run("consume", "only-b"), "b2\n");
    assert.equal(store.run("consume", "all", "-0"), "a2\0b1\0b2\0a3\0");
    assert.equal(store.run("consume", "all"), "");
    const other = store.attempt("consume", "only-b", "--topic", "a");
    assert.deepEqual([other.code, other.stdout], [2, ""]);
  });

  test(`a cursor that a trim overtook in ${kind} stores gets exit 3 until it is set`, () => {
    const store = queueStore(kind);
    store.feed(numbered(1, 9), "append");
    store.run("consume", "w", "--limit", "2");
    store.run("trim", "--before", "6", "--yes");
    for (const flags of [[], ["--peek"]]) {
      const { code, stdout, stderr } = store.attempt("consume", "w", ...flags);
      assert.deepEqual([code, stdout], [3, ""]);
      assert.match(stderr, /missed LSNs 3 to 5.*walctl cursor set \S+ w 5/);
    }
    assert.deepEqual(store.cursors()[0].missed, { first_lsn: 3, last_lsn: 5 });
    assert.match(store.attempt("cursor set", "w", "0").stderr, /the cursor is at 5/);
    assert.equal(store.run("consume", "w"), numbered(6, 9));
    assert.equal(store.run("consume", "new"), numbered(6, 9));
  });

  test(`a follower of ${kind} stores outlasts rotate, trim, erase and truncate`, async () => {
    const store = queueStore(kind);
    const follower = store.start("consume", "w", "-f");
    const steps = [
      ["rotate"],
      ["trim", "--all", "--yes"],
      ["erase", "3", "--yes"],
      ["truncate", "--after", "3", "--yes"],
      ["checkpoint"],
    ];
    for (const [index, step] of steps.entries()) {
      store.run("append", `${index + 1}`);
      await follower.waitForOutput(`${index + 1}\n`);
      store.run(...step);
    }
    await waitFor("the cursor to move", () => store.cursors()[0].lag === 0);
    const { code, stdout, stderr } = await follower.kill("SIGTERM");
    assert.deepEqual([code, stdout, stderr], [0, numbered(1, 5), ""]);
    assert.equal(store.cursors()[0].position, 4);
  });
}

test("no file of an encrypted store shows a cursor's name or topic, by name or content", () => {
  const store = queueStore("encrypted");
  store.run("append", "job", "--topic", "tell-tale-topic");
  store.run("consume", "tell-tale-name", "--topic", "tell-tale-topic", "--exec", "true");
  for (const step of ["cursor list", "checkpoint"]) {
    store.run(step);
    for (const file of filesOf(store.path)) {
      assert.ok(!`${file} ${readFileSync(file, "latin1")}`.includes("tell-tale"), file);
    }
  }
  assert.equal(walctl(["cursor", "list", store.path]).code, 5);
});

test("--peek changes no file and makes no cursor", () => {
  const store = queueStore();
  store.feed(numbered(1, 3), "append");
  store.run("consume", "w", "--limit", "1");
  const state = () => filesOf(store.path).map((file) => [file, readFileSync(file)]);
  const before = state();
  assert.equal(store.run("consume", "w", "--peek"), "2\n3\n");
  assert.equal(jsonLines(store.run("consume", "other", "--peek", "--json"))[0].lsn, 1);
  assert.deepEqual(state(), before);
});

test("--max-bytes stops before the entry that would pass it, unless that is the first", () => {
  const store = queueStore();
  store.run("append", "aaa", "bb", "c", "dddddddddd", "e");
  assert.equal(store.run("consume", "w", "--max-bytes", "5"), "aaa\nbb\n");
  assert.equal(store.run("consume", "w", "--max-bytes", "5", "-f"), "c\n");
  assert.equal(store.run("consume", "w", "--max-bytes", "5"), "dddddddddd\n");
});

test("a reader that closes the pipe early loses no entry", () => {
  const store = queueStore();
  store.feed(numbered(1, 200_000), "append");
  const { code, stdout, stderr } = shell(
    "walctl consume store w --commit-every 100000 | head -1",
    store,
  );
  assert.deepEqual([code, stdout, stderr], [0, "1\n", ""]);
  assert.equal(store.cursors()[0].position, 0);
});

test("a follower ends when its reader has gone", () => {
  const store = queueStore();
  store.run("append", "one");
  assert.equal(shell("walctl consume store w -f | head -1", store).stdout, "one\n");
});

test("a consumer whose reader has stalled holds up no writer, and can be stopped", async () => {
  const store = queueStore();
  store.feed(numbered(1, 500_000), "append");
  const stalled = store.start("consume", "w", "-f");
  await new Promise((resume) => stalled.child.stdout.once("data", resume));
  stalled.child.stdout.pause();
  assert.equal(store.run("append", "more"), "500001\n");
  store.run("checkpoint");
  assert.equal(store.attempt("consume", "w", "--wait", "50ms").code, 4);
  stalled.kill("SIGTERM");
  await waitFor("it to end", () => stalled.child.signalCode || stalled.child.exitCode !== null);
  stalled.child.stdout.resume();
});

for (const mode of [[], ["--at-most-once"]]) {
  test(`three consumers on one cursor take each entry once ${mode}`, async () => {
    const store = queueStore("plain", "--sync", "never");
    store.feed(numbered(1, 600), "append");
    const workers = [1, 2, 3].map(() =>
      store.start("consume", "w", "--commit-every", "7", ...mode)
    );
    const outcomes = await Promise.all(workers.map((worker) => worker.exited));
    assert.deepEqual(outcomes.map(({ code }) => code), [0, 0, 0]);
    const taken = outcomes.flatMap(({ stdout }) => linesOf(stdout)).sort((a, b) => a - b);
    assert.deepEqual(taken, linesOf(numbered(1, 600)));
  });
}

test("at damage, what lies before it is delivered and kept, and the exit is 3", () => {
  const store = queueStore();
  for (const entry of ["first", "second", "third"]) store.run("append", entry);
  store.run("rotate");
  store.run("checkpoint");
  damage(store, "second");
  for (const expected of ["first\n", ""]) {
    const { code, stdout } = store.attempt("consume", "w");
    assert.deepEqual([code, stdout], [3, expected]);
  }
  const { code, stdout } = store.attempt("cursor list", "--json");
  assert.deepEqual([code, JSON.parse(stdout).position], [3, 1]);
});

test("a follower carries on across a repair, and a cursor behind the loss passes it", async () => {
  const store = queueStore();
  for (const entry of ["first", "second", "third"]) store.run("append", entry);
  const follower = store.start("consume", "w", "-f");
  await waitFor("the cursor to move", () => store.cursors()[0]?.position === 3);
  store.run("rotate");
  store.run("checkpoint");
  damage(store, "second");
  store.run("repair", "--yes");
  store.run("append", "fourth");
  assert.equal(await follower.waitForOutput("fourth\n"), "first\nsecond\nthird\nfourth\n");
  assert.equal(store.run("consume", "late"), "first\nthird\nfourth\n");
});

test("cursor set and delete take effect on a running follower", async () => {
  const store = queueStore();
  store.run("append", "a", "b");
  const follower = store.start("consume", "w", "-f");
  await waitFor("the cursor to move", () => store.cursors()[0]?.position === 2);
  store.run("cursor set", "w", "1");
  await follower.waitForOutput("a\nb\nb\n");
  store.run("cursor delete", "w");
  const { code, stderr } = await follower.exited;
  assert.equal(code, 1);
  assert.match(stderr, /was deleted/);
  assert.deepEqual(store.cursors(), []);
  assert.deepEqual(filesOf(store.path).filter((file) => /locks\/cursor/.test(file)), []);
  assert.equal(store.attempt("cursor delete", "w").code, 1);
});

test("a cursor that was only set takes the topic of its first consumer", () => {
  const store = queueStore();
  store.run("append", "a1", "a2", "--topic", "a");
  store.run("append", "b1", "--topic", "b");
  store.run("cursor set", "w", "1");
  assert.equal(store.run("consume", "w", "--topic", "a"), "a2\n");
  store.run("cursor set", "w", "0", "--topic", "b");
  assert.equal(store.run("consume", "w"), "b1\n");
  assert.match(store.run("cursor list"), /^CURSOR +POSITION +LAG +TOPIC\nw +3 +0 +b\n$/);
});

test("bad usage exits 2 and makes no cursor", () => {
  const store = queueStore();
  store.run("append", "a");
  for (
    const args of [
      ["consume", "w", "--batch", "2"],
      ["consume", "w", "--exec", ""],
      ["consume", "w", "--exec", "true", "--batch", "0"],
      ["consume", "w", "--peek", "--at-most-once"],
      ["consume", "w", "-0", "--json"],
      ["consume", "x".repeat(256)],
      ["cursor set", "w", "2"],
      ["cursor set", "w", "last"],
    ]
  ) assert.equal(store.attempt(...args).code, 2, args.join(" "));
  assert.deepEqual(store.cursors(), []);
  assert.equal(walctl(["consume", `${store.path}-not`, "w"]).code, 2);
});
