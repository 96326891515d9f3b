// One run of `serve`, from listening to the end of its drain.
import { WalError } from "../../errors.ts";
import type { TlsIdentity } from "../../io/mod_process.ts";
import type { Store } from "../../store/mod.ts";
import {
  checkServeOptions,
  type NatsOptions,
  type ServeOptions,
  type ServerSecrets,
} from "../options.ts";
import { DEFAULT_ADDRESS, formatAddress, parseAddress } from "../protocol/address.ts";
import { Acceptor } from "./acceptor.ts";
import type { Backend } from "./backend.ts";

/** A server that is listening. Disposing of it is `close`. */
export interface Server extends AsyncDisposable {
  /** `HOST:PORT`, with the port that was picked if it was 0. */
  readonly address: string;
  readonly host: string;
  readonly port: number;
  /**
   * Settles when the server has stopped. It rejects if the server stopped by itself because its
   * store was closed, poisoned or replaced, or if a client may not have got what GET took.
   */
  readonly closed: Promise<void>;
  /**
   * Replaces the token, the certificate or both, for the clients that come from now on. It cannot
   * turn either on or off. If it throws, nothing has changed.
   */
  reload(secrets: ServerSecrets): void;
  /** Stops listening, and closes each connection once its requests are answered. */
  stop(): void;
  /** Stops, and closes every connection at once. */
  abort(): void;
  /** Stops, and returns `closed`. The store stays open. */
  close(): Promise<void>;
}

function identityOf({ tlsCert: cert, tlsKey: key }: ServerSecrets): TlsIdentity | undefined {
  return cert && key ? { cert, key } : undefined;
}

async function openBackend(
  source: Store | NatsOptions,
  { commitEvery, onWarning }: ServeOptions,
  onUnservable: (error: unknown) => void,
): Promise<Backend> {
  if (!("nats" in source)) {
    const { StoreBackend } = await import("../store/store_backend.ts");
    return new StoreBackend(source, onUnservable, commitEvery);
  }
  if (commitEvery !== undefined) {
    const message = "`{ commitEvery }` needs a store: gateways share each move of a cursor";
    throw new WalError("invalid", message);
  }
  const { NatsBackend } = await import("../nats/nats_backend.ts");
  return await NatsBackend.open({ ...source, onWarning });
}

export async function startServer(
  source: Store | NatsOptions,
  options: ServeOptions,
): Promise<Server> {
  checkServeOptions(options);
  if (typeof source !== "object" || !source || !("nats" in source || "lastLsn" in source)) {
    throw new WalError("invalid", "serve takes an open Store, or a cluster as in { nats: URL }");
  }
  const { promise: stopped, resolve: stop } = Promise.withResolvers<unknown>();
  let isAborted = false;
  let isDraining = false;
  let isDrainIncomplete = false;
  const backend = await openBackend(source, options, stop);
  const { token, maxConnections, frameTimeoutMs } = options;
  const acceptor = new Acceptor(backend, {
    token,
    tls: identityOf(options),
    onWarning: (message) => options.onWarning?.(message),
    maxConnections,
    frameTimeoutMs,
    onUndelivered(message) {
      isDrainIncomplete ||= isDraining;
      options.onWarning?.(message);
    },
  });
  const address = await acceptor.listen(parseAddress(String(options.address ?? DEFAULT_ADDRESS)))
    .catch(async (error) => {
      await backend.close();
      throw error;
    });

  const closed = stopped.then(async (failure) => {
    isDraining = true;
    await acceptor.drain();
    await backend.close().catch((error) => failure ??= error);
    if (failure) throw failure;
    // Whoever aborted asked for the connections to be cut.
    if (!isDrainIncomplete || isAborted) return;
    const message = "the server stopped before it had delivered all that GET took; " +
      "to offer those entries again, move the topic's cursor back";
    throw new WalError("system", message);
  });
  // The caller may look at it only later, through `close`.
  closed.catch(() => {});
  const close = (): Promise<void> => {
    stop(undefined);
    return closed;
  };
  return {
    address: formatAddress(address),
    ...address,
    closed,
    reload(secrets) {
      checkServeOptions({ ...secrets, insecure: true });
      if ((secrets.token && !token) || (secrets.tlsCert && !options.tlsCert)) {
        const message = "a server cannot gain a token or TLS while it runs; start another";
        throw new WalError("invalid", message);
      }
      acceptor.setSecrets(secrets.token, identityOf(secrets));
    },
    stop: () => stop(undefined),
    abort() {
      isAborted = true;
      stop(undefined);
      acceptor.abort();
    },
    close,
    [Symbol.asyncDispose]: close,
  };
}
