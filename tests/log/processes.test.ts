import assert from "node:assert/strict";
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { SeededRandom } from "../../src/io/memory/seeded_random.ts";
import {
  BUN,
  DENO,
  ROOT,
  Running,
  runProgram,
  start,
  straceTest,
  succeed,
  tempDirectory,
  tempStore,
  test,
  waitFor,
  WALCTL,
  walctl,
} from "../support/cli.ts";
import {
  assertFails,
  assertHolds,
  entriesOf,
  linesOf,
  segmentsOf,
  storeWith,
} from "./store_files.ts";

const ON_DENO = ["run", "--allow-all", "--no-check"];
const HOLDER = join(ROOT, "tests/log/lock_holder.ts");
const MAIN = join(ROOT, "main.ts");

function numbered(name: string, from: number, count: number): string[] {
  return Array.from({ length: count }, (_, index) => `${name} ${from + index}`);
}

/** Gives each writer a few lines at a time, so that their commits cross. */
async function feed(writers: Running[], rounds: number, linesEach: number): Promise<void> {
  for (let sent = 0; sent < rounds * linesEach; sent += linesEach) {
    writers.forEach((writer, id) =>
      writer.write(numbered(`w${id}`, sent, linesEach).join("\n") + "\n")
    );
    const done = () => writers.every(({ stdout }) => linesOf(stdout).length === sent + linesEach);
    await waitFor(() => `acknowledgements; ${writers.map(({ stderr }) => stderr)}`, done);
  }
  for (const writer of writers) assert.equal((await writer.end()).code, 0);
}

/** Each entry is there once, at the LSN that its writer was told, with no LSN left out. */
function assertAllKept(store: string, writers: Running[], linesEach: number): string[] {
  const entries = entriesOf(store);
  assert.deepEqual(
    entries.map(({ lsn }) => lsn),
    Array.from({ length: writers.length * linesEach }, (_, index) => index + 1),
  );
  writers.forEach((writer, id) => {
    const own = entries.filter(({ data }) => data.startsWith(`w${id} `));
    assert.deepEqual(own.map(({ data }) => data), numbered(`w${id}`, 0, linesEach));
    assert.deepEqual(own.map(({ lsn }) => `${lsn}`), linesOf(writer.stdout));
  });
  return entries.map(({ data }) => data);
}

test("eight writers beside a follower: every entry once, in order, without a gap", async () => {
  const store = tempStore();
  succeed(["create", store, "--segment-size", "8K"]);
  const follower = start(["replay", store, "-f"]);
  const writers = Array.from({ length: 8 }, () => start(["append", store, "--ack"]));
  await feed(writers, 40, 5);
  const all = assertAllKept(store, writers, 200);
  await follower.waitForOutput(`${all.at(-1)}\n`);
  assert.deepEqual(linesOf(follower.stdout), all);
  assert.ok(segmentsOf(store).length > 3);
  succeed(["verify", store]);
});

test("eight writers that find no store make one between them", async () => {
  const store = tempStore();
  const writers = Array.from({ length: 8 }, () => start(["append", store, "--ack"]));
  await feed(writers, 1, 2);
  assertAllKept(store, writers, 2);
});

test("a writer that is idle on an open pipe blocks nobody", async () => {
  const store = storeWith("first");
  const [idle, atomic] = [start(["append", store, "--ack"]), start(["append", store, "--atomic"])];
  atomic.write("batch\n");
  idle.write("second\nhalf a li");
  await idle.waitForOutput("2\n");
  assert.equal(succeed(["append", store, "third", "--wait", "1s"]), "3\n");
  succeed(["checkpoint", store, "--wait", "1s"]);
  assert.equal((await atomic.end()).stdout, "4\n");
});

