import { test as nodeTest } from "node:test";
import { FIRST_EXAMPLES } from "../../commands/cli/about.ts";
import { loadAllCommands } from "../../commands/index.ts";
import { shell, test } from "../support/cli.ts";
import { runBlocks } from "./examples.ts";

for (
  const { name, examples } of [{ name: "", examples: FIRST_EXAMPLES }, ...await loadAllCommands()]
) {
  const help = ["walctl", name, "--help"].filter(Boolean).join(" ");
  const needsNats = examples.some((line) => line.includes("nats-server"));
  const lacksNats = needsNats && shell("command -v nats-server").code !== 0;
  (lacksNats ? nodeTest.skip : test)(`the examples in ${help} run`, () => {
    runBlocks(help, [{ language: "sh", code: examples.join("\n"), line: 1 }]);
  });
}
