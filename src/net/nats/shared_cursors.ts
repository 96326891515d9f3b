// The GET cursors that all gateways share. A topic is registered when it has one.
//
// A cursor is not moved by compare-and-set, because a clustered nats-server 2.9 accepts both of two
// conditional writes that race. Instead a gateway appends a claim, "everything up to here", and the
// order of the stream settles it: a claim owns what no claim before it had reached. Each claim names
// its basis, the last claim that its writer knew, so only those after that need to be read.

import type { StoredMsg } from "@nats-io/jetstream";
import { WalError } from "../../errors.ts";
import { checkName, MAX_NAME_BYTES } from "../../limits.ts";
import { unknownTopic } from "../backend.ts";
import type { Cluster } from "./cluster.ts";

interface Reach {
  /** The stream sequence of the last entry taken. */
  position: number;
  /** How many entries of the topic lie up to there; null once someone has set it by hand. */
  passed: number | null;
}

/** The furthest reach of the claims up to the one with the sequence `revision`. */
export interface SharedCursor extends Reach {
  revision: number;
}

/** A claim that an operator writes to skip an entry needs only a position. */
interface Claim extends Reach {
  id?: string;
  basis?: number;
}

export class SharedCursors {
  readonly #cluster: Cluster;
  readonly #stream: string;
  readonly #knownTopics = new Set<string>();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
    this.#stream = cluster.subjects.cursorStream;
  }

  async register(topic: string): Promise<void> {
    if (this.#knownTopics.has(topic)) return;
    checkName("topic", topic);
    if (await this.#find(topic)) return;
    await this.#append(topic, { position: 0, passed: 0, basis: 0 });
    this.#knownTopics.add(topic);
  }

  async requireTopic(topic: string): Promise<void> {
    if (!this.#knownTopics.has(topic)) await this.read(topic);
  }

  async read(topic: string): Promise<SharedCursor> {
    const cursor = await this.#find(topic);
    if (!cursor) throw unknownTopic(topic);
    return cursor;
  }

  /**
   * Claims the `count` entries after `from`, which end at `position`. Resolves to how far other
   * gateways had come first: only the entries after that are ours.
   */
  async claim(topic: string, from: SharedCursor, position: number, count: number): Promise<number> {
    const passed = from.passed === null ? null : from.passed + count;
    const id = crypto.randomUUID();
    const sequence = await this.#append(topic, { position, passed, basis: from.revision, id });
    if (sequence === from.revision + 1) return from.position;
    const rivals = await this.#furthest(topic, from, from.revision, sequence, id);
    const isSettled = rivals.position >= position ||
      await this.#cluster.messageAt(this.#stream, from.revision);
    if (isSettled) return rivals.position;
    const message = "this gateway fell too far behind the others, and entries up to LSN " +
      `${position} of the stream may have been taken without being delivered`;
    throw new WalError("system", message);
  }

  async topics(): Promise<string[]> {
    const { subjects } = this.#cluster;
    const { state } = await this.#cluster.info(this.#stream, subjects.allCursors);
    return Object.keys(state.subjects ?? {}).map((subject) => subjects.topicOf(subject));
  }

  async #find(topic: string): Promise<SharedCursor | undefined> {
    if (Buffer.byteLength(topic) > MAX_NAME_BYTES) return undefined;
    const last = await this.#cluster.lastMessage(
      this.#stream,
      this.#cluster.subjects.cursor(topic),
    );
    if (!last) return undefined;
    this.#knownTopics.add(topic);
    const claim = decodeClaim(last);
    const reach = await this.#furthest(topic, claim, claim.basis ?? last.seq, last.seq);
    return { position: reach.position, passed: reach.passed, revision: last.seq };
  }

  /**
   * The furthest of `reach` and the claims strictly between two sequences. A publish that was
   * repeated may be stored twice, and then the first copy counts, so the search stops at `ownId`.
   */
  async #furthest(topic: string, reach: Reach, after: number, before: number, ownId?: string) {
    const subject = this.#cluster.subjects.cursor(topic);
    while (after + 1 < before) {
      const message = await this.#cluster.knownMessageAfter(this.#stream, after, subject);
      const claim = decodeClaim(message);
      if (message.seq >= before || (ownId && claim.id === ownId)) break;
      if (claim.position > reach.position) reach = claim;
      after = message.seq;
    }
    return reach;
  }

  #append(topic: string, claim: Claim): Promise<number> {
    const subject = this.#cluster.subjects.cursor(topic);
    return this.#cluster.publish(this.#stream, subject, Buffer.from(JSON.stringify(claim)));
  }
}

function decodeClaim(message: StoredMsg): Claim {
  try {
    const claim = { passed: null, ...message.json<{ position: number }>() };
    if (Number.isSafeInteger(claim.position) && claim.position >= 0) return claim;
  } catch {
    // Reported below, like any other message that is not a claim.
  }
  const problem = `message ${message.seq} on ${message.subject} is not a cursor; ` +
    'publish {"position":SEQUENCE} there';
  throw new WalError("damaged", problem);
}
