// The shell's history file. It is a convenience, so a failure to read or write it is ignored.

import { appendFileSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";

export const HISTORY_LINES = 1000;

/** `WALCTL_HISTORY`, which turns the file off when empty, or else the usual place for state. */
export function historyFile(): string | undefined {
  const { WALCTL_HISTORY: chosen, XDG_STATE_HOME: state, HOME: home } = process.env;
  if (chosen !== undefined) return chosen || undefined;
  const directory = state || (home && join(home, ".local", "state"));
  return directory ? join(directory, "walctl", "history") : undefined;
}

/** Newest first, as readline wants it. */
export function loadHistory(file: string | undefined): string[] {
  if (!file) return [];
  try {
    const all = readFileSync(file, "utf8").split("\n").filter((line) => line !== "");
    const kept = all.slice(-HISTORY_LINES);
    if (all.length > 2 * HISTORY_LINES) writeFileSync(file, `${kept.join("\n")}\n`);
    return kept.filter((line) => !/\p{Cc}/u.test(line)).reverse();
  } catch {
    return [];
  }
}

/** As in other shells, a line that starts with a space is not saved. */
export function saveToHistory(file: string | undefined, line: string): void {
  if (!file || /^(\s|$|auth\b)/i.test(line)) return;
  try {
    mkdirSync(dirname(file), { recursive: true, mode: 0o700 });
    appendFileSync(file, `${line}\n`, { mode: 0o600 });
  } catch {
    // See above.
  }
}
