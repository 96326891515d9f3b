import { amended } from "../cli/failures.ts";
import { WalError } from "../../src/mod.ts";
import { MIB } from "../../src/limits.ts";
import type { Consent, Job } from "../../src/log/write/access.ts";
import { NEWLINE, type RunLabel } from "../../src/log/format/body.ts";
import { EntrySpool } from "../../src/log/write/entry_spool.ts";
import { checkEntryOptions, entryLabel, type EntryOptions } from "../../src/log/format/label.ts";
import { parseSchedule } from "../../src/log/format/settings.ts";
import type { LogWriter } from "../../src/log/write/writer.ts";
import type { Engine } from "../../src/engine/engine.ts";
import { isTerminal } from "../terminal/descriptor.ts";
import { exactBytes } from "../terminal/escape.ts";
import { IDLE_AFTER_MS, Input } from "../terminal/input.ts";
import { ItemReader } from "../terminal/items.ts";
import { OutputClosed, printJson, sayOnTerminal, stdout } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import { counted, parseCount, parseDuration } from "../../src/text.ts";
import type { Command, Flags } from "../cli/command.ts";
import { contextOf, flagValue, topicOf, withEngine, writeFlags } from "../flags/store.ts";

/** How much of a file goes in before other writers get a turn. */
const COMMIT_BYTES = 32 * MIB;

/** One run of `append`: its commits, its condition and its acknowledgements. */
class Appending {
  kept = 0;
  lastLsn: number;
  private readonly consent: Consent;

  constructor(
    readonly engine: Engine,
    private readonly flags: Flags,
    private readonly entry: EntryOptions,
    private ifLast: number | undefined,
  ) {
    this.consent = engine.consent(contextOf(flags));
    this.lastLsn = engine.log.end.lsn - 1;
  }

  label(nowUs: number = this.engine.log.disk.now() * 1000): RunLabel {
    return entryLabel(this.entry, nowUs, this.consent.origin);
  }

  commit(add: Job<void>): void {
    let firstLsn: number | undefined;
    try {
      this.engine.writeNow(this.consent, (writer) => {
        writer.requireLast(this.ifLast);
        firstLsn = writer.nextLsn;
        add(writer);
      });
    } finally {
      // Even a commit that failed has kept what a rotation acknowledged.
      if (firstLsn !== undefined) this.acknowledge(firstLsn, this.engine.log.end.lsn - 1);
    }
  }

  private acknowledge(firstLsn: number, lastLsn: number): void {
    if (this.ifLast !== undefined) this.ifLast = lastLsn;
    if (lastLsn < firstLsn) return;
    this.kept += lastLsn - firstLsn + 1;
    this.lastLsn = lastLsn;
    if (!this.flags.ack) return;
    for (let lsn = firstLsn; lsn <= lastLsn; lsn++) {
      stdout.write(this.flags.json ? `{"lsn":${lsn}}\n` : `${lsn}\n`);
    }
    stdout.flush();
  }

  /** The failure, saying what was kept. */
  explain(error: unknown): unknown {
    const failure = error instanceof OutputClosed ? new WalError("system", error.message) : error;
    if (!(failure instanceof WalError)) return failure;
    if (this.kept === 0) return amended(failure, "no entry was appended");
    const were = this.kept === 1 ? "was" : "were";
    const kept = `${counted(this.kept, "entry", "entries")} ${were} kept`;
    return amended(failure, `${kept}, up to LSN ${this.lastLsn}`);
  }
}

function appendArguments(appending: Appending, data: string[], atomic: boolean): void {
  appending.commit((writer) => {
    const label = appending.label(writer.nowUs);
    if (atomic) writer.beginGroup(false);
    for (const text of data) writer.addEntry(label, exactBytes(text));
    if (atomic) writer.endGroup();
  });
}

function appendWhole(appending: Appending, input: Input, delimiter: number | undefined): void {
  const spool = new EntrySpool(appending.engine.log);
  const progress = new Progress("Reading", input.size);
  try {
    if (delimiter === undefined) {
      const label = appending.label();
      for (const chunk of input.chunks()) spool.addChunk(label, chunk);
      spool.endChunks(label);
    } else {
      const items = new ItemReader(input, delimiter);
      for (let some; (some = items.next()).length > 0;) {
        spool.addDelimited(appending.label(), some, delimiter);
        if (!isTerminal(input.descriptor)) progress.update(input.bytesRead);
      }
    }
    appending.commit((writer) => writer.addSpooled(spool));
  } finally {
    progress.done();
    spool.close();
  }
}

