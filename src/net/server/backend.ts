import { WalError } from "../../errors.ts";
import type { Put } from "../protocol/protocol.ts";

/** What a server keeps its topics in: a store, or a NATS cluster. */
export interface Backend {
  register(topic: string): Promise<void>;
  /**
   * Appends one connection's entries in order. Once they are acknowledged it calls `done`, with the
   * failures by index if there were any. It takes a callback because it is the hot path.
   */
  put(puts: Put[], done: (failures?: Failures) => void): void;
  /**
   * Moves the topic's shared cursor past its next entries and resolves to their payloads: none if
   * it is at the end, else as many as suits, within both limits but at least one. Rejects if the
   * first cannot be sent. Resolves to undefined if it was called off and took nothing. There is one
   * call at a time for a topic.
   */
  take(topic: string, demand: Demand): Promise<Uint8Array[] | undefined>;
  state(topic: string): Promise<object>;
  /** How many entries wait for GET in each of these topics, or null where that cannot be told. */
  lags(topics: string[]): Promise<(number | null)[]>;
  metrics(): Promise<object>;
  topics(): Promise<string[]>;
  close(): Promise<void>;
}

/** What the GETs that wait on a topic can receive. */
export interface Demand {
  entries: number;
  maxBytes: number;
  /** Aborted when one of the clients leaves, after which these numbers are too high. */
  signal: AbortSignal;
}

export type Failures = Map<number, unknown>;

export function unknownTopic(topic: string): WalError {
  return new WalError("not-found", `unknown topic ${topic}`);
}
