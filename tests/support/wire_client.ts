// A client written from the description of the protocol. It imports nothing from src/ on purpose.

import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";

export function frame(body: string | Uint8Array): Buffer {
  const bytes = Buffer.from(body);
  const length = Buffer.alloc(4);
  length.writeUInt32LE(bytes.length);
  return Buffer.concat([length, bytes]);
}

export class WireClient {
  readonly socket: Socket;
  #received = Buffer.alloc(0);
  #isClosed = false;
  #wake = () => {};

  /** With `ca`, over TLS. */
  static async connect(port: number, ca?: string): Promise<WireClient> {
    const options = { host: "127.0.0.1", port, allowHalfOpen: true };
    const socket = ca ? connectTls({ ...options, ca }) : connect(options);
    const client = new WireClient(socket);
    await once(socket, ca ? "secureConnect" : "connect");
    socket.setNoDelay(true);
    return client;
  }

  private constructor(socket: Socket) {
    this.socket = socket;
    socket.on("data", (chunk: Buffer) => {
      this.#received = Buffer.concat([this.#received, chunk]);
      this.#wake();
    });
    for (const event of ["end", "close", "error"]) {
      socket.on(event, () => {
        this.#isClosed = true;
        socket.destroy();
        this.#wake();
      });
    }
  }

  /** The next reply, or undefined once the server has closed the connection. */
  async reply(): Promise<string | undefined> {
    for (;;) {
      const end = this.#received.length < 4 ? Infinity : 4 + this.#received.readUInt32LE(0);
      if (end <= this.#received.length) {
        if (end === 4 || end > 4 + 65536) throw new Error(`a reply of ${end - 4} bytes`);
        const body = this.#received.subarray(4, end);
        this.#received = this.#received.subarray(end);
        return new TextDecoder("utf-8", { fatal: true }).decode(body);
      }
      if (this.#isClosed) return undefined;
      await new Promise<void>((resolve) => this.#wake = resolve);
    }
  }

  async replies(count: number): Promise<(string | undefined)[]> {
    const replies = [];
    while (replies.length < count) replies.push(await this.reply());
    return replies;
  }

  ask(request: string | Uint8Array): Promise<string | undefined> {
    if (!this.#isClosed) this.socket.write(frame(request));
    return this.reply();
  }

  // deno-lint-ignore no-explicit-any
  async askJson(request: string): Promise<any> {
    return JSON.parse((await this.ask(request))!);
  }

  /** Sends all the requests in one write. */
  askAll(requests: (string | Uint8Array)[]): Promise<(string | undefined)[]> {
    this.socket.write(Buffer.concat(requests.map(frame)));
    return this.replies(requests.length);
  }

  /** GETs until the topic is empty. */
  async drain(topic: string): Promise<string[]> {
    const payloads: string[] = [];
    for (;;) {
      const replies = await this.askAll(Array(200).fill(`GET ${topic}`));
      for (const reply of replies) {
        if (reply?.startsWith("OK ")) payloads.push(reply.slice(3));
        else if (reply !== "EMPTY") throw new Error(`GET ${topic} gave ${reply}`);
      }
      if (replies.at(-1) === "EMPTY") return payloads;
    }
  }

  close(): void {
    this.socket.destroy();
  }
}
