import {
  type AppendStreamOptions,
  type AppendStreamReport,
  type ChunkSource,
  type LsnRange,
  parseSetting,
  type Store,
  type SyncSchedule,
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
import { isHungUp } from "../terminal/readiness.ts";
import { AppendInput } from "./append_input.ts";
import { AppendSignals } from "./append_signals.ts";
import { printStored, Tee } from "./append_tee.ts";

/** How often a running `append` looks whether the store's schedule now needs a timer. */
const SCHEDULE_CHECK_MS = 20;

function parseTtl(what: string, text: string): number {
  const ttlMs = parseDuration(what, text);
  if (ttlMs > 0) return ttlMs;
  throw new WalError("invalid", "a time to live must be more than 0");
}

function parseDueTime(what: string, text: string): number {
  // As a TIME, a bare duration lies in the past.
  if (!/^\d[\d. a-z]*$/i.test(text)) return parseTime(what, text);
  throw new WalError("invalid", `${what} takes a time; to wait for a while, use --delay`);
}

function optionsOf(flags: Flags, data: string[]): AppendStreamOptions {
  if (flags.raw && flags.null) throw new WalError("invalid", "give either -0 or --raw, not both");
  if (flags.tee && (flags.ack || flags.json)) {
    throw new WalError("invalid", `give either --tee or --${flags.ack ? "ack" : "json"}, not both`);
  }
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

/** The chunks of the input, read so that signals and the sync schedule's timer get their turn. */
async function sourceOf(
  store: Store,
  reader: AppendInput,
  signals: AppendSignals,
  sync: SyncSchedule | undefined,
): Promise<ChunkSource> {
  const { descriptor, size } = reader.input;
  // Catching signals costs start-up time, and a producer that has gone has no more to say.
  if (size === undefined && !isHungUp(descriptor)) await signals.catchFor(store);
  let [isDeferred, checkedAtMs] = [false, -Infinity];
  const blockingMs = async (): Promise<number> => {
    if (!isDeferred && performance.now() - checkedAtMs > SCHEDULE_CHECK_MS) {
      checkedAtMs = performance.now();
      isDeferred = typeof (sync ?? store.settings.sync) === "object";
      if (isDeferred) await signals.catchFor(store);
    }
    return isDeferred || signals.caught ? 0 : IDLE_AFTER_MS;
  };
  await blockingMs();
  // The store takes a list in one write, which starts a millisecond sooner than a stream.
  return reader.readIfShort() ??
    (size === undefined ? reader.chunksAwake(blockingMs) : reader.chunks());
}

async function run([path, ...data]: string[], flags: Flags): Promise<void> {
  const options = optionsOf(flags, data);
  const sync = flagValue(flags, "sync", (what, text) => parseSetting("sync", text, what).sync);
  const input = data.length > 0 ? undefined : new Input(flags.input as string | undefined);
  const isTyped = input !== undefined && isTerminal(input.descriptor);
  const isWhole = !input || options.atomic || options.format === "raw" ||
    options.dedupe !== undefined;
  const progress = new Progress(isWhole ? "Reading" : "Appending", input?.size);
  const signals = new AppendSignals(input?.size === undefined && !isTyped);
  const tee = flags.tee && !isWhole ? new Tee(flags.null ? 0 : 10) : undefined;
  let isOpen = false;
  let [entries, lastLsn] = [0, 0];

  async function appendTo(store: Store): Promise<AppendStreamReport> {
    isOpen = true;
    options.onAcknowledged = (range) => {
      const count = range.duplicate ? 0 : range.lastLsn - range.firstLsn + 1;
      entries += count;
      lastLsn = range.lastLsn;
      if (flags.ack) printLsns(range, flags);
      else if (tee) tee.print(count);
      else if (flags.tee && count > 0) {
        printStored(store, range, input ? options.format! : "lines", input?.bytesRead);
      }
    };
    if (!input) {
      return await store.appendStream(data.map((text) => exactBytes(`${text}\0`)), options);
    }
    if (isTyped) sayOnTerminal("Reading from the terminal; Ctrl+D ends.");
    const reader = new AppendInput(input, options.format === "lines", (chunk) => {
      tee?.hold(chunk);
      if (!isTyped && !(tee && stdout.isTerminal)) progress.update(input.bytesRead);
    });
    const source = isWhole ? reader.chunks() : await sourceOf(store, reader, signals, sync);
    return await store.appendStream(source, options);
  }

  const printsAsItGoes = flags.ack || flags.tee;
  try {
    const mode = flags.noCreate ? "write" : "create";
    const opening = { mode, strict: flags.strict === true, sync } as const;
    const report = await withStore(path, flags, opening, appendTo).finally(() => progress.done());
    if (!printsAsItGoes) {
      const duplicate = options.dedupe === undefined ? undefined : report.duplicate === true;
      if (flags.json) printJson({ last_lsn: report.lastLsn, entries, duplicate });
      else stdout.write(`${report.lastLsn}\n`);
      stdout.flush();
    }
  } catch (error) {
    // A reader of the last LSN that has gone misses nothing, since every entry is kept by then.
    const isHarmless = error instanceof OutputClosed && !printsAsItGoes;
    if (!isHarmless) throw isOpen ? explain(error, entries, lastLsn, input) : error;
  }
  await signals.passOn();
}

export const commands: Command[] = [{
  name: "append",
  operands: "<STORE> [DATA...]",
  summary: "Add entries to the log",
  description: "Appends one entry for each argument, or else for each line of the input, and " +
    "prints the last LSN. Bytes are kept exactly. A line from a slow pipe is committed at once. " +
    "A missing store is created. After SIGINT or SIGTERM it keeps the lines that a pipe still " +
    "brings, for up to a second; a second signal ends it at once.",
  flags: [
    { flags: "--topic <T>", help: "the entries' topic (default: default)" },
    { flags: "--input <FILE>", help: "read this file, not stdin" },
    { flags: "-0, --null", help: "entries end in NUL, not in a newline" },
    { flags: "--raw", help: "all of the input is one entry" },
    { flags: "--atomic", help: "keep all of the entries or none" },
    { flags: "--ack", help: "print each entry's LSN as soon as it is acknowledged" },
    { flags: "--tee", help: "copy the input to stdout once it is acknowledged, and print no LSN" },
    { flags: "--no-create", help: "fail if there is no store" },
    { flags: "--ttl <DURATION>", help: "the entries expire after this long" },
    { flags: "--delay <DURATION>", help: "`consume` delivers the entries only after this long" },
    { flags: "--at <TIME>", help: "`consume` delivers the entries only from this time on" },
    { flags: "--if-last <LSN>", help: "append only if this is still the last LSN (0: none yet)" },
    { flags: "--dedupe <KEY>", help: "if an append has used this key lately, only print its LSN" },
    { flags: "--dedupe-for <DURATION>", help: "how long the key counts as used (default 24h)" },
    { flags: "--sync <SCHEDULE>", help: "for this run: always, never, 200ms, 1MiB or 200ms,1MiB" },
    { flags: "--strict", help: "check the whole log first, and refuse even a torn tail" },
    { flags: "--json", help: "print JSON" },
    {
      flags: "--format <NAME>",
      help: "add to this JSON Lines log of another system, not to a store",
      choices: ["waly", "sentinel"],
    },
    ...writeFlags,
  ],
  binary: ["DATA"],
  examples: [
    "walctl append orders 'order 1 paid'",
    "printf 'one\\ntwo\\n' | walctl append orders --topic audit --atomic",
    "walctl append orders 'order 1 shipped' --if-last 3",
    "walctl append reminders 'call ada' --delay 2h",
    "walctl append orders 'order 2 paid' --dedupe payment-2",
    "echo 'order 2 paid' | walctl append orders --no-create --tee",
  ],
  run,
}];
