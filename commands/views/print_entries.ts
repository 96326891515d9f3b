// Entries on stdout, as `replay` and `consume` print them.
import { type Entry, type EntryFormat, type Gap, WalError } from "../../src/mod.ts";
import { lsnRange } from "../../src/text.ts";
import type { Flags } from "../cli/command.ts";
import { escapeControls } from "../terminal/escape.ts";
import { say, sayOnTerminal, stdout } from "../terminal/output.ts";

/** The format that `-0`, `--raw` or `--json` asks for. */
export function formatOf(flags: Flags): EntryFormat {
  const given = (["null", "raw", "json"] as const).filter((format) => flags[format]);
  if (given.length > 1) throw new WalError("invalid", "give only one of -0, --raw and --json");
  return given[0] ?? "lines";
}

/** Unless it is raw, an entry stays on its line, and of its control characters only tabs act. */
export function printOnTerminal({ data }: Pick<Entry, "data">, format: EntryFormat): void {
  const text = escapeControls(data, true);
  stdout.write(format === "raw" ? text : `${text.replaceAll("\n", "\\n")}\n`);
}

export function reportGap({ firstLsn, lastLsn, confirmed }: Gap): void {
  const lost = lastLsn < firstLsn ? `a gap before LSN ${firstLsn}` : lsnRange(firstLsn, lastLsn);
  if (confirmed) return sayOnTerminal(`walctl: passing ${lost}, which a repair recorded as lost`);
  say(
    `walctl: warning: passing ${lost}, recorded as lost without the key and so not ` +
      "authenticated; run `walctl repair` with the key to confirm it",
  );
}
