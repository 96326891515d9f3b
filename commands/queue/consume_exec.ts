// `consume --exec`: hands a batch to a shell command. Stored text reaches it only on its stdin and
// in its environment.
import { formatDuration, lsnRange } from "../../src/text.ts";
import { WalError } from "../../src/mod.ts";
import { EntryJson } from "../../src/exchange/entry_json.ts";
import type { ShellOutcome } from "../../src/io/process/child.ts";
import { itemLength, type Run } from "../../src/log/format/body.ts";
import type { Log } from "../../src/log/log.ts";
import type { ConsumeFailure, Deliver } from "../../src/queue/consume.ts";
import { takeHandlerLock } from "../../src/queue/handler_lock.ts";
import { say } from "../terminal/output.ts";
import type { Flags } from "../cli/command.ts";
import type { UserCommand } from "../terminal/user_command.ts";

interface Job {
  input: Buffer;
  firstLsn: number;
  lastLsn: number;
  count: number;
  /** Empty if the entries have different topics. */
  topic: string;
}

/** Gives bytes that are the caller's to keep. */
function formatterOf(flags: Flags): (run: Run) => Buffer {
  const json = flags.json && new EntryJson();
  if (json) return (run) => Buffer.from(json.lines(run));
  if (!flags.null) {
    return (run) => Buffer.from(flags.batch ? run.payload : run.payload.subarray(0, -1));
  }
  return (run) => {
    const bytes = Buffer.from(run.payload);
    for (let index = 0, at = 0; index < run.count; index++, at++) {
      bytes[at += itemLength(run, index)] = 0;
    }
    return bytes;
  };
}

function jobOf(runs: Iterable<Run>, format: (run: Run) => Buffer): Job {
  const parts: Buffer[] = [];
  const job = { firstLsn: 0, lastLsn: 0, count: 0, topic: "" };
  for (const run of runs) {
    parts.push(format(run));
    job.topic = job.count === 0 || run.topic === job.topic ? run.topic : "";
    job.firstLsn ||= run.lsn;
    job.lastLsn = run.lsn + run.count - 1;
    job.count += run.count;
  }
  return { ...job, input: parts.length === 1 ? parts[0] : Buffer.concat(parts) };
}

function variablesOf(job: Job, attempt: number): Record<string, string> {
  return {
    WALCTL_LSN: String(job.lastLsn),
    WALCTL_FIRST_LSN: String(job.firstLsn),
    WALCTL_COUNT: String(job.count),
    // The environment cannot hold a NUL.
    WALCTL_TOPIC: job.topic.replaceAll("\0", "\ufffd"),
    WALCTL_ATTEMPT: String(attempt),
  };
}

function warnOfOrphan(): void {
  say("walctl: warning: a command that a killed consumer started is still running; going on");
}

class CommandFailed extends WalError {
  constructor(readonly fact: string, job: Job, consequence: string) {
    super("condition", `${fact}; ${consequence}`, { lsn: job.firstLsn, lastLsn: job.lastLsn });
  }
}

function failureOf({ code, signal }: ShellOutcome, job: Job, flags: Flags): WalError {
  const how = code === null ? `was ended by ${signal}` : `exited ${code}`;
  const consequence = flags.atMostOnce
    ? "the cursor had moved already, so there is no second try"
    : "the cursor has not moved past it, so the next `walctl consume` starts there";
  const range = lsnRange(job.firstLsn, job.lastLsn);
  return new CommandFailed(`the command ${how} on ${range}`, job, consequence);
}

export function reportFailure({ error, retryMs }: ConsumeFailure): void {
  const fact = error instanceof CommandFailed ? error.fact : (error as Error).message;
  const next = retryMs ? `trying again in ${formatDuration(retryMs)}` : "going on without it";
  say(`walctl: ${fact}; ${next}`);
}

export function execDelivery(log: Log, flags: Flags, command: UserCommand): Deliver {
  const format = formatterOf(flags);
  const keepsOrder = !flags.peek && !flags.atMostOnce;
  return async (runs, attempt, cursor) => {
    const job = jobOf(runs, format);
    const lock = keepsOrder ? await takeHandlerLock(log, cursor, warnOfOrphan) : undefined;
    try {
      const outcome = await command(variablesOf(job, attempt), {
        input: job.input,
        lockDescriptors: lock?.descriptors,
      });
      if (outcome.code !== 0) throw failureOf(outcome, job, flags);
    } finally {
      // Closing alone would leave it held by anything that the command put in the background.
      lock?.unlock();
      lock?.close();
    }
  };
}
