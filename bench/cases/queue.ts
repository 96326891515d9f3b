// The queue: draining a backlog, and what following costs and how soon it sees an entry.
import assert from "node:assert/strict";
import { type ChildProcessWithoutNullStreams, spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { type Bench, type Case, median, outputOf, WALCTL } from "../harness.ts";
import { LINE_BYTES, linesFile } from "../inputs.ts";

const LINES = 1_000_000;
const PROBES = 200;
const PROBE_GAP_MS = 20;
const SETTLE_MS = 2000;
const IDLE_MS = 10_000;

async function drain(bench: Bench): Promise<void> {
  const store = bench.path("store");
  outputOf([WALCTL, "append", store], linesFile(bench, LINES));
  const toPipe = (...args: string[]) => ({
    command: ["bash", "-o", "pipefail", "-c", '"$@" | wc -c', "bash", WALCTL, ...args],
    check: (output: string) => assert.equal(Number(output), LINES * LINE_BYTES),
  });
  await bench.compare({
    title: "`consume` of 1M entries of 90 bytes, to a pipe",
    rounds: 15,
    ours: {
      label: "walctl",
      before: () => outputOf([WALCTL, "cursor", "set", store, "worker", "0"]),
      ...toPipe("consume", store, "worker"),
    },
    peers: [{ label: "walctl `replay`", timesAsLong: 1.5, ...toPipe("replay", store) }],
  });
}

/** The time that all threads of a process have spent on a core. */
function cpuMs(pid: number): number {
  const nanoseconds = readdirSync(`/proc/${pid}/task`).map((thread) =>
    parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, "latin1"))
  );
  return nanoseconds.reduce((sum, each) => sum + each) / 1e6;
}

/** The percentage of a core that a process uses once it has settled. */
export async function idleShare(pid: number): Promise<number> {
  await sleep(SETTLE_MS);
  const beforeMs = cpuMs(pid);
  await sleep(IDLE_MS);
  return (cpuMs(pid) - beforeMs) / IDLE_MS * 100;
}

/** From handing a line to `append`, through its sync, to reading it from the follower. */
async function latencyMs(
  producer: ChildProcessWithoutNullStreams,
  follower: ChildProcessWithoutNullStreams,
): Promise<number> {
  const timesMs: number[] = [];
  for (let probe = 0; probe < PROBES; probe++) {
    const startMs = performance.now();
    producer.stdin.write(`${probe}\n`);
    const [line] = await once(follower.stdout, "data");
    timesMs.push(performance.now() - startMs);
    assert.equal(String(line), `${probe}\n`);
    await sleep(PROBE_GAP_MS);
  }
  return median(timesMs);
}

async function follow(bench: Bench): Promise<void> {
  for (const [name, ...operands] of [["consume", "worker"], ["replay"]]) {
    const store = bench.path(name);
    outputOf([WALCTL, "create", store]);
    const producer = spawn(WALCTL, ["append", store]);
    const follower = spawn(WALCTL, [name, store, ...operands, "-f"]);
    try {
      const title = `\`${name} -f\`: from a line's append to its delivery, median`;
      bench.record({ title, value: await latencyMs(producer, follower), unit: "ms", atMost: 10 });
      const value = await idleShare(follower.pid!);
      bench.record({ title: `\`${name} -f\`, idle`, value, unit: "% of a core", atMost: 1 });
    } finally {
      producer.kill("SIGKILL");
      follower.kill("SIGKILL");
    }
  }
}

export const cases: Case[] = [{ name: "consume", run: drain }, { name: "follow", run: follow }];
