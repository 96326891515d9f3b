import {
  type AppendStreamOptions,
  type ChunkSource,
  type LsnRange,
  parseSetting,
  type Store,
  WalError,
} from "../../src/mod.ts";
import { counted, parseCount, parseDuration, parseTime } from "../../src/text.ts";
import type { Command, Flags } from "../cli/command.ts";
import { amended } from "../cli/failures.ts";
import { contextOf, flagValue, topicOf, withStore, writeFlags } from "../flags/store.ts";
import { isTerminal } from "../terminal/descriptor.ts";
import { exactBytes } from "../terminal/escape.ts";
import { IDLE_AFTER_MS, Input } from "../terminal/input.ts";
import { OutputClosed, printJson, sayOnTerminal, stdout } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import { AppendInput } from "./append_input.ts";

function parseTtl(what: string, text: string): number {
  const ttlMs = parseDuration(what, text);
  if (ttlMs > 0) return ttlMs;
  throw new WalError("invalid", "a time to live must be more than 0");
}

function parseDueTime(what: string, text: string): number {
  // As a TIME, a bare duration lies in the past.
  if (!/^\d+(\.\d+)? ?[a-z]+$/i.test(text)) return parseTime(what, text);
  throw new WalError("invalid", `${what} takes a time; to wait for a while, use --delay`);
}

function optionsOf(flags: Flags, data: string[]): AppendStreamOptions {
  if (flags.raw && flags.null) throw new WalError("invalid", "give either -0 or --raw, not both");
  if (data.length > 0 && flags.input !== undefined) {
    throw new WalError("invalid", "give the entries either as arguments or with --input, not both");
  }
  if (flags.delay !== undefined && flags.at !== undefined) {
    throw new WalError("invalid", "give either --delay or --at, not both");
  }
  if (flags.dedupe === "") throw new WalError("invalid", "the key of --dedupe must not be empty");
  if (flags.dedupeFor !== undefined && flags.dedupe === undefined) {
    throw new WalError("invalid", "--dedupe-for needs a key; give one with --dedupe");
  }
  if (flagValue(flags, "dedupe-for", parseDuration) === 0) {
    throw new WalError("invalid", "--dedupe-for must be more than 0");
  }
  return {
    topic: topicOf(flags),
    delayMs: flagValue(flags, "delay", parseDuration),
    dueAt: flagValue(flags, "at", parseDueTime),
    ttlMs: flagValue(flags, "ttl", parseTtl),
    ifLast: flagValue(flags, "if-last", parseCount),
    dedupe: flags.dedupe as string | undefined,
    dedupeForMs: flagValue(flags, "dedupe-for", parseDuration),
    // No argument can hold a NUL, so that is what parts them.
    format: flags.null || data.length > 0 ? "null" : flags.raw ? "raw" : "lines",
    atomic: flags.atomic === true,
    ...contextOf(flags),
  };
}

/** A signal must not leave acknowledged entries unsynced for longer than the schedule allows. */
async function syncOnSignals(store: Store): Promise<void> {
  const ignored = (await import("../terminal/inherited.ts")).ignoredSignals();
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
    if (ignored.includes(signal)) continue;
    process.once(signal, () => {
      store[Symbol.dispose]();
      process.kill(process.pid, signal);
    });
  }
}

function printLsns({ firstLsn, lastLsn }: LsnRange, flags: Flags): void {
  for (let lsn = firstLsn; lsn <= lastLsn; lsn++) {
    stdout.write(flags.json ? `{"lsn":${lsn}}\n` : `${lsn}\n`);
  }
  stdout.flush();
}

/** The failure, saying what was kept. */
function explain(error: unknown, entries: number, lastLsn: number, input?: Input): unknown {
  const failure = error instanceof OutputClosed ? new WalError("system", error.message) : error;
  if (!(failure instanceof WalError)) return failure;
  if (input) failure.message = failure.message.replace(/^the input/, () => input.name);
  if (entries === 0) return amended(failure, "no entry was appended");
  const kept = `${counted(entries, "entry", "entries")} ${entries === 1 ? "was" : "were"} kept`;
  return amended(failure, `${kept}, up to LSN ${lastLsn}`);
}

