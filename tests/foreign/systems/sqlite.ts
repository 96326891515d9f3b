import { join } from "node:path";
import { Running, runProgram, tempDirectory } from "../../support/cli.ts";
import { numbers, type System, valueOf } from "./system.ts";

/** A `sqlite3` that stays open, so that nothing checkpoints its log. */
export async function openSqlite(database: string, pageBytes = 4096) {
  const shell = new Running("sqlite3", [database]);
  let statements = 0;
  const run = async (sql: string) => {
    shell.write(`${sql}\nselect 'done ${++statements}';\n`);
    await shell.waitForOutput(`done ${statements}\n`);
  };
  await run(`pragma page_size=${pageBytes}; pragma journal_mode=wal; pragma wal_autocheckpoint=0;
    pragma synchronous=off; create table if not exists items (id integer primary key, value text);`);
  const write = (first: number, last: number) =>
    run(
      numbers(first, last).map((id) => `insert into items values (${id}, '${valueOf(id)}');`).join(
        "\n",
      ),
    );
  return { run, write, kill: () => shell.kill() };
}

export function countRows(database: string): number | undefined {
  const sql =
    "select count(*) from items where value = printf('value-%06d-%.40c', id, 'x'); pragma integrity_check";
  const [count, check] = runProgram("sqlite3", [database, sql]).stdout.split("\n");
  return check === "ok" ? Number(count) : undefined;
}

export const sqlite: System = {
  name: "SQLite",
  format: "sqlite",
  needs: ["sqlite3"],
  items: 200,
  directory: tempDirectory,
  start: (directory) => openSqlite(join(directory, "app.db")),
  logFile: (directory) => join(directory, "app.db-wal"),
  count: (directory) => Promise.resolve(countRows(join(directory, "app.db"))),
};
