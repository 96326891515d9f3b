import { repair } from "../../src/mod.ts";
import { formatFlag } from "../foreign/dispatch.ts";
import type { Command, Flags } from "../cli/command.ts";
import { remoteFlags } from "../flags/archive.ts";
import { sourceOptionsOf } from "../flags/target.ts";
import { jsonFlag, storeFlags, yesFlag } from "../flags/store.ts";
import { runRepair } from "../views/repair_dialogue.ts";

async function run([path]: string[], flags: Flags): Promise<void> {
  await runRepair(path, flags, async (shared) =>
    await repair(path, {
      ...shared,
      ...await sourceOptionsOf(flags),
      keepPartial: flags.keepPartial === true,
      from: flags.from === undefined ? undefined : String(flags.from),
    }));
}

export const commands: Command[] = [{
  name: "repair",
  operands: "<PATH>",
  summary: "Mend a damaged store or log, keeping every intact record",
  description: "It prints a plan, then carries it out. What loses nothing is simply done. Give " +
    "--from if you have a backup or a copy; it also fills the gaps of earlier repairs. What loses " +
    "data, or leaves it in doubt, needs a yes at the prompt, or --yes: a single flipped bit is " +
    "corrected, every intact record is kept, a gap stands for the lost LSNs, and a batch or " +
    "transaction with a lost part goes whole. The files that it replaces go to STORE/quarantine " +
    "with a report, and it verifies the result. If it is interrupted, run it again.\n\n" +
    "Given a segment or a page file, it writes FILE.repaired and leaves the original alone. The " +
    "log of an encrypted store can be repaired without the key.\n\n" +
    "Given the log or data directory of another system, it repairs that in place, with the " +
    "originals in walctl-quarantine. Do so before that system is started again. It exits 4 while " +
    "the system runs, and 3 with no change where no safe repair exists.",
  flags: [
    { flags: "--dry-run", help: "print the plan and change nothing; exit 3 if there is damage" },
    { flags: "--from <COPY>", help: "take what is damaged from this backup, archive, URL or copy" },
    { flags: "--truncate", help: "keep only what comes before the first loss" },
    { flags: "--keep-partial", help: "keep the intact entries of a damaged batch or import" },
    {
      flags: "--max-loss <N>",
      help: "change nothing and exit 3 if more would be lost or in doubt",
    },
    {
      flags: "--skip-damaged",
      help: "go past damage in another system's log that has no checksums",
    },
    formatFlag,
    yesFlag,
    jsonFlag,
    ...storeFlags,
    ...remoteFlags,
  ],
  examples: [
    "walctl append events one two",
    "cp -r events copy",
    "truncate -s -1 events/wal/*.wal",
    "walctl repair events --from copy",
    "walctl repair events --yes --max-loss 100",
  ],
  run,
}];
