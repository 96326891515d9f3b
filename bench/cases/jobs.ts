// Jobs: against xargs and beanstalkd, and behind a million other jobs.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Store } from "../../src/mod.ts";
import {
  type Bench,
  BUN,
  type Case,
  outputOf,
  remove,
  ROOT,
  type Side,
  WALCTL,
} from "../harness.ts";
import { freePorts } from "../../tests/support/free_ports.ts";
import { idleShare } from "./queue.ts";

const COMMANDS = 3000;
const EMPTY_JOBS = 10_000;
const BACKLOG = 1_000_000;
const WORKER = ["worker", "--jobs", "8", "--exec", "true"];

function numbersFile(bench: Bench, count: number): string {
  const file = bench.path(`numbers-${count}`);
  writeFileSync(file, Array.from({ length: count }, (_, number) => `${number}\n`).join(""));
  return file;
}

async function commands(bench: Bench): Promise<void> {
  const [store, input] = [bench.path("store"), numbersFile(bench, COMMANDS)];
  outputOf([WALCTL, "append", store], input);
  await bench.compare({
    title: "`consume --jobs 8 --exec true` of 3,000 jobs",
    ours: {
      label: "walctl",
      before: () => outputOf([WALCTL, "cursor", "set", store, "worker", "0"]),
      command: [WALCTL, "consume", store, ...WORKER],
      check: () => assert.match(outputOf([WALCTL, "cursor", "list", store, "--json"]), /"lag":0/),
    },
    peers: [{
      label: "`xargs -P8`",
      timesAsFast: 0.8,
      command: ["xargs", "-P8", "-n1", "sh", "-c", "true"],
      stdin: input,
      check: (output) => assert.equal(output, ""),
    }],
  });
}

async function library(bench: Bench): Promise<void> {
  const [store, binlog] = [bench.path("store"), bench.path("binlog")];
  const port = String((await freePorts(1))[0]);
  mkdirSync(binlog);
  const server = spawn("beanstalkd", ["-l", "127.0.0.1", "-p", port, "-b", binlog, "-f", "0"]);
  const program = join(ROOT, "bench/programs/job_workers.ts");
  const side = (label: string, place: string): Side => ({
    label,
    command: [BUN, program, label, place, String(EMPTY_JOBS)],
    timeOf: Number,
    // The program has counted the jobs, or it would have failed.
    check: (output) => assert.ok(Number(output) > 0),
  });
  try {
    await sleep(500);
    await bench.compare({
      title: "Library: 8 workers finish 10,000 empty jobs, durably",
      ours: { ...side("walctl", store), before: () => remove(store) },
      peers: [{ ...side("beanstalkd", port), timesAsFast: 2 }],
    });
  } finally {
    server.kill("SIGKILL");
  }
}

async function storeWith(bench: Bench, state: string): Promise<string> {
  const path = bench.path(state);
  await using store = await Store.open(path, { sync: "never" });
  const work = (handler: () => void) =>
    store.cursors.consume("worker", handler, { jobs: 1000, maxAttempts: 1 });
  // Each delayed job gets a due time, and so a row, of its own.
  for (let first = 0; state !== "none" && first < BACKLOG; first += 10_000) {
    using batch = store.beginBatch();
    for (let job = first; job < first + 10_000; job++) {
      batch.append(String(job), state === "delayed" ? { delayMs: 86_400_000 + job } : {});
    }
    await batch.commit();
  }
  const failure = new Error("");
  if (state !== "waiting") {
    await work(() => {
      throw failure;
    });
  }
  await store.checkpoint();
  return path;
}

async function backlog(bench: Bench): Promise<void> {
  const next = (label: string, store: string): Side => ({
    label,
    before: () => outputOf([WALCTL, "append", store, "next"]),
    command: [WALCTL, "consume", store, ...WORKER.with(-1, "echo ran"), "--limit", "1"],
    check: (output) => assert.equal(output, "ran\n"),
  });
  const none = await storeWith(bench, "none");
  for (const state of ["waiting", "delayed", "dead"]) {
    await bench.compare({
      title: `Taking the next job with 1M ${state}`,
      rounds: 15,
      maxMegabytes: 128,
      ours: next("walctl", await storeWith(bench, state)),
      peers: [{ ...next("walctl with none", none), timesAsLong: 1.5 }],
    });
  }
}

async function idle(bench: Bench): Promise<void> {
  const store = bench.path("store");
  outputOf([WALCTL, "append", store], numbersFile(bench, 100));
  const worker = spawn(WALCTL, ["consume", store, ...WORKER, "-f"]);
  try {
    const value = await idleShare(worker.pid!);
    bench.record({ title: "`consume -f --jobs 8`, idle", value, unit: "% of a core", atMost: 1 });
  } finally {
    worker.kill("SIGKILL");
  }
}

export const cases: Case[] = [
  { name: "job-commands", run: commands },
  { name: "job-library", run: library },
  { name: "job-backlog", run: backlog },
  { name: "job-idle", run: idle },
];
