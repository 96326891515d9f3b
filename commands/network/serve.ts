import {
  checkServeOptions,
  DEFAULT_ADDRESS,
  DEFAULT_MAX_CONNECTIONS,
  type NatsOptions,
  serve,
  type ServeOptions,
  type Server,
  type ServerSecrets,
} from "../../src/net/mod.ts";
import type { Store } from "../../src/mod.ts";
import type { Command, Flags } from "../cli/command.ts";
import {
  natsFlags,
  natsOptionsOf,
  parsePositive,
  parseTimeout,
  pemOf,
  refuse,
  tokenOf,
  warn,
} from "../flags/network.ts";
import { flagValue, storeFlags, withStore } from "../flags/store.ts";
import { watchTerminal } from "../terminal/descriptor.ts";
import { ignoredSignals } from "../terminal/inherited.ts";
import { printJson, stdout } from "../terminal/output.ts";

function secretsOf(flags: Flags): ServerSecrets {
  return {
    token: tokenOf(flags),
    tlsCert: pemOf(flags, "tls-cert", "CERTIFICATE"),
    tlsKey: pemOf(flags, "tls-key", "PRIVATE KEY"),
  };
}

/** A pipe, as from `<(pass show ...)`, would give nothing the second time, or block the server. */
function isPipe(file: unknown): boolean {
  const { statSync } = process.getBuiltinModule("node:fs");
  return statSync(String(file), { throwIfNoEntry: false })?.isFile() === false;
}

/** Reads the secrets' files again. `first` has what was read at the start. */
function reload(server: Server, first: ServerSecrets, flags: Flags): void {
  try {
    const given = ["tokenFile", "tlsCert", "tlsKey"].filter((name) => flags[name] !== undefined);
    const files = given.filter((name) => !isPipe(flags[name]));
    if (files.length === 0) return warn("SIGHUP: there is no token or certificate to read again");
    const { token, tlsCert = first.tlsCert, tlsKey = first.tlsKey } = secretsOf(
      Object.fromEntries(files.map((name) => [name, flags[name]])),
    );
    server.reload({ token, tlsCert, tlsKey });
    warn(`SIGHUP: read ${files.map((name) => flags[name]).join(", ")} again`);
  } catch (error) {
    warn(`SIGHUP: the token and certificate stay as they were: ${(error as Error).message}`);
  }
}

function serveOptionsOf(flags: Flags): ServeOptions {
  return {
    address: flags.addr as string | undefined,
    insecure: flags.insecure === true,
    ...secretsOf(flags),
    commitEvery: flagValue(flags, "commit-every", parsePositive),
    maxConnections: flagValue(flags, "max-connections", parsePositive),
    frameTimeoutMs: flagValue(flags, "frame-timeout", parseTimeout),
    onWarning: warn,
  };
}

async function serveUntilStopped(
  source: Store | NatsOptions,
  options: ServeOptions,
  flags: Flags,
): Promise<void> {
  // Under nohup the server is meant to outlast its terminal.
  const hasHungUp = ignoredSignals().includes("SIGHUP") ? () => false : watchTerminal();
  const server = await serve(source, options);
  process.on("SIGHUP", () => hasHungUp() ? server.stop() : reload(server, options, flags));
  let signals = 0;
  for (const name of ["SIGTERM", "SIGINT"]) {
    process.on(name, () => ++signals === 1 ? server.stop() : server.abort());
  }
  const { address, host, port } = server;
  if (flags.json) printJson({ address, host, port });
  else stdout.write(`listening on ${address}\n`);
  stdout.flush();
  await server.closed;
}

async function run([path]: (string | undefined)[], flags: Flags): Promise<void> {
  if ((path === undefined) === (flags.nats === undefined)) {
    refuse("give either a store or --nats; to send a store to a cluster, run `walctl ship`");
  }
  const options = serveOptionsOf(flags);
  // Bad flags are refused before a store is created.
  checkServeOptions(options);
  const nats = natsOptionsOf(flags);
  if (nats) return await serveUntilStopped(nats, options, flags);
  let lastReason = "";
  // What fails once is likely to fail every second.
  const onError = (error: unknown): void => {
    const { message } = error as Error;
    if (message !== lastReason) warn(`in the background: ${lastReason = message}`);
  };
  await withStore(
    path!,
    flags,
    { mode: "create", onError },
    (store) => serveUntilStopped(store, options, flags),
  );
}

export const commands: Command[] = [{
  name: "serve",
  operands: "[STORE]",
  summary: "Serve a store, or a NATS cluster, over TCP",
  description: "Speaks the Walrus protocol: REGISTER, PUT, GET, STATE and METRICS. It creates a " +
    "missing store, prints the address that it listens on, and runs checkpoints and retention. " +
    "Other commands keep working on the store. SIGTERM answers the requests in hand, then exits. " +
    "SIGHUP reads the token and certificate again. Refusals and outages go to standard error.\n\n" +
    "With --nats and no store it is a gateway to replicated JetStream streams. NATS logins come " +
    "from WALCTL_NATS_USER and WALCTL_NATS_PASSWORD, WALCTL_NATS_TOKEN or --nats-creds.",
  flags: [
    {
      flags: "--addr <HOST:PORT>",
      help: `where to listen (default ${DEFAULT_ADDRESS}); port 0 picks one`,
    },
    { flags: "--token-file <F>", help: "clients must first send AUTH and this file's line" },
    { flags: "--insecure", help: "listen beyond loopback without a token" },
    { flags: "--tls-cert <F>", help: "use TLS with this certificate (PEM)" },
    { flags: "--tls-key <F>", help: "its private key (PEM)" },
    {
      flags: "--commit-every <N>",
      help: "save a GET cursor every N entries; a crash may repeat some",
    },
    { flags: "--max-connections <N>", help: `refuse more (default ${DEFAULT_MAX_CONNECTIONS})` },
    {
      flags: "--frame-timeout <DURATION>",
      help: "how long a client may take over a frame (default 30s)",
    },
    { flags: "--json", help: "print the address as JSON" },
    ...natsFlags,
    ...storeFlags,
  ],
  examples: [
    "walctl serve jobs --addr 127.0.0.1:0 > address &",
    "until [ -s address ]; do sleep 0.1; done",
    "walctl client --addr \"$(cut -d' ' -f3 address)\" register mail",
    "kill $! && wait $!",
  ],
  run,
}];
