// Every test of the library on Node: against the installed package where it uses only the public API.
import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { NodeProject } from "../package/node/project.ts";
import { ROOT, test } from "../support/cli.ts";

/** These test the binary, the manual or the build, or are long already. */
const OTHERS = ["commands", "docs", "fixtures", "long", "mutation", "package", "sim", "support"];

const project = new NodeProject(["18", "20", "22", "latest"]);
project.run("npm install --include=optional koffi");
project.bundle(
  readdirSync(join(ROOT, "tests"), { withFileTypes: true })
    .filter((entry) => entry.isDirectory() && !OTHERS.includes(entry.name))
    .map(({ name }) => `tests/${name}`),
);

for (const version of ["18", "20"]) {
  test(`Node ${version} is told which Node is needed`, async () => {
    const { stderr } = await project.evaluate(version, 'import "walctl"').end();
    assert.match(stderr, /walctl needs Node 22\.15 or later, and this is Node /);
  });
}

for (const version of ["22", "latest"]) {
  for (const file of [...project.bundled("public"), ...project.bundled("internal")]) {
    test(`${file} passes on Node ${version}`, () => project.assertPass(version, [file]));
  }
}
