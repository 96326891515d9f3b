import {
  type JetStreamClient,
  type JetStreamManager,
  jetstreamManager,
  type JetStreamPublishOptions,
  type PubAck,
  type StoredMsg,
  type StreamConfig,
  type StreamInfo,
} from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/transport-node";
import { WalError } from "../../errors.ts";
import { checkNatsOptions, type NatsOptions } from "../options.ts";
import { connectionOptions, connectNats } from "./connect.ts";
import {
  foundNobody,
  hasApiCode,
  lastingFailure,
  leavesDoubt,
  outageFailure,
  STREAM_NOT_FOUND,
} from "./failures.ts";
import { warnOfOldServers } from "./server_version.ts";
import { DEFAULT_STREAM, Subjects } from "./subjects.ts";

export interface ClusterOptions extends NatsOptions {
  /** Closes the connection, so that requests fail at once. */
  signal?: AbortSignal;
  /** Told of a server that is too old to be trusted with replicas. */
  onWarning?: (message: string) => void;
}

/** An election takes nats-server up to 9 s. */
const DEFAULT_RETRY_FOR_MS = 15_000;
const ATTEMPT_MS = 2000;
const RETRY_PAUSE_MS = 100;
/** For each topic. A gateway needs those that others made during one of its own GETs. */
const KEPT_CLAIMS = 10_000;

export interface PublishOptions extends Partial<JetStreamPublishOptions>, AttemptHooks {}

interface AttemptHooks {
  /** What it throws ends the request. */
  beforeAttempt?: () => void;
  /** Told when an attempt has failed in a way that leaves open whether it was stored. */
  onDoubt?: () => void;
}

/** Throws if the options could not work with any cluster. */
export function checkClusterOptions(options: ClusterOptions): void {
  checkNatsOptions(options);
  new Subjects(options.stream ?? DEFAULT_STREAM);
  connectionOptions(options);
}

/** The two streams, and requests to them that outlast a change of leader. */
export class Cluster {
  readonly subjects: Subjects;
  readonly connection: NatsConnection;
  /** Attempts that failed and were made again. */
  retries = 0;

  readonly #manager: JetStreamManager;
  readonly #client: JetStreamClient;
  readonly #retryForMs: number;
  readonly #replicas: number | undefined;
  /** When a request to each stream last ran out of time, if it has not answered since. */
  readonly #gaveUpMs = new Map<string, number>();

  /** Connects, and creates the streams if they are missing. */
  static async open(options: ClusterOptions): Promise<Cluster> {
    const subjects = new Subjects(options.stream ?? DEFAULT_STREAM);
    const connection = await connectNats(options);
    const close = (): Promise<void> => connection.close();
    options.signal?.addEventListener("abort", close);
    try {
      options.signal?.throwIfAborted();
      const manager = await jetstreamManager(connection, { checkAPI: false, timeout: ATTEMPT_MS });
      const cluster = new Cluster(connection, manager, subjects, options);
      if (!connection.info?.jetstream && !connection.info?.cluster) {
        const message = `NATS at ${connection.getServer()} has no JetStream; start it with -js`;
        throw new WalError("system", message);
      }
      const isReplicated = await cluster.ensureStreams() > 1;
      if (isReplicated && options.onWarning) warnOfOldServers(connection, options.onWarning);
      return cluster;
    } catch (error) {
      options.signal?.removeEventListener("abort", close);
      await close();
      throw error;
    }
  }

  private constructor(
    connection: NatsConnection,
    manager: JetStreamManager,
    subjects: Subjects,
    { natsTimeoutMs = DEFAULT_RETRY_FOR_MS, replicas }: ClusterOptions,
  ) {
    this.connection = connection;
    this.subjects = subjects;
    this.#manager = manager;
    this.#client = manager.jetstream();
    this.#retryForMs = natsTimeoutMs;
    this.#replicas = replicas;
  }

  /** Creates the streams that are missing. Resolves to the number of copies of each entry. */
  async ensureStreams(): Promise<number> {
    const { entryStream, allEntries, cursorStream, allCursors } = this.subjects;
    const { num_replicas } = await this.#ensureStream(entryStream, allEntries, {});
    await this.#ensureStream(cursorStream, allCursors, { max_msgs_per_subject: KEPT_CLAIMS });
    return num_replicas;
  }