async function run([path, ...data]: string[], flags: Flags): Promise<void> {
  const options = optionsOf(flags, data);
  const sync = flagValue(flags, "sync", (what, text) => parseSetting("sync", text, what).sync);
  const input = data.length > 0 ? undefined : new Input(flags.input as string | undefined);
  const isWhole = options.atomic || options.format === "raw" || options.dedupe !== undefined;
  const progress = new Progress(isWhole ? "Reading" : "Appending", input?.size);
  let isOpen = false;
  let [entries, lastLsn] = [0, 0];

  options.onAcknowledged = (range) => {
    if (!range.duplicate) entries += range.lastLsn - range.firstLsn + 1;
    lastLsn = range.lastLsn;
    if (flags.ack) printLsns(range, flags);
  };

  async function sourceFor(store: Store): Promise<ChunkSource> {
    if (!input) return data.map((text) => exactBytes(`${text}\0`));
    if (isTerminal(input.descriptor)) sayOnTerminal("Reading from the terminal; Ctrl+D ends.");
    const reader = new AppendInput(input, options.format === "lines", progress);
    if (isWhole) return reader.chunks();
    let isDeferred = false;
    const patience = async (): Promise<number> => {
      if (!isDeferred && typeof (sync ?? store.settings.sync) === "object") {
        isDeferred = true;
        await syncOnSignals(store);
      }
      return isDeferred ? 0 : IDLE_AFTER_MS;
    };
    await patience();
    return input.size === undefined ? reader.chunksAwake(patience) : reader.chunks();
  }

  try {
    const opening = { mode: "create", strict: flags.strict === true, sync } as const;
    const report = await withStore(path, flags, opening, async (store) => {
      isOpen = true;
      return await store.appendStream(await sourceFor(store), options);
    }).finally(() => progress.done());
    if (flags.ack) return;
    if (flags.json) {
      printJson({
        last_lsn: report.lastLsn,
        entries,
        ...options.dedupe !== undefined && { duplicate: report.duplicate === true },
      });
    } else stdout.write(`${report.lastLsn}\n`);
    stdout.flush();
  } catch (error) {
    // Without --ack, nothing is printed until every entry is kept.
    if (error instanceof OutputClosed && !flags.ack) return;
    throw isOpen ? explain(error, entries, lastLsn, input) : error;
  }
}

export const commands: Command[] = [{
  name: "append",
  operands: "<STORE> [DATA...]",
  summary: "Add entries to the log",
  description: "Appends one entry for each argument, or else for each line of the input, and " +
    "prints the last LSN. Bytes are kept exactly. A line from a slow pipe is committed at once. " +
    "A missing store is created.",
  flags: [
    { flags: "--topic <T>", help: "the entries' topic (default: default)" },
    { flags: "--input <FILE>", help: "read this file, not stdin" },
    { flags: "-0, --null", help: "entries end in NUL, not in a newline" },
    { flags: "--raw", help: "all of the input is one entry" },
    { flags: "--atomic", help: "keep all of the entries or none" },
    { flags: "--ack", help: "print each entry's LSN as soon as it is acknowledged" },
    { flags: "--ttl <DURATION>", help: "the entries expire after this long" },
    { flags: "--delay <DURATION>", help: "`consume` delivers the entries only after this long" },
    { flags: "--at <TIME>", help: "`consume` delivers the entries only from this time on" },
    { flags: "--if-last <LSN>", help: "append only if this is still the last LSN (0: none yet)" },
    { flags: "--dedupe <KEY>", help: "if an append has used this key lately, only print its LSN" },
    { flags: "--dedupe-for <DURATION>", help: "how long the key counts as used (default 24h)" },
    { flags: "--sync <SCHEDULE>", help: "for this run: always, never, 200ms, 1MiB or 200ms,1MiB" },
    { flags: "--strict", help: "check the whole log first, and refuse even a torn tail" },
    { flags: "--json", help: "print JSON" },
    ...writeFlags,
  ],
  binary: ["DATA"],
  examples: [
    "walctl append orders 'order 1 paid'",
    "printf 'one\\ntwo\\n' | walctl append orders --topic audit --atomic",
    "walctl append orders 'order 1 shipped' --if-last 3",
    "walctl append reminders 'call ada' --delay 2h",
    "walctl append orders 'order 2 paid' --dedupe payment-2",
  ],
  run,
}];
