import { counted, lsnRange, parseCount } from "../../src/text.ts";
import { type LsnRange, WalError } from "../../src/mod.ts";
import { printJson, sayOnTerminal } from "../terminal/output.ts";
import { requireConsent } from "../terminal/prompt.ts";
import type { Command, Flags } from "../cli/command.ts";
import { tellLacks } from "../views/lacks.ts";
import { contextOf, flagValue, jsonFlag, withStore, writeFlags, yesFlag } from "../flags/store.ts";

async function run([path]: string[], flags: Flags): Promise<void> {
  const after = flagValue(flags, "after", parseCount);
  if (after === undefined) throw new WalError("invalid", "give --after LSN, the last LSN to keep");
  const report = await withStore(path, flags, { mode: "write" }, (store) => {
    const ask = ({ firstLsn, lastLsn }: LsnRange): Promise<void> => {
      const what = lastLsn >= firstLsn
        ? lsnRange(firstLsn, lastLsn)
        : `all that follows LSN ${after}`;
      return requireConsent(`Discard ${what} of ${store.path}?`, false);
    };
    return store.truncate(after, { ...contextOf(flags), consent: flags.yes ? undefined : ask });
  });
  const lacks = tellLacks(report.lacks);
  if (flags.json) printJson({ last_lsn: report.lastLsn, removed: report.removed, ...lacks });
  else sayOnTerminal(`Discarded ${counted(report.removed, "LSN")}; the last is ${report.lastLsn}.`);
}

export const commands: Command[] = [{
  name: "truncate",
  operands: "<STORE>",
  summary: "Discard the newest entries, so that their LSNs are used again",
  description: "Cursors past the cut are pulled back to it, and a move that a dropped " +
    "transaction made is taken back. It refuses to cut through a " +
    "transaction, or to take away a table change that has been checkpointed.",
  flags: [
    { flags: "--after <LSN>", help: "the last LSN to keep" },
    yesFlag,
    jsonFlag,
    ...writeFlags,
  ],
  examples: ["walctl append raft a b c", "walctl truncate raft --after 1 --yes"],
  run,
}];
