// Finds the examples in Markdown and JSDoc, and runs them as a reader would.
import assert from "node:assert/strict";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { BUN, DENO, needing, ROOT, runProgram, tempDirectory } from "../support/cli.ts";
import { PACKAGES } from "../support/programs.ts";

export interface Block {
  language: string;
  code: string;
  line: number;
}

export function read(path: string): string {
  return readFileSync(join(ROOT, path), "utf8");
}

export function filesIn(directory: string, ending: string): string[] {
  const names = readdirSync(join(ROOT, directory), { recursive: true }) as string[];
  return names.filter((name) => name.endsWith(ending)).sort().map((name) => join(directory, name));
}

/** Fenced blocks, without the indentation or the JSDoc stars in front of their lines. */
export function blocksOf(text: string): Block[] {
  return [...text.matchAll(/^([ *]*)```(.*)\n([^]*?)^[ *]*```/gm)].map((found) => ({
    language: found[2],
    code: found[3].split("\n").map((line) => line.slice(found[1].length)).join("\n"),
    line: text.slice(0, found.index).split("\n").length,
  }));
}

/** An empty directory, from which "walctl" resolves to the source, and how to run a file there. */
function workplace() {
  const home = tempDirectory();
  const entries = Object.entries<string>(JSON.parse(read("deno.json")).exports)
    .map(([name, path]) => [join("walctl", name), join(ROOT, path)]);
  const paths = Object.fromEntries(entries.map(([name, path]) => [name, [path]]));
  const imports = Object.fromEntries(
    entries.map(([name, path]) => [name, pathToFileURL(path).href]),
  );
  writeFileSync(join(home, "tsconfig.json"), JSON.stringify({ compilerOptions: { paths } }));
  writeFileSync(join(home, "imports.json"), JSON.stringify({ imports }));
  mkdirSync(join(home, "work"));
  const runtime = "Bun" in globalThis
    ? BUN
    : `${DENO} run -A --config ${join(ROOT, "deno.json")} --import-map ${
      join(home, "imports.json")
    }`;
  return { home, cwd: join(home, "work"), runtime };
}

/** Tests that the blocks run, if this machine has the outside programs that they call. */
export function testBlocks(name: string, source: string, blocks: Block[]) {
  const scripts = blocks.filter(({ language }) => language === "sh").map(({ code }) => code);
  const called = [...PACKAGES.keys()].filter((program) =>
    new RegExp(`(^|[|;&(']) *${program} `, "m").test(scripts.join("\n").replace(/ # .*/g, ""))
  );
  needing(...called)(name, () => runBlocks(source, blocks));
}

/** Runs the blocks in order in one shell, which stops at the first command that fails. */
function runBlocks(source: string, blocks: Block[]) {
  const { home, cwd, runtime } = workplace();
  const steps = blocks.map(({ language, code, line }) => {
    const file = join(home, `line_${line}.${language}`);
    writeFileSync(file, code);
    return language === "ts" ? `${runtime} ${file}` : `source ${file}`;
  });
  const script = [
    `trap 'echo "failed with $?: $BASH_COMMAND (\${BASH_SOURCE##*/})" >&2' ERR`,
    `trap 'kill $(jobs -p) 2>/dev/null || true' EXIT`,
    ...steps,
  ];
  // An example gets its own home, but shares Deno's cache of transpiled files.
  const env = {
    HOME: home,
    XDG_CACHE_HOME: process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache"),
  };
  const { code, stdout, stderr } = runProgram("bash", ["-eEc", script.join("\n")], { cwd, env });
  assert.equal(code, 0, `${source}:\n${stdout.slice(-1000)}\n${stderr.slice(-2000)}`);
}
