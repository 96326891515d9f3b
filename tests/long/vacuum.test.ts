import assert from "node:assert/strict";
import { readFileSync, statSync } from "node:fs";
import { test } from "node:test";
import { Store } from "../../src/mod.ts";
import { runProgram, succeed, tempStore, WALCTL } from "../support/cli.ts";

const VALUE_BYTES = 500;
const DROPPED_ROWS = 2_000_000;
const KEPT_ROWS = 100_000;

/** Runs a command, and gives its peak memory in MB. */
function peakOf(store: string, args: string[]): number {
  const report = `${store}.peak`;
  const { code, stderr } = runProgram("time", ["-f", "%M %e", "-o", report, WALCTL, ...args]);
  assert.deepEqual([code, stderr], [0, ""]);
  const [kibibytes, seconds] = readFileSync(report, "utf8").split(" ").map(Number);
  console.log(`${args[0]}: ${seconds} s, and a peak of ${Math.round(kibibytes / 976.6)} MB`);
  return kibibytes / 976.6;
}

test("after a drop of 1 GB and a vacuum, the page file is close to its live data", {
  timeout: 30 * 60_000,
}, async () => {
  const path = tempStore();
  const keyOf = (row: number): string => String(row).padStart(12, "0");
  const value = Buffer.alloc(VALUE_BYTES, "value");
  {
    await using store = await Store.open(path);
    await store.transaction((transaction) => {
      for (let row = 0; row < DROPPED_ROWS; row++) transaction.put("gone", keyOf(row), value);
      for (let row = 0; row < KEPT_ROWS; row++) transaction.put("kept", keyOf(row), value);
    });
  }
  assert.ok(peakOf(path, ["kv", "drop", path, "gone", "--yes"]) < 200);
  assert.ok(peakOf(path, ["vacuum", path]) < 200);
  const ratio = statSync(`${path}/pages.db`).size / (KEPT_ROWS * (12 + VALUE_BYTES));
  console.log(`pages.db is ${ratio.toFixed(3)} times its live data`);
  assert.ok(ratio <= 1.2);
  assert.deepEqual(JSON.parse(succeed(["kv", "list", path, "--json"])), {
    name: "kept",
    rows: KEPT_ROWS,
  });
});
