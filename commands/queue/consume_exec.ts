// `consume --exec`: hands a batch to a shell command. Stored text reaches it only on its stdin and
// in its environment.
import { counted, formatDuration, lsnRange, shellPath, shellWord } from "../../src/text.ts";
import {
  type Consumed,
  type ConsumeFailure,
  type ConsumeOptions,
  type Delivery,
  type Store,
  WalError,
} from "../../src/mod.ts";
import { isTerminal, STDERR, STDIN, STDOUT } from "../terminal/descriptor.ts";
import { OutputClosed, say } from "../terminal/output.ts";
import type { Flags } from "../cli/command.ts";
import type { StopSignals } from "../terminal/stop_signals.ts";
import {
  interruptSessions,
  type ShellOutcome,
  type UserCommand,
  userCommand,
} from "../terminal/user_command.ts";
import { endOpenLine, isDiscarded, JobOutput } from "./job_output.ts";
import { LiveLine, showsLiveLine } from "./live_line.ts";

/** How long a signal to the whole process group may take to be seen here, once it has ended a command. */
const GROUP_SIGNAL_MS = 50;

function inputOf(delivery: Delivery, flags: Flags): Buffer {
  const format = flags.json ? "json" : flags.null ? "null" : flags.batch ? "lines" : "raw";
  const parts = Array.from(delivery.chunks(format), (chunk) => Buffer.from(chunk));
  return parts.length === 1 ? parts[0] : Buffer.concat(parts);
}

function variablesOf(delivery: Delivery): Record<string, string> {
  return {
    WALCTL_LSN: String(delivery.lastLsn),
    WALCTL_FIRST_LSN: String(delivery.firstLsn),
    WALCTL_COUNT: String(delivery.count),
    // The environment cannot hold a NUL.
    WALCTL_TOPIC: delivery.topic.replaceAll("\0", "\ufffd"),
    WALCTL_ATTEMPT: String(delivery.attempt),
  };
}

function warnOfOrphan(): void {
  say("walctl: warning: a command that a killed consumer started is still running; going on");
}

/** The store keeps `exitCode`, `signal` and `stderr` with a job that has failed. */
class CommandFailed extends WalError {
  readonly fact: string;
  readonly exitCode: number | null;
  readonly signal: string | null;
  stderr: Buffer | undefined;

  constructor({ code, signal }: ShellOutcome, delivery: Delivery, options: ConsumeOptions) {
    const { firstLsn: lsn, lastLsn } = delivery;
    const how = options.timeoutMs && delivery.signal.aborted
      ? `timed out after ${formatDuration(options.timeoutMs)}`
      : code === null
      ? `was ended by ${signal}`
      : `exited ${code}`;
    const fact = `the command ${how} on ${lsnRange(lsn, lastLsn)}`;
    const consequence = options.atMostOnce
      ? "the cursor had moved already, so there is no second try"
      : "the cursor has not moved past it, so the next `walctl consume` starts there";
    super("condition", `${fact}; ${consequence}`, { lsn, lastLsn });
    [this.fact, this.exitCode, this.signal] = [fact, code, signal];
  }

  /** A shell exits 130 or 143 when SIGINT or SIGTERM has ended its child. */
  get mayBeStopSignal(): boolean {
    return ["SIGINT", "SIGTERM", 130, 143].includes(this.signal ?? this.exitCode ?? 0);
  }
}

/** The library wraps the failure of an attempt that took too long. */
function unwrapped(error: unknown): unknown {
  const { cause } = error as Error;
  return cause instanceof CommandFailed ? cause : error;
}

function reportFailure({ error, retryMs, isDead, attempt }: ConsumeFailure, retries = true): void {
  error = unwrapped(error);
  const fact = error instanceof CommandFailed ? error.fact : (error as Error).message;
  const next = isDead
    ? `the job is dead after ${counted(attempt, "attempt")}`
    : !retryMs
    ? "going on without it"
    : retries
    ? `trying again in ${formatDuration(retryMs)}`
    : "the next run tries it again";
  endOpenLine(STDERR);
  say(`walctl: ${fact}; ${next}`);
}

