// Verifying 200 MB of other systems' logs, beside each system's own tool. The systems write the logs.
import assert from "node:assert/strict";
import {
  chmodSync,
  chownSync,
  copyFileSync,
  mkdirSync,
  readdirSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { postgresProgram } from "../../tests/foreign/systems/postgresql.ts";
import { startRedis } from "../../tests/foreign/systems/redis.ts";
import { type Bench, type Case, outputOf, type Peer, type Side, WALCTL } from "../harness.ts";

const LEAST_BYTES = 200e6;
const MOST_MEGABYTES = 128;

function verifying(path: string, leastBytes: number): Side {
  const check = (output: string): void => {
    const { ok, bytes, records } = JSON.parse(output);
    assert.ok(ok && bytes >= leastBytes && records > 1e6, output);
  };
  return { label: "walctl", command: [WALCTL, "verify", path, "--json"], check };
}

function compare(bench: Bench, system: string, path: string, peer: Peer): Promise<unknown> {
  return bench.compare({
    title: `\`verify\` of 200 MB of ${system}'s log`,
    rounds: 3,
    ours: verifying(path, LEAST_BYTES),
    peers: [{ ...peer, timesAsLong: 1 }],
    maxMegabytes: MOST_MEGABYTES,
  });
}

async function postgresql(bench: Bench): Promise<void> {
  const directory = bench.path("data");
  mkdirSync(directory);
  for (const above of [bench.sharedDirectory, dirname(directory)]) chmodSync(above, 0o711);
  if (process.getuid?.() === 0) chownSync(directory, 65534, 65534);
  const run = (name: string, ...args: string[]): string[] => postgresProgram(name, ...args).flat();
  outputOf(run("initdb", "--no-sync", "-D", directory));
  const script = bench.path("script");
  writeFileSync(
    script,
    "create table t as select g, md5(g::text) from generate_series(1, 2200000) g;\n",
  );
  outputOf(
    run("postgres", "--single", "-F", "-c", "wal_keep_size=1GB", "-D", directory, "postgres"),
    script,
  );
  const { first, last } = JSON.parse(outputOf([WALCTL, "inspect", directory, "--json"]));
  const command = run(
    "pg_waldump",
    "--quiet",
    "-p",
    join(directory, "pg_wal"),
    "-s",
    first,
    "-e",
    last,
  );
  await compare(bench, "PostgreSQL", directory, {
    label: "`pg_waldump --quiet`",
    command,
    check() {},
  });
}

async function rocksdb(bench: Bench): Promise<void> {
  const directory = bench.path("data");
  const sizes = ["--num=1500000", "--write_buffer_size=1073741824", "--compression_type=none"];
  outputOf(["db_bench", "--benchmarks=fillseq", `--db=${directory}`, ...sizes]);
  const log = join(directory, readdirSync(directory).find((name) => name.endsWith(".log"))!);
  const stdout = bench.path("dump");
  const check = (): void => assert.ok(statSync(stdout).size > 1e7);
  await compare(bench, "RocksDB", log, {
    label: "`ldb dump_wal`",
    command: ["ldb", "dump_wal", `--walfile=${log}`],
    stdout,
    check,
  });
}

async function redis(bench: Bench): Promise<void> {
  const directory = bench.path("data");
  mkdirSync(directory);
  const server = (await startRedis(directory, "--auto-aof-rewrite-percentage", "0"))!;
  outputOf([
    "redis-benchmark",
    "-s",
    server.socket,
    ..."-t set -n 1500000 -d 100 -r 10000 -P 200 -q".split(" "),
  ]);
  await server.kill();
  const folder = join(directory, "appendonlydir");
  const manifest = join(folder, "appendonly.aof.manifest");
  const check = (output: string): void =>
    assert.match(output, /All AOF files and manifest are valid/);
  await compare(bench, "Redis", directory, {
    label: "`redis-check-aof`",
    command: ["redis-check-aof", manifest],
    check,
  });

  const large = bench.path("large");
  mkdirSync(large);
  const lines = Array.from({ length: 10 }, (_, index) => {
    copyFileSync(join(folder, "appendonly.aof.1.incr.aof"), join(large, `${index}.aof`));
    return `file ${index}.aof seq ${index + 1} type i\n`;
  });
  writeFileSync(join(large, "appendonly.aof.manifest"), lines.join(""));
  await bench.compare({
    title: "`verify` of 2 GB of Redis's log",
    rounds: 1,
    ours: verifying(large, 10 * LEAST_BYTES),
    peers: [{ ...verifying(directory, LEAST_BYTES), label: "200 MB", timesMemory: 1.5 }],
    maxMegabytes: MOST_MEGABYTES,
  });
}

export const cases: Case[] = [
  { name: "foreign-postgresql", run: postgresql },
  { name: "foreign-rocksdb", run: rocksdb },
  { name: "foreign-redis", run: redis },
];
