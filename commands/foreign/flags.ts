// What the commands share when they are given another system's log.
import { WalError } from "../../src/mod.ts";
import { shellPath } from "../../src/text.ts";
import type { ForeignFormat, ForeignVerification } from "../../src/foreign/mod.ts";
import type { Flags } from "../cli/command.ts";
import { problemJson } from "../views/findings.ts";

/** Refuses by name the flags that only a store of ours has a use for. */
export function allowOnly(flags: Flags, ...allowed: string[]): void {
  const other = Object.keys(flags).find((key) => key !== "format" && !allowed.includes(key));
  if (other === undefined) return;
  const name = other.replace(/[A-Z]/g, "-$&").toLowerCase();
  throw new WalError(
    "invalid",
    `--${name} is for a walctl store, and not for another system's log`,
  );
}

export function formatOf(flags: Flags): ForeignFormat | undefined {
  return flags.format as ForeignFormat | undefined;
}

export function verdictJson(result: Omit<ForeignVerification, "files">): object {
  const { ok, format, system, problems, unlisted, warnings, ifStarted, note, records, bytes } =
    result;
  return {
    ok,
    format,
    system,
    problems: problems.map(problemJson),
    unlisted_problems: unlisted,
    warnings: warnings.map(problemJson),
    if_started: !ifStarted ? null : {
      starts: ifStarted.starts,
      lost_records: ifStarted.lostRecords,
      lost_commits: ifStarted.lostCommits,
      message: ifStarted.message,
    },
    note,
    records,
    bytes,
  };
}

export function damageFound(path: string, flags: Flags, system: string): WalError {
  const format = flags.format ? ` --format ${flags.format}` : "";
  const message = `${path} is damaged; repair it before ${system} is started again. ` +
    `\`walctl repair ${
      shellPath(path)
    }${format} --dry-run\` shows the plan; add --from if you have a copy`;
  return new WalError("damaged", message, { file: path });
}
