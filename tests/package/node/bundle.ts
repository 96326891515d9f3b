// Turns test files into JavaScript that Node can run. Runs on Bun.
//
//   bun tests/package/node/bundle.ts PROJECT FILE...
//
// A test that uses only the public API imports the package that is installed in PROJECT, and goes
// to PROJECT/public. Any other gets its own copy of the source, and goes to PROJECT/internal.
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { ROOT } from "../../support/paths.ts";

const [project, ...files] = process.argv.slice(2);
const exported: Record<string, string> = JSON.parse(readFileSync(join(ROOT, "deno.json"), "utf8"))
  .exports;
const packageNames = new Map(
  Object.entries(exported).map(([name, path]) => [join(ROOT, path), join("walctl", name)]),
);
const worker = join(project, "node_modules/walctl/dist/package/src/source/remote/worker.js");

/** Each file goes on finding fixtures and programs from its place in the checkout. */
function withTruePlace(path: string): string {
  return readFileSync(path, "utf8").replace('"./worker.ts"', JSON.stringify(worker))
    .replaceAll("import.meta.url", JSON.stringify(pathToFileURL(path)))
    .replaceAll("import.meta.dirname", JSON.stringify(dirname(path)));
}

async function bundle(file: string, usePackage: boolean) {
  let usesSource = false;
  const { outputs } = await Bun.build({
    entrypoints: [file],
    target: "node",
    external: ["koffi"],
    plugins: [{
      name: "walctl",
      setup(build) {
        build.onResolve({ filter: /^\.[./]*\/src\// }, ({ path, importer }) => {
          const name = packageNames.get(resolve(dirname(importer), path));
          usesSource ||= !name;
          if (usePackage) return { path: name ?? path, external: true };
        });
        build.onLoad({ filter: /\.ts$/ }, ({ path }) => ({ contents: withTruePlace(path) }));
      },
    }],
  });
  return { usesSource, code: await outputs[0].text() };
}

for (const file of files) {
  const first = await bundle(file, true);
  const { code } = first.usesSource ? await bundle(file, false) : first;
  const folder = join(project, first.usesSource ? "internal" : "public");
  mkdirSync(folder, { recursive: true });
  // The tests' clean-up listens for an event that only Deno sends.
  const prelude = "globalThis.addEventListener ??= () => {};\n";
  writeFileSync(join(folder, `${file.replaceAll("/", "-").slice(0, -3)}.mjs`), prelude + code);
}
