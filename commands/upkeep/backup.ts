import { backup } from "../../src/mod.ts";
import { printJson, sayOnTerminal } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import { formatSize } from "../../src/text.ts";
import type { Command, Flags } from "../cli/command.ts";
import { jsonFlag, storeFlags, waitOf } from "../flags/store.ts";

async function run([store, destination]: string[], flags: Flags): Promise<void> {
  const bar = new Progress("Backing up");
  const onProgress = (done: number, total: number): void => bar.update(done, total);
  const report = await backup(store, destination, {
    full: flags.full === true,
    overwrite: flags.overwrite === true,
    waitMs: waitOf(flags),
    relativePaths: true,
    onProgress,
  }).finally(() => bar.done());
  if (flags.json) {
    return printJson({
      first_lsn: report.firstLsn,
      last_lsn: report.lastLsn,
      segments: report.segments,
      segments_copied: report.segmentsCopied,
      pages_copied: report.pagesCopied,
      bytes_copied: report.bytesCopied,
    });
  }
  const copied = report.bytesCopied === 0 ? "nothing new" : formatSize(report.bytesCopied);
  sayOnTerminal(
    `${destination} is a backup up to LSN ${report.lastLsn}; copied ${copied}.`,
  );
}

export const commands: Command[] = [{
  name: "backup",
  operands: "<STORE> <DEST>",
  summary: "Make or update a verified copy of a store that may be in use",
  description: "DEST is itself a store. Run again, it copies only what has changed, and if it is " +
    "interrupted the earlier backup stands. It needs no key. DEST must be new, empty, or a " +
    "backup of this store. It is refused if it holds what the store has lost, as after a " +
    "truncation, a lossy repair or a restore from an older backup.",
  flags: [
    { flags: "--full", help: "read all of the earlier backup, and replace what has rotted in it" },
    {
      flags: "--overwrite",
      help: "replace the earlier backup even if it holds the only copy of something",
    },
    jsonFlag,
    ...storeFlags,
  ],
  examples: [
    "walctl append orders 'order 1 paid'",
    "walctl backup orders orders.backup",
    "walctl replay orders.backup",
  ],
  run,
}];