for (const sync of ["always", "never"]) {
  test(`SIGKILL loses no entry that --ack printed, with --sync ${sync}`, async () => {
    const store = tempStore();
    succeed(["create", store, "--segment-size", "32K", "--sync", sync]);
    const random = new SeededRandom(1);
    const acknowledged = new Map<number, string>();
    async function killOne(name: string) {
      const writer = start(["append", store, "--ack"]);
      const sent: string[] = [];
      const send = () => {
        const lines = numbered(name, sent.length, 1 + random.below(200));
        sent.push(...lines);
        writer.write(lines.join("\n") + "\n");
      };
      // It always has more to do, so the kill finds it at work.
      let left = 1 + random.below(8);
      writer.child.stdout.on("data", () => {
        send();
        if (--left === 0) setTimeout(() => writer.kill(), random.below(3));
      });
      send();
      const { signal, stdout, stderr } = await writer.exited;
      assert.equal(signal, "SIGKILL", stderr);
      linesOf(stdout).forEach((lsn, index) => {
        assert.ok(!acknowledged.has(Number(lsn)), `LSN ${lsn} was given out twice`);
        acknowledged.set(Number(lsn), sent[index]);
      });
    }
    for (let round = 0; round < 6; round++) {
      await Promise.all(["a", "b", "c"].map((name) => killOne(`${name}${round}`)));
    }
    const entries = entriesOf(store);
    entries.forEach(({ lsn }, index) => assert.equal(lsn, index + 1));
    for (const [lsn, data] of acknowledged) assert.equal(entries[lsn - 1]?.data, data);
    assertHolds(store, entries.map(({ data }) => data));
  });
}

/** An input that takes several writes, and its text. */
function largeBatch(): [path: string, text: string] {
  const [path, text] = [
    join(tempDirectory(), "batch"),
    numbered("line", 0, 120_000).join("\n") + "\n",
  ];
  writeFileSync(path, text);
  return [path, text];
}

straceTest(
  "an --atomic batch is whole or absent after SIGKILL at each of its writes and syncs",
  () => {
    const [input, text] = largeBatch();
    const outcomes = new Set<boolean>();
    for (const call of ["pwrite64", "fdatasync"]) {
      for (let nth = 1, killed = true; killed; nth++) {
        const store = storeWith("before");
        const inject = [
          "-o",
          "/dev/null",
          "-e",
          call,
          "-e",
          `inject=${call}:signal=KILL:when=${nth}`,
        ];
        const append = [WALCTL, "append", store, "--atomic", "--input", input];
        killed = runProgram("strace", [...inject, ...append]).code !== 0;
        succeed(["append", store, "after"]);
        const found = succeed(["replay", store]);
        const isWhole = found === `before\n${text}after\n`;
        assert.ok(isWhole || (killed && found === "before\nafter\n"), `${call} ${nth}`);
        if (killed) outcomes.add(isWhole);
      }
    }
    assert.equal(outcomes.size, 2);
  },
);

test("an --atomic batch is whole or absent after SIGKILL once its segment has begun to grow", async () => {
  const [input, text] = largeBatch();
  for (let round = 0; round < 3; round++) {
    const store = storeWith("before");
    const [segment] = segmentsOf(store);
    const size = readFileSync(segment).length;
    const writer = start(["append", store, "--atomic", "--input", input]);
    await waitFor("the first write", () => statSync(segment).size > size);
    await writer.kill();
    const found = succeed(["replay", store]);
    assert.ok(found === "before\n" || found === `before\n${text}`);
    succeed(["verify", store]);
  }
});

test("a writer on Deno keeps out one on Bun, and its lock dies with it", async () => {
  const store = storeWith("first");
  const holder = new Running(DENO, [...ON_DENO, HOLDER, store]);
  await holder.waitForOutput("locked");
  assertFails(walctl(["append", store, "no", "--wait", "50ms"]), 4, /another writer/);
  assert.equal(succeed(["replay", store]), "first\n");
  await holder.kill();
  assertHolds(store, ["first"]);
});

test("a writer on Bun keeps out one on Deno, and its lock dies with it", async () => {
  const store = storeWith("first");
  const holder = new Running(BUN, [HOLDER, store]);
  await holder.waitForOutput("locked");
  const append = [...ON_DENO, MAIN, "append", store, "second", "--wait", "50ms"];
  assertFails(runProgram(DENO, append), 4, /another writer/);
  await holder.kill();
  assert.equal(runProgram(DENO, append).stdout, "2\n");
});

test("writers on Bun and on Deno share a store", async () => {
  const store = tempStore();
  const append = ["append", store, "--ack"];
  const writers = [start(append), new Running(DENO, [...ON_DENO, MAIN, ...append])];
  await feed(writers, 50, 2);
  assertAllKept(store, writers, 100);
});
