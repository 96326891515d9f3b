// The GET cursors that all gateways share. A topic is registered when it has one.
//
// A cursor is not moved by compare-and-set, because a clustered nats-server 2.9 accepts both of two
// conditional writes that race. Instead a gateway appends a claim, "everything up to here", and the
// order of the stream settles it: a claim owns what no claim before it had reached. Each claim names
// its basis, the last claim that its writer knew, so only those after that need to be read.
//
// An entry stream that is deleted and made again starts at sequence 1, below the cursors. A gateway
// that finds this starts the next epoch, in which the claims of earlier epochs count for nothing.

import type { StoredMsg } from "@nats-io/jetstream";
import { WalError } from "../../errors.ts";
import { checkName, MAX_NAME_BYTES } from "../../limits.ts";
import { reasonOf } from "../protocol/address.ts";
import { unknownTopic } from "../server/backend.ts";
import type { Cluster } from "./cluster.ts";

interface Reach {
  /** The stream sequence of the last entry taken. */
  position: number;
  /** How many entries of the topic lie up to there; null once someone has set it by hand. */
  passed: number | null;
  /** When NATS stored the entry at `position`. Where a claim does not say, the claim's own time. */
  time?: string;
  /** A claim without one belongs to the same epoch as those around it. */
  epoch?: number;
}

/** An entry of the stream, and when NATS stored it. */
export interface Place {
  sequence: number;
  time: string;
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

  /** The same cursor, or one at the start if it was last moved in an earlier entry stream. */
  async current(topic: string, cursor: SharedCursor): Promise<SharedCursor> {
    if (!await this.#isFromEarlierStream(topic, cursor)) return cursor;
    return { position: 0, passed: 0, epoch: (cursor.epoch ?? 0) + 1, revision: cursor.revision };
  }

  /** Whether the cursor stands past an entry that was stored only after the cursor was moved. */
  async #isFromEarlierStream(topic: string, { position, time }: Reach): Promise<boolean> {
    if (position === 0) return false;
    const cluster = this.#cluster;
    const { entryStream } = cluster.subjects;
    const isLater = (other: string): boolean => Date.parse(other) > Date.parse(time!);
    if (!isLater((await cluster.info(entryStream)).created)) return false;
    // A stream that was restored from a backup is also new, and the nodes' clocks may differ.
    const first = await cluster.messageAfter(entryStream, 0, cluster.subjects.entry(topic, "*"));
    if (!first || first.seq > position || !isLater(first.timestamp)) return false;
    return (await cluster.messageAt(entryStream, position))?.timestamp !== time;
  }

  /**
   * Claims the `count` entries after `from`, which end at `last`. Resolves to how far other
   * gateways had come first: only the entries after that are ours.
   */
  async claim(topic: string, from: SharedCursor, last: Place, count: number): Promise<number> {
    const { sequence: position, time } = last;
    const { epoch = 0, revision: basis } = from;
    const passed = from.passed === null ? null : from.passed + count;
    const id = crypto.randomUUID();
    let mayBeStored = false;
    try {
      const claim = { position, passed, time, epoch, basis, id };
      const sequence = await this.#append(topic, claim, () => mayBeStored = true);
      mayBeStored = true;
      if (sequence === basis + 1) return from.position;
      const rivals = await this.#furthest(topic, { ...from, epoch }, basis, sequence, id);
      // The entries were read from a stream that has gone since, so none of them is ours.
      if (rivals.epoch! > epoch) return position;
      const isSettled = rivals.position >= position ||
        await this.#cluster.messageAt(this.#stream, basis);
      if (isSettled) return rivals.position;
      throw new Error("this gateway fell too far behind the others");
    } catch (cause) {
      if (!mayBeStored) throw cause;
      const message = `the topic's entries after sequence ${from.position} and up to ${position} ` +
        `may have been taken without being delivered, because ${reasonOf(cause)}`;
      throw new WalError("system", message, { cause });
    }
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
    const { position, passed, time, epoch } = reach;
    return { position, passed, time, epoch, revision: last.seq };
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
      const epochsAhead = (claim.epoch ?? NaN) - (reach.epoch ?? NaN) || 0;
      if ((epochsAhead || claim.position - reach.position) > 0) {
        reach = { epoch: reach.epoch, ...claim };
      }
      after = message.seq;
    }
    return reach;
  }

  async #append(topic: string, claim: Claim, onDoubt?: () => void): Promise<number> {
    const subject = this.#cluster.subjects.cursor(topic);
    const data = Buffer.from(JSON.stringify(claim));
    return (await this.#cluster.publish(this.#stream, subject, data, { onDoubt })).seq;
  }
}

function decodeClaim(message: StoredMsg): Claim {
  try {
    const claim = {
      passed: null,
      time: message.timestamp,
      ...message.json<{ position: number }>(),
    };
    if (Number.isSafeInteger(claim.position) && claim.position >= 0) return claim;
  } catch {
    // Reported below, like any other message that is not a claim.
  }
  const problem = `message ${message.seq} on ${message.subject} is not a cursor; ` +
    'publish {"position":SEQUENCE} there';
  throw new WalError("damaged", problem);
}