function requireAllDone(
  { path }: Store,
  cursor: string,
  { dead, retrying, expired }: Consumed,
): void {
  if (!dead && !retrying && !expired) return;
  const facts = [
    dead && `${counted(dead, "job")} died`,
    expired && `${counted(expired, "job")} expired`,
    retrying && `${counted(retrying, "job is", "jobs are")} left to retry`,
  ];
  endOpenLine(STDERR);
  const advice = dead || retrying
    ? `\`walctl job list ${shellPath(path)} ${shellWord(cursor)}\` shows why`
    : "a longer --ttl or a shorter --backoff leaves time for retries";
  const message = `${facts.filter(Boolean).join(" and ")}; ${advice}`;
  throw new WalError("condition", message);
}

/** One run of `consume --exec`. Make it before the store is opened, for the sake of `userCommand`. */
export class Execution {
  private readonly command: UserCommand;

  constructor(private readonly flags: Flags, private readonly options: ConsumeOptions) {
    this.command = userCommand(String(flags.exec));
  }

  async run(store: Store, cursor: string, signals: StopSignals): Promise<void> {
    const { options } = this;
    if (options.timeoutMs && [STDIN, STDERR].some(isTerminal)) {
      process.on("SIGINT", interruptSessions);
    }
    if (options.jobs ?? options.maxAttempts) return await this.runJobs(store, cursor, signals);
    const onFailure = options.follow ? reportFailure : undefined;
    await store.cursors.deliver(cursor, (delivery) => this.handle(delivery), {
      ...options,
      onFailure,
    }).catch((error) => Promise.reject(unwrapped(error)));
  }

  private async handle(delivery: Delivery, output?: JobOutput, takesStdout = false): Promise<void> {
    const { flags, options } = this;
    const input = inputOf(delivery, flags);
    const needsLock = !options.peek && !options.atMostOnce;
    const signal = options.timeoutMs ? delivery.signal : undefined;
    const outcome = await this.command(variablesOf(delivery), {
      input,
      lockDescriptors: needsLock ? await delivery.lockForChild(warnOfOrphan) : undefined,
      signal,
      onStdout: takesStdout ? (bytes) => output!.add(STDOUT, bytes) : undefined,
      onStderr: output && ((bytes) => output.add(STDERR, bytes)),
    });
    output?.end();
    if (outcome.code === 0 && !signal?.aborted) return;
    throw Object.assign(new CommandFailed(outcome, delivery, options), { stderr: output?.stderr });
  }

  private async runJobs(store: Store, cursor: string, signals: StopSignals): Promise<void> {
    const { options, options: { jobs = 1, follow, maxAttempts } } = this;
    const line = showsLiveLine() ? new LiveLine(store, cursor) : undefined;
    const takesStdout = (jobs > 1 && !isDiscarded(STDOUT)) || (line && isTerminal(STDOUT));
    let ownFailure: unknown;
    const handler = async (delivery: Delivery): Promise<void> => {
      const output = new JobOutput();
      try {
        await this.handle(delivery, output, takesStdout);
        if (output.failure) throw output.failure;
        if (line) line.done++;
      } catch (error) {
        // If we cannot start commands or print, every job would fail in turn and die.
        if (output.failure || !(error instanceof CommandFailed)) {
          ownFailure ??= output.failure ?? error;
          signals.stop();
        } else if (error.mayBeStopSignal && !signals.signal.aborted) {
          await new Promise((resolve) => setTimeout(resolve, GROUP_SIGNAL_MS));
        }
        throw error;
      }
    };
    const onFailure = (failure: ConsumeFailure): void =>
      reportFailure(failure, follow || maxAttempts !== undefined);
    const consumed = await store.cursors.deliver(cursor, handler, { ...options, onFailure })
      .finally(() => line?.close());
    if (ownFailure instanceof OutputClosed) throw new WalError("system", ownFailure.message);
    if (ownFailure) throw ownFailure;
    if (!signals.signal.aborted) requireAllDone(store, cursor, consumed);
  }
}
