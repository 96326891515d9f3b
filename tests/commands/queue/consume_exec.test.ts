import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { SeededRandom } from "../../../src/io/memory/seeded_random.ts";
import { DENO, ROOT, runProgram, test, waitFor } from "../../support/cli.ts";
import { jsonLines, KINDS, linesOf, numbered, queueStore } from "../../support/queue_stores.ts";

/** Shell text that waits until the test makes the file. */
const until = (file) => `until [ -e ${file} ] || [ ! -e store ]; do sleep 0.01; done`;

function hasOpen(pid, part) {
  return runProgram("ls", ["-l", `/proc/${pid}/fd`]).stdout.includes(part);
}

const HOSTILE = [
  `"double" 'single' \`touch pwned\` $(touch pwned) $HOME; touch pwned`,
  "two\nlines\n\n",
  Buffer.from([0, 255, 0, 13, 10, 0]),
  "",
  Buffer.alloc(300_000, "\0$(x)\n"),
].map((payload) => Buffer.from(payload));

for (const kind of KINDS) {
  test(`any payload and topic reach the command exactly, from ${kind} stores`, () => {
    const store = queueStore(kind);
    const topic = "$(touch pwned)'\"\n";
    for (const payload of HOSTILE) store.feed(payload, "append", "--raw", "--topic", topic);
    const command = 'cat /dev/stdin > "$WALCTL_LSN"; printf %s "$WALCTL_TOPIC" > topic; env > env';
    store.run("consume", "w", "--exec", command);
    HOSTILE.forEach((payload, index) =>
      assert.deepEqual(readFileSync(join(store.cwd, `${index + 1}`)), payload)
    );
    assert.equal(store.read("topic"), topic);
    assert.doesNotMatch(store.read("env"), /WALCTL_KEY_FILE/);
    assert.ok(!existsSync(join(store.cwd, "pwned")));
  });
}

test("the source runs commands on Deno too", () => {
  const store = queueStore();
  store.feed(HOSTILE[4], "append", "--raw");
  store.feed(HOSTILE[4], "append", "--raw");
  const command = "[ $WALCTL_LSN = 1 ] && cat > got";
  const args = ["run", "-A", join(ROOT, "main.ts"), "consume", "store", "w", "--exec", command];
  assert.match(runProgram(DENO, args, store).stderr, /exited 1 on LSN 2/);
  assert.deepEqual(readFileSync(join(store.cwd, "got")), HOSTILE[4]);
});

test("a failure stops with exit 1, names the LSN, and keeps what went before", () => {
  const store = queueStore();
  store.feed(numbered(1, 5), "append");
  const command = "[ $WALCTL_LSN != 3 ] || exit 7";
  const { code, stderr } = store.attempt("consume", "w", "--exec", command, "--commit-every", "9");
  assert.equal(code, 1);
  assert.match(stderr, /exited 7 on LSN 3/);
  assert.match(store.attempt("consume", "w", "--exec", "kill -9 $$").stderr, /SIGKILL on LSN 3/);
  assert.equal(store.attempt("consume", "w", "--exec", "false", "--at-most-once").code, 1);
  assert.equal(store.run("consume", "w"), "4\n5\n");
});

test("--batch gives lines, NUL-ended items or JSON, and moves a batch at a time", () => {
  const store = queueStore();
  store.run("append", "1", "2", "3", "--topic", "a");
  store.run("append", "4", "5", "--topic", "b");
  const command = 'cat; echo "$WALCTL_FIRST_LSN-$WALCTL_LSN $WALCTL_COUNT [$WALCTL_TOPIC]"';
  assert.equal(
    store.run("consume", "lines", "--batch", "2", "--exec", command),
    "1\n2\n1-2 2 [a]\n3\n4\n3-4 2 []\n5\n5-5 1 [b]\n",
  );
  const batch = ["--batch", "9", "--exec", "cat"];
  assert.equal(store.run("consume", "nul", "-0", "--limit", "2", ...batch), "1\x002\0");
  assert.equal(jsonLines(store.run("consume", "json", "--json", ...batch))[3].topic, "b");
  const failed = store.attempt("consume", "w", "--batch", "2", "--exec", "! grep -q 4");
  assert.match(failed.stderr, /on LSNs 3 to 4/);
  assert.equal(store.run("consume", "w"), "3\n4\n5\n");
});

test("with -f a failure is retried with back-off, until it works or the cursor is set", async () => {
  const store = queueStore();
  store.run("append", "flaky", "poison", "fine");
  const command =
    "job=$(cat); case $job.$WALCTL_ATTEMPT in flaky.3|fine.1) echo $job;; *) exit 1;; esac";
  const worker = store.start("consume", "w", "-f", "--exec", command);
  await worker.waitForOutput("LSN 2; trying again", "stderr");
  assert.match(worker.stderr, /LSN 1; trying again in 100ms\n.*LSN 1; trying again in 200ms\n/);
  store.run("cursor set", "w", "2");
  await worker.waitForOutput("flaky\nfine\n");
  assert.equal((await worker.kill("SIGTERM")).code, 0);
});

