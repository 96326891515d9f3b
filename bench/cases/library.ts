// Appends through the library, beside RocksDB. Each side times itself, without opening and closing.
import assert from "node:assert/strict";
import { closeSync, fdatasyncSync, openSync, statSync, writeSync } from "node:fs";
import { join } from "node:path";
import { type Bench, BUN, type Case, outputOf, remove, ROOT, type Side } from "../harness.ts";

interface Load {
  durable: boolean;
  producers: number;
  topics: number;
  each: number;
  bytes: number;
}

function library(bench: Bench, { durable, producers, topics, each, bytes }: Load): Side {
  const store = bench.path("store");
  const program = join(ROOT, "bench/programs/appenders.ts");
  const numbers = [producers, topics, each, bytes].map(String);
  return {
    label: "walctl",
    before: () => remove(store),
    command: [BUN, program, store, durable ? "always" : "never", ...numbers],
    timeOf: Number,
    // The program has read every entry back, or it would have failed.
    check: (output) => assert.ok(Number(output) > 0),
  };
}

function rocksDb(bench: Bench, benchmark: string, { durable, producers, each, bytes }: Load): Side {
  const database = bench.path("rocksdb");
  const total = producers * each;
  const shown = [durable && "--sync=1", producers > 1 && `--threads=${producers}`].filter(Boolean);
  return {
    label: `\`${["db_bench", benchmark, ...shown].join(" ")}\``,
    before: () => remove(database),
    command: [
      "db_bench",
      `--benchmarks=${benchmark}`,
      `--db=${database}`,
      ...shown as string[],
      `--num=${total}`,
      `--writes=${each}`,
      `--value_size=${bytes}`,
      "--compression_type=none",
    ],
    timeOf: (output) => total / Number(/micros\/op (\d+) ops\/sec/.exec(output)![1]) * 1000,
    check(output) {
      assert.ok(output.includes(` ${total} operations`), output);
      const keys = outputOf(["ldb", `--db=${database}`, "dump", "--count_only"]);
      // Random keys repeat: about 63% of them are distinct.
      assert.ok(Number(/Keys in range: (\d+)/.exec(keys)![1]) > total * 0.6, keys);
    },
  };
}

/** `sized` writes inside a file that is already there, so that no sync has to record a new size. */
function bareLoop(bench: Bench, { each, bytes }: Load, sized: boolean): Side {
  const file = bench.path("bare");
  const data = Buffer.alloc(bytes, "x");
  return {
    label: `a bare write and \`fdatasync\` loop${sized ? " in a file sized ahead" : ""}`,
    before: () => remove(file),
    run() {
      const descriptor = openSync(file, "w");
      if (sized) writeSync(descriptor, Buffer.alloc(each * bytes));
      fdatasyncSync(descriptor);
      const startMs = performance.now();
      for (let count = 0; count < each; count++) {
        writeSync(descriptor, data, 0, bytes, count * bytes);
        fdatasyncSync(descriptor);
      }
      const elapsedMs = performance.now() - startMs;
      closeSync(descriptor);
      return elapsedMs;
    },
    check: () => assert.equal(statSync(file).size, each * bytes),
  };
}

async function oneAtATime(bench: Bench): Promise<void> {
  const load = { durable: true, producers: 1, topics: 1, each: 10_000, bytes: 100 };
  await bench.compare({
    title: "Library: 10,000 durable 100-byte appends, one at a time",
    rounds: 5,
    ours: library(bench, load),
    peers: [
      { ...rocksDb(bench, "fillseq", load), timesAsFast: 1 },
      { ...bareLoop(bench, load, false), timesAsFast: 0.85 },
      bareLoop(bench, load, true),
    ],
  });
}

async function concurrent(bench: Bench): Promise<void> {
  const load = { durable: true, producers: 64, topics: 1, each: 2000, bytes: 100 };
  await bench.compare({
    title: "Library: 128,000 durable appends from 64 appenders",
    rounds: 5,
    ours: library(bench, load),
    peers: [{ ...rocksDb(bench, "fillrandom", load), timesAsFast: 5 }],
  });
}

async function unsynced(bench: Bench): Promise<void> {
  const load = { durable: false, producers: 10, topics: 10, each: 50_000, bytes: 750 };
  await bench.compare({
    title: "Library: 500,000 750-byte appends on 10 topics, no sync",
    rounds: 5,
    ours: library(bench, load),
    peers: [{ ...rocksDb(bench, "fillrandom", load), timesAsFast: 3 }],
  });
}

export const cases: Case[] = [
  { name: "library-one", run: oneAtATime },
  { name: "library-64", run: concurrent },
  { name: "library-no-sync", run: unsynced },
];
