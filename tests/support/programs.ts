// What a test may need of the machine beyond Node and npm, and whether this machine has it.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "./paths.ts";

/** `tests/run.ts` looks for lines that start with this, and names what they list at its end. */
export const LACKING_MARK = "skipped for want of:";

/** The Debian package of each outside program. */
export const PACKAGES = new Map(
  readFileSync(join(ROOT, "tests/support/programs.txt"), "utf8").split("\n")
    .filter((line) => /^\w/.test(line)).map((line) => line.split(" ") as [string, string]),
);

/** Where tests look for programs, besides the PATH. `.ci/run` puts some in `dist/tools`. */
export const SEARCH_PATH = [join(ROOT, "dist/tools/bin"), process.env.PATH, "/usr/sbin"].join(":");

const runs = (program: string, ...args: string[]) => spawnSync(program, args).status === 0;

/** Needs that no package can meet. */
const RIGHTS: Record<string, () => boolean> = {
  root: () => process.getuid?.() === 0,
  mount: () => runs("unshare", "--mount", "mount", "-t", "tmpfs", "none", "/tmp"),
  namespaces: () => runs("unshare", "--pid", "--fork", "true"),
};

/** Debian keeps PostgreSQL's server and Python's modules off the PATH. */
function otherDirectories(): string[] {
  const versions = existsSync("/usr/lib/postgresql") ? readdirSync("/usr/lib/postgresql") : [];
  const postgres = versions.map((version) => `/usr/lib/postgresql/${version}/bin`);
  return [...postgres, "/usr/lib/python3/dist-packages"];
}

export function findProgram(name: string): string | undefined {
  const directories = [...SEARCH_PATH.split(":"), ...otherDirectories()];
  return directories.map((directory) => join(directory, name)).find(existsSync);
}

/** Those of `needs` that this machine lacks. Each is a program, or else one of `RIGHTS`. */
export function lacking(needs: string[]): string[] {
  return needs.filter((need) => {
    assert.ok(need in RIGHTS || PACKAGES.has(need), `add ${need} to tests/support/programs.txt`);
    return need in RIGHTS ? !RIGHTS[need]() : !findProgram(need);
  });
}
