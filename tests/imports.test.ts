import assert from "node:assert/strict";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { filesIn, read } from "./docs/examples.ts";

const files = ["main.ts", ...filesIn("commands", ".ts"), ...filesIn("src", ".ts")];

/** The project's files that `file` loads, at once or later. Imports of types load nothing. */
function importsOf(file: string): string[] {
  const code = read(file).replace(
    /^(import|export) type [^;]*;|typeof import\(|^ *(\*|\/\/).*/gm,
    "",
  );
  return [...code.matchAll(/(?:from |import\(\s*|import )"(\.[^"]+\.ts)"/g)]
    .map(([, path]) => join(dirname(file), path));
}

const graph = new Map(files.map((file) => [file, importsOf(file)]));

test("no file imports itself, however indirectly", () => {
  const cycles: string[] = [];
  const done = new Set<string>();
  function visit(file: string, trail: string[]) {
    if (trail.includes(file)) cycles.push([...trail.slice(trail.indexOf(file)), file].join(" -> "));
    if (trail.includes(file) || done.has(file)) return;
    for (const next of graph.get(file) ?? []) visit(next, [...trail, file]);
    done.add(file);
  }
  for (const file of files) visit(file, []);
  assert.ok(graph.get("main.ts")!.includes("commands/index.ts"));
  assert.deepEqual(cycles, []);
});

/** From the bottom up. A file may import from its own layer and from those before it. */
const LAYERS = [
  /^src\/(errors|limits|units|io\/real\/local_time|io\/real\/libc)\.ts/,
  /^src\/io\//,
  /^src\/(log|pages|tables|crypto|lineage)\//,
  /^src\/(store|engine|queue|rewrite|source|inspect|repair|backup|exchange|foreign|net|mod\.ts)/,
  /^(commands\/|main\.ts)/,
];

test("imports point one way: commands, store and tools, engine, io", () => {
  const layerOf = (file: string) => LAYERS.findIndex((layer) => layer.test(file));
  assert.deepEqual(files.filter((file) => layerOf(file) < 0), []);
  const upward = [...graph].flatMap(([file, imports]) =>
    imports.filter((next) => layerOf(next) > layerOf(file)).map((next) => `${file} -> ${next}`)
  );
  assert.deepEqual(upward, []);
});
