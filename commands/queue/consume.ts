import { type ConsumeOptions, type Delivery, type EntryFormat, WalError } from "../../src/mod.ts";
import { STDOUT } from "../terminal/descriptor.ts";
import { stdout } from "../terminal/output.ts";
import { hasRoom, isHungUp, widenPipe } from "../terminal/readiness.ts";
import { parseCount, parseDuration, parseSize } from "../../src/text.ts";
import type { Command, Flags } from "../cli/command.ts";
import { contextOf, flagValue, topicOf, withStore, writeFlags } from "../flags/store.ts";
import { formatOf, printOnTerminal, reportGap } from "../views/print_entries.ts";
import { StopSignals } from "../terminal/stop_signals.ts";

const HANG_UP_POLL_MS = 500;
const WIDE_PIPE_BYTES = 1024 * 1024;
const FAST_READER_MS = 10;
/** A write of up to this many bytes never blocks on a pipe that has room. */
const SHORT_BYTES = 512;

const NEED_EXEC = ["batch", "jobs", "max-attempts", "timeout", "backoff"];

function refuse(message: string): never {
  throw new WalError("invalid", message);
}

function optionsOf(flags: Flags): ConsumeOptions & { batch?: number } {
  for (const name of NEED_EXEC) {
    const isGiven = flagValue(flags, name, () => true);
    if (isGiven && flags.exec === undefined) refuse(`--${name} needs --exec`);
  }
  if (flags.backoff && !(flags.follow || flags.jobs || flags.maxAttempts)) {
    refuse("--backoff needs --follow, --jobs or --max-attempts, since nothing is retried without");
  }
  if (flags.exec !== undefined && String(flags.exec).trim() === "") {
    refuse("--exec was given an empty command, which would drop every entry");
  }
  if (flags.null && flags.json) refuse("give either -0 or --json, not both");
  if (flags.peek && (flags.atMostOnce || flags.commitEvery)) {
    refuse("--peek never moves the cursor, so it cannot go with --at-most-once or --commit-every");
  }
  const parsePositive = (what: string, text: string): number => parseCount(what, text, 1);
  const commitEvery = flagValue(flags, "commit-every", parsePositive);
  if (flags.atMostOnce && flags.exec && commitEvery) {
    refuse("--at-most-once moves the cursor before each command; use --batch, not --commit-every");
  }
  return {
    topic: topicOf(flags),
    limit: flagValue(flags, "limit", parseCount),
    maxBytes: flagValue(flags, "max-bytes", parseSize),
    batch: flags.exec ? flagValue(flags, "batch", parsePositive) ?? 1 : undefined,
    follow: flags.follow === true,
    peek: flags.peek === true,
    atMostOnce: flags.atMostOnce === true,
    commitEvery,
    jobs: flagValue(flags, "jobs", parsePositive),
    maxAttempts: flagValue(flags, "max-attempts", parsePositive),
    timeoutMs: flagValue(flags, "timeout", parseDuration),
    backoffMs: flagValue(flags, "backoff", parseDuration),
    ...contextOf(flags),
    onGap: reportGap,
  };
}

/**
 * A wide pipe is faster, but what lies in it is lost if its reader dies. So only a reader that has
 * shown that it empties one in milliseconds gets one.
 */
function pipeWidener(): (bytes: number) => void {
  let [sent, sinceMs] = [0, performance.now()];
  return (bytes) => {
    if ((sent += bytes) < WIDE_PIPE_BYTES) return;
    const nowMs = performance.now();
    const isFast = nowMs - sinceMs < FAST_READER_MS;
    if (isFast) widenPipe(STDOUT, WIDE_PIPE_BYTES);
    [sent, sinceMs] = [isFast ? -Infinity : 0, nowMs];
  };
}

