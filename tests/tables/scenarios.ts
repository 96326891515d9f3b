// Runs on real files that CI does at a small size, and tests/long at the full one.
import assert from "node:assert/strict";
import { appendFileSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { realDisk } from "../../src/io/real/real_disk.ts";
import { readRecords } from "../../src/log/read/records.ts";
import { Store } from "../../src/mod.ts";
import { readPageHeader } from "../../src/pages/copy.ts";
import { pagePaths } from "../../src/pages/create.ts";
import { openLog } from "../../src/engine/open.ts";
import { describeRecord } from "../../src/inspect/pages/describe.ts";
import { runProgram, start, succeed, tempDirectory, tempStore, WALCTL } from "../support/cli.ts";

const EARLIER_ROWS = 500;

function writeRows(rows: number, tag: string): string {
  const file = join(tempDirectory(), "rows.jsonl");
  for (let first = 0; first < rows; first += 10_000) {
    const lines = Array.from({ length: Math.min(10_000, rows - first) }, (_, index) => {
      const key = (Math.imul(first + index, 0x9e3779b1) >>> 0).toString(16);
      return `{"op":"put","table":"t","key":"${key}","value":"${(tag + key).padEnd(1000, tag)}"}\n`;
    });
    appendFileSync(file, lines.join(""));
  }
  return file;
}

/** Kills a command once `isTime`, and says whether that came before its end. */
async function killedWhen(args: string[], isTime: () => boolean): Promise<boolean> {
  const running = start(args);
  let ended = false;
  running.exited.then(() => ended = true);
  while (!ended && !isTime()) await new Promise((resume) => setTimeout(resume, 1));
  return (await running.kill()).signal === "SIGKILL";
}

/** Undefined if a busy machine let the transaction, or its recovery, finish before the kill. */
async function killedTwice(input: string, rows: number, settings: string[]) {
  const store = tempStore();
  succeed(["create", store, ...settings]);
  succeed(["kv", "apply", store, "--input", writeRows(EARLIER_ROWS, "old")]);
  const earlier = succeed(["kv", "scan", store, "t"]);
  const log = await openLog(store, { mode: "read" });
  const header = () => readPageHeader(realDisk, pagePaths(store));
  const lastLsn = () => (log.refresh(), log.end.lsn - 1);
  try {
    await killedWhen(["kv", "apply", store, "--input", input], () => header().root.rows > rows / 2);
    const { openTransaction, root } = header();
    const killedAt = lastLsn();
    const types = () => {
      // A full look takes in what the killed process wrote and never acknowledged.
      log.load(false);
      const counts: Record<string, number> = {};
      for (const { bytes } of readRecords(log, openTransaction!.from)) {
        const { type } = describeRecord(bytes)!;
        counts[type] = (counts[type] ?? 0) + 1;
      }
      return counts;
    };
    if (!openTransaction || types().commit) return;
    await killedWhen(["checkpoint", store], () => lastLsn() > killedAt + rows / 8);
    const logged = types();
    return logged.abort ? undefined : { store, earlier, uncommittedRows: root.rows, logged };
  } finally {
    log.close();
  }
}

/** Commits `rows` rows of 1,000 bytes in one transaction. Gives the peak memory of each step, in MB. */
export async function largeTransaction(rows: number, settings: string[]) {
  const input = writeRows(rows, "new");
  let killed;
  for (let tries = 0; !killed && tries < 10; tries++) {
    killed = await killedTwice(input, rows, settings);
  }
  const { store, earlier, uncommittedRows, logged } = killed!;
  assert.ok(uncommittedRows > rows / 2, "uncommitted pages had reached the file");
  assert.ok(logged.compensation > 0 && logged.compensation <= logged.change);

  const measured = (args: string[]) => {
    const report = join(tempDirectory(), "memory");
    const { code, stdout, stderr } = runProgram("time", [
      "-f",
      "%M",
      "-o",
      report,
      WALCTL,
      ...args,
    ]);
    assert.equal(code, 0, stderr);
    return { stdout, megabytes: Number(readFileSync(report, "utf8")) * 1024 / 1e6 };
  };
  const recovery = measured(["checkpoint", store, "--json"]);
  assert.equal(JSON.parse(recovery.stdout).undone, logged.change - logged.compensation);
  assert.equal(succeed(["kv", "scan", store, "t"]), earlier);
  succeed(["verify", store]);

  const commit = measured(["kv", "apply", store, "--input", input]);
  assert.deepEqual(JSON.parse(succeed(["inspect", store, "--json"])).tables[0].rows, rows);
  assert.equal(succeed(["kv", "get", store, "t", "0"]), "new0".padEnd(1000, "new"));
  succeed(["verify", store]);
  return { recovery: recovery.megabytes, commit: commit.megabytes };
}

function bytesIn(directory: string): number {
  return readdirSync(directory, { recursive: true, encoding: "utf8" })
    .reduce(
      (sum, name) => sum + (statSync(join(directory, name), { throwIfNoEntry: false })?.size ?? 0),
      0,
    );
}

/** Overwrites 1,000 keys in single puts, with no explicit checkpoint. Gives the store's largest size. */
export async function overwrites(total: number, settings = {}): Promise<number> {
  const path = tempStore();
  const store = await Store.open(path, { settings });
  const table = store.table("t");
  let largest = 0;
  for (let round = 0; round < total / 1000; round++) {
    const value = `${round}`.padEnd(100);
    await Promise.all(Array.from({ length: 1000 }, (_, key) => table.put(`${key}`, value)));
    largest = Math.max(largest, bytesIn(path));
  }
  const values = table.scan().map(({ value }) => Number(value)).toArray();
  assert.deepEqual(values, Array(1000).fill(total / 1000 - 1));
  await store.close();
  return largest;
}
