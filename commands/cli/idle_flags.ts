// Flags that a command takes, but that do nothing beside the rest of its line. They earn a warning
// and not a refusal, because a script may give the same flags to every call.
import type { Invocation } from "./parse.ts";

interface Rule {
  commands: string[];
  /** As keys of `Flags`. */
  flags: string[];
  applies(invocation: Invocation): boolean;
  /** Follows "has no effect". */
  when: string;
}

function readsUrl({ operands, flags }: Invocation): boolean {
  return [...operands, flags.from, flags.archive].some((word) => String(word).includes("://"));
}

const RULES: Rule[] = [{
  commands: ["replay", "inspect", "verify", "repair", "restore"],
  flags: ["blockSize", "remoteCache", "prewarm", "timeout"],
  applies: (invocation) => !readsUrl(invocation),
  when: "unless a URL is read",
}, {
  commands: ["append"],
  flags: ["null", "raw"],
  applies: ({ operands }) => operands.length > 1,
  when: "on arguments, each of which is one entry",
}, {
  commands: ["consume"],
  flags: ["principal", "requestId"],
  applies: ({ flags }) => flags.peek === true,
  when: "with --peek, which writes nothing",
}, {
  commands: ["backup"],
  flags: ["keyFile", "passphraseFile"],
  applies: () => true,
  when: "on a backup, which needs no key",
}, {
  commands: ["serve"],
  flags: ["keyFile", "passphraseFile", "wait"],
  applies: ({ flags }) => flags.nats !== undefined,
  when: "with --nats, which opens no store",
}];

/** A sentence for each flag that has no effect. */
export function idleFlags(command: string, invocation: Invocation): string[] {
  return RULES.filter((rule) => rule.commands.includes(command)).flatMap((rule) =>
    rule.flags.filter((key) => key in invocation.flags && rule.applies(invocation)).map((key) =>
      `--${key.replace(/[A-Z]/g, "-$&").toLowerCase()} has no effect ${rule.when}`
    )
  );
}
