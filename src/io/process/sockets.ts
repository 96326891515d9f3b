// Listening sockets. `node:net` serves every runtime; Bun's own sockets cost less a request.

import type { AddressInfo, Socket } from "node:net";

/** An accepted connection. */
export interface Peer {
  /** Bytes that were written and that the kernel has had no room for. */
  readonly unsentBytes: number;
  /** Where it connected from. */
  readonly address: { host: string; port: number };
  ports(): [local: number, remote: number];
  write(bytes: Buffer): void;
  pause(): void;
  resume(): void;
  /** Closes our half, after the unsent bytes. */
  end(): void;
  destroy(): void;
}

export interface PeerEvents {
  /** The chunk is the receiver's to keep. */
  received(chunk: Buffer): void;
  /** No unsent bytes are left. */
  drained(): void;
  /** The other side will send no more, and may still read. */
  ended(): void;
  closed(): void;
}

/** A certificate chain and its private key, in PEM. */
export interface TlsIdentity {
  cert: string;
  key: string;
}

export interface ListenOptions {
  host: string;
  port: number;
  tls?: TlsIdentity;
  /** Sockets over this number, counting those in a handshake, are closed at once. */
  maxSockets: number;
  handshakeTimeoutMs: number;
  /** How long a connection is silent before the kernel asks whether its peer is still there. */
  keepAliveMs: number;
  /** Told of a client whose TLS handshake failed or timed out. */
  onFailedHandshake(address: Peer["address"]): void;
}

export interface Listener {
  readonly port: number;
  /** Stops accepting. Open connections stay. */
  close(): void;
  /** For a listener with TLS: shows this certificate to the clients that connect from now on. */
  setIdentity?(tls: TlsIdentity): void;
}

export type Accept = (peer: Peer) => PeerEvents;

const BACKLOG = 1024;

export async function listen(options: ListenOptions, accept: Accept): Promise<Listener> {
  if ("Bun" in globalThis && !options.tls) {
    return (await import("./bun_sockets.ts")).listenWithBun(options, accept);
  }
  const onSocket = (socket: Socket) =>
    adopt(socket.setKeepAlive(true, options.keepAliveMs), accept);
  const tlsServer = options.tls && (await import("node:tls")).createServer(
    { ...options.tls, allowHalfOpen: true, handshakeTimeout: options.handshakeTimeoutMs },
    onSocket,
  ).on("tlsClientError", (error: NodeJS.ErrnoException, socket) => {
    // A health check connects and hangs up, which is no refusal.
    if (error.code !== "ECONNRESET") options.onFailedHandshake(addressOf(socket));
    socket.destroy();
  });
  const server = tlsServer ??
    (await import("node:net")).createServer({ allowHalfOpen: true }, onSocket);
  server.maxConnections = options.maxSockets;
  await new Promise<void>((resolve, reject) => {
    // The handler stays: a failed accept is the loss of one client, not of the server.
    server.on("error", reject);
    server.listen({ host: options.host, port: options.port, backlog: BACKLOG }, resolve);
  });
  return {
    port: (server.address() as AddressInfo).port,
    close: () => void server.close(),
    setIdentity: (tls) => tlsServer?.setSecureContext(tls),
  };
}

function addressOf({ remoteAddress = "?", remotePort = 0 }: Socket): Peer["address"] {
  return { host: remoteAddress, port: remotePort };
}

function adopt(socket: Socket, accept: Accept): void {
  socket.setNoDelay(true);
  let unsentBytes = 0;
  const events = accept({
    get unsentBytes() {
      return unsentBytes;
    },
    address: addressOf(socket),
    ports: () => [socket.localPort ?? 0, socket.remotePort ?? 0],
    write(bytes) {
      unsentBytes += bytes.length;
      socket.write(bytes, () => {
        unsentBytes -= bytes.length;
        if (unsentBytes === 0) events.drained();
      });
    },
    pause: () => void socket.pause(),
    resume: () => void socket.resume(),
    end: () => void socket.end(),
    destroy: () => void socket.destroy(),
  });
  socket.on("data", (chunk: Buffer) => events.received(chunk));
  socket.on("end", () => events.ended());
  socket.on("close", () => events.closed());
  socket.on("error", () => socket.destroy());
}
