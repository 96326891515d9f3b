import { EXCHANGE_FORMATS, type ExchangeFormat, type ImportReport } from "../../src/mod.ts";
import { escapeControls } from "../terminal/escape.ts";
import { Input } from "../terminal/input.ts";
import { printJson, say } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import { counted } from "../../src/text.ts";
import { FOREIGN_FORMATS, formatToImport } from "../foreign/dispatch.ts";
import type { Command, Flags } from "../cli/command.ts";
import { contextOf, jsonFlag, topicOf, withStore, writeFlags } from "../flags/store.ts";

const DAMAGED = 3;

function reportSkipped({ message }: Error): void {
  say(`walctl: skipped ${escapeControls(message)}`);
}

async function* withProgress(input: Input): AsyncGenerator<Buffer> {
  const progress = new Progress("import", input.size);
  for await (const chunk of input.chunksAwake()) {
    progress.update(input.bytesRead);
    yield chunk;
  }
}

function listOf(...counts: [count: number, one: string, many?: string][]): string {
  return counts.filter(([count]) => count > 0).map((count) => counted(...count)).join(", ");
}

function summaryOf(report: ImportReport): string {
  const imported = listOf(
    [report.entries, "entry", "entries"],
    [report.puts, "row"],
    [report.deletes, "deletion"],
    [report.blocks, "block"],
    [report.cursors, "cursor"],
  );
  const leftOut = listOf(
    [report.rolledBack, "rolled-back transaction"],
    [report.unfinished, "unfinished transaction"],
    [report.skipped, "bad line"],
  );
  return `imported ${imported || "nothing"}${leftOut && `; left out ${leftOut}`}`;
}

function jsonOf(report: ImportReport): object {
  const { format = null, rolledBack, cutOffLine = null, lastLsn, ...rest } = report;
  return { format, ...rest, rolled_back: rolledBack, cut_off_line: cutOffLine, last_lsn: lastLsn };
}

async function run([path, file]: string[], flags: Flags): Promise<number> {
  const topic = topicOf(flags);
  const source = file === undefined || file === "-" ? "/dev/stdin" : file;
  const otherFormat = await formatToImport(source, flags.format as string | undefined);
  const other = otherFormat &&
    (await import("../foreign/import.ts")).foreignInput(source, otherFormat, flags);
  const input = other ? undefined : new Input(file);
  const options = {
    name: input?.name ?? `the records of ${source}`,
    format: other ? undefined : flags.format as ExchangeFormat | undefined,
    ...{ topic, ...contextOf(flags) },
    ...{ skipDamaged: flags.skipDamaged === true, onSkipped: reportSkipped },
  };
  const report = await withStore(
    path,
    flags,
    { mode: "create" },
    (store) => store.import(other ? other.lines : withProgress(input!), options),
  );
  report.skipped += other?.skipped ?? 0;
  if (topic !== undefined && report.format === "sentinel") {
    report.warnings.push("--topic has no effect on the sentinel format, which holds no entries");
  }
  for (const warning of report.warnings) say(`walctl: warning: ${escapeControls(warning)}`);
  if (flags.json) printJson({ ...jsonOf(report), ...otherFormat && { format: otherFormat } });
  else say(summaryOf(report));
  return report.skipped > 0 ? DAMAGED : 0;
}

export const commands: Command[] = [{
  name: "import",
  operands: "<STORE> [FILE]",
  summary: "Load JSON Lines or another system's log into a store, all or nothing",
  description: "Reads what `walctl export` or `walctl replay --json` printed, or a waly or " +
    "sentinel-wal log, from FILE or stdin. The input may be gzip or zstd. Entries keep their " +
    "times and get new LSNs. A bad line is named, and then nothing is imported.\n\n" +
    "FILE may also be another system's log or data directory. The keys of LevelDB, RocksDB, etcd " +
    "and sentinel become rows, and the records of Redis and Prometheus become entries.",
  flags: [
    {
      flags: "--format <NAME>",
      help: "by default the content decides",
      choices: [...new Set([...EXCHANGE_FORMATS, ...FOREIGN_FORMATS])],
    },
    {
      flags: "--topic <T>",
      help: "put all entries in this topic; takes another system's records as entries",
    },
    { flags: "--skip-damaged", help: "import the good lines, name the others, and exit 3" },
    jsonFlag,
    ...writeFlags,
  ],
  examples: [
    `echo '{"id":0,"timestamp":1640995200,"data":[72,105]}' | walctl import old --topic greetings`,
    "walctl export old | walctl import new",
  ],
  run,
}];