test("with -f and --at-most-once a failure is reported and not retried", () => {
  const store = queueStore();
  store.run("append", "a", "b");
  const flags = ["-f", "--at-most-once", "--limit", "2", "--exec", "cat; false"];
  const { stdout, stderr } = store.attempt("consume", "w", ...flags);
  assert.equal(stdout, "ab");
  assert.equal(stderr.match(/going on without it/g).length, 2);
});

test("SIGTERM lets the running command finish, and starts no other", async () => {
  const store = queueStore();
  store.run("append", "a", "b");
  const command = `kill -TERM $PPID; echo started; ${until("go")}; cat`;
  const worker = store.start("consume", "w", "--exec", command);
  await worker.waitForOutput("started");
  assert.equal(store.cursors()[0].position, 0);
  store.touch("go");
  const { code, stdout } = await worker.exited;
  assert.deepEqual([code, stdout], [0, "started\na"]);
  assert.equal(store.cursors()[0].position, 1);
});

test("the command may write to the store, and what it erases is not delivered", () => {
  const store = queueStore();
  store.run("append", "a", "secret", "c");
  const command =
    "walctl append store --raw >/dev/null && walctl kv put store seen $WALCTL_LSN y " +
    "&& walctl checkpoint store && { [ $WALCTL_LSN != 1 ] || walctl erase store 2 --yes; }";
  store.run("consume", "w", "--exec", command, "--wait", "20s");
  assert.equal(store.run("kv scan", "seen"), "1\ty\n3\ty\n");
  assert.equal(store.run("consume", "w"), "a\nc\n");
});

test("a worker that takes over waits for the command that a killed one left running", async () => {
  const store = queueStore();
  store.run("append", "a", "b");
  const orphan = `kill -9 $PPID; touch killed; ${until("go")}; cat >> out`;
  store.start("consume", "w", "--exec", orphan);
  await waitFor("the kill", () => existsSync(join(store.cwd, "killed")));
  const next = store.start("consume", "w", "--exec", "printf '<%s>' $(cat) >> out");
  await waitFor(
    "the next worker to open the lock",
    () => hasOpen(next.child.pid, "locks/handler-"),
  );
  store.touch("go");
  await next.exited;
  assert.equal(store.read("out"), "a<a><b>");
});

test("a command that a killed worker left running holds the next up only for a while", async () => {
  const store = queueStore();
  store.run("append", "a", "b");
  const killed = store.start("consume", "w", "--exec", `kill -9 $PPID; ${until("go")}`);
  await waitFor("the kill", () => killed.child.signalCode);
  const { stdout, stderr } = store.attempt("consume", "w", "--exec", "cat", "--wait", "50ms");
  store.touch("go");
  assert.equal(stdout, "ab");
  assert.equal(stderr.match(/still running/g).length, 1);
});

/** Kills a producer and two workers at random, until each has been killed `kills` times or more. */
async function killAtRandom(store, flags, seed, kills) {
  const random = new SeededRandom(seed);
  const pause = (ms) => new Promise((resume) => setTimeout(resume, random.below(ms)));
  const consume = ["consume", "w", ...flags, "--exec", 'echo "$WALCTL_LSN $(cat)" >> out'];
  const acknowledged = [];
  let producing = true;
  let workerKills = 0;
  async function produce() {
    for (let round = 0; round < kills || workerKills < 2 * kills; round++) {
      const producer = store.start("append", "--ack");
      producer.write(`${round}.0\n`);
      await producer.waitForOutput("\n");
      for (let index = 1; index < 8; index++) {
        producer.write(`${round}.${index}\n`);
        await pause(8);
      }
      const { stdout } = await producer.kill();
      acknowledged.push(...linesOf(stdout).map((lsn, index) => `${lsn} ${round}.${index}`));
    }
    producing = false;
  }
  async function work() {
    while (producing) {
      const worker = store.start(...consume, "-f");
      const before = store.read("out");
      await waitFor("some work", () => !producing || store.read("out") !== before);
      await pause(80);
      await worker.kill();
      workerKills++;
    }
  }
  await Promise.all([produce(), work(), work()]);
  store.run(...consume);
  const log = jsonLines(store.run("replay", "--json")).map(({ lsn, data }) => `${lsn} ${data}`);
  assert.deepEqual(acknowledged.filter((entry) => !log.includes(entry)), []);
  return { log, handled: linesOf(store.read("out")), workerKills };
}

for (const [seed, kind] of KINDS.entries()) {
  test(`killed at random, workers handle all of ${kind} stores in order`, async () => {
    const { log, handled, workerKills } = await killAtRandom(queueStore(kind), [], seed, 6);
    assert.deepEqual(handled.filter((entry, index) => entry !== handled[index - 1]), log);
    assert.ok(handled.length - log.length <= workerKills);
  });

  test(`killed at random, workers handle nothing of ${kind} stores twice at most once`, async () => {
    const store = queueStore(kind);
    const { log, handled, workerKills } = await killAtRandom(store, ["--at-most-once"], seed, 6);
    assert.equal(new Set(handled).size, handled.length);
    assert.deepEqual(handled.filter((entry) => !log.includes(entry)), []);
    assert.ok(log.length - handled.length <= workerKills);
  });
}
