import type { Accept, Listener, ListenOptions, Peer, PeerEvents } from "./sockets.ts";

interface BunSocket {
  data: BunPeer | undefined;
  readonly localPort: number;
  readonly remotePort: number;
  readonly remoteAddress: string;
  /** Returns how much the kernel took, or -1 if the socket is closed. */
  write(bytes: Uint8Array): number;
  pause(): void;
  resume(): void;
  shutdown(): void;
  close(): void;
  setNoDelay(on: boolean): void;
  setKeepAlive(on: boolean, delayMs: number): void;
}

declare const Bun: { listen(options: object): { port: number; stop(): void } };

export function listenWithBun(options: ListenOptions, accept: Accept): Listener {
  let sockets = 0;
  const listener = Bun.listen({
    hostname: options.host,
    port: options.port,
    exclusive: true,
    allowHalfOpen: true,
    socket: {
      open(socket: BunSocket) {
        if (sockets >= options.maxSockets) return socket.close();
        sockets++;
        socket.setNoDelay(true);
        socket.setKeepAlive(true, options.keepAliveMs);
        socket.data = new BunPeer(socket, accept);
      },
      data: (socket: BunSocket, chunk: Buffer) => socket.data?.events.received(chunk),
      drain: (socket: BunSocket) => socket.data?.flush(),
      end: (socket: BunSocket) => socket.data?.events.ended(),
      close(socket: BunSocket) {
        if (!socket.data) return;
        sockets--;
        socket.data.events.closed();
      },
    },
  });
  return { port: listener.port, close: () => listener.stop() };
}

class BunPeer implements Peer {
  readonly events: PeerEvents;
  readonly #socket: BunSocket;
  #unsent: Buffer | undefined;
  #isEnding = false;

  constructor(socket: BunSocket, accept: Accept) {
    this.#socket = socket;
    this.events = accept(this);
  }

  get unsentBytes(): number {
    return this.#unsent?.length ?? 0;
  }

  get address(): Peer["address"] {
    return { host: this.#socket.remoteAddress ?? "?", port: this.#socket.remotePort ?? 0 };
  }

  ports(): [number, number] {
    return [this.#socket.localPort, this.#socket.remotePort];
  }

  write(bytes: Buffer): void {
    if (this.#unsent) this.#unsent = Buffer.concat([this.#unsent, bytes]);
    else this.#send(bytes);
  }

  flush(): void {
    if (!this.#unsent) return;
    this.#send(this.#unsent);
    if (this.#unsent) return;
    if (this.#isEnding) this.#socket.shutdown();
    this.events.drained();
  }

  pause(): void {
    this.#socket.pause();
  }

  resume(): void {
    this.#socket.resume();
  }

  end(): void {
    this.#isEnding = true;
    if (!this.#unsent) this.#socket.shutdown();
  }

  destroy(): void {
    this.#unsent = undefined;
    this.#socket.close();
  }

  #send(bytes: Buffer): void {
    const sent = Math.max(0, this.#socket.write(bytes));
    this.#unsent = sent < bytes.length ? bytes.subarray(sent) : undefined;
  }
}
