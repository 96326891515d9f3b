import { counted, formatSize, lsnRange, parseCount } from "../../src/text.ts";
import { WalError } from "../../src/mod.ts";
import { checkTrim, trim } from "../../src/rewrite/trim.ts";
import { printJson, sayOnTerminal } from "../terminal/output.ts";
import { requireConsent } from "../terminal/prompt.ts";
import type { Command, Flags } from "../cli/command.ts";
import { contextOf, flagValue, jsonFlag, withEngine, writeFlags, yesFlag } from "../flags/store.ts";

async function run([path]: string[], flags: Flags): Promise<void> {
  const given = flagValue(flags, "before", parseCount);
  if ((given === undefined) === !flags.all) {
    throw new WalError("invalid", "give either --before LSN or --all");
  }
  // Upkeep in the background could free the segments first, and they would be missing from the report.
  const options = { mode: "write", upkeep: undefined } as const;
  const report = await withEngine(path, flags, options, async (engine) => {
    const { log } = engine;
    // Entries that arrive while a person reads the question are not among those agreed to.
    const before = given ?? log.end.lsn;
    checkTrim(log, before);
    const what = before > log.firstLsn
      ? `the entries at ${lsnRange(log.firstLsn, before - 1)}`
      : "the hidden entries";
    await requireConsent(`Discard ${what} of ${log.path}?`, flags.yes === true);
    return await trim(engine, before, { context: contextOf(flags) });
  });
  const { firstLsn, segmentsRemoved, bytesFreed } = report;
  if (flags.json) {
    printJson({ first_lsn: firstLsn, segments_removed: segmentsRemoved, bytes_freed: bytesFreed });
  } else {
    const freed = `${counted(segmentsRemoved, "segment")} removed (${formatSize(bytesFreed)})`;
    sayOnTerminal(`The log now starts at LSN ${firstLsn}; ${freed}.`);
  }
}

export const commands: Command[] = [{
  name: "trim",
  operands: "<STORE>",
  summary: "Discard the oldest entries",
  description: "The entries are hidden at once, and their space comes back a whole segment at a " +
    "time. Tables stay as they are, and LSNs go on counting. It works on a full disk.",
  flags: [
    { flags: "--before <LSN>", help: "discard the entries below this LSN" },
    { flags: "--all", help: "discard every entry" },
    yesFlag,
    jsonFlag,
    ...writeFlags,
  ],
  examples: ["walctl append orders a b c", "walctl trim orders --before 3 --yes"],
  run,
}];
