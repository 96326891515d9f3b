import {
  JetStreamApiError,
  type JetStreamClient,
  type JetStreamManager,
  jetstreamManager,
  type JetStreamPublishOptions,
  type StoredMsg,
  type StreamConfig,
  type StreamInfo,
} from "@nats-io/jetstream";
import { errors, type NatsConnection } from "@nats-io/transport-node";
import { WalError } from "../../errors.ts";
import { reasonOf } from "../backend.ts";
import { connectNats, type NatsAccess, UNAVAILABLE } from "./connect.ts";
import { DEFAULT_STREAM, Subjects } from "./subjects.ts";

export interface ClusterOptions extends NatsAccess {
  stream?: string;
  /** For streams that have to be created; 3 unless given. Streams that exist must agree with it. */
  replicas?: number;
  /** How long to keep trying before a request fails. */
  patienceMs?: number;
  /** Closes the connection, so that requests fail at once. */
  signal?: AbortSignal;
}

/** An election takes nats-server up to 9 s. */
const DEFAULT_PATIENCE_MS = 15_000;
const ATTEMPT_MS = 2000;
const RETRY_PAUSE_MS = 100;
/** For each topic. A gateway needs those that others made during one of its own GETs. */
const KEPT_CLAIMS = 10_000;

const STREAM_NOT_FOUND = 10059;
const WRONG_LAST_SEQUENCE = 10071;
const REPLICAS_NEED_CLUSTER = 10074;
const STORE_FAILED = 10077;

/** The two streams, and requests to them that outlast a change of leader. */
export class Cluster {
  readonly subjects: Subjects;
  readonly connection: NatsConnection;
  /** Attempts that failed and were made again. */
  retries = 0;

  readonly #manager: JetStreamManager;
  readonly #client: JetStreamClient;
  readonly #patienceMs: number;
  /** When each stream last used up a request's patience, if it has not answered since. */
  readonly #gaveUpMs = new Map<string, number>();

