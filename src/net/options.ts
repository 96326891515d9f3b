// What `serve`, `connect` and `ship` take and give, and the checks of it.
import { WalError } from "../errors.ts";
import type { Gap } from "../log/mod.ts";
import { DEFAULT_ADDRESS, formatAddress, isLoopback, parseAddress } from "./protocol/address.ts";

export const DEFAULT_MAX_CONNECTIONS = 1024;
const MOST_REPLICAS = 5;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** What a server asks of its clients, and shows them. */
export interface ServerSecrets {
  /** Clients must send this first. */
  token?: string;
  /** A certificate chain and its private key, in PEM. With them the server uses TLS. */
  tlsCert?: string;
  tlsKey?: string;
}

export interface ServeOptions extends ServerSecrets {
  /** `HOST:PORT`, by default `127.0.0.1:9091`. Port 0 picks a free one. */
  address?: string;
  /** Allows an address beyond loopback without a token. */
  insecure?: boolean;
  /** Saves a GET cursor only every so many entries, and every second. A crash may repeat some. */
  commitEvery?: number;
  /** The default is 1,024. */
  maxConnections?: number;
  /** How long a client may take over one request, or to send the token. The default is 30 s. */
  frameTimeoutMs?: number;
  /** Told, in a sentence, of refusals, dropped clients, outages and undelivered entries. */
  onWarning?: (message: string) => void;
}

export interface ClientOptions {
  /** `HOST:PORT`. Several are tried in order, and the next is used when a connection is lost. */
  address?: string | string[];
  token?: string;
  /** Uses TLS, and trusts the public authorities. */
  tls?: boolean;
  /** Uses TLS, and trusts this authority or certificate, in PEM. */
  tlsCa?: string;
  /** How long to wait for a reply. The default is 45 s. */
  timeoutMs?: number;
}

/** A NATS JetStream cluster, and how to get into it. */
export interface NatsOptions {
  /** `nats://host:port` or `tls://host:port`, perhaps with `user:password@` or `token@`. */
  nats: string | string[];
  /** The default is `WALCTL`. */
  stream?: string;
  /** For streams that have to be created; 3 unless given. Streams that exist must agree with it. */
  replicas?: number;
  /** How long to retry while there is no leader. The default is 15 s. */
  natsTimeoutMs?: number;
  natsUser?: string;
  natsPassword?: string;
  natsToken?: string;
  /** The text of a credentials file. */
  natsCreds?: string;
  /** An authority to trust, a client certificate and its key, in PEM. Any of them asks for TLS. */
  natsCa?: string;
  natsCert?: string;
  natsKey?: string;
}

export interface ShipOptions extends NatsOptions {
  /** The default is `ship`, or `ship:TOPIC`. Each cluster or stream needs its own. */
  cursor?: string;
  topic?: string;
  /** Waits for new entries, and waits out outages, until `signal` is aborted. */
  follow?: boolean;
  /** Stops it at once, also in the middle of an outage. It then resolves to its report. */
  signal?: AbortSignal;
  onGap?: (gap: Gap) => void;
  /** Told, in a sentence, of outages and of entries that may not have arrived in order. */
  onWarning?: (message: string) => void;
  /** Told how many bytes of entries have been dealt with. */
  onProgress?: (done: number) => void;
}

/** What became of the entries after the cursor. */
export interface ShipReport {
  /** This run stored them in the cluster. */
  sent: number;
  /** The cluster had them already. */
  duplicates: number;
  /** Those of `sent` that had been passed over, and so arrive after later entries. */
  late: number;
  /** They were not sent, since the cluster has later ones and may have removed these. */
  unconfirmed: number;
  /** They were sent and NATS did not answer, so they may or may not be in the cluster. */
  unanswered: number;
  cursor: string;
  /** Where the cursor stands, unless it has been deleted. */
  position: number | undefined;
}

function refuse(message: string): never {
  throw new WalError("invalid", message);
}

export function checkPositive(name: string, value: unknown, most = LONGEST_TIMER_MS): void {
  if (value === undefined) return;
  if (!(typeof value === "number" && value > 0)) refuse(`\`{ ${name} }\` must be more than 0`);
  if (value > most) refuse(`\`{ ${name} }\` may be at most ${most}`);
}

export function listOf(name: string, addresses: string | string[]): string[] {
  const list = [addresses].flat();
  const isValid = list.length > 0 && list.every((address) => typeof address === "string");
  return isValid ? list : refuse(`\`{ ${name} }\` needs at least one address`);
}

/** Checks a certificate against its key, since the runtimes fail late and unclearly. */
function checkIdentity(prefix: string, cert: string | undefined, key: string | undefined): void {
  if (cert === undefined && key === undefined) return;
  const both = `\`{ ${prefix}Cert }\` and \`{ ${prefix}Key }\``;
  if (cert === undefined || key === undefined) refuse(`give both ${both}`);
  const { createPrivateKey, createPublicKey, X509Certificate } = process.getBuiltinModule(
    "node:crypto",
  );
  try {
    if (new X509Certificate(cert).publicKey.equals(createPublicKey(createPrivateKey(key)))) return;
  } catch {
    // The runtime's words would not help.
  }
  const message = `${both} are not a certificate and its private key; ` +
    "give a pair, and a key without a passphrase";
  throw new WalError("key", message);
}

/** Throws what `serve` would throw for these options, for a caller that has yet to create a store. */
export function checkServeOptions(options: ServeOptions): void {
  const { token } = options;
  const address = parseAddress(String(options.address ?? DEFAULT_ADDRESS));
  if (!isLoopback(address.host) && token === undefined && !options.insecure) {
    refuse(
      `${formatAddress(address)} is not a loopback address, so others could read and write; ` +
        "give `{ token }` (`walctl keygen FILE` makes one), or pass `{ insecure: true }`",
    );
  }
  if (token !== undefined && !(typeof token === "string" && /\P{White_Space}$/u.test(token))) {
    refuse("`{ token }` must be text that is not empty and does not end in whitespace");
  }
  checkIdentity("tls", options.tlsCert, options.tlsKey);
  checkPositive("commitEvery", options.commitEvery, Infinity);
  checkPositive("maxConnections", options.maxConnections, Infinity);
  checkPositive("frameTimeoutMs", options.frameTimeoutMs);
}

export function checkNatsOptions(options: NatsOptions): void {
  checkPositive("replicas", options.replicas, MOST_REPLICAS);
  checkPositive("natsTimeoutMs", options.natsTimeoutMs);
  checkIdentity("nats", options.natsCert, options.natsKey);
}
