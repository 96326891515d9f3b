// Real workers on one cursor, killed again and again.
import assert from "node:assert/strict";
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { start, succeed, tempDirectory, waitFor } from "./cli.ts";
import { range } from "./stores.ts";

const WORKERS = 3;
const SLOTS = 4;
const LINE_BYTES = 8;

/** A command notes its job and attempt. It marks the job as it runs, and says if it was marked. */
const COMMAND = `read job; set -C; true >"$job" || echo "$job" >>overlaps
printf '%s %s\\n' "$job" $((WALCTL_ATTEMPT > 1)) >>ran; exec rm "$job"`;

export async function finishDespiteKills(jobs: number, kills: number): Promise<number> {
  const cwd = tempDirectory();
  const names = range(1, jobs).map((job) => String(job).padStart(5, "0"));
  succeed(["append", "store"], { cwd, input: names.join("\n") });
  for (const file of ["ran", "overlaps"]) writeFileSync(`${cwd}/${file}`, "");
  const args = ["consume", "store", "w", "--jobs", String(SLOTS), "--exec", COMMAND];
  const workers = range(1, WORKERS).map(() => start([...args, "-f"], { cwd }));
  const ranCount = () => statSync(`${cwd}/ran`).size / LINE_BYTES;
  for (let kill = 1; kill <= kills; kill++) {
    await waitFor("jobs to run", () => ranCount() >= kill * jobs / (kills + 1));
    await workers[kill % WORKERS].kill();
    workers[kill % WORKERS] = start([...args, "-f"], { cwd });
  }
  const cursor = () => JSON.parse(succeed(["cursor", "list", "store", "--json"], { cwd }));
  await waitFor("all jobs to run", () => ranCount() >= jobs);
  await waitFor("the queue to drain", () => cursor().lag === 0);
  await Promise.all(workers.map((worker) => worker.kill()));

  const runs = readFileSync(`${cwd}/ran`, "utf8").trim().split("\n").map((line) => line.split(" "));
  assert.deepEqual([...new Set(runs.map(([job]) => job))].sort(), names);
  assert.equal(readFileSync(`${cwd}/overlaps`, "utf8"), "");
  const firstAttempts = runs.filter(([, isRepeat]) => isRepeat === "0").map(([job]) => job);
  assert.equal(new Set(firstAttempts).size, firstAttempts.length);
  const repeats = runs.length - firstAttempts.length;
  assert.ok(repeats <= kills * SLOTS, `${repeats} repeats after ${kills} kills`);
  return runs.length - jobs;
}