  /**
   * With a `msgID` the message is stored once however many attempts that takes. If an `expect`ation
   * does not hold, the error has the kind "condition".
   */
  publish(
    stream: string,
    subject: string,
    data: Uint8Array,
    options: PublishOptions = {},
  ): Promise<PubAck> {
    return this.#retrying(stream, async () => {
      const ack = await this.#client.publish(subject, data, { ...options, retries: 1 });
      if (ack.seq === 0) throw new Error("an earlier attempt is not replicated yet");
      return ack;
    }, options);
  }

  lastMessage(stream: string, subject: string): Promise<StoredMsg | null> {
    return this.#retrying(stream, () => this.#message(stream, { last_by_subj: subject }));
  }

  messageAt(stream: string, sequence: number): Promise<StoredMsg | null> {
    return this.#retrying(stream, () => this.#message(stream, { seq: sequence }));
  }

  messageAfter(stream: string, sequence: number, subject: string): Promise<StoredMsg | null> {
    const query = { seq: sequence + 1, next_by_subj: subject };
    return this.#retrying(stream, () => this.#message(stream, query));
  }

  /** For when there has to be one: a new leader may answer before it has caught up. */
  knownMessageAfter(stream: string, sequence: number, subject: string): Promise<StoredMsg> {
    return this.#retrying(stream, async () => {
      const message = await this.#message(stream, { seq: sequence + 1, next_by_subj: subject });
      if (!message) throw new Error("its leader lacks a message that it acknowledged");
      return message;
    });
  }

  /** With a filter, `state.subjects` has the number of messages on each subject that matches. */
  info(stream: string, filter?: string): Promise<StreamInfo> {
    return this.#retrying(stream, async () => {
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
    limits: Partial<StreamConfig>,
  ): Promise<StreamConfig> {
    const replicas = this.#replicas;
    const streams = this.#manager.streams;
    const { config } = await this.#retrying(name, () =>
      streams.info(name).catch((error) => {
        if (!hasApiCode(error, STREAM_NOT_FOUND)) throw error;
        return streams.add({ ...limits, name, subjects: [subject], num_replicas: replicas ?? 3 });
      }));
    if (!config.subjects?.includes(subject)) {
      const message =
        `the stream ${name} exists and is not walctl's; name another with \`{ stream }\``;
      throw new WalError("invalid", message);
    }
    if (replicas !== undefined && replicas !== config.num_replicas) {
      const message = `the stream ${name} has ${config.num_replicas} replicas, not ${replicas}; ` +
        "leave out `{ replicas }`, or change the stream in NATS";
      throw new WalError("invalid", message);
    }
    return config;
  }

  /** Nobody answers a publish to a deleted stream either, and only asking tells that from an outage. */
  async #explainSilence(stream: string, cause: unknown): Promise<unknown> {
    if (!foundNobody(cause)) return cause;
    const answer = await this.#manager.streams.info(stream).catch((error) => error);
    return hasApiCode(answer, STREAM_NOT_FOUND) ? answer : cause;
  }

  /**
   * Repeats an attempt until it works, is refused for good, or its time runs out. Just after that,
   * a request gets one attempt, or a pipeline would wait that long for each of its replies.
   */
  async #retrying<T>(
    stream: string,
    attempt: () => Promise<T>,
    publish?: AttemptHooks,
  ): Promise<T> {
    const startMs = performance.now();
    const isDown = startMs - (this.#gaveUpMs.get(stream) ?? -Infinity) < this.#retryForMs;
    for (;;) {
      publish?.beforeAttempt?.();
      try {
        const result = await attempt();
        this.#gaveUpMs.delete(stream);
        return result;
      } catch (cause) {
        if (publish?.onDoubt && leavesDoubt(cause)) publish.onDoubt();
        const refusal = lastingFailure(stream, cause, publish !== undefined);
        if (refusal) throw refusal;
        if (isDown || performance.now() - startMs >= this.#retryForMs) {
          this.#gaveUpMs.set(stream, performance.now());
          throw outageFailure(stream, publish ? await this.#explainSilence(stream, cause) : cause);
        }
      }
      this.retries++;
      await new Promise((resolve) => setTimeout(resolve, RETRY_PAUSE_MS));
    }
  }
}
