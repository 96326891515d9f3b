// Tables beside bun:sqlite: WAL, synchronous=full, WITHOUT ROWID, and 32 MiB of cache each.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { type Bench, type Case, outputOf, remove, ROOT, type Side, WALCTL } from "../harness.ts";
import { PUTS, READS, ROWS, rowToRead, valueOf } from "../programs/table_rows.ts";

const LABELS = { walctl: "walctl", sqlite: "`bun:sqlite`" };
type Contestant = keyof typeof LABELS;

function program(who: Contestant, work: string, path: string): string[] {
  return [process.execPath, join(ROOT, "bench/programs/table_work.ts"), who, work, path];
}

function side(who: Contestant, work: string, path: string, expected: number): Side {
  return {
    label: LABELS[who],
    command: program(who, work, path),
    timeOf: (output) => JSON.parse(output).ms,
    check: (output) => assert.equal(JSON.parse(output).result, expected),
  };
}

/** The loaded store or database, which the cases share and do not change. */
function loaded(bench: Bench, who: Contestant): string {
  const path = join(bench.sharedDirectory, `table-${who}`);
  if (!existsSync(path)) outputOf(program(who, "load", path));
  return path;
}

function copyOfLoaded(bench: Bench, who: Contestant): string {
  remove(bench.path(who));
  outputOf(["cp", "-r", loaded(bench, who), bench.path(who)]);
  return bench.path(who);
}

function sumOfFirstBytes(count: number, rowOf: (index: number) => number): number {
  let sum = 0;
  for (let index = 0; index < count; index++) sum += valueOf(rowOf(index))[0];
  return sum;
}

function beside(
  name: string,
  title: string,
  timesAsFast: number,
  make: (bench: Bench, who: Contestant) => Side,
): Case {
  return {
    name,
    async run(bench) {
      const peers = [{ ...make(bench, "sqlite"), timesAsFast }];
      await bench.compare({ title, rounds: 5, ours: make(bench, "walctl"), peers });
    },
  };
}

async function kvGet(bench: Bench): Promise<void> {
  const get = (label: string, store: string): Side => {
    outputOf([WALCTL, "kv", "put", store, "t", "key", "value"]);
    outputOf([WALCTL, "checkpoint", store]);
    const command = [WALCTL, "kv", "get", store, "t", "key"];
    return { label, command, check: (output) => assert.equal(output, "value") };
  };
  await bench.compare({
    title: "`kv get` in a store of 1M rows",
    rounds: 41,
    ours: get("walctl", copyOfLoaded(bench, "walctl")),
    peers: [{ ...get("walctl, with one row", bench.path("small")), timesAsLong: 1.5 }],
  });
}

export const cases: Case[] = [
  beside("table-load", "Load of 1M random rows in one transaction", 1, (bench, who) => ({
    ...side(who, "load", bench.path(who), ROWS),
    before: () => remove(bench.path(who)),
  })),
  beside("table-read", "500,000 point reads among 1M rows", 1, (bench, who) => {
    return side(who, "read", loaded(bench, who), sumOfFirstBytes(READS, rowToRead));
  }),
  beside("table-scan", "Scan of 1M rows", 0.5, (bench, who) => {
    return side(who, "scan", loaded(bench, who), sumOfFirstBytes(ROWS, (row) => row));
  }),
  beside("table-put", "20,000 durable single puts among 1M rows", 1, (bench, who) => ({
    ...side(who, "put", bench.path(who), PUTS),
    before: () => copyOfLoaded(bench, who),
  })),
  { name: "kv-get", run: kvGet },
];
