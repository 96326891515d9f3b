import type { StoredMsg, StreamInfo } from "@nats-io/jetstream";
import { hasCode, WalError } from "../../errors.ts";
import type { Backend, Demand, Failures } from "../server/backend.ts";
import { reasonOf } from "../protocol/address.ts";
import { type Put, whyUnsendable } from "../protocol/protocol.ts";
import { checkClusterOptions, Cluster, type ClusterOptions } from "./cluster.ts";
import { UNAVAILABLE } from "./connect.ts";
import { type Place, type SharedCursor, SharedCursors } from "./shared_cursors.ts";
import { EXPIRES_HEADER } from "./subjects.ts";

/** Each entry costs a round trip, and a longer look is likelier to lose to another gateway. */
const MAX_TAKE_ENTRIES = 128;
const TOPICS_AT_ONCE = 16;

/** Topics in JetStream. It keeps no state that matters, so any number can serve one cluster. */
export class NatsBackend implements Backend {
  readonly #cluster: Cluster;
  readonly #cursors: SharedCursors;
  readonly #idPrefix = crypto.randomUUID();
  #publishCount = 0;
  #commits = 0;

  static async open(options: ClusterOptions): Promise<NatsBackend> {
    checkClusterOptions(options);
    const cluster = await Cluster.open(options);
    if (options.onWarning) reportOutages(cluster, options.onWarning);
    return new NatsBackend(cluster);
  }

  private constructor(cluster: Cluster) {
    this.#cluster = cluster;
    this.#cursors = new SharedCursors(cluster);
  }

  register(topic: string): Promise<void> {
    return this.#cursors.register(topic);
  }

  put(puts: Put[], done: (failures: Failures) => void): void {
    this.#publishAll(puts).then(done);
  }

