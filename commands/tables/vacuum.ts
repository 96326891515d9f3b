import { formatSize } from "../../src/text.ts";
import type { Command, Flags } from "../cli/command.ts";
import { contextOf, jsonFlag, withStore, writeFlags } from "../flags/store.ts";
import { printJson, sayOnTerminal } from "../terminal/output.ts";
import { withProgress } from "./kv_value.ts";

async function run([path]: string[], flags: Flags): Promise<void> {
  const { bytesBefore, bytesAfter } = await withStore(path, flags, { mode: "write" }, (store) => {
    return withProgress(
      "Copying",
      (onProgress) => store.vacuum({ ...contextOf(flags), onProgress }),
    );
  });
  const freed = bytesBefore - bytesAfter;
  if (flags.json) {
    printJson({ bytes_before: bytesBefore, bytes_after: bytesAfter, bytes_freed: freed });
  } else {sayOnTerminal(
      `The page file takes ${formatSize(bytesAfter)}; ${formatSize(freed)} freed.`,
    );}
}

export const commands: Command[] = [{
  name: "vacuum",
  operands: "<STORE>",
  summary: "Give the page file's free pages back to the file system",
  description: "It packs the rows and blocks into a new pages.db, so it needs free space for one " +
    "copy of them. Reads and writes go on meanwhile. The log stays as it is; `walctl trim` and " +
    "retention make that smaller.",
  flags: [jsonFlag, ...writeFlags],
  examples: [
    "walctl kv put state cache page 'a long text'",
    "walctl kv drop state cache --yes",
    "walctl vacuum state",
  ],
  run,
}];
