import { isKind } from "../cli/failures.ts";
import { exportStore } from "../../src/exchange/export.ts";
import { FORMAT_NAMES, type FormatName, INCOMPLETE } from "../../src/exchange/format.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, say, stdout } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import type { Command, Flags } from "../cli/command.ts";
import { storeFlags, withEngine } from "../flags/store.ts";
import { reportGap } from "../views/print_runs.ts";

/** A command that is refused before it starts prints nothing. */
function wasRefused(error: unknown): boolean {
  return isKind(error, "key") || isKind(error, "not-a-store") || isKind(error, "invalid");
}

async function run([path]: string[], flags: Flags): Promise<void> {
  const format = (flags.format ?? "walctl") as FormatName;
  const progress = stdout.isTerminal ? undefined : new Progress("export");
  let written = 0;
  const write = (bytes: Buffer): void => {
    stdout.write(bytes);
    progress?.update(written += bytes.length);
  };
  const warnings = await withEngine(
    path,
    flags,
    { mode: "recover" },
    (engine) => exportStore(engine, { format, write, onGap: reportGap }),
  ).catch((error) => {
    // A pipeline or a cron job may drop our exit code, and keep what was printed for a whole export.
    if (!wasRefused(error) && !stdout.failure && !stdout.isTerminal) {
      printJson({ type: INCOMPLETE });
    }
    throw error;
  });
  progress?.done();
  for (const warning of warnings) say(`walctl: warning: ${escapeControls(warning)}`);
}

export const commands: Command[] = [{
  name: "export",
  operands: "<STORE>",
  summary: "Print a whole store as JSON Lines",
  description: "Prints one snapshot of the entries, cursors, tables and blocks, in plaintext, " +
    "for `walctl import`. The waly format holds only entries and the sentinel format only rows; " +
    "what they leave out is named on stderr.",
  flags: [
    {
      flags: "--format <NAME>",
      help: "the format to write (default walctl)",
      choices: FORMAT_NAMES,
    },
    ...storeFlags,
  ],
  examples: [
    "walctl append orders 'order 1 paid'",
    "walctl export orders | gzip > orders.jsonl.gz",
    "walctl export orders --format waly",
  ],
  run,
}];
