import { Client, DEFAULT_ADDRESS } from "../../src/net/mod.ts";
import { isTerminal, STDIN } from "../terminal/descriptor.ts";
import { sayOnTerminal, stdout } from "../terminal/output.ts";
import { checkRequest, perform } from "./client_verbs.ts";
import type { Command, Flags } from "../cli/command.ts";
import { parseList, parseTimeout, pemOf, refuse, tokenOf } from "../flags/network.ts";
import { flagValue } from "../flags/store.ts";

const NOT_FOUND = 1;

function parseAddressList(what: string, text: string): string[] {
  // A password may hold a comma, and its first half would then be quoted as an address.
  if (text.includes("@")) refuse(`${what} takes HOST:PORT with no login; give --token-file F`);
  return parseList(what, text);
}

function clientOf(flags: Flags): Client {
  return new Client({
    address: flagValue(flags, "addr", parseAddressList),
    tlsCa: pemOf(flags, "tls-ca", "CERTIFICATE"),
    token: tokenOf(flags),
    tls: flags.tls === true,
    timeoutMs: flagValue(flags, "timeout", parseTimeout),
  });
}

async function run(words: string[], flags: Flags): Promise<number | void> {
  const client = clientOf(flags);
  const json = flags.json === true;
  try {
    if (words.length > 0) {
      if (await perform(client, checkRequest(words), json)) return;
      sayOnTerminal("EMPTY");
      return NOT_FOUND;
    }
    const { runScript, runShell } = await import("./client_shell.ts");
    await client.connect();
    await (isTerminal(STDIN) && stdout.isTerminal ? runShell : runScript)(client, json);
  } finally {
    client.close();
  }
}

export const commands: Command[] = [{
  name: "client",
  operands: "[COMMAND] [TOPIC] [DATA]",
  summary: "Talk to a server, once or in a shell",
  description: "COMMAND is `register TOPIC`, `put TOPIC DATA`, `get TOPIC`, `state TOPIC`, " +
    "`metrics` or `topics`. `get` prints the payload, and exits 1 if there is none.\n\n" +
    "With no command it is a shell, with history and tab completion; exit, quit, q or Ctrl+C " +
    "leaves it. From a pipe it reads one command a line, and stops at the first that fails.",
  flags: [
    {
      flags: "--addr <HOST:PORT,...>",
      help: `servers, tried in order (default ${DEFAULT_ADDRESS})`,
    },
    { flags: "--token-file <F>", help: "the server's token" },
    { flags: "--tls", help: "use TLS" },
    { flags: "--tls-ca <F>", help: "use TLS, and trust this authority or certificate (PEM)" },
    { flags: "--timeout <DURATION>", help: "how long to wait for a reply (default 45s)" },
    { flags: "--json", help: "print each reply as one line of JSON" },
  ],
  examples: [
    "walctl serve jobs --addr 127.0.0.1:0 > address &",
    "until [ -s address ]; do sleep 0.1; done; addr=$(cut -d' ' -f3 address)",
    'walctl client --addr "$addr" register mail',
    "walctl client --addr \"$addr\" put mail 'to: ada'",
    'walctl client --addr "$addr" get mail',
    "kill $! && wait $!",
  ],
  run,
}];
