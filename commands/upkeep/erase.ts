import type { EraseReport } from "../../src/mod.ts";
import { printJson, say, sayOnTerminal } from "../terminal/output.ts";
import { requireConsent } from "../terminal/prompt.ts";
import { counted, parseCount } from "../../src/text.ts";
import type { Command, Flags } from "../cli/command.ts";
import { contextOf, jsonFlag, withStore, writeFlags, yesFlag } from "../flags/store.ts";

function ask({ erased, quarantineRemoved: { length: copies } }: EraseReport): Promise<void> {
  const also = copies > 0 ? `, and ${counted(copies, "quarantined file")} that may hold them` : "";
  return requireConsent(`Erase ${counted(erased.length, "entry", "entries")}${also}?`, false);
}

async function run([path, ...operands]: string[], flags: Flags): Promise<void> {
  const lsns = operands.map((text) => parseCount("an LSN", text, 1));
  const options = { ...contextOf(flags), consent: flags.yes ? undefined : ask };
  const report = await withStore(
    path,
    flags,
    { mode: "write" },
    (store) => store.erase(lsns, options),
  );
  const { erased, quarantineRemoved } = report;
  if (flags.json) return printJson({ erased, quarantine_removed: quarantineRemoved });
  for (const name of quarantineRemoved) say(`walctl: deleted ${name}, which may have held a copy`);
  const count = counted(erased.length, "entry", "entries");
  sayOnTerminal(`Erased ${count}. Earlier backups and archives are not changed.`);
}

export const commands: Command[] = [{
  name: "erase",
  operands: "<STORE> <LSN...>",
  summary: "Remove single entries from every file of the store",
  description: "For a secret that was logged by mistake. All the entries go at once, and the " +
    "other LSNs stay as they are. Their jobs go with them, dead ones too, as do quarantined " +
    "copies of their segments. Backups, " +
    "archives and freed disk blocks keep what they had.",
  flags: [yesFlag, jsonFlag, ...writeFlags],
  examples: ["walctl append audit login password=hunter2 logout", "walctl erase audit 2 --yes"],
  run,
}];
