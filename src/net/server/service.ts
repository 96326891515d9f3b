import { isKind } from "../../errors.ts";
import type { Notices } from "./notices.ts";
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

interface ServiceHost {
  readonly notices: Notices;
  metrics(): object;
  undelivered(message: string): void;
}

/** So that METRICS stays quick, however many topics there are. */
const MOST_LAGS = 256;

/** Turns requests into calls of the backend, and its answers and failures into replies. */
export class Service {
  readonly #backend: Backend;
  readonly #gets: GetQueue;
  readonly #host: ServiceHost;
  readonly #upcoming = new Map<string, Promise<Buffer>>();
  readonly #counts = { entries_put: 0, entries_taken: 0, requests_failed: 0 };
  /** For each verb whose latest request the store or cluster failed, the reason. */
  readonly #outages = new Map<string, string>();

  constructor(backend: Backend, host: ServiceHost) {
    this.#backend = backend;
    this.#host = host;
    this.#gets = new GetQueue(backend, {
      undelivered: host.undelivered,
      failed: (error, requests) => this.#failed("GET", error, requests),
      taken: (entries) => {
        this.#counts.entries_taken += entries;
        this.#succeeded("GET");
      },
    });
  }

  /** Counts failed requests, reports a failure that is not the client's own, and gives the reply. */
  #failed(verb: string, error: unknown, requests = 1): Buffer {
    const reason = reasonOf(error);
    const isLongName = verb === "REGISTER" && isKind(error, "limit");
    if (isLongName || isKind(error, "not-found") || isKind(error, "invalid")) {
      return errorReply(reason);
    }
    this.#counts.requests_failed += requests;
    if (this.#outages.get(verb) !== reason) {
      this.#host.notices.add("failed request", `${verb} failed: ${reason}`);
    }
    this.#outages.set(verb, reason);
    return errorReply(reason);
  }

  #succeeded(verb: string): void {
    if (this.#outages.size === 0 || !this.#outages.delete(verb)) return;
    this.#host.notices.add("failed request", `${verb} works again`);
  }

  /** Calls `reply` with the replies to the first requests of a run, at least one. */
  answer(run: BackendRequest[], receiver: Receiver, reply: (replies: Buffer[]) => void): void {
    const request = run[0];
    if (request.verb === "PUT") {
      return this.#backend.put(run as Put[], (failures) => {
        this.#counts.entries_put += run.length - (failures?.size ?? 0);
        if (!failures?.size) this.#succeeded("PUT");
        reply(run.map((_, at) => failures?.has(at) ? this.#failed("PUT", failures.get(at)) : OK));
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
      answer = new Promise((resolve) => setImmediate(resolve)).then(async () => {
        this.#upcoming.delete(key);
        const reply = await this.#answerOne(request);
        this.#succeeded(request.verb);
        return reply;
      }).catch((error) => this.#failed(request.verb, error));
      this.#upcoming.set(key, answer);
    }
    return answer;
  }

  async #metrics(): Promise<object> {
    const backend = this.#backend;
    const counters = { ...await backend.metrics(), ...this.#host.metrics(), ...this.#counts };
    try {
      const all = await backend.topics();
      // A quarter of the reply is left for the counters and the lags themselves.
      const topics = topicsThatFit(all, "", MAX_MESSAGE_BYTES * 3 / 4).topics.slice(0, MOST_LAGS);
      const lags = await backend.lags(topics);
      const lag = Object.fromEntries(topics.map((topic, index) => [topic, lags[index]]));
      return { ...counters, topics: all.length, lag };
    } catch {
      // The counters matter most when the store is damaged. STATE gives the reason.
      return { ...counters, topics: null, lag: null };
    }
  }

  async #answerOne(request: Repeatable): Promise<Buffer> {
    switch (request.verb) {
      case "REGISTER":
        await this.#backend.register(request.topic);
        return OK;
      case "STATE":
        return jsonReply(await this.#backend.state(request.topic));
      case "METRICS":
        return jsonReply(await this.#metrics());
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

function topicsThatFit(
  all: string[],
  prefix: string,
  maxBytes = MAX_MESSAGE_BYTES,
): { topics: string[]; more: boolean } {
  const topics = all.filter((topic) => topic.startsWith(prefix)).sort();
  let bytes = JSON.stringify({ topics: [], more: false }).length;
  const fitting = topics.filter((topic) =>
    (bytes += Buffer.byteLength(JSON.stringify(topic)) + 1) <= maxBytes
  );
  return { topics: fitting, more: fitting.length < topics.length };
}
