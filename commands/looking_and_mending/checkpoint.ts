import { counted, formatSize, lsnRange } from "../../src/text.ts";
import { type ArchiveReport } from "../../src/mod.ts";
import { printJson, say, sayOnTerminal } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import { archiveFlags, destinationOf } from "../flags/archive.ts";
import type { Command, Flags } from "../cli/command.ts";
import { contextOf, jsonFlag, withStore, writeFlags } from "../flags/store.ts";

function warnOfArchive(report: ArchiveReport): void {
  if (report.superseded.length > 0) {
    const files = report.superseded.join(", ");
    say(
      `walctl: delete these from the archive, as they hold what was erased or repaired: ${files}`,
    );
  }
  for (const { file, index } of report.retained ?? []) {
    say(
      `walctl: ${file} in the archive may still hold what was erased, and is kept because the ` +
        `retired index ${index} needs it; delete both if you can do without that history`,
    );
  }
  for (const { lsn, lastLsn } of report.missing ?? []) {
    say(
      `walctl: the archive and the store both lack ${lsnRange(lsn, lastLsn)}, and no restore can ` +
        "get past that; take a new backup, and keep the archive setting on",
    );
  }
}

async function run([path]: string[], flags: Flags): Promise<void> {
  const context = contextOf(flags);
  const destination = destinationOf(flags);
  let archived = 0;
  const bar = new Progress("Archiving");
  const report = await withStore(
    path,
    flags,
    { mode: "write", upkeep: false },
    (store) =>
      store.checkpoint({
        ...context,
        archive: destination,
        onProgress: (done, total) => bar.update(done, total),
        onArchived(report) {
          bar.done();
          archived = report.segments;
          warnOfArchive(report);
        },
      }),
  );
  const { lsn, redone, undone, pagesWritten, segmentsRemoved, bytesFreed } = report;
  if (flags.json) {
    return printJson({
      checkpoint_lsn: lsn,
      redone,
      undone,
      pages_written: pagesWritten,
      segments_archived: archived,
      segments_removed: segmentsRemoved,
      bytes_freed: bytesFreed,
    });
  }
  const done = [
    redone > 0 && `applied ${counted(redone, "change")}`,
    undone > 0 && `undid ${counted(undone, "change")} of an interrupted transaction`,
    pagesWritten > 0 && `wrote ${counted(pagesWritten, "page")}`,
    archived > 0 && `archived ${counted(archived, "segment")}`,
    segmentsRemoved > 0 &&
    `removed ${counted(segmentsRemoved, "segment")} (${formatSize(bytesFreed)})`,
  ].filter(Boolean);
  sayOnTerminal(`Checkpoint at LSN ${lsn}: ${done.join(", ") || "nothing to flush or remove"}.`);
}

export const commands: Command[] = [{
  name: "checkpoint",
  operands: "<STORE>",
  summary: "Flush the tables, and remove the segments that nothing needs",
  description: "It is safe beside running writers and prints nothing off a terminal, so cron " +
    "can run it. It removes entries only where a retention setting, a time to live or a trim " +
    "has released them.",
  flags: [
    ...archiveFlags,
    jsonFlag,
    ...writeFlags,
  ],
  examples: [
    "walctl kv put state users ada admin",
    "walctl checkpoint state",
    "walctl checkpoint state --archive-dir archive --json",
  ],
  run,
}];
