import { isKind } from "../cli/failures.ts";
import { EXCHANGE_FORMATS, type ExchangeFormat } from "../../src/mod.ts";
import { escapeControls } from "../terminal/escape.ts";
import { say, stdout } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import type { Command, Flags } from "../cli/command.ts";
import { storeFlags, withStore } from "../flags/store.ts";
import { reportGap } from "../views/print_entries.ts";

/** The last line of a failed export. It is also due if the store fails to open, so we print it. */
const INCOMPLETE = Buffer.from('{"type":"incomplete"}\n');

/** A command that is refused before it starts prints nothing. */
function wasRefused(error: unknown): boolean {
  return (["key", "not-a-store", "invalid", "version"] as const).some((kind) =>
    isKind(error, kind)
  );
}

async function run([path]: string[], flags: Flags): Promise<void> {
  const format = flags.format as ExchangeFormat | undefined;
  const progress = stdout.isTerminal ? undefined : new Progress("export");
  const warnings: string[] = [];
  const onWarning = (message: string): void => void warnings.push(message);
  let written = 0;
  await withStore(path, flags, { mode: "recover" }, async (store) => {
    for await (const chunk of store.export({ format, onWarning, onGap: reportGap })) {
      if (chunk.equals(INCOMPLETE)) continue;
      stdout.write(chunk);
      written += chunk.length;
      progress?.update(written);
    }
  }).catch((error) => {
    // A pipeline or a cron job may drop our exit code, and take what was printed for a whole export.
    const hasBegun = written > 0 || !wasRefused(error);
    if (hasBegun && !stdout.failure && !stdout.isTerminal) stdout.write(INCOMPLETE);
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
      choices: EXCHANGE_FORMATS,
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
