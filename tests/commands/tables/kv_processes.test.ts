import assert from "node:assert/strict";
import { Store } from "../../../src/mod.ts";
import {
  needing,
  Running,
  start,
  succeed,
  tempStore,
  test,
  waitFor,
  walctl,
} from "../../support/cli.ts";
import { largeTransaction, overwrites } from "../../tables/scenarios.ts";

function script(text: string, store: string): Running {
  return new Running("bash", ["-e", "-c", text], { env: { S: store } });
}

/** Runs a shell line over and over, until its input is closed. */
function loop(line: string, store: string): Running {
  return script(`until read -t 0; do ${line}; echo; done`, store);
}

async function stop(running: Running) {
  const { code, stderr } = await running.end();
  assert.deepEqual([code, stderr], [0, ""]);
}

test("eight processes that increment one counter beside a checkpoint loop lose no update", async () => {
  const store = tempStore();
  succeed(["kv", "put", store, "t", "n", "0"]);
  const checkpoints = loop('walctl checkpoint "$S"', store);
  const increments = `for turn in 1 2; do
    while n=$(walctl kv get "$S" t n); do
      walctl kv put "$S" t n $((n + 1)) --if-value "$n" 2>/dev/null && break || [ $? = 1 ] || exit 9
    done
    echo $n
  done`;
  const ends = await Promise.all(Array.from({ length: 8 }, () => script(increments, store).exited));
  await stop(checkpoints);
  assert.deepEqual(ends.map(({ code }) => code), Array(8).fill(0));
  const taken = ends.flatMap(({ stdout }) => stdout.trim().split("\n").map(Number));
  assert.deepEqual(taken.sort((a, b) => a - b), [...Array(16).keys()]);
  assert.equal(succeed(["kv", "get", store, "t", "n"]), "16");
});

test("a scan during a stream of transfers and checkpoints always sums to the same total", async () => {
  const path = tempStore();
  const store = await Store.open(path);
  const account = (n: number) => `account ${n % 2000}`;
  await store.transaction((transaction) => {
    for (let n = 0; n < 2000; n++) transaction.put("bank", account(n), "100");
  });
  const checkpoints = loop('walctl checkpoint "$S"', path);
  const scans = loop(`walctl kv scan "$S" bank | awk -F'\\t' '{ s += $2 } END { printf s }'`, path);
  const lines = (running: Running) => running.stdout.split("\n").slice(0, -1);
  for (let n = 0; lines(scans).length < 10 || lines(checkpoints).length < 5; n++) {
    assert.equal(scans.stderr + checkpoints.stderr, "");
    await store.transaction((transaction) => {
      for (const [key, amount] of [[account(n * 7), -n], [account(n * 991 + 1), n]] as const) {
        transaction.put("bank", key, `${Number(transaction.get("bank", key)) + amount}`);
      }
    });
  }
  await Promise.all([stop(scans), stop(checkpoints), store.close()]);
  assert.deepEqual(new Set(lines(scans)), new Set(["200000"]));
});

test("a stalled scan blocks neither appends nor puts, and a checkpoint times out on it", async () => {
  const store = tempStore();
  const line = (n: number) => `{"op":"put","table":"t","key":"${n}","value":"${"v".repeat(999)}"}`;
  succeed(["kv", "apply", store], {
    input: Array.from({ length: 2000 }, (_, n) => line(n)).join("\n"),
  });
  const scan = start(["kv", "scan", store, "t"]);
  scan.child.stdout.once("data", () => scan.child.stdout.pause());
  await waitFor("the scan to begin", () => scan.stdout);
  succeed(["append", store, "--wait", "1s", "entry"]);
  succeed(["kv", "put", store, "t", "999", "new", "--wait", "1s"]);
  assert.equal(walctl(["checkpoint", store, "--wait", "50ms"]).code, 4);
  scan.child.stdout.resume();
  assert.match((await scan.exited).stdout, /\n999\tv{999}\n$/);
  succeed(["checkpoint", store]);
});

needing("time")(
  "a transaction killed midway, and again in its recovery, leaves the earlier state",
  async () => {
    await largeTransaction(3000, ["--cache-size", "128K"]);
  },
);

test("overwriting the same keys stays bounded on disk", async () => {
  const largest = await overwrites(12_000, { segmentSize: 256 * 1024, autoCheckpoint: 128 * 1024 });
  assert.ok(largest < 1.5 * 2 ** 20, `${largest} bytes, where the log took nearly 4 MB`);
});
