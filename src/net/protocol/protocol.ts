// The wire protocol, which is that of Walrus.
//
// A message, which Walrus calls a frame, is a little-endian u32 length and that many bytes of UTF-8, 1 to 65,536.
// A request loses its trailing whitespace and is split at its first two spaces into verb, topic
// and payload. Replies come in the order of the requests.

import { isUtf8 } from "node:buffer";

export const LENGTH_BYTES = 4;
export const MAX_MESSAGE_BYTES = 65536;

const SPACE = 0x20;
const ENTRY_PREFIX = Buffer.from("OK ");
const MAX_PAYLOAD_BYTES = MAX_MESSAGE_BYTES - ENTRY_PREFIX.length;

/** The payload is `message` from `start` to `end`. A view of it would cost more than the parsing. */
export interface Put {
  verb: "PUT";
  topic: string;
  message: Buffer;
  start: number;
  end: number;
}

export type Request =
  | Put
  | { verb: "GET"; topic: string }
  | { verb: "REGISTER" | "STATE"; topic: string }
  | { verb: "METRICS" }
  | { verb: "TOPICS"; prefix: string }
  | { verb: "AUTH"; token: Buffer }
  | { verb: "malformed"; reason: string };

export function encodeMessage(text: string): Buffer {
  const length = Buffer.byteLength(text);
  const message = Buffer.allocUnsafe(LENGTH_BYTES + length);
  message.writeUInt32LE(length);
  message.write(text, LENGTH_BYTES);
  return message;
}

export const OK = encodeMessage("OK");
export const EMPTY = encodeMessage("EMPTY");

export function entryReply(payload: Uint8Array): Buffer {
  const message = Buffer.allocUnsafe(LENGTH_BYTES + ENTRY_PREFIX.length + payload.length);
  message.writeUInt32LE(message.length - LENGTH_BYTES);
  message.set(ENTRY_PREFIX, LENGTH_BYTES);
  message.set(payload, LENGTH_BYTES + ENTRY_PREFIX.length);
  return message;
}

const MAX_REASON_CHARS = 2048;

/** A reason may quote the request, so it is cut short to fit a message. */
export function errorReply(reason: string): Buffer {
  const short = reason.length > MAX_REASON_CHARS ? `${reason.slice(0, MAX_REASON_CHARS)}…` : reason;
  return encodeMessage(`ERR ${short}`);
}

/** The same reply for up to `count` requests: as many as make about one full message. */
export function repeated(reply: Buffer, count: number): Buffer[] {
  return Array(Math.min(count, Math.ceil(MAX_MESSAGE_BYTES / reply.length))).fill(reply);
}

/** Why an entry cannot be the payload of a reply, or undefined if it can. */
export function whyUnsendable(data: Uint8Array): string | undefined {
  if (data.length > MAX_PAYLOAD_BYTES) {
    return `has ${data.length} bytes, and a reply carries at most ${MAX_PAYLOAD_BYTES}`;
  }
  return isUtf8(data) ? undefined : "is not UTF-8 text";
}

/** Reuses the string of the previous request, which spares decoding and hashing it again. */
class LastWord {
  #text = "";

  of(message: Buffer, start: number, end: number): string {
    const text = this.#text;
    let same = text.length === end - start;
    for (let at = start; same && at < end; at++) {
      same = message[at] < 0x80 && message[at] === text.charCodeAt(at - start);
    }
    return same ? text : this.#text = message.toString("utf8", start, end);
  }
}

const lastVerb = new LastWord();
const lastTopic = new LastWord();

export function isOneMessage(chunk: Buffer): boolean {
  const length = chunk.length - LENGTH_BYTES;
  return length > 0 && length <= MAX_MESSAGE_BYTES && chunk.readUInt32LE(0) === length;
}

/** For a message with its length in front. That is zeroed, so that it passes for UTF-8. */
export function parseWholeMessage(chunk: Buffer): Request {
  chunk.writeUInt32LE(0, 0);
  return parseRequest(chunk, LENGTH_BYTES);
}

export function parseRequest(message: Buffer, start = 0): Request {
  if (message.length === 0) return malformed("invalid frame length");
  if (!isUtf8(message)) return malformed("invalid utf-8");
  const end = trimmedLength(message);
  const verbEnd = wordEnd(message, start, end);
  const topicStart = Math.min(verbEnd + 1, end);
  const topicEnd = wordEnd(message, topicStart, end);
  const verb = lastVerb.of(message, start, verbEnd);
  const topic = lastTopic.of(message, topicStart, topicEnd);
  switch (verb) {
    case "PUT":
      if (topic === "") return malformed("PUT requires a topic");
      if (topicEnd === end) return malformed("PUT requires a payload");
      return { verb, topic, message, start: topicEnd + 1, end };
    case "REGISTER":
    case "GET":
    case "STATE":
      return topic === "" ? malformed(`${verb} requires a topic`) : { verb, topic };
    case "METRICS":
      return { verb };
    case "TOPICS":
      return { verb, prefix: topic };
    case "AUTH":
      if (topicStart === end) return malformed("AUTH requires a token");
      return { verb, token: message.subarray(topicStart, end) };
    default:
      return malformed("unknown command");
  }
}

function malformed(reason: string): Request {
  return { verb: "malformed", reason };
}

function wordEnd(message: Buffer, start: number, end: number): number {
  let at = start;
  while (at < end && message[at] !== SPACE) at++;
  return at;
}

// Not `trimEnd`, which also drops U+FEFF and keeps U+0085: Walrus goes by the Unicode property.
const WHITE_SPACE = /^\p{White_Space}$/u;

/** The length of valid UTF-8 without its trailing whitespace. */
function trimmedLength(text: Buffer): number {
  let end = text.length;
  while (end > 0) {
    let start = end - 1;
    if (text[start] > SPACE && text[start] < 0x80) break;
    while ((text[start] & 0xc0) === 0x80) start--;
    if (text[start] !== SPACE && !WHITE_SPACE.test(text.toString("utf8", start, end))) break;
    end = start;
  }
  return end;
}
