// `walctl serve` beside Redis, and under clients that never read.
import assert from "node:assert/strict";
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { freePorts } from "../../tests/support/free_ports.ts";
import { frame, WireClient } from "../../tests/support/wire_client.ts";
import { type Bench, BUN, type Case, outputOf, ROOT, type Side, WALCTL } from "../harness.ts";

const CONNECTIONS = 64;
const REQUESTS = 100_000;
const DEAF_CONNECTIONS = 1000;
const DEAF_MS = 6000;

/** Resolves once the program has printed `sign`. */
function started([program, ...args]: string[], sign: string): Promise<ChildProcess> {
  const child = spawn(program, args, { stdio: ["ignore", "pipe", "inherit"] });
  return new Promise((resolve, reject) => {
    let output = "";
    child.stdout.on("data", (text) => (output += text).includes(sign) && resolve(child));
    child.on("error", reject).on("exit", () => reject(new Error(`${program} ended: ${output}`)));
  });
}

async function stop(server: ChildProcess): Promise<void> {
  if (server.kill("SIGKILL")) await once(server, "exit");
}

function serve(store: string, port: number): Promise<ChildProcess> {
  return started([WALCTL, "serve", store, "--addr", `127.0.0.1:${port}`], "listening on");
}

/** A side whose server is running, and tells through `count` how many entries it has. */
function loaded(label: string, protocol: string, port: number, count: () => number): Side {
  const program = join(ROOT, "bench/programs/network_load.ts");
  const command = [BUN, program, protocol, ...[port, CONNECTIONS, REQUESTS].map(String)];
  let total = 0;
  return {
    label,
    run: () => Number(outputOf(command)),
    check: () => assert.equal(count(), total += REQUESTS),
  };
}

async function durablePuts(bench: Bench): Promise<void> {
  const store = bench.path("store");
  const [ourPort, redisPort] = await freePorts(2);
  const servers: ChildProcess[] = [];
  try {
    servers.push(await serve(store, ourPort));
    outputOf([WALCTL, "client", "--addr", `127.0.0.1:${ourPort}`, "register", "jobs"]);
    const redis = [
      ...["redis-server", "--bind", "127.0.0.1", "--port", `${redisPort}`, "--dir", bench.path("")],
      ...["--appendonly", "yes", "--appendfsync", "always"],
      // Snapshots and rewrites would slow it down.
      ...["--save", "", "--auto-aof-rewrite-percentage", "0"],
    ];
    servers.push(await started(redis, "Ready to accept connections"));
    const entries = () => JSON.parse(outputOf([WALCTL, "inspect", store, "--json"])).entries;
    const length = () => Number(outputOf(["redis-cli", "-p", `${redisPort}`, "llen", "jobs"]));
    const peer = loaded("Redis `RPUSH`, `appendfsync always`", "redis", redisPort, length);
    await bench.compare({
      title: `100,000 durable \`PUT\`s of 100 bytes from ${CONNECTIONS} connections`,
      ours: loaded("walctl", "walctl", ourPort, entries),
      peers: [{ ...peer, timesAsFast: 1 }],
    });
  } finally {
    await Promise.all(servers.map(stop));
  }
}

/** What the clients keep sending: requests with long replies, short replies, or long payloads. */
const FLOODS = [
  Buffer.concat(Array(4000).fill(frame("GET default"))),
  Buffer.concat(Array(4000).fill(frame("METRICS"))),
  Buffer.concat(Array(400).fill(frame(`PUT default ${"x".repeat(100)}`))),
  frame(`PUT default ${"x".repeat(65_000)}`),
];

async function deafClients(bench: Bench): Promise<void> {
  const [store, lines] = [bench.path("store"), bench.path("lines")];
  writeFileSync(lines, `${"x".repeat(60_000)}\n`.repeat(2000));
  outputOf([WALCTL, "append", store, "--input", lines]);
  const [port] = await freePorts(1);
  const server = await serve(store, port);
  const sockets = Array.from({ length: DEAF_CONNECTIONS }, (_, index) => {
    const socket = connect(port, "127.0.0.1").pause().on("error", () => {});
    const send = (error?: Error | null): unknown =>
      error ?? socket.write(FLOODS[index % FLOODS.length], (error) => setTimeout(send, 10, error));
    return socket.on("connect", send);
  });
  try {
    await sleep(DEAF_MS);
    const client = await WireClient.connect(port);
    const { connections, connections_dropped: dropped } = await client.askJson("METRICS");
    client.close();
    assert.equal(connections + dropped, DEAF_CONNECTIONS + 1);
    const peak = /VmHWM:\s*(\d+) kB/.exec(readFileSync(`/proc/${server.pid}/status`, "utf8"))!;
    bench.record({
      title: "Peak memory of `serve`, flooded by 1,000 connections that never read",
      value: Number(peak[1]) * 1024 / 1e6,
      unit: "MB",
      atMost: 256,
    });
  } finally {
    for (const socket of sockets) socket.destroy();
    await stop(server);
  }
}

export const cases: Case[] = [
  { name: "serve-puts", run: durablePuts },
  { name: "serve-memory", run: deafClients },
];
