import { printJson, sayOnTerminal } from "../terminal/output.ts";
import type { Command, Flags } from "../cli/command.ts";
import { contextOf, jsonFlag, withStore, writeFlags } from "../flags/store.ts";

async function run([path]: string[], flags: Flags): Promise<void> {
  const result = await withStore(path, flags, { mode: "write" }, async (store) => {
    const rotated = await store.rotate(contextOf(flags));
    const { file, firstLsn } = store.newestSegment();
    return { rotated, file: file.slice(file.lastIndexOf("/") + 1), first_lsn: firstLsn };
  });
  if (flags.json) printJson(result);
  else if (result.rotated) sayOnTerminal(`Started segment ${result.file}.`);
  else sayOnTerminal(`Segment ${result.file} is still empty, so no other was started.`);
}

export const commands: Command[] = [{
  name: "rotate",
  operands: "<STORE>",
  summary: "Seal the newest segment and start another",
  description: "A sealed segment can be archived, and removed by retention. An empty segment " +
    "is left as it is.",
  flags: [jsonFlag, ...writeFlags],
  examples: ["walctl append orders 'order 1 paid'", "walctl rotate orders"],
  run,
}];