  /** Connects, and creates the streams if they are missing. */
  static async open(options: ClusterOptions): Promise<Cluster> {
    const subjects = new Subjects(options.stream ?? DEFAULT_STREAM);
    const connection = await connectNats(options);
    options.signal?.addEventListener("abort", () => connection.close());
    try {
      options.signal?.throwIfAborted();
      const manager = await jetstreamManager(connection, { checkAPI: false, timeout: ATTEMPT_MS });
      const cluster = new Cluster(connection, manager, subjects, options.patienceMs);
      if (!connection.info?.jetstream && !connection.info?.cluster) {
        const message = `NATS at ${connection.getServer()} has no JetStream; start it with -js`;
        throw new WalError("system", message);
      }
      await cluster.#ensureStream(subjects.entryStream, subjects.allEntries, options.replicas, {});
      await cluster.#ensureStream(subjects.cursorStream, subjects.allCursors, options.replicas, {
        max_msgs_per_subject: KEPT_CLAIMS,
      });
      return cluster;
    } catch (error) {
      await connection.close();
      throw error;
    }
  }

  private constructor(
    connection: NatsConnection,
    manager: JetStreamManager,
    subjects: Subjects,
    patienceMs = DEFAULT_PATIENCE_MS,
  ) {
    this.connection = connection;
    this.subjects = subjects;
    this.#manager = manager;
    this.#client = manager.jetstream();
    this.#patienceMs = patienceMs;
  }

  /**
   * Resolves to the sequence of the message. With a `msgID` it is stored once however many attempts
   * that takes. If an `expect`ation does not hold, the error has the kind "condition".
   */
  publish(
    stream: string,
    subject: string,
    data: Uint8Array,
    options: Partial<JetStreamPublishOptions> = {},
  ): Promise<number> {
    return this.#persist(stream, async () => {
      const { seq } = await this.#client.publish(subject, data, { ...options, retries: 1 });
      if (seq === 0) throw new Error("an earlier attempt is not replicated yet");
      return seq;
    });
  }

  lastMessage(stream: string, subject: string): Promise<StoredMsg | null> {
    return this.#persist(stream, () => this.#message(stream, { last_by_subj: subject }));
  }

  messageAt(stream: string, sequence: number): Promise<StoredMsg | null> {
    return this.#persist(stream, () => this.#message(stream, { seq: sequence }));
  }

  messageAfter(stream: string, sequence: number, subject: string): Promise<StoredMsg | null> {
    const query = { seq: sequence + 1, next_by_subj: subject };
    return this.#persist(stream, () => this.#message(stream, query));
  }

  /** For when there has to be one: a new leader may answer before it has caught up. */
  knownMessageAfter(stream: string, sequence: number, subject: string): Promise<StoredMsg> {
    return this.#persist(stream, async () => {
      const message = await this.#message(stream, { seq: sequence + 1, next_by_subj: subject });
      if (!message) throw new Error("its leader lacks a message that it acknowledged");
      return message;
    });
  }

  /** With a filter, `state.subjects` has the number of messages on each subject that matches. */
  info(stream: string, filter?: string): Promise<StreamInfo> {
    return this.#persist(stream, async () => {
      const info = await this.#manager.streams.info(stream, { subjects_filter: filter });
      if (info.cluster && !info.cluster.leader) throw new Error("it has no leader");
      return info;
    });
  }

  close(): Promise<void> {
    return this.connection.close();
  }

  /** Asks the leader, since a replica may be behind. */
  #message(stream: string, query: object): Promise<StoredMsg | null> {
    return this.#manager.streams.getMessage(stream, query as { seq: number });
  }

  async #ensureStream(
    name: string,
    subject: string,
    replicas: number | undefined,
    limits: Partial<StreamConfig>,
  ): Promise<void> {
    const streams = this.#manager.streams;
    const { config } = await this.#persist(name, () =>
      streams.info(name).catch((error) => {
        if (!hasApiCode(error, STREAM_NOT_FOUND)) throw error;
        return streams.add({ ...limits, name, subjects: [subject], num_replicas: replicas ?? 3 });
      }));
    if (!config.subjects?.includes(subject)) {
      const message = `the stream ${name} exists and is not walctl's; name another with --stream`;
      throw new WalError("invalid", message);
    }
    if (replicas !== undefined && replicas !== config.num_replicas) {
      const message = `the stream ${name} has ${config.num_replicas} replicas, not ${replicas}; ` +
        "leave out --replicas, or change the stream in NATS";
      throw new WalError("invalid", message);
    }
  }

  /**
   * Repeats an attempt until it works, is refused for good, or patience runs out. Just after it has
   * run out a request gets one attempt, or a pipeline would wait that long for each of its replies.
   */
  async #persist<T>(stream: string, attempt: () => Promise<T>): Promise<T> {
    const startMs = performance.now();
    const isDown = startMs - (this.#gaveUpMs.get(stream) ?? -Infinity) < this.#patienceMs;
    for (;;) {
      try {
        const result = await attempt();
        this.#gaveUpMs.delete(stream);
        return result;
      } catch (cause) {
        const refusal = lastingFailure(stream, cause);
        if (refusal) throw refusal;
        if (isDown || performance.now() - startMs >= this.#patienceMs) {
          this.#gaveUpMs.set(stream, performance.now());
          const message = `the cluster is unavailable: the stream ${stream} does not answer ` +
            `(${transientReason(cause)}); check that most of its nodes are up`;
          throw new WalError("system", message, { cause, code: UNAVAILABLE });
        }
      }
      this.retries++;
      await new Promise((resolve) => setTimeout(resolve, RETRY_PAUSE_MS));
    }
  }
}

function hasApiCode(error: unknown, code: number): boolean {
  return error instanceof JetStreamApiError && error.code === code;
}

/** The error to report for a failure that another attempt would only repeat. */
function lastingFailure(stream: string, cause: unknown): WalError | undefined {
  if (hasApiCode(cause, REPLICAS_NEED_CLUSTER)) {
    const message = "this NATS server is not part of a cluster; pass --replicas 1";
    return new WalError("invalid", message, { cause });
  }
  const message = `NATS refused a request to the stream ${stream}: ${reasonOf(cause)}`;
  if (hasApiCode(cause, WRONG_LAST_SEQUENCE)) return new WalError("condition", message, { cause });
  if (/max_payload|exceeds maximum allowed/.test(message)) {
    return new WalError("limit", message, { cause });
  }
  const isLasting = cause instanceof errors.ClosedConnectionError ||
    /permissions violation/i.test(message) ||
    (hasApiCode(cause, STORE_FAILED) && /maximum/.test(message));
  return isLasting ? new WalError("system", message, { cause }) : undefined;
}

/** The client library says "jetstream is not enabled" whenever nobody is there to answer. */
function transientReason(cause: unknown): string {
  return reasonOf(cause).replace("jetstream is not enabled", "it has no leader");
}
