import type { Peer, PeerEvents } from "../../io/mod_process.ts";
import { KIB } from "../../limits.ts";
import { Deadline } from "../protocol/deadline.ts";
import { MessageReader } from "../protocol/message_reader.ts";
import type { Receiver } from "./get_queue.ts";
import {
  errorReply,
  isOneMessage,
  LENGTH_BYTES,
  MAX_MESSAGE_BYTES,
  OK,
  parseRequest,
  parseWholeMessage,
  type Request,
} from "../protocol/protocol.ts";
import { sendQueueBytes } from "./send_queue.ts";
import { type BackendRequest, joinsRun, type Service } from "./service.ts";

const MAX_RUN_BYTES = 128 * KIB;
/** About what a parsed request takes in memory beyond its text. */
const REQUEST_OVERHEAD_BYTES = 256;
/** Reading stops while this much waits to be parsed. */
const MAX_QUEUED_BYTES = 16 * KIB;
/** How long a closing peer has to hang up. Closing on unread input could lose its last replies. */
const LINGER_MS = 1000;
/** The wait is repeated, up to this often, for a peer that may still be receiving entries. */
const MOST_LINGERS = 20;

const AUTH_REQUIRED = "authentication required; send AUTH token first";

/** Whom the server does not read from, because it holds too much already. */
export type Throttle = "nobody" | "heavy" | "everyone";

/** What a connection needs of its server. */
export interface Host {
  readonly service: Service;
  /** How long a peer may take over one message, or to authenticate. */
  readonly frameTimeoutMs: number;
  readonly needsToken: boolean;
  readonly throttle: Throttle;
  acceptsToken(token: Buffer): boolean;
  heldBytesChanged(byBytes: number): void;
  /** Reports entries that a cursor has passed and that their client may never get. */
  undelivered(message: string): void;
  /** Reports that a client was turned away, and what it was told. */
  refused(address: Peer["address"], reason: string): void;
  closed(connection: Connection): void;
}

/**
 * One client. It has one run of requests in progress at a time, and starts the next only when the
 * kernel has taken the replies, so a client that does not read soon stops being served.
 */
export class Connection implements PeerEvents, Receiver {
  /** Memory that is held for requests and replies, apart from one half-sent message. */
  heldBytes = 0;
  lastEntryTopic: string | undefined;

  readonly #peer: Peer;
  readonly #host: Host;
  readonly #reader = new MessageReader();
  #run: BackendRequest[] = [];
  #runBytes = 0;
  /** The next request, if it has been parsed. */
  #lookahead: Request | undefined;
  #lastUnsentBytes = 0;
  #isBusy = false;
  #isAuthenticated: boolean;
  #isPaused = false;
  /** It has sent far ahead of its replies before, and would again. */
  #isHeavy = false;
  /** No more requests are taken; those that have arrived are still answered. */
  #isFinishing = false;
  #hasPeerEnded = false;
  #isClosing = false;
  /** Input came during the latest wait for it to hang up, so it has not read to the end. */
  #isStillSending = false;
  #messageDeadline: Deadline | undefined;
  #closeDeadline: Deadline | undefined;

