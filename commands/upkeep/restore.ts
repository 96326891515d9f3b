import { restore, type RestoreReport } from "../../src/mod.ts";
import { printJson, say, sayOnTerminal, stdout } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import { formatTime, parseCount, parseTime } from "../../src/text.ts";
import { remoteFlags, remoteOptionsOf } from "../flags/archive.ts";
import type { Command, Flags } from "../cli/command.ts";
import { askSecret, givenSecret } from "../flags/secrets.ts";
import { tellLacks } from "../views/lacks.ts";
import { flagValue, jsonFlag, storeFlags, waitOf } from "../flags/store.ts";

async function run([source, destination]: string[], flags: Flags): Promise<void> {
  const to = flagValue(flags, "to", parseCount);
  const until = flagValue(flags, "until", parseTime);
  const bar = new Progress("Restoring");
  await restore(source, destination, {
    to,
    until,
    archive: flags.archive as string | undefined,
    rebuildTables: flags.rebuildTables === true,
    remote: remoteOptionsOf(flags),
    waitMs: waitOf(flags),
    relativePaths: true,
    onProgress: (done, total) => bar.update(done, total),
    secret: await givenSecret(flags),
    askSecret,
    onReport(report) {
      bar.done();
      printReport(destination, report, { to, until }, flags);
      stdout.flush();
    },
  }).finally(() => bar.done());
}

function printReport(
  destination: string,
  { lastLsn, lastTime, reachedEnd, lacks }: RestoreReport,
  { to, until }: { to?: number; until?: number },
  flags: Flags,
): void {
  const time = lastTime === undefined ? null : formatTime(lastTime);
  const told = tellLacks(lacks);
  if (flags.json) {
    return printJson({ last_lsn: lastLsn, last_time: time, reached_end: reachedEnd, ...told });
  }
  const outcome = `${destination} up to LSN ${lastLsn}${time ? `, written at ${time}` : ""}`;
  if (to !== undefined && lastLsn < to) {
    say(`Restored ${outcome}: LSN ${to} lies within a transaction or a batch.`);
  } else if (until !== undefined && reachedEnd) {
    say(`Restored ${outcome}: the backup and the archive hold nothing later.`);
  } else sayOnTerminal(`Restored ${outcome}.`);
}

export const commands: Command[] = [{
  name: "restore",
  operands: "<SOURCE> <DEST>",
  summary: "Build a new store from a backup and an archive, up to an LSN or a time",
  description: "SOURCE is a backup, or an archive that goes back to the store's creation. DEST " +
    "must be new or empty. The restore ends at the last transaction boundary within the bound, " +
    "or else where the log ends. An encrypted store may need its key for --to and --until. " +
    "The result is a state that the store was in, or a warning says what it lacks.",
  flags: [
    {
      flags: "--archive <DIR|URL>",
      help: "the archive, or the store itself, with the log that follows the backup",
    },
    { flags: "--to <LSN>", help: "end at this LSN" },
    { flags: "--until <TIME>", help: "end with what was written up to this time" },
    { flags: "--rebuild-tables", help: "work out the tables from the start of the log" },
    jsonFlag,
    ...remoteFlags,
    ...storeFlags,
  ],
  examples: [
    "walctl create orders --archive on",
    "walctl backup orders orders.backup",
    "walctl append orders 'order 1 paid' 'order 2 paid' 'a mistake'",
    "walctl rotate orders",
    "walctl checkpoint orders --archive-dir orders.archive",
    "walctl restore orders.backup orders.new --archive orders.archive --to 2",
  ],
  run,
}];
