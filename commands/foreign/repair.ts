import { repair } from "../../src/foreign/mod.ts";
import type { Flags } from "../cli/command.ts";
import { runRepair } from "../views/repair_dialogue.ts";
import { waitOf } from "../flags/store.ts";
import { allowOnly, formatOf } from "./flags.ts";

export async function run([path]: string[], flags: Flags): Promise<void> {
  allowOnly(flags, "dryRun", "from", "truncate", "skipDamaged", "maxLoss", "yes", "json", "wait");
  await runRepair(path, flags, (shared) =>
    repair(path, {
      ...shared,
      format: formatOf(flags),
      from: flags.from as string | undefined,
      skipDamaged: flags.skipDamaged === true,
      waitMs: waitOf(flags),
    }));
}