  constructor(peer: Peer, host: Host) {
    this.#peer = peer;
    this.#host = host;
    this.#isAuthenticated = !host.needsToken;
    if (host.needsToken) {
      this.#closeDeadline = new Deadline(
        host.frameTimeoutMs,
        () => this.refuse("timed out waiting for AUTH"),
      );
    }
  }

  get address(): Peer["address"] {
    return this.#peer.address;
  }

  get isGone(): boolean {
    return this.#isClosing;
  }

  /** The kernel has no room for the replies. */
  get isStalled(): boolean {
    return this.#peer.unsentBytes > 0;
  }

  /** Whether it is stalled and has sent nothing since the last time that this was asked. */
  isStuck(): boolean {
    const before = this.#lastUnsentBytes;
    this.#lastUnsentBytes = this.#peer.unsentBytes;
    return this.isStalled && before === this.#lastUnsentBytes;
  }

  received(chunk: Buffer): void {
    if (this.#isFinishing) return void (this.#isStillSending = true);
    // One message from a client that waits for each reply is parsed where it lies.
    if (!this.#lookahead && this.#reader.isEmpty && isOneMessage(chunk)) {
      this.#runBytes += chunk.length + REQUEST_OVERHEAD_BYTES;
      this.#lookahead = parseWholeMessage(chunk);
    } else this.#reader.push(chunk);
    this.#isHeavy ||= this.#reader.queuedBytes > MAX_MESSAGE_BYTES + LENGTH_BYTES;
    this.#advance();
  }

  drained(): void {
    this.#lastUnsentBytes = 0;
    this.#advance();
  }

  ended(): void {
    this.#hasPeerEnded = true;
    if (this.#isClosing && !this.isStalled) this.#hangUp();
    else this.finish();
  }

  closed(): void {
    this.#stop();
    this.#closeDeadline?.cancel();
    this.#setHeldBytes(0);
    this.#host.closed(this);
  }

  /** Answers the requests that have arrived, then closes. */
  finish(): void {
    this.#isFinishing = true;
    this.#advance();
  }

  /** Sends a last error and closes. */
  refuse(reason: string): void {
    if (this.#isClosing) return;
    this.#host.refused(this.address, reason);
    this.#peer.write(errorReply(reason));
    this.#close();
  }

  /** Closes at once, and reports it if that may keep entries from the peer. */
  destroy(): void {
    if (this.#mayOweEntries()) {
      this.#host.undelivered(
        "a client was cut off before it had read its replies, so entries of topic " +
          `${JSON.stringify(this.lastEntryTopic)} may have been taken and not delivered`,
      );
    }
    this.#hangUp();
  }

  #mayOweEntries(): boolean {
    return this.lastEntryTopic !== undefined &&
      (this.isStalled || sendQueueBytes(...this.#peer.ports()) > 0);
  }

  #hangUp(): void {
    this.#peer.destroy();
    this.closed();
  }

  /** Reads from the socket, or not, as the backlog here and in the server allows. */
  regulate(): void {
    const { throttle } = this.#host;
    const isThrottled = throttle === "everyone" || (throttle === "heavy" && this.#isHeavy);
    const pause = !this.#isFinishing &&
      (isThrottled || this.#reader.queuedBytes > MAX_QUEUED_BYTES);
    if (pause !== this.#isPaused) {
      this.#isPaused = pause;
      if (pause) this.#peer.pause();
      else this.#peer.resume();
    }
    // The time for a message runs only while it is the peer that we are waiting for.
    if (pause || this.#isBusy || this.isStalled || !this.#reader.isMidMessage) {
      return this.#cancelMessageDeadline();
    }
    this.#messageDeadline ??= new Deadline(
      this.#host.frameTimeoutMs,
      () => this.refuse("timed out waiting for the rest of a frame"),
    );
  }

  #advance(): void {
    if (this.#isClosing) return;
    if (!this.#isBusy && !this.isStalled) this.#startRun();
    if (this.#isClosing) return;
    this.regulate();
    this.#setHeldBytes(this.#reader.heldBytes + this.#runBytes + this.#peer.unsentBytes);
  }

  #startRun(): void {
    if (this.#run.length === 0) {
      const first = this.#nextRequest();
      if (!first) return this.#idle();
      if (first.verb === "AUTH") return this.#authenticate(first.token);
      if (!this.#isAuthenticated && first.verb !== "malformed") {
        this.#host.refused(this.address, AUTH_REQUIRED);
        return this.#reply([errorReply(AUTH_REQUIRED)]);
      }
      this.#gatherRun(first);
    }
    this.#isBusy = true;
    this.#host.service.answer(this.#run, this, this.#answered);
  }

  readonly #answered = (replies: Buffer[]): void => {
    this.#run = this.#run.slice(replies.length);
    this.#reply(replies);
  };

  #gatherRun(first: BackendRequest): void {
    const run = this.#run = [first];
    while (this.#runBytes < MAX_RUN_BYTES) {
      const next = this.#nextRequest();
      if (!next || !joinsRun(first, next)) return void (this.#lookahead = next);
      run.push(next);
    }
  }

  #nextRequest(): Request | undefined {
    const lookahead = this.#lookahead;
    this.#lookahead = undefined;
    if (lookahead) return lookahead;
    const message = this.#reader.next();
    if (!message) return undefined;
    this.#cancelMessageDeadline();
    this.#runBytes += message.length + REQUEST_OVERHEAD_BYTES;
    return parseRequest(message);
  }

  #authenticate(token: Buffer): void {
    if (!this.#host.acceptsToken(token)) return this.refuse("invalid token");
    this.#isAuthenticated = true;
    this.#closeDeadline?.cancel();
    this.#reply([OK]);
  }

  #reply(replies: Buffer[]): void {
    if (this.#isClosing) return;
    const bytes = replies.length === 1 ? replies[0] : Buffer.concat(replies);
    this.#peer.write(bytes);
    this.#setHeldBytes(this.heldBytes + bytes.length);
    if (this.#run.length === 0) this.#runBytes = 0;
    this.#isBusy = this.#run.length > 0 || this.#lookahead !== undefined ||
      this.#reader.queuedBytes > 0;
    if (!this.#isBusy) return this.#advance();
    // A long pipeline goes on in the next turn, after the other connections have had theirs.
    setImmediate(() => {
      this.#isBusy = false;
      this.#advance();
    });
  }

  #idle(): void {
    if (this.#reader.oversized) this.refuse("invalid frame length");
    else if (this.#isFinishing) this.#close();
  }

  #close(): void {
    this.#stop();
    this.regulate();
    this.#setHeldBytes(this.#peer.unsentBytes);
    this.#closeDeadline?.cancel();
    this.#linger(1);
    if (this.#hasPeerEnded && !this.isStalled) this.#hangUp();
    else this.#peer.end();
  }

  /** A request that meets a closed socket resets it, and the kernel drops the replies on their way. */
  #linger(count: number): void {
    this.#isStillSending = false;
    this.#closeDeadline = new Deadline(LINGER_MS, () => {
      const isReceiving = this.#mayOweEntries() ||
        (this.lastEntryTopic !== undefined && this.#isStillSending);
      if (isReceiving && count < MOST_LINGERS) this.#linger(count + 1);
      else this.destroy();
    });
  }

  #stop(): void {
    this.#isClosing = this.#isFinishing = true;
    this.#reader.discard();
    this.#host.service.withdraw(this.#run);
    this.#run = [];
    this.#lookahead = undefined;
    this.#cancelMessageDeadline();
  }

  #cancelMessageDeadline(): void {
    this.#messageDeadline?.cancel();
    this.#messageDeadline = undefined;
  }

  #setHeldBytes(bytes: number): void {
    const change = bytes - this.heldBytes;
    this.heldBytes = bytes;
    if (change !== 0) this.#host.heldBytesChanged(change);
  }
}
