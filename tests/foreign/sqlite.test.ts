import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { needing, succeed, tempDirectory, walctl } from "../support/cli.ts";
import { contentOf, edit } from "./files.ts";
import { countRows, openSqlite } from "./systems/sqlite.ts";
import { valueOf } from "./systems/system.ts";

const sqliteTest = needing("sqlite3");

/** The log's first commit makes the table, and each later one adds a row. */
async function opened(rows: number) {
  const directory = tempDirectory();
  const database = join(directory, "app.db");
  const shell = await openSqlite(database);
  await shell.write(1, rows);
  return { directory, database, shell };
}

sqliteTest("restore gives the database as of any commit, beside its running owner", async () => {
  const { directory, database, shell } = await opened(150);
  const before = contentOf(directory);
  for (const commit of [1, 2, 80, 151]) {
    const restored = join(tempDirectory(), "out.db");
    succeed(["restore", database, restored, "--to", String(commit)]);
    assert.equal(countRows(restored), commit - 1);
    assert.match(walctl(["restore", database, restored]).stderr, /exists already/);
  }
  assert.deepEqual(contentOf(directory), before);
  const out = join(directory, "out.db");
  assert.match(walctl(["restore", database, out, "--to", "152"]).stderr, /holds 151 commits/);
  await shell.run("pragma wal_checkpoint(passive);");
  await shell.kill();
  for (const hasIndex of [true, false]) {
    if (!hasIndex) edit(`${database}-shm`, (bytes) => bytes.fill(0));
    const refused = walctl(["restore", database, out, "--to", "0"]);
    assert.deepEqual([refused.code, existsSync(out)], [2, false]);
    assert.match(refused.stderr, /a checkpoint has already put later pages/);
  }
});

sqliteTest("stale frames and a rolled-back transaction are clean", async () => {
  const { database, shell } = await opened(150);
  await shell.run(`pragma wal_checkpoint(restart); pragma cache_size=2; begin;
    insert into items select value + 1000, hex(randomblob(500)) from generate_series(1, 100); rollback;`);
  await shell.write(151, 155);
  await shell.kill();
  const { problems, warnings, facts, largest } = JSON.parse(
    succeed(["inspect", database, "--json"]),
  );
  assert.deepEqual([problems, warnings, facts.commits, largest.tables[0].name], [
    [],
    [],
    5,
    "items",
  ]);
  assert.ok(facts.stale_frames > 100);
});

sqliteTest("a damaged frame is passed if a later one replaces its page", async () => {
  const { database, shell } = await opened(150);
  await shell.kill();
  edit(
    `${database}-wal`,
    (bytes) => bytes.fill("#!", bytes.indexOf(valueOf(20)), bytes.indexOf(valueOf(20)) + 64),
  );
  assert.match(succeed(["repair", database, "--max-loss", "0"]), /nothing was lost/);
  assert.equal(countRows(database), 150);
});

sqliteTest(
  "a repair cuts the log only when asked to, and keeps the commits before the damage",
  async () => {
    const { database, shell } = await opened(30);
    await shell.kill();
    const log = `${database}-wal`;
    edit(log, (bytes) => bytes.fill("#!", 32 + 12 * 4120, 32 + 13 * 4120));
    const damaged = readFileSync(log);
    assert.match(walctl(["restore", database, `${database}.out`]).stderr, /--to 11/);
    assert.match(walctl(["repair", database, "--yes"]).stderr, /no safe repair.*--truncate/);
    assert.ok(readFileSync(log).equals(damaged));
    succeed(["repair", database, "--truncate", "--yes"]);
    assert.equal(countRows(database), 10);
  },
);
