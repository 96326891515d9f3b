import { connect, isIP, type Socket } from "node:net";
import type { Address } from "../protocol/address.ts";
import { Deadline } from "../protocol/deadline.ts";
import { MessageReader } from "../protocol/message_reader.ts";
import { encodeMessage } from "../protocol/protocol.ts";

/** Asks for TLS. The server must have a certificate from `ca` (PEM), or from a public authority. */
export interface TlsTrust {
  ca?: string;
}

const CLOSED = "the connection was closed";

/** A client's connection to one server. */
export class Link {
  readonly #socket: Socket;
  readonly #reader = new MessageReader();
  #waiter: { resolve(reply: string): void; reject(error: Error): void } | undefined;
  #failure: Error | undefined;

  static async open(address: Address, tls: TlsTrust | undefined, timeoutMs: number): Promise<Link> {
    const servername = isIP(address.host) ? undefined : address.host;
    const socket = tls
      ? (await import("node:tls")).connect({ ...address, ...tls, servername })
      : connect(address);
    const link = new Link(socket);
    socket.once(tls ? "secureConnect" : "connect", () => link.#waiter?.resolve(""));
    await link.#wait(timeoutMs);
    socket.setNoDelay(true);
    return link;
  }

  private constructor(socket: Socket) {
    this.#socket = socket;
    socket.on("data", (chunk: Buffer) => this.#received(chunk));
    socket.on("error", (error) => this.#fail(error));
    for (const event of ["end", "close"]) socket.on(event, () => this.#fail(new Error(CLOSED)));
  }

  get isOpen(): boolean {
    return this.#failure === undefined;
  }

  exchange(request: string, timeoutMs: number): Promise<string> {
    if (this.#failure) return Promise.reject(this.#failure);
    this.#socket.write(encodeMessage(request));
    return this.#wait(timeoutMs);
  }

  close(): void {
    if (this.#waiter) this.#giveUp(CLOSED);
    else this.#fail(new Error(CLOSED));
  }

  async #wait(timeoutMs: number): Promise<string> {
    const deadline = new Deadline(timeoutMs, () => this.#giveUp("timed out"));
    try {
      return await new Promise((resolve, reject) => this.#waiter = { resolve, reject });
    } finally {
      deadline.cancel();
      this.#waiter = undefined;
    }
  }

  /** After an ordinary close the server would still take an entry, since a client may half-close. */
  #giveUp(reason: string): void {
    try {
      if (!this.#socket.connecting) this.#socket.resetAndDestroy();
    } catch {
      // A TLS socket cannot be reset.
    }
    this.#fail(new Error(reason));
  }

  #received(chunk: Buffer): void {
    this.#reader.push(chunk);
    const reply = this.#reader.next()?.toString();
    if (this.#reader.oversized) this.#fail(new Error("it speaks another protocol"));
    if (reply === undefined) return;
    // A server speaks unasked only to say why it is closing.
    if (this.#waiter) this.#waiter.resolve(reply);
    else this.#fail(new Error(reply));
  }

  #fail(error: Error): void {
    this.#failure ??= error;
    this.#socket.destroy();
    this.#waiter?.reject(this.#failure);
  }
}