/** Adds `first` and, from a file, more. Returns bad input's error, so that what came before is kept. */
function addItems(writer: LogWriter, label: RunLabel, items: ItemReader, first: Buffer): unknown {
  const stop = items.input.size === undefined ? 0 : items.input.bytesRead + COMMIT_BYTES;
  const { rotations } = writer.appender;
  for (let some = first; some.length > 0;) {
    writer.addDelimited(label, some, items.delimiter);
    // After a rotation, retention gets its turn.
    if (items.input.bytesRead >= stop || writer.appender.rotations > rotations) break;
    try {
      some = items.next();
    } catch (error) {
      return error;
    }
  }
}

/** A signal must not leave acknowledged entries unsynced for longer than the schedule allows. */
async function syncOnSignals(engine: Engine): Promise<void> {
  const ignored = (await import("../terminal/inherited.ts")).ignoredSignals();
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
    if (ignored.includes(signal)) continue;
    process.once(signal, () => {
      engine.closeNow();
      process.kill(process.pid, signal);
    });
  }
}

async function appendStream(appending: Appending, items: ItemReader): Promise<void> {
  const { engine } = appending;
  const { input } = items;
  const progress = new Progress("Appending", input.size);
  const showsProgress = !isTerminal(input.descriptor);
  let isDeferred = false;
  do {
    if (!isDeferred && typeof engine.log.settings.sync === "object") {
      isDeferred = true;
      await syncOnSignals(engine);
    }
    const first = await items.nextAwake(isDeferred ? 0 : IDLE_AFTER_MS);
    if (first.length === 0 && appending.kept > 0) break;
    let failure;
    appending.commit((writer) => {
      failure = addItems(writer, appending.label(writer.nowUs), items, first);
    });
    if (failure) throw failure;
    if (showsProgress) progress.update(input.bytesRead);
    await engine.settled();
    if (isDeferred) await new Promise((resume) => setImmediate(resume));
  } while (!items.ended);
  progress.done();
}

async function appendInput(appending: Appending, input: Input, flags: Flags): Promise<void> {
  const delimiter = flags.raw ? undefined : flags.null ? 0 : NEWLINE;
  if (isTerminal(input.descriptor)) sayOnTerminal("Reading from the terminal; Ctrl+D ends.");
  if (flags.atomic || delimiter === undefined) appendWhole(appending, input, delimiter);
  else await appendStream(appending, new ItemReader(input, delimiter));
}

async function run([path, ...data]: string[], flags: Flags): Promise<void> {
  if (flags.raw && flags.null) throw new WalError("invalid", "give either -0 or --raw, not both");
  if (data.length > 0 && flags.input !== undefined) {
    throw new WalError("invalid", "give the entries either as arguments or with --input, not both");
  }
  const entry = { topic: topicOf(flags), ttlMs: flagValue(flags, "ttl", parseDuration) };
  checkEntryOptions(entry);
  const ifLast = flagValue(flags, "if-last", parseCount);
  const overrides = { sync: flagValue(flags, "sync", parseSchedule) };
  const input = data.length > 0 ? undefined : new Input(flags.input as string | undefined);
  const options = { mode: "create", strict: flags.strict === true, overrides } as const;
  let appending: Appending | undefined;
  try {
    const { kept, lastLsn } = await withEngine(path, flags, options, async (engine) => {
      appending = new Appending(engine, flags, entry, ifLast);
      if (input) await appendInput(appending, input, flags);
      else appendArguments(appending, data, flags.atomic === true);
      return appending;
    });
    if (flags.ack) return;
    if (flags.json) printJson({ last_lsn: lastLsn, entries: kept });
    else stdout.write(`${lastLsn}\n`);
    stdout.flush();
  } catch (error) {
    // Without --ack, nothing is printed until every entry is kept.
    if (error instanceof OutputClosed && !flags.ack) return;
    throw appending?.explain(error) ?? error;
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
    { flags: "--if-last <LSN>", help: "append only if this is still the last LSN (0: none yet)" },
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
  ],
  run,
}];
