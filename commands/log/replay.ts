import { WalError } from "../../src/mod.ts";
import { MIB } from "../../src/limits.ts";
import { reverseRun, type Run, sliceRun } from "../../src/log/format/body.ts";
import type { Log } from "../../src/log/log.ts";
import {
  readRuns,
  readRunsBackwards,
  type RunFilter,
  startOfLast,
} from "../../src/log/read/reader.ts";
import { STDOUT } from "../terminal/descriptor.ts";
import { escapeControls } from "../terminal/escape.ts";
import { say, stdout } from "../terminal/output.ts";
import { isHungUp, widenPipe } from "../terminal/readiness.ts";
import { parseCount, parseTime } from "../../src/text.ts";
import { remoteFlags } from "../flags/archive.ts";
import type { Command, Flags } from "../cli/command.ts";
import { flagValue, storeFlags, topicOf } from "../flags/store.ts";
import { reportGap, runPrinter } from "../views/print_runs.ts";
import { openSource } from "../flags/source.ts";

const DAMAGED = 3;

function parseTimeUs(what: string, text: string): number {
  return Math.round(parseTime(what, text) * 1000);
}

function filterOf(flags: Flags): RunFilter {
  return {
    topic: topicOf(flags),
    from: flagValue(flags, "from", parseCount),
    to: flagValue(flags, "to", parseCount),
    sinceUs: flagValue(flags, "since", parseTimeUs),
    untilUs: flagValue(flags, "until", parseTimeUs),
    includeExpired: flags.includeExpired === true,
    onGap: reportGap,
  };
}

/** Prints runs until the limit is reached, and then returns false. */
type Printer = (runs: Iterable<Run>) => boolean;

async function limitedPrinter(flags: Flags, limit: number): Promise<Printer> {
  const print = await runPrinter(flags);
  let bytes = 0;
  return (runs) => {
    if (limit === 0) return false;
    for (const run of runs) {
      const count = Math.min(run.count, limit);
      if (!flags.reverse) print(sliceRun(run, 0, count));
      else for (const one of reverseRun(sliceRun(run, run.count - count, run.count))) print(one);
      if ((limit -= count) === 0) return false;
      if (bytes < MIB && (bytes += run.payload.length) >= MIB) widenPipe(STDOUT, MIB);
    }
    return true;
  };
}

async function follow(log: Log, filter: RunFilter, print: Printer): Promise<void> {
  const { followRuns } = await import("../../src/log/read/follow.ts");
  for await (const runs of followRuns(log, filter)) {
    if (!print(runs)) return;
    stdout.flush();
    if (isHungUp(STDOUT)) return;
  }
}

async function run([target]: string[], flags: Flags): Promise<number> {
  if (flags.follow && flags.reverse) {
    throw new WalError("invalid", "give either --follow or --reverse, not both");
  }
  const filter = filterOf(flags);
  const last = flagValue(flags, "last", parseCount);
  const print = await limitedPrinter(flags, flagValue(flags, "limit", parseCount) ?? Infinity);
  const log = await openSource(target, flags);
  if (flags.follow && !log.layout.canGrow) {
    throw new WalError("invalid", "--follow needs a store, not a segment, an archive or a URL");
  }
  const skipped = new Set<string>();
  if (flags.skipDamaged) {
    filter.onDamage = ({ message }) => {
      // Reading backwards meets some damage twice.
      if (!skipped.has(message)) say(`walctl: skipped: ${escapeControls(message)}`);
      skipped.add(message);
    };
  }
  if (last !== undefined) filter.from = startOfLast(log, filter, last);
  if (flags.follow) await follow(log, filter, print);
  else print((flags.reverse ? readRunsBackwards : readRuns)(log, filter));
  return skipped.size > 0 ? DAMAGED : 0;
}

export const commands: Command[] = [{
  name: "replay",
  operands: "<STORE|SEGMENT|URL>",
  summary: "Print entries",
  description: "Prints each entry and a newline, in the order of their LSNs. Bounds are " +
    "inclusive. It changes nothing and holds up no writer. At damage it stops with exit 3.",
  flags: [
    { flags: "--topic <T>", help: "only this topic" },
    { flags: "--from <LSN>", help: "start at this LSN" },
    { flags: "--to <LSN>", help: "end at this LSN" },
    { flags: "--since <TIME>", help: "only entries from this time on; 15m means that long ago" },
    { flags: "--until <TIME>", help: "only entries up to this time" },
    { flags: "--limit <N>", help: "stop after N entries" },
    { flags: "--last <N>", help: "only the last N entries that match" },
    { flags: "--reverse", help: "newest first" },
    { flags: "-f, --follow", help: "wait for new entries" },
    { flags: "-0, --null", help: "end each entry with NUL" },
    { flags: "--raw", help: "put nothing between entries" },
    { flags: "--json", help: "a JSON object a line, with the LSN, time and topic" },
    { flags: "--skip-damaged", help: "go on past damage, name it, and still exit 3" },
    { flags: "--include-expired", help: "print expired entries that are still in the log" },
    ...remoteFlags,
    ...storeFlags,
  ],
  examples: [
    "walctl append orders 'order 1 paid' 'order 2 paid'",
    "walctl replay orders",
    "walctl replay orders --since 15m --last 1 --json",
  ],
  run,
}];
