import { type ErrorKind, WalError } from "../../errors.ts";
import { type Address, formatAddress, networkReason } from "../protocol/address.ts";
import { Link, type TlsTrust } from "./link.ts";
import { MAX_FRAME_BYTES } from "../protocol/protocol.ts";

export interface ClientOptions {
  /** Tried in order, and again from the next one on when a connection is lost. */
  addresses: Address[];
  token?: string;
  tls?: TlsTrust;
  /** How long to wait for a reply. */
  timeoutMs?: number;
}

/** Longer than a server waits for a lock or for a new leader, so that its reason gets through. */
const DEFAULT_TIMEOUT_MS = 45_000;
const CONNECT_TIMEOUT_MS = 5000;

/** A client of `walctl serve`, or of any server of the protocol. One request at a time. */
export class Client {
  readonly #options: ClientOptions;
  #link: Link | undefined;
  #addressIndex = 0;

  constructor(options: ClientOptions) {
    this.#options = options;
  }

  /** The address in use, or the next to be tried. */
  get address(): string {
    return formatAddress(this.#options.addresses[this.#addressIndex]);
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

  /** JSON, as the server wrote it. */
  state(topic: string): Promise<string> {
    return this.#request(`STATE ${checkTopic(topic)}`);
  }

  /** JSON, as the server wrote it. */
  metrics(): Promise<string> {
    return this.#request("METRICS");
  }

  /** `more` is true if not all of them fit the reply. */
  async topics(prefix = ""): Promise<{ topics: string[]; more: boolean }> {
    return JSON.parse(await this.#request(`TOPICS ${prefix}`));
  }

  /** Connects unless it is connected. Every request does this itself. */
  async connect(): Promise<void> {
    if (this.#link?.isOpen) return;
    const { addresses, tls } = this.#options;
    const failures: string[] = [];
    for (const _ of addresses) {
      try {
        const timeoutMs = Math.min(CONNECT_TIMEOUT_MS, this.#timeoutMs);
        this.#link = await Link.open(addresses[this.#addressIndex], tls, timeoutMs);
        return await this.#authenticate(this.#link, timeoutMs);
      } catch (error) {
        this.close();
        if (error instanceof WalError) throw error;
        failures.push(`${this.address} (${networkReason(error)})`);
        this.#useNextAddress();
      }
    }
    const message = `cannot connect to ${failures.join(" or ")}; start \`walctl serve\` there, ` +
      "or check --addr and the TLS flags";
    throw new WalError("system", message);
  }

  close(): void {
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
    throw new WalError("key", `${this.address} refused the token; check --token-file`);
  }

  /** A request with a `doubt` is not sent twice, since the server may have carried it out. */
  async #request(text: string, doubt?: string): Promise<string> {
    const bytes = Buffer.byteLength(text);
    if (bytes > MAX_FRAME_BYTES) {
      const message = `the request has ${bytes} bytes, and a frame holds ${MAX_FRAME_BYTES}; ` +
        "use `walctl append` for larger entries";
      throw new WalError("limit", message);
    }
    for (let triesLeft = this.#options.addresses.length - 1;; triesLeft--) {
      await this.connect();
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
    this.close();
    this.#addressIndex = (this.#addressIndex + 1) % this.#options.addresses.length;
  }

  #refusal(reason: string): WalError {
    const [, kind, advice] = REFUSALS.find(([pattern]) => pattern.test(reason)) ?? [];
    const text = kind === "key" ? "authentication required" : reason;
    return new WalError(kind ?? "system", `${this.address}: ${text}${advice ? `; ${advice}` : ""}`);
  }

  #expectOk(reply: string): string {
    if (reply === "OK" || reply.startsWith("OK ")) return reply.slice("OK ".length);
    const message = `${this.address} gave the unexpected reply ${
      JSON.stringify(reply.slice(0, 40))
    }`;
    throw new WalError("system", message);
  }
}

const TOO_MANY_CONNECTIONS = "ERR too many connections";

/** The protocol has no error codes, so the kind is told from the text. */
const REFUSALS: [RegExp, ErrorKind, string?][] = [
  [/^unknown topic /, "not-found", "register it first"],
  [/^authentication required/, "key", "give --token-file"],
  [/^(unknown command|invalid |\w+ requires a |a topic )/, "invalid"],
  [/^the entry at LSN \d+ /, "limit"],
];

/** A payload of nothing but whitespace is left for the server to refuse. */
function checkPayload(payload: string): string {
  let fault;
  if (!payload.isWellFormed()) fault = "is not UTF-8";
  else if (/\p{White_Space}/u.test(payload.slice(-1)) && /\P{White_Space}/u.test(payload)) {
    fault = "ends in whitespace";
  } else return payload;
  const message = `the protocol cannot carry data that ${fault}; encode it, as JSON or base64, ` +
    "or store it with `walctl append`";
  throw new WalError("invalid", message);
}

function checkTopic(topic: string): string {
  if (/^[^ ]*[^\p{White_Space}]$/u.test(topic)) return topic;
  const message = `the protocol cannot name the topic ${JSON.stringify(topic)}; ` +
    "choose one that is not empty and has no spaces";
  throw new WalError("invalid", message);
}
