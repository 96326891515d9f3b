// `consume --exec`: hands a batch to a shell command. Stored text reaches it only on its stdin and
// in its environment.
import { formatDuration, lsnRange } from "../../src/text.ts";
import {
  type ConsumeFailure,
  type ConsumeOptions,
  type Delivery,
  type Store,
  WalError,
} from "../../src/mod.ts";
import { say } from "../terminal/output.ts";
import type { Flags } from "../cli/command.ts";
import { type ShellOutcome, userCommand } from "../terminal/user_command.ts";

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

class CommandFailed extends WalError {
  constructor(readonly fact: string, delivery: Delivery, consequence: string) {
    super("condition", `${fact}; ${consequence}`, {
      lsn: delivery.firstLsn,
      lastLsn: delivery.lastLsn,
    });
  }
}

function failureOf({ code, signal }: ShellOutcome, delivery: Delivery, flags: Flags): WalError {
  const how = code === null ? `was ended by ${signal}` : `exited ${code}`;
  const consequence = flags.atMostOnce
    ? "the cursor had moved already, so there is no second try"
    : "the cursor has not moved past it, so the next `walctl consume` starts there";
  const range = lsnRange(delivery.firstLsn, delivery.lastLsn);
  return new CommandFailed(`the command ${how} on ${range}`, delivery, consequence);
}

function reportFailure({ error, retryMs }: ConsumeFailure): void {
  const fact = error instanceof CommandFailed ? error.fact : (error as Error).message;
  const next = retryMs ? `trying again in ${formatDuration(retryMs)}` : "going on without it";
  say(`walctl: ${fact}; ${next}`);
}

/** Call it before the store is opened, for the sake of `userCommand`. */
export function prepareExec(
  flags: Flags,
): (store: Store, cursor: string, options: ConsumeOptions) => Promise<void> {
  const command = userCommand(String(flags.exec));
  const keepsOrder = !flags.peek && !flags.atMostOnce;
  const handler = async (delivery: Delivery): Promise<void> => {
    const input = inputOf(delivery, flags);
    const lockDescriptors = keepsOrder ? await delivery.lockForChild(warnOfOrphan) : undefined;
    const outcome = await command(variablesOf(delivery), { input, lockDescriptors });
    if (outcome.code !== 0) throw failureOf(outcome, delivery, flags);
  };
  return async (store, cursor, options) => {
    const onFailure = options.follow ? reportFailure : undefined;
    await store.cursors.deliver(cursor, handler, { ...options, onFailure });
  };
}
