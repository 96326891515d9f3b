import { hasCode, isKind } from "../cli/failures.ts";
import { WalError } from "../../src/mod.ts";
import {
  type Address,
  DEFAULT_ADDRESS,
  formatAddress,
  isLoopback,
  parseAddress,
} from "../../src/net/protocol/address.ts";
import { type Backend, reasonOf } from "../../src/net/server/backend.ts";
import type { ClusterOptions } from "../../src/net/nats/cluster.ts";
import {
  DEFAULT_MAX_CONNECTIONS,
  Server,
  type ServerOptions,
} from "../../src/net/server/server.ts";
import { StoreBackend } from "../../src/net/store/store_backend.ts";
import { keepUp } from "../../src/engine/checkpoint.ts";
import type { Engine } from "../../src/engine/engine.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, say, stdout } from "../terminal/output.ts";
import type { Command, Flags } from "../cli/command.ts";
import {
  clusterOptionsOf,
  identityOf,
  natsFlags,
  parsePositive,
  parseTimeout,
  refuse,
  tokenOf,
  warn,
} from "../flags/network.ts";
import { flagValue, storeFlags, withEngine } from "../flags/store.ts";

/** How often cursors are saved under `--commit-every`, and the checkpoint and retention run. */
const UPKEEP_EVERY_MS = 1000;

/** One run of `serve`, from listening to the end of its drain. */
class Serving {
  private readonly address: Address;
  private readonly options: ServerOptions;
  private readonly stopping = Promise.withResolvers<void>();
  private isDraining = false;
  private isDrainIncomplete = false;
  readonly stop = this.stopping.resolve;

  /** Checks the flags, so that bad ones are refused before a store or a stream is created. */
  constructor(private readonly flags: Flags) {
    const address = this.address = parseAddress(String(flags.addr ?? DEFAULT_ADDRESS));
    if (!isLoopback(address.host) && flags.tokenFile === undefined && !flags.insecure) {
      refuse(
        `${formatAddress(address)} is not a loopback address, so others could read and write; ` +
          "give --token-file F (`walctl keygen F` makes one), or pass --insecure",
      );
    }
    this.options = {
      token: tokenOf(flags),
      tls: identityOf(flags, "tls"),
      maxConnections: flagValue(flags, "max-connections", parsePositive),
      frameTimeoutMs: flagValue(flags, "frame-timeout", parseTimeout),
      onUndelivered: (message) => {
        this.isDrainIncomplete ||= this.isDraining;
        warn(message);
      },
    };
  }

  /** Resolves when a signal or `stop` has come and the server has drained. Closes the backend. */
  async serve(backend: Backend): Promise<void> {
    const server = new Server(backend, this.options);
    let signals = 0;
    for (const name of ["SIGTERM", "SIGINT"]) {
      process.on(name, () => ++signals === 1 ? this.stop() : server.abort());
    }
    try {
      const address = await server.listen(this.address);
      if (this.flags.json) printJson({ address: formatAddress(address), ...address });
      else stdout.write(`listening on ${formatAddress(address)}\n`);
      stdout.flush();
      await this.stopping.promise;
      this.isDraining = true;
      await server.drain();
    } finally {
      await backend.close();
    }
    // Whoever sent a second signal asked for the connections to be cut.
    if (!this.isDrainIncomplete || signals > 1) return;
    const message = "the server stopped before it had delivered all that GET took; " +
      "to offer those entries again, move the topic's cursor back";
    throw new WalError("system", message);
  }
}

/** The failure that shows that the path no longer names the store that was opened, if there is one. */
function whyStoreIsLost({ log }: Engine): unknown {
  try {
    log.load(false);
  } catch (error) {
    const isLost = isKind(error, "key") || isKind(error, "not-a-store") || isKind(error, "version");
    if (isLost || hasCode(error, "ENOENT", "ENOTDIR")) return error;
    // Any other failure may pass, and the requests that meet it report it.
  }
}

async function serveStore(serving: Serving, path: string, flags: Flags): Promise<void> {
  const commitEvery = flagValue(flags, "commit-every", parsePositive);
  let lastReason = "";
  // What fails once is likely to fail at every tick.
  const onError = (error: unknown): void => {
    if (lastReason === reasonOf(error)) return;
    say(`walctl: in the background: ${escapeControls(lastReason = reasonOf(error))}`);
  };
  await withEngine(path, flags, { mode: "create", upkeep: keepUp, onError }, async (engine) => {
    // A damaged store is refused now, and not at each request.
    engine.consent();
    const backend = new StoreBackend(engine, commitEvery);
    let lost: unknown;
    const timer = setInterval(() => {
      lost ??= whyStoreIsLost(engine);
      if (lost || engine.gate.isPoisoned) return serving.stop();
      backend.saveCursors().catch(onError);
      backend.closeIdleReaders().catch(onError);
      engine.startUpkeep();
    }, UPKEEP_EVERY_MS);
    await serving.serve(backend).finally(() => clearInterval(timer));
    // Only a new process can serve the store after either failure, so a supervisor has to be told.
    if (lost) throw lost;
    engine.gate.checkPoison();
  });
}

async function serveCluster(serving: Serving, options: ClusterOptions): Promise<void> {
  const { Cluster } = await import("../../src/net/nats/cluster.ts");
  const { NatsBackend } = await import("../../src/net/nats/nats_backend.ts");
  await serving.serve(new NatsBackend(await Cluster.open(options)));
}

async function run([path]: (string | undefined)[], flags: Flags): Promise<void> {
  if ((path === undefined) === (flags.nats === undefined)) {
    refuse("give either a store or --nats; to send a store to a cluster, run `walctl ship`");
  }
  if (flags.nats !== undefined && flags.commitEvery !== undefined) {
    refuse("--commit-every needs a store: gateways share each move of a cursor");
  }
  const serving = new Serving(flags);
  const cluster = clusterOptionsOf(flags);
  await (cluster ? serveCluster(serving, cluster) : serveStore(serving, path!, flags));
}

export const commands: Command[] = [{
  name: "serve",
  operands: "[STORE]",
  summary: "Serve a store, or a NATS cluster, over TCP",
  description: "Speaks the Walrus protocol: REGISTER, PUT, GET, STATE and METRICS. It creates a " +
    "missing store, prints the address that it listens on, and runs checkpoints and retention. " +
    "Other commands keep working on the store. SIGTERM answers the requests in hand, then exits.\n\n" +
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
