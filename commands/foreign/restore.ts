import { restore } from "../../src/foreign/mod.ts";
import { printJson, sayOnTerminal } from "../terminal/output.ts";
import { counted, parseCount } from "../../src/text.ts";
import type { Flags } from "../cli/command.ts";
import { flagValue } from "../flags/store.ts";
import { allowOnly } from "./flags.ts";

export async function run([source, destination]: string[], flags: Flags): Promise<void> {
  allowOnly(flags, "to", "json", "wait");
  const { commit, frame, pages, reachedEnd } = await restore(source, destination, {
    to: flagValue(flags, "to", parseCount),
  });
  if (flags.json) printJson({ commit, frame, pages, reached_end: reachedEnd });
  else {sayOnTerminal(
      `Restored ${destination} as of commit ${commit}, with ${counted(pages, "page")}.`,
    );}
}
