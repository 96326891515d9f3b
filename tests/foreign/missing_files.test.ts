// A file that the owning system needs is missing or empty, and the files beside it show that.
import assert from "node:assert/strict";
import { mkdirSync, readdirSync, renameSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { repair, verify } from "../../src/foreign/mod.ts";
import { framing } from "../../src/foreign/prometheus/framing.ts";
import { findLog, stepsOf } from "../../src/foreign/detect.ts";
import { needing, tempDirectory, test } from "../support/cli.ts";
import { edit } from "./files.ts";
import { linesOf, unpack, usedParts } from "./fixtures.ts";
import { postgresql, startPostgres } from "./systems/postgresql.ts";
import { output } from "./systems/system.ts";

const consent = () => true;
const REFUSED = { code: "no-safe-repair" };
const remove = (path: string) => rmSync(path, { recursive: true });
const empty = (path: string) => truncateSync(path, 0);
const zero = (path: string) => edit(path, (bytes) => bytes.fill(0));

/** The kinds of the problems and warnings, and whether the owner would start if there are any. */
async function verdictOn(path: string): Promise<string> {
  const { problems, warnings, ifStarted } = await verify(path);
  const kinds = new Set([...problems, ...warnings].map(({ kind }) => kind));
  return [...kinds, ...ifStarted ? [ifStarted.starts ? "starts" : "refuses"] : []].join(" ");
}

function copyOf(path: string): string {
  const copy = tempDirectory();
  output("cp", ["-a", `${path}/.`, copy]);
  return copy;
}

needing(...postgresql.needs)("a base backup needs its log from its label to its end", async () => {
  const backup = postgresql.directory();
  const server = await startPostgres(backup);
  // The later checkpoint moves the control file on, and the slot keeps the segments before it.
  await server.run(`select pg_create_physical_replication_slot('keep', true);
select pg_backup_start('test', true);
insert into items values (1, 'one');
select pg_switch_wal();
checkpoint;
select pg_switch_wal();
copy (select unnest(string_to_array(labelfile, chr(10))) from pg_backup_stop(false)) to '${backup}/backup_label';`);
  await server.kill();
  for (const name of readdirSync(backup)) {
    if (!/^(global|pg_wal|backup_label)$/.test(name)) remove(join(backup, name));
  }
  assert.equal(await verdictOn(backup), "");
  const lines = linesOf(backup);
  const names = usedParts(backup).map(({ file }) => basename(file)).slice(-3);
  for (const [name, harm] of [[names[0], remove], [names[2], remove], [names[2], zero]] as const) {
    const path = copyOf(backup);
    harm(join(path, "pg_wal", name));
    assert.match(await verdictOn(path), /^(missing-file|bad-record) refuses$/);
    await assert.rejects(repair(path, { consent }), REFUSED);
    writeFileSync(join(path, "recovery.signal"), "");
    if (name === names[2]) assert.equal(await verdictOn(path), "", "an archive may supply it");
    remove(join(path, "recovery.signal"));
    await repair(path, { from: backup });
    assert.deepEqual(linesOf(path), lines);
  }
});

test("a backup of a PostgreSQL standby must reach the LSN in its control file", async () => {
  const path = unpack("postgresql");
  const records = linesOf(path).map((line) => JSON.parse(line));
  const { lsn, redo } = records.find(({ redo }) => redo);
  writeFileSync(
    join(path, "backup_label"),
    `START WAL LOCATION: ${redo} (file x)\nCHECKPOINT LOCATION: ${lsn}\n` +
      "BACKUP METHOD: streamed\nBACKUP FROM: standby\n",
  );
  const end = parseInt(records.at(-1).lsn.slice(2), 16);
  edit(join(path, "global/pg_control"), (bytes) => void bytes.writeUInt32LE(end, 136));
  assert.equal(await verdictOn(path), "");
  remove(usedParts(path).at(-1)!.file);
  assert.equal(await verdictOn(path), "missing-file refuses");
});

/** The fixture's series go into a checkpoint, and its samples into the two segments after it. */
function checkpointedPrometheus(): string {
  const parts: Buffer[][] = [[], []];
  for (const step of stepsOf(findLog(unpack("prometheus_plain")))) {
    if (step.severity) continue;
    for (const { bytes, flags } of step.payloads!()) {
      parts[bytes[0] === 1 ? 0 : 1].push(Buffer.from(framing.encode(1, flags, bytes)));
    }
  }
  const wal = join(tempDirectory(), "wal");
  mkdirSync(join(wal, "checkpoint.00000004"), { recursive: true });
  writeFileSync(join(wal, "checkpoint.00000004/00000000"), Buffer.concat(parts[0]));
  writeFileSync(join(wal, "00000005"), parts[1][0]);
  writeFileSync(join(wal, "00000006"), parts[1][1]);
  return join(wal, "..");
}

test("Prometheus's checkpoint is missed, and comes back from a copy", async () => {
  const sound = checkpointedPrometheus();
  assert.equal(await verdictOn(sound), "");
  const file = "checkpoint.00000004/00000000";
  const cases = [
    [["checkpoint.00000004"], remove, "missing-file orphaned-samples refuses"],
    [[file], remove, "missing-file orphaned-samples starts"],
    [[file], empty, "orphaned-samples"],
    [[file], zero, "orphaned-samples"],
    [["00000005", "00000006"], remove, "missing-file starts"],
  ] as const;
  for (const [names, harm, verdict] of cases) {
    const path = copyOf(sound);
    for (const name of names) harm(join(path, "wal", name));
    assert.equal(await verdictOn(path), verdict);
    if (harm === remove) await assert.rejects(repair(path, { consent, truncate: true }), REFUSED);
    const alone = copyOf(path);
    await repair(alone, { consent });
    assert.ok((await verify(alone)).ok);
    await repair(path, { from: sound, consent });
    assert.deepEqual(linesOf(path), linesOf(sound));
  }
});

test("an empty Prometheus checkpoint, or a folder of some segments, can be sound", async () => {
  const wal = join(unpack("prometheus"), "wal");
  renameSync(join(wal, "00000000"), join(wal, "00000001"));
  assert.equal(await verdictOn(wal), "missing-file refuses");
  assert.equal(await verdictOn(copyOf(wal)), "");
  mkdirSync(join(wal, "checkpoint.00000000"));
  writeFileSync(join(wal, "checkpoint.00000000/00000000"), "");
  assert.equal(await verdictOn(wal), "");
});

test("etcd's log must reach back to its snapshot, and no file of it is blank", async () => {
  const path = unpack("etcd");
  const hex = (number: number) => number.toString(16).padStart(16, "0");
  const file = join(path, `member/wal/${hex(3)}-${hex(500)}.wal`);
  renameSync(usedParts(path)[0].file, file);
  assert.equal(await verdictOn(path), "");
  mkdirSync(join(path, "member/snap"));
  assert.equal(await verdictOn(path), "needed-file");
  for (const [index, verdict] of [[499, "missing-file refuses"], [500, ""]] as const) {
    writeFileSync(join(path, `member/snap/${hex(2)}-${hex(index)}.snap`), "");
    assert.equal(await verdictOn(path), verdict);
  }
  for (const harm of [zero, empty]) {
    harm(file);
    assert.equal(await verdictOn(path), "missing-file refuses");
    await assert.rejects(repair(path, { consent }), REFUSED);
  }
});

test("Redis's manifest and snapshot are missed", async () => {
  for (
    const [harm, verdict] of [[empty, "bad-manifest refuses"], [
      remove,
      "missing-file starts",
    ]] as const
  ) {
    const path = unpack("redis");
    harm(join(path, "appendonlydir/appendonly.aof.manifest"));
    assert.equal(await verdictOn(path), verdict);
    await assert.rejects(repair(path, { consent, truncate: true }), REFUSED);
  }
  const path = unpack("redis");
  empty(join(path, "appendonlydir/appendonly.aof.2.base.rdb"));
  assert.equal((await verify(path)).ok, false);
  empty(join(path, "appendonlydir/appendonly.aof.2.incr.aof"));
  assert.equal(await verdictOn(path), "needed-file");
});

test("a needed file beside a sound log is a warning if it is missing or empty", async () => {
  const cases = [
    ["leveldb", "CURRENT", ""],
    ["rocksdb", "MANIFEST-000010", ""],
    ["postgresql", "global/pg_control", ""],
    ["sqlite", "app.db-wal", "app.db"],
  ];
  for (const [name, file, target] of cases) {
    const path = unpack(name);
    if (name === "postgresql") writeFileSync(join(path, "PG_VERSION"), "15\n");
    assert.equal(await verdictOn(join(path, target)), "");
    for (const harm of [empty, remove]) {
      harm(join(path, file));
      assert.equal(await verdictOn(join(path, target)), "needed-file", file);
    }
  }
  const database = join(unpack("sqlite"), "app.db");
  empty(database);
  assert.equal(await verdictOn(database), "needed-file");
});

test("cutting Redis's log at a missing file leaves every file that its manifest names", async () => {
  for (const gone of [[2], [2, 3], [3]]) {
    const path = tempDirectory();
    const nameOf = (index: number) => `appendonly.aof.${index}.incr.aof`;
    const manifest = [1, 2, 3].map((index) => `file ${nameOf(index)} seq ${index} type i\n`);
    writeFileSync(join(path, "appendonly.aof.manifest"), manifest.join(""));
    for (const index of [1, 2, 3].filter((index) => !gone.includes(index))) {
      writeFileSync(join(path, nameOf(index)), `*2\r\n$3\r\nDEL\r\n$1\r\n${index}\r\n`);
    }
    await repair(path, { consent, truncate: true });
    assert.equal((await verify(path)).ok, true);
    assert.equal(linesOf(path).length, gone[0] - 1);
  }
});
