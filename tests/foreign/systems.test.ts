// Each real system writes a log and is killed. A copy is damaged and repaired, and the system reads it.
import assert from "node:assert/strict";
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { needing, start, succeed, walctl } from "../support/cli.ts";
import { contentOf, edit } from "./files.ts";
import { SYSTEMS } from "./systems/all.ts";
import { postgresProgram } from "./systems/postgresql.ts";
import { output, type System, valueOf } from "./systems/system.ts";

function json(args: string[]) {
  const { code, stdout, stderr } = walctl([...args, "--json"]);
  assert.ok(stdout, stderr);
  return { code, stderr, ...JSON.parse(stdout) };
}

function copyOf(system: System, directory: string): string {
  const copy = system.directory();
  output("cp", ["-a", `${directory}/.`, copy]);
  return copy;
}

/** A place in the middle of the records. In Redis only the framing can be seen to be wrong. */
function middleOf({ format, items }: System, bytes: Buffer): number {
  if (format === "prometheus") return bytes.length >> 1;
  const value = bytes.indexOf(valueOf(items / 2));
  // SQLite's sums place a low bit of a word, and the newest version of a page cannot be spared.
  if (format === "sqlite") return bytes.lastIndexOf(valueOf(items / 2)) & ~3;
  return format === "redis" ? value - 1 : value + 3;
}

function damagedCopy(
  system: System,
  directory: string,
  harm: (bytes: Buffer, at: number) => unknown,
) {
  const copy = copyOf(system, directory);
  const file = system.logFile(copy);
  edit(file, (bytes) => void harm(bytes, middleOf(system, bytes)));
  return { copy, file };
}

/** While the owner runs: it can be followed and verified, and not repaired. */
async function writeAndKill(system: System): Promise<string> {
  const directory = system.directory();
  const writer = await system.start(directory);
  await writer.write(1, 50);
  const follower = start(["replay", directory, "-f", "--json"]);
  await follower.waitForOutput("\n");
  await writer.write(51, system.items);
  assert.deepEqual(json(["verify", directory]).problems, []);
  const refused = walctl(["repair", directory]);
  assert.equal(refused.code, 4, refused.stderr);
  const isValkey = system.format === "redis" &&
    output("redis-server", ["--version"]).startsWith("Valkey");
  const owner = isValkey ? "Valkey" : system.name;
  assert.match(refused.stderr, new RegExp(`is in use: process \\d+ .* stop ${owner}`));
  await writer.kill();
  const replayed = succeed(["replay", directory, "--json"]);
  await follower.waitForOutput(replayed.slice(-2000));
  assert.equal(follower.stdout, replayed);
  return directory;
}

async function checkFlippedBit(system: System, directory: string) {
  const { copy, file } = damagedCopy(system, directory, (bytes, at) => bytes[at] ^= 4);
  const [damaged, { uid, gid, mode }] = [readFileSync(file), statSync(file)];
  const found = json(["verify", copy]);
  assert.deepEqual([found.code, found.format, found.problems.length, found.problems[0].file], [
    3,
    system.format,
    1,
    file,
  ]);
  // What verify says that the system would do must be what it does.
  const unaided = await system.count(copyOf(system, copy));
  assert.equal(found.if_started.starts, unaided !== undefined);
  if (unaided !== undefined) {
    const predicted = found.if_started.lost_commits ?? found.if_started.lost_records;
    // The damaged record holds 25 samples, or an insert whose commit is counted already, or one item.
    const inDamage = { prometheus: 25, postgresql: 0 }[system.format] ?? 1;
    assert.equal(system.items - unaided, predicted + inDamage);
  }
  const repaired = json(["repair", copy, "--yes"]);
  assert.deepEqual([repaired.code, repaired.lost], [0, []]);
  assert.deepEqual([statSync(file).uid, statSync(file).gid, statSync(file).mode], [uid, gid, mode]);
  assert.ok(readFileSync(repaired.written[1]).equals(damaged), "the original is in the quarantine");
  assert.ok(repaired.written[1].startsWith(join(copy, "walctl-quarantine/")));
  assert.equal(await system.count(copy), system.items);
}

