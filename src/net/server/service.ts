import type { Backend } from "./backend.ts";
import { reasonOf } from "../protocol/address.ts";
import { GetQueue, type Receiver } from "./get_queue.ts";
import {
  encodeMessage,
  errorReply,
  MAX_MESSAGE_BYTES,
  OK,
  type Put,
  repeated,
  type Request,
} from "../protocol/protocol.ts";

/** Any request but AUTH, which concerns only its connection. */
export type BackendRequest = Exclude<Request, { verb: "AUTH" }>;

/** A request that may as well be carried out once as many times in a row. */
type Repeatable = Exclude<BackendRequest, { verb: "PUT" | "GET" }>;

/**
 * Whether `next` can be carried out together with `first`. Anything else waits for its turn, so
 * that the requests of a connection take effect in the order in which they were sent.
 */
export function joinsRun(first: BackendRequest, next: Request): next is BackendRequest {
  if (first.verb !== next.verb) return false;
  return first.verb === "PUT" || argumentOf(first) === argumentOf(next);
}

function argumentOf(request: Request): string | undefined {
  if ("topic" in request) return request.topic;
  if ("reason" in request) return request.reason;
  return "prefix" in request ? request.prefix : undefined;
}

/** Turns requests into calls of the backend, and its answers and failures into replies. */
export class Service {
  readonly #backend: Backend;
  readonly #gets: GetQueue;
  readonly #serverMetrics: () => object;
  readonly #upcoming = new Map<string, Promise<Buffer>>();

  constructor(
    backend: Backend,
    serverMetrics: () => object,
    onUndelivered: (message: string) => void,
  ) {
    this.#backend = backend;
    this.#gets = new GetQueue(backend, onUndelivered);
    this.#serverMetrics = serverMetrics;
  }

  /** Calls `reply` with the replies to the first requests of a run, at least one. */
  answer(run: BackendRequest[], receiver: Receiver, reply: (replies: Buffer[]) => void): void {
    const request = run[0];
    if (request.verb === "PUT") {
      return this.#backend.put(run as Put[], (failures) => {
        reply(run.map((_, at) => failures?.has(at) ? errorReply(reasonOf(failures.get(at))) : OK));
      });
    }
    if (request.verb === "GET") {
      return void this.#gets.get(request.topic, run.length, receiver).then(reply);
    }
    this.#answerTogether(request).then((one) => reply(repeated(one, run.length)));
  }

  /** Says that the receiver of a run has gone. */
  withdraw([request]: BackendRequest[]): void {
    if (request?.verb === "GET") this.#gets.withdraw(request.topic);
  }

  /** The same request from many clients in one turn is carried out once, after all have come. */
  #answerTogether(request: Repeatable): Promise<Buffer> {
    const key = `${request.verb} ${argumentOf(request)}`;
    let answer = this.#upcoming.get(key);
    if (!answer) {
      answer = new Promise((resolve) => setImmediate(resolve)).then(() => {
        this.#upcoming.delete(key);
        return this.#answerOne(request);
      }).catch((error) => errorReply(reasonOf(error)));
      this.#upcoming.set(key, answer);
    }
    return answer;
  }

  async #answerOne(request: Repeatable): Promise<Buffer> {
    switch (request.verb) {
      case "REGISTER":
        await this.#backend.register(request.topic);
        return OK;
      case "STATE":
        return jsonReply(await this.#backend.state(request.topic));
      case "METRICS":
        return jsonReply({ ...await this.#backend.metrics(), ...this.#serverMetrics() });
      case "TOPICS":
        return jsonReply(topicsThatFit(await this.#backend.topics(), request.prefix));
      case "malformed":
        return errorReply(request.reason);
    }
  }
}

function jsonReply(value: object): Buffer {
  const text = JSON.stringify(value);
  if (Buffer.byteLength(text) > MAX_MESSAGE_BYTES) {
    return errorReply("the reply does not fit a frame");
  }
  return encodeMessage(text);
}

function topicsThatFit(all: string[], prefix: string): { topics: string[]; more: boolean } {
  const topics = all.filter((topic) => topic.startsWith(prefix)).sort();
  let bytes = JSON.stringify({ topics: [], more: false }).length;
  const fitting = topics.filter((topic) =>
    (bytes += Buffer.byteLength(JSON.stringify(topic)) + 1) <= MAX_MESSAGE_BYTES
  );
  return { topics: fitting, more: fitting.length < topics.length };
}
