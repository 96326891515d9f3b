/**
 * Serves a store over TCP, talks to such a server, and forwards a store to NATS JetStream.
 *
 * ```ts
 * import { Store } from "walctl";
 * import { connect, serve } from "walctl/net";
 *
 * await using store = await Store.open("jobs");
 * await using server = await serve(store, { address: "127.0.0.1:0" });
 * using client = await connect({ address: server.address });
 * await client.register("mail");
 * await client.put("mail", "to: ada");
 * console.log(await client.get("mail"));
 * ```
 *
 * @module
 */
/// <reference types="node" preserve="true" />
import type { Store } from "../store/mod.ts";
import { Client } from "./client/client.ts";
import type {
  ClientOptions,
  NatsOptions,
  ServeOptions,
  ShipOptions,
  ShipReport,
} from "./options.ts";
import type { Server } from "./server/server.ts";

export { Client } from "./client/client.ts";
export {
  checkServeOptions,
  type ClientOptions,
  DEFAULT_MAX_CONNECTIONS,
  type NatsOptions,
  type ServeOptions,
  type ServerSecrets,
  type ShipOptions,
  type ShipReport,
} from "./options.ts";
export { DEFAULT_ADDRESS } from "./protocol/address.ts";
export type { Server } from "./server/server.ts";

/**
 * Serves an open store, and runs its checkpoints and retention every second. Given a cluster in
 * place of a store, it is a gateway to that. Close the server before the store.
 */
export async function serve(
  source: Store | NatsOptions,
  options: ServeOptions = {},
): Promise<Server> {
  const copy = { ...options };
  const { startServer } = await import("./server/server.ts");
  return await startServer(source, copy);
}

/** Resolves to a client once it has reached a server, and the server has taken its token. */
export async function connect(options: ClientOptions = {}): Promise<Client> {
  const client = new Client(options);
  await client.connect();
  return client;
}

/** Sends the entries after a cursor to JetStream, each once and in order. */
export async function ship(store: Store, options: ShipOptions): Promise<ShipReport> {
  const copy = { ...options };
  const { shipStore } = await import("./nats/ship.ts");
  return await shipStore(store, copy);
}
