import assert from "node:assert/strict";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { filesIn, read } from "./docs/examples.ts";

const files = ["main.ts", ...filesIn("commands", ".ts"), ...filesIn("src", ".ts")];

function pathsIn(file: string, code: string): string[] {
  return [...code.matchAll(/(?:from |import\(\s*|import )"(\.[^"]+\.ts)"/g)]
    .map(([, path]) => join(dirname(file), path));
}

function codeOf(file: string): string {
  return read(file).replace(/^ *(\*|\/\/).*/gm, "");
}

/** Every import, those of types too. */
const imports = files.flatMap((from) => pathsIn(from, codeOf(from)).map((to) => ({ from, to })));

function where(isWrong: (edge: { from: string; to: string }) => boolean): string[] {
  return imports.filter(isWrong).map(({ from, to }) => `${from} -> ${to}`);
}

/** From the bottom up. Each imports only from those before it. */
const ORDER = (
  "errors limits io units crypto log pages lineage tables engine queue rewrite source inspect " +
  "repair backup foreign exchange store net text mod commands"
).split(" ");

/** The folder of `src/` that a file is in, or the name of a file that lies directly in `src/`. */
function partOf(file: string): string {
  return /^src\/(\w+)/.exec(file)?.[1] ?? "commands";
}

function isDoor(file: string): boolean {
  return /^src\/(\w+\/mod(_\w+)?|\w+)\.ts$/.test(file);
}

test("no file loads itself, however indirectly", () => {
  const loads = (file: string) =>
    pathsIn(file, codeOf(file).replace(/^(import|export) type [^;]*;|typeof import\(/gm, ""));
  const cycles: string[] = [];
  const done = new Set<string>();
  function visit(file: string, trail: string[]) {
    if (trail.includes(file)) cycles.push([...trail.slice(trail.indexOf(file)), file].join(" -> "));
    if (trail.includes(file) || done.has(file)) return;
    for (const next of loads(file)) visit(next, [...trail, file]);
    done.add(file);
  }
  for (const file of files) visit(file, []);
  assert.ok(loads("main.ts").includes("commands/index.ts"));
  assert.deepEqual(cycles, []);
});

test("each folder imports only from those below it, types included", () => {
  const rankOf = (file: string) => ORDER.indexOf(partOf(file));
  assert.deepEqual(files.filter((file) => rankOf(file) < 0), []);
  assert.deepEqual(where(({ from, to }) => rankOf(to) > rankOf(from)), []);
});

test("a folder is entered only through its doors, and each door says what it is for", () => {
  const isOutside = (from: string, to: string) =>
    from.startsWith("src/") && partOf(from) !== partOf(to);
  assert.deepEqual(where(({ from, to }) => isOutside(from, to) && !isDoor(to)), []);
  const doors = files.filter((file) => /^src\/\w+\/mod(_\w+)?\.ts$/.test(file));
  assert.deepEqual(doors.filter((door) => !/^(\/\/ (?!Say here)|\/\*\*)/.test(read(door))), []);
});

test("a command imports only what the package exports", () => {
  const exported = Object.values(JSON.parse(read("deno.json")).exports).map((path) => join(path));
  const isAllowed = (from: string, to: string) =>
    !to.startsWith("src/") || exported.includes(to) ||
    (from.startsWith("commands/terminal/") && partOf(to) === "io" && isDoor(to));
  assert.deepEqual(where(({ from, to }) => !from.startsWith("src/") && !isAllowed(from, to)), []);
});

test("no folder has more than 18 files", () => {
  const folders = Map.groupBy([...files, ...filesIn("tests", ".ts")], dirname);
  assert.deepEqual(
    [...folders].filter(([, inside]) => inside.length > 18).map(([name]) => name),
    [],
  );
});
