import { chmodSync, chownSync, readdirSync, readFileSync, realpathSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { Running, runProgram, tempDirectory } from "../../support/cli.ts";
import { findProgram } from "../../support/programs.ts";
import { numbers, output, type System, valueOf } from "./system.ts";

const NOBODY = 65534;
const isRoot = process.getuid?.() === 0;

/** The server refuses to run as root. Its programs lie together, beside `initdb`. */
export function postgresProgram(name: string, ...args: string[]): [string, string[]] {
  const program = join(dirname(realpathSync(findProgram("initdb")!)), name);
  const ids = [`--reuid=${NOBODY}`, `--regid=${NOBODY}`, "--clear-groups"];
  return isRoot ? ["setpriv", [...ids, program, ...args]] : [program, args];
}

/** In single-user mode the server is one process, and reads a statement from each line. */
function single(directory: string): [string, string[]] {
  return postgresProgram("postgres", "--single", "-F", "-D", directory, "postgres");
}

export async function startPostgres(directory: string) {
  output(
    ...postgresProgram("initdb", "--no-sync", "--wal-segsize=1", "--no-locale", "-D", directory),
    { cwd: "/" },
  );
  const server = new Running(...single(directory), { cwd: "/" });
  let statements = 0;
  const run = async (sql: string) => {
    server.write(`${sql}\nselect 'done ' || ${++statements};\n`);
    await server.waitForOutput(`"done ${statements}"`);
  };
  await run(
    "create table items (id int primary key, value text);\nselect pg_switch_wal();\ncheckpoint;",
  );
  const write = (first: number, last: number) =>
    run(
      numbers(first, last).map((id) => `insert into items values (${id}, '${valueOf(id)}');`).join(
        "\n",
      ),
    );
  return { run, write, kill: () => server.kill() };
}

export const postgresql: System = {
  name: "PostgreSQL",
  format: "postgresql",
  needs: ["initdb", "setpriv"],
  items: 200,
  directory() {
    const directory = tempDirectory();
    chmodSync(dirname(directory), 0o711);
    if (isRoot) chownSync(directory, NOBODY, NOBODY);
    return directory;
  },
  start: startPostgres,
  logFile(directory) {
    const folder = join(directory, "pg_wal");
    return readdirSync(folder).filter((name) => name.length === 24).map((name) =>
      join(folder, name)
    )
      .find((path) => readFileSync(path).includes(valueOf(1)))!;
  },
  count(directory) {
    rmSync(join(directory, "postmaster.pid"), { force: true });
    const input =
      "select count(*) from items where value = 'value-' || lpad(id::text, 6, '0') || '-' || repeat('x', 40);\n";
    const count = /count = "(\d+)"/.exec(
      runProgram(...single(directory), { input, cwd: "/" }).stdout,
    )?.[1];
    return Promise.resolve(count === undefined ? undefined : Number(count));
  },
};
