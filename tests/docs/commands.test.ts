import { FIRST_EXAMPLES } from "../../commands/cli/about.ts";
import { loadAllCommands } from "../../commands/index.ts";
import { testBlocks } from "./examples.ts";

for (
  const { name, examples } of [{ name: "", examples: FIRST_EXAMPLES }, ...await loadAllCommands()]
) {
  const help = ["walctl", name, "--help"].filter(Boolean).join(" ");
  const block = { language: "sh", code: examples.join("\n"), line: 1 };
  testBlocks(`the examples in ${help} run`, help, [block]);
}
