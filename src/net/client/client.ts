import { type ErrorKind, WalError } from "../../errors.ts";
import { checkPositive, type ClientOptions, listOf } from "../options.ts";
import {
  type Address,
  DEFAULT_ADDRESS,
  formatAddress,
  networkReason,
  parseAddress,
} from "../protocol/address.ts";
import { Link } from "./link.ts";
import { MAX_MESSAGE_BYTES } from "../protocol/protocol.ts";

/** Longer than a server waits for a lock or for a new leader, so that its reason gets through. */
const DEFAULT_TIMEOUT_MS = 45_000;
const CONNECT_TIMEOUT_MS = 5000;

/**
 * A client of `serve`, or of any server of the protocol. It connects when it needs to, and sends
 * requests one at a time in the order of their calls.
 */
export class Client implements Disposable {
  readonly #options: ClientOptions;
  readonly #addresses: Address[];
  #link: Link | undefined;
  #addressIndex = 0;
  #lastCall: Promise<unknown> = Promise.resolve();
  #isClosed = false;

  constructor(options: ClientOptions = {}) {
    checkPositive("timeoutMs", options.timeoutMs);
    this.#options = { ...options };
    this.#addresses = listOf("address", options.address ?? DEFAULT_ADDRESS)
      .map((address) => parseAddress(address));
  }

  /** The address in use, or the next to be tried. */
  get address(): string {
    return formatAddress(this.#addresses[this.#addressIndex]);
  }

  async register(topic: string): Promise<void> {
    this.#expectOk(await this.#request(`REGISTER ${checkTopic(topic)}`));
  }

  async put(topic: string, payload: string): Promise<void> {
    const request = `PUT ${checkTopic(topic)} ${checkPayload(payload)}`;
    this.#expectOk(await this.#request(request, "the entry may or may not have been stored"));
  }

  /** The next payload, or undefined if the topic has none. */
  async get(topic: string): Promise<string | undefined> {
    const reply = await this.#request(`GET ${checkTopic(topic)}`, "an entry may have been taken");
    return reply === "EMPTY" ? undefined : this.#expectOk(reply);
  }

  /** A topic's entries, cursor and lag, under the protocol's names. */
  async state(topic: string): Promise<Record<string, unknown>> {
    return this.#parse(await this.report(checkTopic(topic)));
  }

  /** The server's counters, under the protocol's names. */
  async metrics(): Promise<Record<string, unknown>> {
    return this.#parse(await this.report());
  }

  /** A topic's state, or without one the metrics, exactly as the server wrote them. */
  async report(topic?: string): Promise<string> {
    return await this.#request(topic === undefined ? "METRICS" : `STATE ${checkTopic(topic)}`);
  }

  /** `more` is true if not all of them fit the reply. */
  async topics(prefix = ""): Promise<{ topics: string[]; more: boolean }> {
    return this.#parse(await this.#request(`TOPICS ${prefix}`));
  }

  /** Connects unless it is connected. Every request does this itself. */
  connect(): Promise<void> {
    return this.#inTurn(() => this.#connect());
  }

  /** Closes at once. The server is told to abandon a request that has not been answered. */
  close(): void {
    this.#isClosed = true;
    this.#disconnect();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  #inTurn<T>(call: () => Promise<T>): Promise<T> {
    const result = this.#lastCall.then(call);
    this.#lastCall = result.catch(() => {});
    return result;
  }

  #requireOpen(): void {
    if (this.#isClosed) throw new WalError("closed", "the client is closed; connect again");
  }

  async #connect(): Promise<void> {
    this.#requireOpen();
    if (this.#link?.isOpen) return;
    const addresses = this.#addresses;
    const { tlsCa: ca } = this.#options;
    const tls = this.#options.tls || ca ? { ca } : undefined;
    const failures: string[] = [];
    for (const _ of addresses) {
      try {
        const timeoutMs = Math.min(CONNECT_TIMEOUT_MS, this.#timeoutMs);
        this.#link = await Link.open(addresses[this.#addressIndex], tls, timeoutMs);
        this.#requireOpen();
        return await this.#authenticate(this.#link, timeoutMs);
      } catch (error) {
        this.#disconnect();
        if (error instanceof WalError) throw error;
        failures.push(`${this.address} (${networkReason(error)})`);
        this.#useNextAddress();
      }
    }
    const message = `cannot connect to ${failures.join(" or ")}; start \`walctl serve\` there, ` +
      "or check `{ address }` and the use of TLS";
    throw new WalError("system", message);
  }

  #disconnect(): void {
    this.#link?.close();
    this.#link = undefined;
  }

  get #timeoutMs(): number {
    return this.#options.timeoutMs ?? DEFAULT_TIMEOUT_MS;
  }

