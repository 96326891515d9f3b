// What the engine's thread and the fetching thread share. A request is a message; its answer comes
// through shared memory, because the engine's thread is blocked and cannot take a message.
import { MIB } from "../../limits.ts";
import type { Address } from "./address.ts";
import type { RemoteOptions } from "./options.ts";

export const TRANSFER_BYTES = MIB;
export const HEARTBEAT_MS = 1000;

/** The words of `Channel.signals`. */
export const STATE = 0;
export const HEARTBEAT = 1;

export const ASKED = 0;
export const ANSWERED = 1;
/** The bytes are the message and the code of the error, as JSON. */
export const FAILED = 2;

export interface WorkerSetup {
  address: Address;
  options: Required<RemoteOptions>;
  memory: SharedArrayBuffer;
}

/** Without a range it opens the file, and the answer is its size. */
export interface Request {
  path: string;
  range?: { offset: number; length: number };
}

export interface Channel {
  signals: Int32Array;
  /** One number: a size, or how many of `bytes` count. */
  answer: Float64Array;
  bytes: Uint8Array;
}

const HEADER_BYTES = 16;
export const CHANNEL_BYTES = HEADER_BYTES + TRANSFER_BYTES;

export function channelOver(memory: SharedArrayBuffer): Channel {
  return {
    signals: new Int32Array(memory, 0, 2),
    answer: new Float64Array(memory, 8, 1),
    bytes: new Uint8Array(memory, HEADER_BYTES),
  };
}
