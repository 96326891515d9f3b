// The flags that `serve`, `client` and `ship` share, and the files that they name.
import { WalError } from "../../src/mod.ts";
import type { NatsOptions } from "../../src/net/mod.ts";
import { escapeControls } from "../terminal/escape.ts";
import { say } from "../terminal/output.ts";
import { decodeText, parseCount, parseDuration } from "../../src/text.ts";
import type { Flag, Flags } from "../cli/command.ts";
import { flagValue } from "./store.ts";
import { readStart } from "./secrets.ts";

const MAX_TOKEN_BYTES = 4096;
const MAX_PEM_BYTES = 1024 * 1024;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export const natsFlags: Flag[] = [
  { flags: "--nats <URL,...>", help: "the servers of a NATS cluster" },
  { flags: "--replicas <N>", help: "copies of each entry, for a new stream (default 3)" },
  { flags: "--stream <NAME>", help: "the JetStream stream (default WALCTL)" },
  {
    flags: "--nats-timeout <DURATION>",
    help: "how long to retry while there is no leader (default 15s)",
  },
  { flags: "--nats-creds <F>", help: "a NATS credentials file" },
  { flags: "--nats-ca <F>", help: "use TLS to NATS, and trust this authority (PEM)" },
  { flags: "--nats-cert <F>", help: "a client certificate for NATS (PEM)" },
  { flags: "--nats-key <F>", help: "its private key (PEM)" },
];

export function refuse(message: string): never {
  throw new WalError("invalid", message);
}

export function warn(message: string): void {
  say(`walctl: ${escapeControls(message)}`);
}

export function parsePositive(what: string, text: string): number {
  return parseCount(what, text, 1);
}

export function parseTimeout(what: string, text: string): number {
  return Math.min(parseDuration(what, text), LONGEST_TIMER_MS) ||
    refuse(`${what} must be more than 0`);
}

/** The items of `a,b, c`. */
export function parseList(what: string, text: string): string[] {
  const items = text.split(",").map((item) => item.trim()).filter((item) => item !== "");
  return items.length > 0 ? items : refuse(`${what} needs at least one address`);
}

/** The one line of `--token-file`, without the whitespace around it. */
export function tokenOf(flags: Flags): string | undefined {
  return flagValue(flags, "token-file", (_, file) => {
    const bytes = readStart("token", file, MAX_TOKEN_BYTES + 1);
    const token = decodeText(bytes)?.replace(/^[\s\x85]+|[\s\x85]+$/g, "");
    let fault: string;
    if (bytes.length > MAX_TOKEN_BYTES) fault = `is over ${MAX_TOKEN_BYTES} bytes long`;
    else if (token === undefined) fault = "is not text";
    else if (token === "") fault = "is empty";
    else if (/[\r\n]/.test(token)) fault = "has more than one line";
    else return token;
    const message = `the token file ${file} ${fault}; \`walctl keygen FILE\` makes one`;
    throw new WalError("key", message, { file });
  });
}

/** The text of a PEM or credentials file, which has to hold a block with `label` in its title. */
export function pemOf(flags: Flags, name: string, label: string): string | undefined {
  return flagValue(flags, name, (what, file) => {
    const text = decodeText(readStart(what, file, MAX_PEM_BYTES))?.replace(/\r\n?/g, "\n");
    if (text && new RegExp(`---BEGIN [A-Z ]*${label}---`).test(text)) return text;
    const message = `${file} has no "BEGIN ${label}" line; give ${what} a file in PEM format`;
    throw new WalError("key", message, { file });
  });
}

/** Undefined without `--nats`. */
export function natsOptionsOf(flags: Flags): NatsOptions | undefined {
  const urls = flagValue(flags, "nats", parseList);
  if (!urls) {
    for (const flag of natsFlags) {
      flagValue(flags, flag.flags.slice(2).split(" ")[0], (what) => refuse(`${what} needs --nats`));
    }
    return undefined;
  }
  const { WALCTL_NATS_USER, WALCTL_NATS_PASSWORD, WALCTL_NATS_TOKEN } = process.env;
  return {
    nats: urls,
    replicas: flagValue(flags, "replicas", parsePositive),
    stream: flags.stream as string | undefined,
    natsTimeoutMs: flagValue(flags, "nats-timeout", parseTimeout),
    natsUser: WALCTL_NATS_USER || undefined,
    natsPassword: WALCTL_NATS_PASSWORD || undefined,
    natsToken: WALCTL_NATS_TOKEN || undefined,
    natsCreds: pemOf(flags, "nats-creds", "NATS USER JWT"),
    natsCa: pemOf(flags, "nats-ca", "CERTIFICATE"),
    natsCert: pemOf(flags, "nats-cert", "CERTIFICATE"),
    natsKey: pemOf(flags, "nats-key", "PRIVATE KEY"),
  };
}