  /** One at a time: if several were in flight, a change of leader could lose only the first. */
  async #publishAll(puts: Put[]): Promise<Failures> {
    const { subjects } = this.#cluster;
    const failures: Failures = new Map();
    let outage: unknown;
    for (const [index, { topic, message, start, end }] of puts.entries()) {
      const payload = message.subarray(start, end);
      let isInDoubt = false;
      try {
        if (outage) throw outage;
        await this.#cursors.requireTopic(topic);
        await this.#cluster.publish(subjects.entryStream, subjects.entry(topic, "put"), payload, {
          msgID: `${this.#idPrefix}-${++this.#publishCount}`,
          onDoubt: () => isInDoubt = true,
        });
        this.#commits++;
      } catch (error) {
        if (hasCode(error, UNAVAILABLE)) outage = error;
        const doubt = `the entry may or may not have been stored, because ${reasonOf(error)}`;
        failures.set(index, isInDoubt ? new WalError("system", doubt) : error);
      }
    }
    return failures;
  }

  async take(topic: string, demand: Demand): Promise<Uint8Array[] | undefined> {
    for (;;) {
      const saved = await this.#cursors.read(topic);
      // The saved cursor is nearly always current, so the look does not wait for that answer.
      const look = this.#lookAhead(topic, saved, demand);
      look.catch(() => {});
      const cursor = await this.#cursors.current(topic, saved);
      const passed = await (cursor === saved ? look : this.#lookAhead(topic, cursor, demand));
      if (demand.signal.aborted) return undefined;
      if (passed.length === 0) return [];
      const taken = await this.#cursors.claim(topic, cursor, passed.at(-1)!, passed.length);
      const ours = passed.filter(({ sequence, isLive }) => isLive && sequence > taken);
      if (ours.length > 0) return ours.map(({ data }) => data);
    }
  }

  async state(topic: string): Promise<object> {
    const [cursor, info] = await this.#readTopic(topic);
    return {
      current_segment: null,
      leader_node: this.#leaderOf(info),
      last_sealed_entry_offset: null,
      sealed_segments: {},
      segment_leaders: {},
      topic,
      entries: entriesIn(info),
      cursor: cursor.position,
      lag: await this.#lagOf(topic, cursor, info),
    };
  }

  async lags(topics: string[]): Promise<(number | null)[]> {
    const lagOf = async (topic: string) =>
      await this.#lagOf(topic, ...await this.#readTopic(topic));
    const lags = [];
    for (let at = 0; at < topics.length; at += TOPICS_AT_ONCE) {
      lags.push(...await Promise.all(topics.slice(at, at + TOPICS_AT_ONCE).map(lagOf)));
    }
    return lags;
  }

  async #readTopic(topic: string): Promise<[SharedCursor, StreamInfo]> {
    const { subjects } = this.#cluster;
    const cursor = await this.#cursors.current(topic, await this.#cursors.read(topic));
    return [cursor, await this.#cluster.info(subjects.entryStream, subjects.entry(topic, "*"))];
  }

  /** Null where it cannot be told. `info` has the counts of the topic's subjects. */
  async #lagOf(topic: string, cursor: SharedCursor, info: StreamInfo): Promise<number | null> {
    const { subjects } = this.#cluster;
    // Counting works only while nothing has been removed from the stream.
    if (info.state.messages !== info.state.last_seq || cursor.passed === null) return null;
    const waiting = entriesIn(info) - cursor.passed;
    // Only shipped entries can expire, and only their own headers say when.
    if (entriesIn(info) === info.state.subjects?.[subjects.entry(topic, "put")]) return waiting;
    const subject = subjects.entry(topic, "*");
    let expired = 0;
    for (
      let seen = 0, after = cursor.position;
      seen < Math.min(waiting, MAX_TAKE_ENTRIES);
      seen++
    ) {
      const message = await this.#cluster.messageAfter(subjects.entryStream, after, subject);
      if (!message) return null;
      if (message.header.has(EXPIRES_HEADER) && waiting > MAX_TAKE_ENTRIES) return null;
      if (hasExpired(message)) expired++;
      after = message.seq;
    }
    return waiting - expired;
  }

  async metrics(): Promise<object> {
    const info = await this.#cluster.info(this.#cluster.subjects.entryStream);
    const id = this.#cluster.connection.info?.server_name ?? null;
    const leader = this.#leaderOf(info);
    const followers = (info.cluster?.replicas ?? []).map(({ name, current, offline, lag }) => (
      { name, leader: false, current, offline: offline ?? false, lag: lag ?? 0 }
    ));
    const followerState = followers.some(({ name }) => name === id) ? "Follower" : null;
    return {
      id,
      state: id === leader ? "Leader" : followerState,
      current_leader: leader,
      last_log_index: info.state.last_seq,
      last_applied: info.state.last_seq,
      stream: info.config.name,
      replicas: [
        { name: leader, leader: true, current: true, offline: false, lag: 0 },
        ...followers,
      ],
      entries: info.state.messages,
      bytes: info.state.bytes,
      commits: this.#commits,
      retries: this.#cluster.retries,
      syncs: null,
      cache: null,
    };
  }

  topics(): Promise<string[]> {
    return this.#cursors.topics();
  }

  close(): Promise<void> {
    return this.#cluster.close();
  }

  /** The entries after the cursor, up to the limits or to one that cannot be sent. */
  async #lookAhead(topic: string, cursor: SharedCursor, { entries: maxEntries, maxBytes }: Demand) {
    const { subjects } = this.#cluster;
    const subject = subjects.entry(topic, "*");
    const passed: (Place & { data: Uint8Array; isLive: boolean })[] = [];
    let bytes = 0;
    while (passed.length < Math.min(maxEntries, MAX_TAKE_ENTRIES) && bytes < maxBytes) {
      const after = passed.at(-1)?.sequence ?? cursor.position;
      const message = await this.#cluster.messageAfter(subjects.entryStream, after, subject);
      if (!message) break;
      const isLive = !hasExpired(message);
      const data = message.data;
      const obstacle = isLive ? whyUnsendable(data) : undefined;
      if (obstacle && passed.length > 0) break;
      if (obstacle) throw this.#unsendable(topic, cursor, message.seq, obstacle);
      passed.push({ sequence: message.seq, time: message.timestamp, data, isLive });
      bytes += data.length;
    }
    return passed;
  }

  #unsendable(topic: string, cursor: SharedCursor, sequence: number, obstacle: string): WalError {
    const passed = cursor.passed === null ? null : cursor.passed + 1;
    const skip = JSON.stringify({ position: sequence, passed, epoch: cursor.epoch });
    const message = `the entry at LSN ${sequence} of the stream ${obstacle}; to skip it, run ` +
      `nats request ${this.#cluster.subjects.cursor(topic)} '${skip}'`;
    return new WalError("limit", message, { lsn: sequence });
  }

  /** A server that is not in a cluster leads its own streams. */
  #leaderOf(info: StreamInfo): string | null {
    return info.cluster?.leader ?? this.#cluster.connection.info?.server_name ?? null;
  }
}

/** An idle gateway has no request that would show these. It ends when the connection is closed. */
async function reportOutages({ connection }: Cluster, warn: (message: string) => void) {
  for await (const status of connection.status()) {
    if (status.type === "disconnect") warn(`lost the connection to NATS at ${status.server}`);
    if (status.type === "reconnect") warn(`connected to NATS again, at ${status.server}`);
  }
}

function entriesIn({ state }: StreamInfo): number {
  return Object.values(state.subjects ?? {}).reduce((sum, count) => sum + count, 0);
}

function hasExpired(message: StoredMsg): boolean {
  const expires = message.header.get(EXPIRES_HEADER);
  return expires !== "" && Date.parse(expires) <= Date.now();
}
