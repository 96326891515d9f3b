import { createHash, timingSafeEqual } from "node:crypto";
import { WalError } from "../../errors.ts";
import { collectGarbage } from "../../io/mod.ts";
import { listen, type Listener, type Peer, type TlsIdentity } from "../../io/mod_process.ts";
import { MIB } from "../../limits.ts";
import { DEFAULT_MAX_CONNECTIONS } from "../options.ts";
import { type Address, formatAddress, networkReason } from "../protocol/address.ts";
import type { Backend } from "./backend.ts";
import { Connection, type Host, type Throttle } from "./connection.ts";
import { Notices } from "./notices.ts";
import { Service } from "./service.ts";

export interface AcceptorOptions {
  /** Clients must send `AUTH token` first. */
  token?: string;
  tls?: TlsIdentity;
  maxConnections?: number;
  /** How long a client may take over one message, or to authenticate. */
  frameTimeoutMs?: number;
  /** Told, in a sentence, of refusals, dropped clients and failing requests. */
  onWarning: (message: string) => void;
  /** Told, in a sentence, of entries that GET took and that their client may not have got. */
  onUndelivered?: (message: string) => void;
}

/** The most memory for the waiting requests and unread replies of all clients together. */
const MAX_HELD_BYTES = 16 * MIB;
/** Connections over the limit are told why. With this many more, they are just closed. */
const MAX_REFUSALS = 64;
/** While memory is short, a client that takes no reply for this long may be dropped. */
const STUCK_MS = 250;
const KEEP_ALIVE_MS = 60_000;

/** Accepts connections and keeps what they hold, together, within bounds. */
export class Acceptor implements Host {
  readonly service: Service;
  readonly frameTimeoutMs: number;
  readonly needsToken: boolean;
  throttle: Throttle = "nobody";

  readonly #options: AcceptorOptions;
  readonly #maxConnections: number;
  readonly #notices: Notices;
  readonly #connections = new Set<Connection>();
  readonly #refused = new Set<Connection>();
  readonly #startMs = performance.now();
  #tokenDigest: Buffer | undefined;
  #listener: Listener | undefined;
  #heldBytes = 0;
  #freedBytes = 0;
  #refusedCount = 0;
  #droppedCount = 0;
  #wrongTokenCount = 0;
  #reliefTimer: ReturnType<typeof setInterval> | undefined;
  #onEmpty: (() => void) | undefined;

  constructor(backend: Backend, options: AcceptorOptions) {
    this.#notices = new Notices(options.onWarning);
    this.service = new Service(backend, {
      metrics: () => this.#metrics(),
      undelivered: (message) => this.undelivered(message),
      notices: this.#notices,
    });
    this.frameTimeoutMs = options.frameTimeoutMs ?? 30_000;
    this.needsToken = options.token !== undefined;
    this.#options = options;
    this.#maxConnections = options.maxConnections ?? DEFAULT_MAX_CONNECTIONS;
    this.#tokenDigest = options.token === undefined ? undefined : digest(options.token);
  }

  /** Resolves to the address, with the port that was picked if it was 0. */
  async listen(address: Address): Promise<Address> {
    try {
      this.#listener = await listen({
        ...address,
        tls: this.#options.tls,
        maxSockets: this.#maxConnections + MAX_REFUSALS,
        handshakeTimeoutMs: this.frameTimeoutMs,
        keepAliveMs: KEEP_ALIVE_MS,
        onFailedHandshake: (address) => this.refused(address, "the TLS handshake failed"),
      }, (peer) => this.#accept(peer));
    } catch (cause) {
      const message = `cannot listen on ${formatAddress(address)}: ${networkReason(cause)}; ` +
        "choose another address with `{ address }`";
      throw new WalError("system", message, { cause, code: (cause as { code?: string }).code });
    }
    return { host: address.host, port: this.#listener.port };
  }

