import { MIB } from "../../limits.ts";
import { counted } from "../../units.ts";
import type { Backend } from "./backend.ts";
import { EMPTY, entryReply, MAX_MESSAGE_BYTES, repeated } from "../protocol/protocol.ts";

const MAX_ROUND_BYTES = MIB;

/** The connection that a GET came on. */
export interface Receiver {
  /** It is closed or closing, so no further reply reaches it. */
  readonly isGone: boolean;
  /** The topic of the latest entry that it was given. The queue sets this. */
  lastEntryTopic: string | undefined;
}

interface GetEvents {
  /** The backend has answered, perhaps with no entries. */
  taken(entries: number): void;
  /** Returns the reply. */
  failed(error: unknown, requests: number): Buffer;
  undelivered(message: string): void;
}

interface Waiter {
  receiver: Receiver;
  count: number;
  resolve(replies: Buffer[]): void;
}

/** The GETs on one topic. */
interface TopicQueue {
  waiting: Waiter[];
  /** Those for whom the backend is taking entries. */
  round: Waiter[];
  /** Calls the round off. */
  controller: AbortController;
}

/** Serves all the GETs that wait on a topic with one move of its cursor. */
export class GetQueue {
  readonly #backend: Backend;
  readonly #events: GetEvents;
  readonly #queues = new Map<string, TopicQueue>();
  /** It is used again until it has been aborted, since most rounds never are. */
  #spareController: AbortController | undefined;

  constructor(backend: Backend, events: GetEvents) {
    this.#backend = backend;
    this.#events = events;
  }

  /** Resolves to the replies to the first of `count` GETs: at least one, perhaps not all. */
  get(topic: string, count: number, receiver: Receiver): Promise<Buffer[]> {
    return new Promise((resolve) => {
      const waiter = { receiver, count, resolve };
      const queue = this.#queues.get(topic);
      if (queue) return void queue.waiting.push(waiter);
      const controller = this.#spareController ?? new AbortController();
      this.#spareController = undefined;
      this.#queues.set(topic, { waiting: [waiter], round: [], controller });
      setImmediate(() => this.#serve(topic));
    });
  }

  /** Call it when a receiver has gone while its GETs wait, so that nothing is taken for it. */
  withdraw(topic: string): void {
    const queue = this.#queues.get(topic);
    if (queue && !queue.round.every(isPresent)) queue.controller.abort();
  }

  async #serve(topic: string): Promise<void> {
    const queue = this.#queues.get(topic)!;
    // Those who join during the round must not be told EMPTY by a look that came before them.
    queue.round = queue.waiting.splice(0).filter(isPresent);
    if (queue.round.length > 0) await this.#serveRound(topic, queue);
    queue.round = [];
    if (queue.controller.signal.aborted) queue.controller = new AbortController();
    if (queue.waiting.length > 0) return void setImmediate(() => this.#serve(topic));
    this.#queues.delete(topic);
    this.#spareController = queue.controller;
  }

  async #serveRound(topic: string, queue: TopicQueue): Promise<void> {
    const { round, controller: { signal } } = queue;
    const maxBytes = Math.min(MAX_ROUND_BYTES, round.length * MAX_MESSAGE_BYTES);
    let payloads;
    try {
      payloads = await this.#backend.take(topic, { entries: wantedBy(round), maxBytes, signal });
    } catch (error) {
      return answerAll(round, this.#events.failed(error, wantedBy(round)));
    }
    if (payloads === undefined) return void queue.waiting.unshift(...round);
    this.#events.taken(payloads.length);
    if (payloads.length === 0) return answerAll(round, EMPTY);
    // If someone left after it was too late to call the round off, those behind get that share.
    const present = [...round, ...queue.waiting].filter(isPresent);
    const spare = payloads.splice(wantedBy(present));
    queue.waiting = deal(topic, present, payloads);
    if (spare.length === 0) return;
    this.#events.undelivered(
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

/** Shares entries out evenly, so that few go to a client that does not read. Returns who got none. */
function deal(topic: string, waiters: Waiter[], payloads: Uint8Array[]): Waiter[] {
  const shares = waiters.slice(0, payloads.length).map((waiter) => ({
    waiter,
    replies: [] as Buffer[],
  }));
  let open = shares;
  for (let next = 0; next < payloads.length;) {
    for (const share of open.slice(0, payloads.length - next)) {
      share.replies.push(entryReply(payloads[next++]));
    }
    open = open.filter(({ waiter, replies }) => replies.length < waiter.count);
  }
  for (const { waiter, replies } of shares) {
    waiter.receiver.lastEntryTopic = topic;
    waiter.resolve(replies);
  }
  return waiters.slice(shares.length);
}
