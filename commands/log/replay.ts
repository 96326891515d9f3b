import {
  type EntryFormat,
  type LogReader,
  openLog,
  type ReadOptions,
  WalError,
} from "../../src/mod.ts";
import { parseCount, parsePattern, parseTime } from "../../src/text.ts";
import { formatFlag, showSecretsFlag } from "../foreign/dispatch.ts";
import type { Command, Flags } from "../cli/command.ts";
import { remoteFlags, remoteOptionsOf } from "../flags/archive.ts";
import { askSecret, givenSecret } from "../flags/secrets.ts";
import { flagValue, storeFlags, topicOf, waitOf } from "../flags/store.ts";
import { STDOUT } from "../terminal/descriptor.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, say, stdout } from "../terminal/output.ts";
import { isHungUp, widenPipe } from "../terminal/readiness.ts";
import { formatOf, longPrinter, printOnTerminal, reportGap } from "../views/print_entries.ts";

const DAMAGED = 3;
/** Once this much has been printed, a pipe on stdout is made to hold as much. */
const WIDE_PIPE_BYTES = 2 ** 20;
const HANG_UP_CHECK_MS = 250;

/** Pairs of flags that cannot be given together. */
const CONFLICTS = [
  ["follow", "reverse"],
  ["follow", "count"],
  ["long", "count"],
  ["long", "raw"],
  ["long", "json"],
];

function selectionOf(flags: Flags): ReadOptions {
  for (const [one, other] of CONFLICTS.filter((pair) => pair.every((name) => flags[name]))) {
    throw new WalError("invalid", `give either --${one} or --${other}, not both`);
  }
  const ignoreCase = flags.ignoreCase === true;
  if (ignoreCase && flags.grep === undefined) {
    throw new WalError("invalid", "-i needs --grep REGEX");
  }
  return {
    topic: flagValue(
      flags,
      "topic",
      (_, list) => list.split("\0").map((topic) => topicOf({ topic })!),
    ),
    grep: flagValue(flags, "grep", (what, text) => parsePattern(what, text, { ignoreCase })),
    from: flagValue(flags, "from", parseCount),
    to: flagValue(flags, "to", parseCount),
    since: flagValue(flags, "since", parseTime),
    until: flagValue(flags, "until", parseTime),
    last: flagValue(flags, "last", parseCount),
    limit: flagValue(flags, "limit", parseCount),
    reverse: flags.reverse === true,
    includeExpired: flags.includeExpired === true,
    onGap: reportGap,
  };
}

function chunkPrinter(): (chunk: Buffer) => void {
  let bytes = 0;
  return (chunk) => {
    stdout.write(chunk);
    if (bytes >= WIDE_PIPE_BYTES || (bytes += chunk.length) < WIDE_PIPE_BYTES) return;
    widenPipe(STDOUT, WIDE_PIPE_BYTES);
  };
}

/** Prints what comes, flushing whenever it has to wait, until stdout fails or its reader goes. */
async function follow<T>(
  start: (signal: AbortSignal) => AsyncIterable<T>,
  print: (item: T) => void,
): Promise<void> {
  const stop = new AbortController();
  let isFlushDue = false;
  const flush = (): void => {
    isFlushDue = false;
    try {
      stdout.flush();
      if (isHungUp(STDOUT)) stop.abort();
    } catch {
      // The last flush of the command throws it again.
      stop.abort();
    }
  };
  const timer = setInterval(flush, HANG_UP_CHECK_MS);
  try {
    for await (const item of start(stop.signal)) {
      print(item);
      if (!isFlushDue) setImmediate(flush);
      isFlushDue = true;
    }
  } finally {
    clearInterval(timer);
  }
}

async function printAll(log: LogReader, options: ReadOptions, format: EntryFormat, flags: Flags) {
  if (flags.count) {
    const count = log.count(options);
    return flags.json ? printJson({ count }) : stdout.write(`${count}\n`);
  }
  if (flags.long || (stdout.isTerminal && format !== "json")) {
    const print = flags.long
      ? longPrinter(format, log.lastLsn)
      : (entry: { data: Buffer }): void => printOnTerminal(entry, format);
    if (flags.follow) await follow((signal) => log.follow({ ...options, signal }), print);
    else log.entries(options).forEach(print);
    return;
  }
  const bytes = { ...options, format, reuseBuffer: true };
  const print = chunkPrinter();
  if (flags.follow) await follow((signal) => log.replayFollowing({ ...bytes, signal }), print);
  else log.replay(bytes).forEach(print);
}

async function run([target]: string[], flags: Flags): Promise<number> {
  const options = selectionOf(flags);
  const format = formatOf(flags);
  const skipped = new Set<string>();
  if (flags.skipDamaged) {
    options.onDamage = ({ message }) => {
      // Reading backwards meets some damage twice.
      if (!skipped.has(message)) say(`walctl: skipped: ${escapeControls(message)}`);
      skipped.add(message);
    };
  }
  const log = await openLog(target, {
    relativePaths: true,
    waitMs: waitOf(flags),
    remote: remoteOptionsOf(flags),
    secret: await givenSecret(flags),
    askSecret,
  });
  if (flags.follow && !log.canGrow) {
    throw new WalError("invalid", "--follow needs a store, not a segment, an archive or a URL");
  }
  await printAll(log, options, format, flags);
  return skipped.size > 0 ? DAMAGED : 0;
}

export const commands: Command[] = [{
  name: "replay",
  operands: "<PATH>",
  summary: "Print entries",
  description: "Prints each entry and a newline, in the order of their LSNs. Bounds are " +
    "inclusive. It changes nothing and holds up no writer. At damage it stops with exit 3.\n\n" +
    "PATH is a store, a segment, an archive or a URL. Given the log or data directory of another " +
    "system, it prints a line for each record.",
  flags: [
    { flags: "--topic <T>", help: "only this topic; repeat it for several", repeats: true },
    { flags: "--grep <REGEX>", help: "only entries whose data matches" },
    { flags: "-i, --ignore-case", help: "let --grep match either case" },
    { flags: "--from <LSN>", help: "start at this LSN" },
    { flags: "--to <LSN>", help: "end at this LSN" },
    { flags: "--since <TIME>", help: "only entries from this time on: today, 09:00, 15m (ago)" },
    { flags: "--until <TIME>", help: "only entries up to this time" },
    { flags: "--limit <N>", help: "stop after N entries" },
    { flags: "-n, --last <N>", help: "only the last N entries that match" },
    { flags: "--reverse", help: "newest first" },
    { flags: "-f, --follow", help: "wait for new entries" },
    { flags: "-l, --long", help: "put the LSN, local time and topic before each entry" },
    { flags: "--count", help: "print only the number of entries" },
    { flags: "-0, --null", help: "end each entry with NUL" },
    { flags: "--raw", help: "put nothing between entries" },
    { flags: "--json", help: "a JSON object a line, with the LSN, time and topic" },
    { flags: "--skip-damaged", help: "go on past damage, name it, and still exit 3" },
    { flags: "--include-expired", help: "print expired entries that are still in the log" },
    formatFlag,
    showSecretsFlag,
    ...remoteFlags,
    ...storeFlags,
  ],
  examples: [
    "walctl append orders 'order 1 paid' 'order 2 paid'",
    "walctl replay orders",
    "walctl replay orders --since 15m --last 1 --json",
    "walctl replay orders --since today --grep 'order [12]' -l -n 20",
  ],
  run,
}];