  async #authenticate(link: Link, timeoutMs: number): Promise<void> {
    if (this.#options.token === undefined) return;
    const reply = await link.exchange(`AUTH ${this.#options.token}`, timeoutMs);
    if (reply === TOO_MANY_CONNECTIONS) throw new Error("too many connections");
    if (reply.startsWith("OK")) return;
    throw new WalError("key", `${this.address} refused the token; check \`{ token }\``);
  }

  /** A request with a `doubt` is not sent twice, since the server may have carried it out. */
  async #request(text: string, doubt?: string): Promise<string> {
    const bytes = Buffer.byteLength(text);
    if (bytes > MAX_MESSAGE_BYTES) {
      const message = `the request has ${bytes} bytes, and a frame holds ${MAX_MESSAGE_BYTES}; ` +
        "use `walctl append` for larger entries";
      throw new WalError("limit", message);
    }
    return await this.#inTurn(() => this.#send(text, doubt));
  }

  async #send(text: string, doubt: string | undefined): Promise<string> {
    for (let triesLeft = this.#addresses.length - 1;; triesLeft--) {
      await this.#connect();
      let reply: string;
      try {
        reply = await this.#link!.exchange(text, this.#timeoutMs);
      } catch (cause) {
        const message = `no reply from ${this.address}: ${networkReason(cause)}`;
        this.#useNextAddress();
        if (triesLeft > 0 && !doubt) continue;
        throw new WalError("system", doubt ? `${message}; ${doubt}` : message, { cause });
      }
      if (!reply.startsWith("ERR ")) return reply;
      const error = this.#refusal(reply.slice("ERR ".length));
      if (reply !== TOO_MANY_CONNECTIONS) throw error;
      this.#useNextAddress();
      if (triesLeft === 0) throw error;
    }
  }

  #useNextAddress(): void {
    this.#disconnect();
    this.#addressIndex = (this.#addressIndex + 1) % this.#addresses.length;
  }

  #refusal(reason: string): WalError {
    const [, kind, advice] = REFUSALS.find(([pattern]) => pattern.test(reason)) ?? [];
    const text = kind === "key" ? "authentication required" : reason;
    return new WalError(kind ?? "system", `${this.address}: ${text}${advice ? `; ${advice}` : ""}`);
  }

  #expectOk(reply: string): string {
    if (reply === "OK" || reply.startsWith("OK ")) return reply.slice("OK ".length);
    throw this.#unexpected(reply);
  }

  #parse<T>(reply: string): T {
    try {
      return JSON.parse(reply);
    } catch {
      throw this.#unexpected(reply);
    }
  }

  #unexpected(reply: string): WalError {
    const start = JSON.stringify(reply.slice(0, 40));
    return new WalError("system", `${this.address} gave the unexpected reply ${start}`);
  }
}

const TOO_MANY_CONNECTIONS = "ERR too many connections";

/** The protocol has no error codes, so the kind is told from the text. */
const REFUSALS: [RegExp, ErrorKind, string?][] = [
  [/^unknown topic /, "not-found", "register it first"],
  [/^authentication required/, "key", "give `{ token }`"],
  [/^(unknown command|invalid |\w+ requires a |a topic )/, "invalid"],
  [/^the entry at LSN \d+ /, "limit"],
];

/** A payload of nothing but whitespace is left for the server to refuse. */
function checkPayload(payload: string): string {
  let fault;
  if (typeof payload !== "string") fault = "is not a string";
  else if (!payload.isWellFormed()) fault = "is not UTF-8";
  else if (/\p{White_Space}/u.test(payload.slice(-1)) && /\P{White_Space}/u.test(payload)) {
    fault = "ends in whitespace";
  } else return payload;
  const message = `the protocol cannot carry data that ${fault}; encode it, as JSON or base64, ` +
    "or store it with `walctl append`";
  throw new WalError("invalid", message);
}

function checkTopic(topic: string): string {
  if (typeof topic === "string" && /^[^ ]*[^\p{White_Space}]$/u.test(topic)) return topic;
  const message = `the protocol cannot name the topic ${JSON.stringify(topic)}; ` +
    "choose one that is not empty and has no spaces";
  throw new WalError("invalid", message);
}