  /** Stops listening, answers the requests that have arrived, and closes every connection. */
  async drain(graceMs = 20_000): Promise<void> {
    this.#listener?.close();
    const empty = new Promise<void>((resolve) => this.#onEmpty = resolve);
    const timer = setTimeout(() => this.abort(), graceMs);
    for (const connection of this.#refused) connection.destroy();
    for (const connection of this.#connections) connection.finish();
    if (this.#connections.size > 0) await empty;
    clearTimeout(timer);
    this.#notices.endPeriod();
  }

  /** Clients that are connected and have sent their token are not asked again. */
  setSecrets(token: string | undefined, tls: TlsIdentity | undefined): void {
    if (tls) this.#listener!.setIdentity!(tls);
    if (token !== undefined) this.#tokenDigest = digest(token);
  }

  /** Ends a drain without waiting any longer. */
  abort(): void {
    for (const connection of this.#connections) connection.destroy();
  }

  acceptsToken(token: Buffer): boolean {
    const isRight = !this.#tokenDigest || timingSafeEqual(this.#tokenDigest, digest(token));
    if (!isRight) this.#wrongTokenCount++;
    return isRight;
  }

  refused(address: Address, reason: string): void {
    this.#notices.add("refused client", `refused ${formatAddress(address)}: ${reason}`);
  }

  heldBytesChanged(byBytes: number): void {
    this.#heldBytes += byBytes;
    if (byBytes < 0 && this.throttle !== "nobody") this.#noteFreed(-byBytes);
    // Each level ends well below where it starts, since a change touches every connection.
    const share = this.#heldBytes / MAX_HELD_BYTES;
    let throttle: Throttle = "nobody";
    if (share > (this.throttle === "nobody" ? 1 / 4 : 1 / 8)) throttle = "heavy";
    if (share > (this.throttle === "everyone" ? 7 / 8 : 1)) throttle = "everyone";
    if (throttle === this.throttle) return;
    if (this.throttle === "nobody") {
      this.#reliefTimer = setInterval(() => this.#dropStuck(), STUCK_MS);
    }
    if (throttle === "nobody") clearInterval(this.#reliefTimer);
    this.throttle = throttle;
    for (const connection of this.#connections) connection.regulate();
  }

  undelivered(message: string): void {
    this.#options.onUndelivered?.(message);
  }

  closed(connection: Connection): void {
    this.#refused.delete(connection);
    this.#connections.delete(connection);
    if (this.#connections.size === 0) this.#onEmpty?.();
  }

  #accept(peer: Peer): Connection {
    const connection = new Connection(peer, this);
    const isFull = this.#connections.size >= this.#maxConnections;
    (isFull ? this.#refused : this.#connections).add(connection);
    if (isFull) this.#refusedCount++;
    // Later, because the socket does not know its connection until this returns.
    queueMicrotask(() => {
      if (isFull) connection.refuse("too many connections");
      else if (this.#onEmpty) connection.finish();
      else connection.regulate();
    });
    return connection;
  }

  /** Buffers that were held for long are collected late, and would triple what a flood costs. */
  #noteFreed(bytes: number): void {
    this.#freedBytes += bytes;
    if (this.#freedBytes < MAX_HELD_BYTES) return;
    this.#freedBytes = 0;
    collectGarbage();
  }

  /** Memory held for clients that do not read is never freed, and would stop all the others. */
  #dropStuck(): void {
    const stuck = [...this.#connections].filter((connection) => connection.isStuck());
    let stuckBytes = stuck.reduce((sum, connection) => sum + connection.heldBytes, 0);
    for (const connection of stuck.sort((a, b) => b.heldBytes - a.heldBytes)) {
      if (stuckBytes <= MAX_HELD_BYTES / 16) break;
      stuckBytes -= connection.heldBytes;
      this.#droppedCount++;
      const client = formatAddress(connection.address);
      this.#notices.add("dropped client", `dropped ${client}: it had stopped reading its replies`);
      connection.destroy();
    }
  }

  #metrics(): object {
    return {
      uptime_seconds: Math.floor((performance.now() - this.#startMs) / 1000),
      connections: this.#connections.size,
      connections_refused: this.#refusedCount,
      connections_dropped: this.#droppedCount,
      auth_failures: this.#wrongTokenCount,
      buffered_bytes: this.#heldBytes,
    };
  }
}

function digest(token: string | Buffer): Buffer {
  return createHash("sha256").update(token).digest();
}