async function checkOverwrittenBytes(system: System, directory: string) {
  const overwrite = (bytes: Buffer, at: number) => bytes.fill("#!", at, at + 64);
  const { copy } = damagedCopy(system, directory, overwrite);
  const before = contentOf(copy, /wal|\.log$|aof/);
  const unasked = walctl(["repair", copy, ...system.format === "redis" ? ["--yes"] : []]);
  assert.deepEqual(contentOf(copy, /wal|\.log$|aof/), before);
  if (["sqlite", "etcd", "postgresql"].includes(system.format)) {
    assert.equal(unasked.code, 3);
    assert.match(unasked.stderr, /no safe repair exists.* --from/);
    assert.deepEqual(json(["repair", copy, "--from", directory, "--max-loss", "0"]).lost, []);
    return assert.equal(await system.count(copy), system.items);
  }
  assert.match(unasked.stderr, system.format === "redis" ? /--skip-damaged/ : /--yes/);
  const repaired = json(["repair", copy, "--yes", "--skip-damaged"]);
  assert.deepEqual([repaired.code, repaired.lost.length], [0, 1]);
  const kept = (await system.count(copy))!;
  assert.ok(
    kept > 0.99 * system.items && kept < system.items,
    `${kept} of ${system.items} were kept`,
  );
  if (system.format === "leveldb") assert.equal(repaired.lost_records, system.items - kept);
}

function recordsOf(directory: string) {
  return succeed(["replay", directory, "--json"]).trimEnd().split("\n").map((line) =>
    JSON.parse(line)
  );
}

function compareWithWaldump(system: System, directory: string) {
  const ours = recordsOf(directory);
  const end = ours.at(-1).lsn.replace(
    /\w+$/,
    (low: string) => (parseInt(low, 16) + ours.at(-1).length).toString(16),
  );
  const dump = output(
    ...postgresProgram(
      "pg_waldump",
      "-e",
      end,
      "-p",
      join(system.logFile(directory), ".."),
      "-s",
      ours[0].lsn,
    ),
  );
  const pattern =
    /^rmgr: (\w+) +len \(rec\/tot\): +\d+\/ *(\d+), tx: +(\d+), lsn: (\w+)\/0*(\w+),.*?desc: ([A-Z_]+)(.*)/gm;
  const theirs = [...dump.matchAll(pattern)].map(([, rmgr, length, xid, high, low, type, rest]) =>
    [
      rmgr,
      length,
      xid,
      `${high}/${low}`,
      type,
      ...[...rest.matchAll(/blkref #\d+: rel (\S+)(?: fork \w+)? blk (\d+)/g)].map((
        [, relation, block],
      ) => `${relation}:${block}`),
    ].join(" ")
  );
  const lines = ours.map(({ rmgr, length, xid, lsn, type, blocks }) =>
    [
      rmgr,
      length,
      xid,
      lsn,
      type,
      ...blocks.map(({ relation, block }: Record<string, string>) => `${relation}:${block}`),
    ].join(" ")
  );
  assert.deepEqual(lines, theirs);
}

function compareWithLdb(system: System, directory: string) {
  const dump = output("ldb", [
    "dump_wal",
    `--walfile=${system.logFile(directory)}`,
    "--print_value",
  ]);
  const text = (hex: string) => Buffer.from(hex, "hex").toString();
  const theirs = [...dump.matchAll(/^(\d+),1,\d+,\d+,PUT\(0\) : 0x(\w+) : 0x(\w+)/gm)]
    .map(([, sequence, key, value]) => ({
      sequence: Number(sequence),
      op: "put",
      key: text(key),
      value: text(value),
    }));
  assert.equal(theirs.length, system.items);
  assert.deepEqual(recordsOf(directory), theirs);
}

for (const system of SYSTEMS) {
  needing(...system.needs)(
    `${system.name} reads its log back after damage and repair`,
    async () => {
      const directory = await writeAndKill(system);
      const clean = json(["verify", directory]);
      assert.deepEqual([clean.code, clean.warnings, clean.if_started], [0, [], null]);
      if (system.name === "PostgreSQL") compareWithWaldump(system, directory);
      if (system.name === "RocksDB") compareWithLdb(system, directory);
      await checkFlippedBit(system, directory);
      await checkOverwrittenBytes(system, directory);
    },
  );
}
