// Has each real system write a small, varied log, and saves it in tests/fixtures/foreign.
//
//   bun tests/foreign/make_fixtures.ts NAME...
import { mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { gzipSync } from "node:zlib";
import { FIXTURES } from "./fixtures.ts";
import { base64, etcd, startEtcd } from "./systems/etcd.ts";
import { leveldb, rocksdbWith } from "./systems/leveldb.ts";
import { postgresql, startPostgres } from "./systems/postgresql.ts";
import { prometheusWith } from "./systems/prometheus.ts";
import { redis, startRedis } from "./systems/redis.ts";
import { openSqlite, sqlite } from "./systems/sqlite.ts";
import type { System } from "./systems/system.ts";

type Recipe = [system: System, keep: RegExp, write?: (directory: string) => Promise<unknown>];

const plain = (system: System, items: number) => async (directory: string) => {
  const writer = await system.start(directory);
  await writer.write(1, items);
  await writer.kill();
};

const ROCKS_FILES = /\.log$|CURRENT|MANIFEST|IDENTITY/;
const rocks = (options: Record<string, string>): Recipe => {
  const system = rocksdbWith(options);
  return [system, ROCKS_FILES, plain(system, 700)];
};

const redisWith = (...options: string[]): Recipe => [redis, /append/, async (directory) => {
  const server = (await startRedis(directory, ...options))!;
  await server.write(1, 20);
  server.run("BGREWRITEAOF\n");
  while (/aof_rewrite_in_progress:1/.test(server.run("INFO persistence\n")));
  await server.write(21, 40);
  server.run('SELECT 3\nMULTI\nINCR a\nINCR b\nEXEC\nSET raw "\\xff\\x00"\nSELECT 0\nDEL key-1\n');
  await server.write(41, 60);
  await server.kill();
}];

const RECIPES: Record<string, Recipe> = {
  sqlite: [sqlite, /app/, async (directory) => {
    const shell = await openSqlite(join(directory, "app.db"), 512);
    await shell.write(1, 70);
    await shell.run("pragma wal_checkpoint(restart);");
    await shell.write(71, 110);
    await shell.kill();
  }],
  leveldb: [leveldb, ROCKS_FILES, plain(leveldb, 900)],
  rocksdb: rocks({}),
  rocksdb_zstd: rocks({ wal_compression: "kZSTD" }),
  rocksdb_recycled: rocks({
    recycle_log_file_num: "2",
    wal_recovery_mode: "kSkipAnyCorruptedRecords",
  }),
  redis: redisWith(),
  redis_commands: redisWith("--aof-use-rdb-preamble", "no"),
  prometheus: [prometheusWith(), /^wal/, plain(prometheusWith(), 5000)],
  prometheus_plain: [
    prometheusWith(),
    /^wal/,
    plain(prometheusWith("--no-storage.tsdb.wal-compression"), 3000),
  ],
  etcd: [etcd, /\.wal$/, async (directory) => {
    const server = (await startEtcd(directory))!;
    await server.write(1, 20);
    await server.call("kv/deleterange", { key: base64("key-10"), range_end: base64("key-13") });
    await server.call("kv/txn", {
      compare: [{ key: base64("key-1"), target: "VALUE", value: base64("other") }],
      success: [{ request_put: { key: base64("yes"), value: base64("1") } }],
      failure: [{ request_delete_range: { key: base64("no") } }],
    });
    await server.call("lease/grant", { TTL: 600, ID: 77 });
    await server.call("kv/put", { key: base64("leased"), value: base64("1"), lease: 77 });
    await server.call("lease/revoke", { ID: 77 });
    await server.call("auth/user/add", { name: "ada", password: "correct-horse" });
    await server.write(21, 30);
    await server.kill();
  }],
  postgresql: [postgresql, /^pg_wal\/\w{24}$|pg_control/, async (directory) => {
    const server = await startPostgres(directory);
    await server.write(1, 60);
    await server.run(
      "select pg_logical_emit_message(true, 'large', repeat('0123456789', 2000));\nselect pg_switch_wal();",
    );
    await server.write(61, 100);
    await server.kill();
    // One segment that waits for reuse is enough.
    const names = readdirSync(join(directory, "pg_wal")).filter((name) => name.length === 24)
      .sort();
    for (const name of names.slice(3)) rmSync(join(directory, "pg_wal", name));
  }],
};

function forgetOldPages(segment: Buffer, lsn: number) {
  for (let at = 0; at < segment.length; at += 8192) {
    if (segment.readUInt32LE(at + 8) !== lsn + at) segment.fill(0, at + 256, at + 8192);
  }
}

const wanted = process.argv.slice(2);
// The newer systems get their fixtures by putting their programs first on the PATH.
RECIPES.valkey = RECIPES.redis;
RECIPES.postgresql_18 = RECIPES.postgresql;
for (const [name, [system, keep, write]] of Object.entries(RECIPES)) {
  if (!wanted.includes(name)) continue;
  const directory = system.directory();
  await write!(directory);
  rmSync(join(FIXTURES, name), { recursive: true, force: true });
  for (const file of readdirSync(directory, { recursive: true }) as string[]) {
    if (!keep.test(file) || !statSync(join(directory, file)).isFile()) continue;
    let bytes = readFileSync(join(directory, file));
    // Nothing is left of a reused segment's old records but the starts of its pages, which keeps it small.
    if (file.startsWith("pg_wal")) {
      forgetOldPages(bytes, parseInt(file.slice(-8), 16) * bytes.length);
    }
    // etcd's file is 64 MB, nearly all zeros.
    if (name === "etcd") bytes = bytes.subarray(0, 64 * 1024);
    mkdirSync(dirname(join(FIXTURES, name, file)), { recursive: true });
    writeFileSync(join(FIXTURES, name, `${file}.gz`), gzipSync(bytes, { level: 9 }));
  }
}
process.exit(0);
