import { MIB } from "../limits.ts";
import { type Backend, reasonOf } from "./backend.ts";
import { EMPTY, entryReply, errorReply, MAX_FRAME_BYTES, repeated } from "./protocol.ts";

const MAX_ROUND_BYTES = MIB;

interface Waiter {
  count: number;
  resolve(replies: Buffer[]): void;
}

/** Serves all the GETs that wait on a topic with one move of its cursor. */
export class GetQueue {
  readonly #backend: Backend;
  readonly #waiters = new Map<string, Waiter[]>();

  constructor(backend: Backend) {
    this.#backend = backend;
  }

  /** Resolves to the replies to the first of `count` GETs: at least one, perhaps not all. */
  get(topic: string, count: number): Promise<Buffer[]> {
    return new Promise((resolve) => {
      const waiters = this.#waiters.get(topic);
      if (waiters) return void waiters.push({ count, resolve });
      this.#waiters.set(topic, [{ count, resolve }]);
      setImmediate(() => this.#serve(topic));
    });
  }

  async #serve(topic: string): Promise<void> {
    const waiters = this.#waiters.get(topic)!;
    // Those who join during the round must not be told EMPTY by a look that came before them.
    const round = waiters.splice(0);
    const wanted = round.reduce((sum, waiter) => sum + waiter.count, 0);
    const maxBytes = Math.min(MAX_ROUND_BYTES, round.length * MAX_FRAME_BYTES);
    try {
      const payloads = await this.#backend.take(topic, wanted, maxBytes);
      if (payloads.length === 0) answerAll(round, EMPTY);
      else waiters.unshift(...deal(round, payloads));
    } catch (error) {
      answerAll(round, errorReply(reasonOf(error)));
    }
    if (waiters.length === 0) this.#waiters.delete(topic);
    else setImmediate(() => this.#serve(topic));
  }
}

function answerAll(round: Waiter[], reply: Buffer): void {
  for (const { count, resolve } of round) resolve(repeated(reply, count));
}

/** One each in turn, so that little piles up behind a client that does not read. Returns who got none. */
function deal(round: Waiter[], payloads: Uint8Array[]): Waiter[] {
  const hands = round.slice(0, payloads.length).map((waiter) => ({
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
  for (const { waiter, replies } of hands) waiter.resolve(replies);
  return round.slice(hands.length);
}
