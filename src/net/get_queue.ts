import { MIB } from "../limits.ts";
import { type Backend, reasonOf } from "./backend.ts";
import { EMPTY, entryReply, errorReply } from "./protocol.ts";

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
    const round = waiters.length;
    const wanted = waiters.reduce((sum, waiter) => sum + waiter.count, 0);
    const answerAll = (reply: Buffer) => {
      for (const { count, resolve } of waiters.splice(0, round)) resolve(Array(count).fill(reply));
    };
    try {
      const replies = (await this.#backend.take(topic, wanted, MAX_ROUND_BYTES)).map(entryReply);
      if (replies.length === 0) answerAll(EMPTY);
      while (replies.length > 0) {
        const { count, resolve } = waiters.shift()!;
        resolve(replies.splice(0, count));
      }
    } catch (error) {
      answerAll(errorReply(reasonOf(error)));
    }
    if (waiters.length === 0) this.#waiters.delete(topic);
    else setImmediate(() => this.#serve(topic));
  }
}
