import { test } from "node:test";
import { simulateWorkers } from "../sim/jobs/workers.ts";
import { finishDespiteKills } from "../support/killed_workers.ts";

const LIMIT = { timeout: 900_000 };

test("3 workers of 4 jobs, killed 100 times, finish 10,000 jobs", LIMIT, async () => {
  console.log(`${await finishDespiteKills(10_000, 100)} jobs were repeated`);
});

test("simulated workers hold for many seeds", LIMIT, async () => {
  for (let seed = 100; seed < 200; seed++) await simulateWorkers(seed, 300);
});
