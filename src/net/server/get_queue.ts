import { MIB } from "../../limits.ts";
import { counted } from "../../units.ts";
import { type Backend, reasonOf } from "./backend.ts";
import { EMPTY, entryReply, errorReply, MAX_FRAME_BYTES, repeated } from "../protocol/protocol.ts";

const MAX_ROUND_BYTES = MIB;

/** The connection that a GET came on. */
export interface Receiver {
  /** It is closed or closing, so no further reply reaches it. */
  readonly isGone: boolean;
  /** The topic of the latest entry that it was given. The queue sets this. */
  lastEntryTopic: string | undefined;
}

interface Waiter {
  receiver: Receiver;
  count: number;
  resolve(replies: Buffer[]): void;
}

/** The GETs on one topic. */
interface Line {
  waiting: Waiter[];
  /** Those for whom the backend is taking entries. */
  round: Waiter[];
  /** Calls the round off. */
  controller: AbortController;
}

/** Serves all the GETs that wait on a topic with one move of its cursor. */
export class GetQueue {
  readonly #backend: Backend;
  readonly #onUndelivered: (message: string) => void;
  readonly #lines = new Map<string, Line>();
  /** It is used again until it has been aborted, since most rounds never are. */
  #spareController: AbortController | undefined;

  constructor(backend: Backend, onUndelivered: (message: string) => void) {
    this.#backend = backend;
    this.#onUndelivered = onUndelivered;
  }

  /** Resolves to the replies to the first of `count` GETs: at least one, perhaps not all. */
  get(topic: string, count: number, receiver: Receiver): Promise<Buffer[]> {
    return new Promise((resolve) => {
      const waiter = { receiver, count, resolve };
      const line = this.#lines.get(topic);
      if (line) return void line.waiting.push(waiter);
      const controller = this.#spareController ?? new AbortController();
      this.#spareController = undefined;
      this.#lines.set(topic, { waiting: [waiter], round: [], controller });
      setImmediate(() => this.#serve(topic));
    });
  }

  /** Call it when a receiver has gone while its GETs wait, so that nothing is taken for it. */
  withdraw(topic: string): void {
    const line = this.#lines.get(topic);
    if (line && !line.round.every(isPresent)) line.controller.abort();
  }

  async #serve(topic: string): Promise<void> {
    const line = this.#lines.get(topic)!;
    // Those who join during the round must not be told EMPTY by a look that came before them.
    line.round = line.waiting.splice(0).filter(isPresent);
    if (line.round.length > 0) await this.#serveRound(topic, line);
    line.round = [];
    if (line.controller.signal.aborted) line.controller = new AbortController();
    if (line.waiting.length > 0) return void setImmediate(() => this.#serve(topic));
    this.#lines.delete(topic);
    this.#spareController = line.controller;
  }

  async #serveRound(topic: string, line: Line): Promise<void> {
    const { round, controller: { signal } } = line;
    const maxBytes = Math.min(MAX_ROUND_BYTES, round.length * MAX_FRAME_BYTES);
    let payloads;
    try {
      payloads = await this.#backend.take(topic, { entries: wantedBy(round), maxBytes, signal });
    } catch (error) {
      return answerAll(round, errorReply(reasonOf(error)));
    }
    if (payloads === undefined) return void line.waiting.unshift(...round);
    if (payloads.length === 0) return answerAll(round, EMPTY);
    // If someone left after it was too late to call the round off, those behind get that share.
    const present = [...round, ...line.waiting].filter(isPresent);
    const spare = payloads.splice(wantedBy(present));
    line.waiting = deal(topic, present, payloads);
    if (spare.length === 0) return;
    this.#onUndelivered(
      `GET took ${counted(spare.length, "entry", "entries")} of topic ${JSON.stringify(topic)} ` +
        "for a client that left before the reply",
    );
  }
}

function isPresent({ receiver }: Waiter): boolean {
  return !receiver.isGone;
}

function wantedBy(waiters: Waiter[]): number {
  return waiters.reduce((sum, waiter) => sum + waiter.count, 0);
}

function answerAll(round: Waiter[], reply: Buffer): void {
  for (const { count, resolve } of round) resolve(repeated(reply, count));
}

/** One each in turn, so that little piles up behind a client that does not read. Returns who got none. */
function deal(topic: string, waiters: Waiter[], payloads: Uint8Array[]): Waiter[] {
  const hands = waiters.slice(0, payloads.length).map((waiter) => ({
    waiter,
    replies: [] as Buffer[],
  }));
  let open = hands;
  for (let next = 0; next < payloads.length;) {
    for (const hand of open.slice(0, payloads.length - next)) {
      hand.replies.push(entryReply(payloads[next++]));
    }
    open = open.filter(({ waiter, replies }) => replies.length < waiter.count);
  }
  for (const { waiter, replies } of hands) {
    waiter.receiver.lastEntryTopic = topic;
    waiter.resolve(replies);
  }
  return waiters.slice(hands.length);
}