/** A caught signal is not seen during a write, so a write that may block leaves signals uncaught. */
function printer(format: EntryFormat, signals?: StopSignals): (delivery: Delivery) => void {
  const countSent = pipeWidener();
  return (delivery) => {
    let bytes = signals && hasRoom(STDOUT) ? 0 : Infinity;
    const beforeWriting = ({ length }: Buffer): void => {
      if ((bytes += length + 1) > SHORT_BYTES) signals?.setCatching(false);
    };
    if (stdout.isTerminal && format !== "json") {
      for (const entry of delivery.entries()) {
        beforeWriting(entry.data);
        printOnTerminal(entry, format);
      }
    } else {
      for (const chunk of delivery.chunks(format)) {
        beforeWriting(chunk);
        stdout.write(chunk);
        countSent(chunk.length);
      }
    }
    stdout.flush();
    signals?.setCatching(true);
  };
}

async function run([path, cursor]: string[], flags: Flags): Promise<void> {
  const options = optionsOf(flags);
  const exec = flags.exec && new (await import("./consume_exec.ts")).Execution(flags, options);
  await withStore(path, flags, { mode: options.peek ? "read" : "write" }, async (store) => {
    const signals = exec || options.follow ? new StopSignals() : undefined;
    signals?.setCatching(true);
    options.signal = signals?.signal;
    if (exec) return await exec.run(store, cursor, signals!);
    if (signals) setInterval(() => isHungUp(STDOUT) && signals.stop(), HANG_UP_POLL_MS);
    await store.cursors.deliver(cursor, printer(formatOf(flags), signals), options);
  });
}

export const commands: Command[] = [{
  name: "consume",
  operands: "<STORE> <CURSOR>",
  summary: "Deliver the entries after a cursor, and move it",
  description: "Prints the entries that lie after CURSOR, in order, and exits when it has caught " +
    "up. A new cursor starts at the oldest entry and remembers its --topic. The cursor moves " +
    "after delivery, so a crash may repeat entries and never loses one.\n\n" +
    "--exec runs CMD through `sh -c` for each entry, with the payload on stdin and WALCTL_LSN " +
    "and WALCTL_TOPIC in the environment. The cursor moves only on exit 0. A failure stops with " +
    "exit 1 or, with --follow, is retried with back-off. SIGTERM lets the command finish.\n\n" +
    "With --jobs or --max-attempts, failures are kept in the store; see `walctl job list`. " +
    "Without --follow it then stays for a retry that is due within a minute, and exits 1 if a " +
    "job died or is left to retry. With --jobs alone it tries each job once a run.",
  flags: [
    { flags: "--topic <T>", help: "only this topic; the cursor remembers it" },
    { flags: "--limit <N>", help: "stop after N entries" },
    {
      flags: "--max-bytes <SIZE>",
      help: "stop before passing SIZE of data, but deliver one entry",
    },
    { flags: "-f, --follow", help: "wait for new entries" },
    { flags: "--peek", help: "do not move the cursor" },
    { flags: "-0, --null", help: "end each entry with NUL" },
    { flags: "--json", help: "a JSON object a line, with the LSN, time and topic" },
    { flags: "--exec <CMD>", help: "run CMD for each entry, with the payload on stdin" },
    { flags: "--batch <N>", help: "give CMD up to N entries at a time, one a line" },
    {
      flags: "-j, --jobs <N>",
      help: "run up to N commands at once, in any order; share the work with other such consumers",
    },
    { flags: "--timeout <DURATION>", help: "end a command that takes longer; that attempt fails" },
    { flags: "--max-attempts <N>", help: "set a job aside as dead after N attempts, and go on" },
    { flags: "--backoff <DURATION>", help: "the first wait between attempts (100ms); it doubles" },
    {
      flags: "--at-most-once",
      help: "move the cursor before delivery: a crash loses, never repeats",
    },
    { flags: "--commit-every <N>", help: "move the cursor once for every N entries" },
    ...writeFlags,
  ],
  examples: [
    "walctl append jobs 'resize a.png' 'resize b.png' 'resize c.png'",
    "walctl consume jobs worker --limit 1",
    `walctl consume jobs worker --exec 'echo "job $WALCTL_LSN: $(cat)"'`,
    "walctl consume jobs pool --jobs 4 --timeout 5m --max-attempts 3 --exec 'wc -c'",
  ],
  run,
}];
