import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { manualFiles } from "../../../commands/cli/manual.ts";
import { loadAllCommands } from "../../../commands/index.ts";
import { needing, ROOT, runProgram, test } from "../../support/cli.ts";

test("the man page and the command reference match the command definitions", async () => {
  for (const [path, content] of Object.entries(await manualFiles())) {
    assert.ok(readFileSync(join(ROOT, path), "utf8") === content, `run \`npm run docs\`: ${path}`);
  }
});

needing("groff")(
  "the man page formats without warnings, and its examples can be pasted",
  async () => {
    const input = (await manualFiles())["docs/walctl.1"];
    const { stdout, stderr } = runProgram("groff", ["-man", "-Tutf8", "-ww", "-P-cbou"], { input });
    assert.equal(stderr, "");
    for (const { examples } of await loadAllCommands()) {
      for (const line of examples.join("\n").split("\n")) assert.ok(stdout.includes(line), line);
    }
  },
);
