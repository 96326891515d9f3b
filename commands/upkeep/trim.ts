import { counted, formatSize, lsnRange, parseCount, parseTime } from "../../src/text.ts";
import { type LsnRange, WalError } from "../../src/mod.ts";
import { printJson, sayOnTerminal } from "../terminal/output.ts";
import { requireConsent } from "../terminal/prompt.ts";
import type { Command, Flags } from "../cli/command.ts";
import { contextOf, flagValue, jsonFlag, withStore, writeFlags, yesFlag } from "../flags/store.ts";

async function run([path]: string[], flags: Flags): Promise<void> {
  const choices = [
    flagValue(flags, "before", parseCount),
    // A `Date` drops a fraction of a millisecond, which errs towards keeping an entry.
    flagValue(flags, "older-than", (what, text) => new Date(Math.floor(parseTime(what, text)))),
    flags.all ? "all" as const : undefined,
  ].filter((choice) => choice !== undefined);
  if (choices.length !== 1) {
    throw new WalError("invalid", "give either --before LSN or --all, or else --older-than TIME");
  }
  // Upkeep in the background could free the segments first, and they would be missing from the report.
  const report = await withStore(path, flags, { mode: "write", upkeep: false }, (store) => {
    const consent = ({ firstLsn, lastLsn }: LsnRange): Promise<void> => {
      const what = lastLsn >= firstLsn
        ? `the entries at ${lsnRange(firstLsn, lastLsn)}`
        : "the hidden entries";
      return requireConsent(`Discard ${what} of ${store.path}?`, flags.yes === true);
    };
    return store.trim(choices[0], { ...contextOf(flags), consent });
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
    "time. Tables stay as they are, and LSNs go on counting. It works on a full disk. " +
    "--older-than stops at the first entry that is not older, and keeps all that follows it.",
  flags: [
    { flags: "--before <LSN>", help: "discard the entries below this LSN" },
    { flags: "--older-than <TIME>", help: "discard the entries before this time, such as 30d" },
    { flags: "--all", help: "discard every entry" },
    yesFlag,
    jsonFlag,
    ...writeFlags,
  ],
  examples: [
    "walctl append orders a b c",
    "walctl trim orders --before 3 --yes",
    "walctl trim orders --older-than 30d --yes",
  ],
  run,
}];
