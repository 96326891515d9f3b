import { FIRST_EXAMPLES } from "../../commands/cli/about.ts";
import { loadAllCommands } from "../../commands/index.ts";
import { test } from "../support/cli.ts";
import { runBlocks } from "./examples.ts";

for (
  const { name, examples } of [{ name: "", examples: FIRST_EXAMPLES }, ...await loadAllCommands()]
) {
  const help = ["walctl", name, "--help"].filter(Boolean).join(" ");
  test(`the examples in ${help} run`, () => {
    runBlocks(help, [{ language: "sh", code: examples.join("\n"), line: 1 }]);
  });
}
