// Applies JSON Lines of changes to tables and of appends as one transaction.
import { amended, isKind, WalError } from "../errors.ts";
import type { Call, Engine } from "../engine/mod.ts";
import { MAX_KEY_BYTES } from "../limits.ts";
import { DEFAULT_TOPIC, type OperationContext } from "../log/mod.ts";
import {
  boundedRangeOf,
  type Bytes,
  rangeOf,
  type RawPutOptions,
  Tables,
  tableSpace,
  type TableTransaction,
  toBuffer,
} from "../tables/mod.ts";
import { durationFrom } from "../units.ts";
import type { JsonLine } from "./json/line.ts";
import { readJsonLines } from "./json/lines.ts";
import { TimeReader } from "./json/time_field.ts";

/** Chunks of text or bytes. A chunk may end anywhere in a line. */
export type ApplySource = Bytes | Iterable<Bytes> | AsyncIterable<Bytes>;

export interface ApplyOptions extends OperationContext {
  /** What errors call the source, such as its file's name. */
  name?: string;
  /** Stops the reading. Once the commit has begun, it goes on to its end. */
  signal?: AbortSignal;
  /** Told how many bytes of a large transaction's changes have been committed. */
  onProgress?: (doneBytes: number, totalBytes: number) => void;
}

export interface ApplyReport {
  /** The number of lines, without the blank ones. */
  operations: number;
  /** The last LSN of the store once the transaction is in it. */
  lsn: number;
}

function fields(plain: string[], withTwins: string[]): Set<string> {
  return new Set([...plain, ...withTwins.flatMap((name) => [name, `${name}_base64`])]);
}

const PUT_FIELDS = fields(["op", "ttl", "expires", "if_absent"], [
  "table",
  "key",
  "value",
  "if_value",
]);
const DELETE_FIELDS = fields(["op"], ["table", "key", "if_value", "prefix"]);
const INCR_FIELDS = fields(["op", "by", "ttl"], ["table", "key"]);
const DROP_FIELDS = fields(["op"], ["table"]);
const APPEND_FIELDS = fields(["op", "ttl"], ["topic", "data"]);

const expiries = new TimeReader();

function ttlOf(line: JsonLine): number | undefined {
  if (!line.has("ttl")) return;
  const { ttl } = line.fields;
  const ttlMs = typeof ttl === "string" ? durationFrom(ttl) : undefined;
  if (ttlMs) return ttlMs;
  throw line.wrong("ttl", 'a duration such as "90s" or "3d"');
}

/** As `kv scan --json` prints it, so that rows can be copied with their expiry. */
function expiresOf(line: JsonLine): number | undefined {
  if (!line.has("expires")) return;
  if (line.has("ttl")) throw line.error('give either "ttl" or "expires", not both');
  return expiries.readRowExpiry(line);
}

function ifValueOf(line: JsonLine): Bytes | undefined {
  return line.hasBytes("if_value") ? line.value("if_value") : undefined;
}

function putOptionsOf(line: JsonLine): RawPutOptions {
  const ifAbsent = line.fields.if_absent ?? false;
  if (typeof ifAbsent !== "boolean") throw line.wrong("if_absent", "true or false");
  return { ttlMs: ttlOf(line), expires: expiresOf(line), ifAbsent, ifValue: ifValueOf(line) };
}

function put(transaction: TableTransaction, line: JsonLine): void {
  line.allowOnly(PUT_FIELDS);
  const space = tableSpace(line.name("table"));
  const key = line.bytes("key", MAX_KEY_BYTES);
  const value = line.value("value");
  const options = putOptionsOf(line);
  atLine(line, () => transaction.put(space, key, value, options));
}

function remove(transaction: TableTransaction, line: JsonLine): void {
  line.allowOnly(DELETE_FIELDS);
  const space = tableSpace(line.name("table"));
  const ifValue = ifValueOf(line);
  if (!line.hasBytes("prefix")) {
    const key = line.bytes("key", MAX_KEY_BYTES);
    return atLine(line, () => transaction.delete(space, key, { ifValue }));
  }
  if (line.hasBytes("key") || ifValue !== undefined) {
    throw line.error('"prefix" cannot be given with "key" or "if_value"');
  }
  const prefix = line.bytes("prefix", MAX_KEY_BYTES);
  atLine(line, () => transaction.deleteRange(space, boundedRangeOf(space, { prefix })));
}

function increment(transaction: TableTransaction, line: JsonLine): void {
  line.allowOnly(INCR_FIELDS);
  const space = tableSpace(line.name("table"));
  const key = line.bytes("key", MAX_KEY_BYTES);
  const by = BigInt(line.has("by") ? line.integer("by") : 1);
  const ttlMs = ttlOf(line);
  atLine(line, () => transaction.increment(space, key, by, { ttlMs }));
}

function drop(transaction: TableTransaction, line: JsonLine): void {
  line.allowOnly(DROP_FIELDS);
  const space = tableSpace(line.name("table"));
  transaction.deleteRange(space, rangeOf(space));
}

function append(transaction: TableTransaction, line: JsonLine): void {
  line.allowOnly(APPEND_FIELDS);
  const topic = line.optionalName("topic") ?? DEFAULT_TOPIC;
  const data = line.value("data");
  const ttlMs = ttlOf(line);
  atLine(line, () => transaction.append(topic, data, { ttlMs }));
}

function applyLine(transaction: TableTransaction, line: JsonLine): void {
  switch (line.fields.op) {
    case "put":
      return put(transaction, line);
    case "delete":
      return remove(transaction, line);
    case "incr":
      return increment(transaction, line);
    case "drop":
      return drop(transaction, line);
    case "append":
      return append(transaction, line);
    default:
      throw line.wrong("op", '"put", "delete", "incr", "drop" or "append"');
  }
}

/** Names the line in an error that the line caused. */
function atLine(line: JsonLine, step: () => void): void {
  try {
    step();
  } catch (error) {
    const isOwn = isKind(error, "condition") || isKind(error, "invalid");
    throw isOwn ? line.error((error as WalError).message, (error as WalError).kind) : error;
  }
}

async function* chunksOf(source: ApplySource, signal?: AbortSignal): AsyncGenerator<Buffer> {
  const isOneChunk = typeof source === "string" || source instanceof Uint8Array;
  for await (const chunk of isOneChunk ? [source] : source) {
    signal?.throwIfAborted();
    yield toBuffer("a chunk of the input", chunk);
  }
  signal?.throwIfAborted();
}

/** `call` holds its place in the queue. Later calls may pass while an async source keeps it waiting. */
export async function applyLines(
  engine: Engine,
  call: Call,
  source: ApplySource,
  options: ApplyOptions,
): Promise<ApplyReport> {
  const { name = "the input", signal, onProgress } = options;
  const transaction = engine.component(Tables).begin(options);
  call.releaseSnapshot = () => transaction.pause();
  if (Symbol.asyncIterator in Object(source)) call.holdBriefly();
  let operations = 0;
  try {
    await readJsonLines(chunksOf(source, signal), { name }, (line) => {
      applyLine(transaction, line);
      operations++;
    });
  } catch (error) {
    transaction.abort();
    throw error instanceof WalError ? amended(error, "nothing was applied") : error;
  }
  const { lsn } = await transaction.commit(onProgress);
  return { operations, lsn };
}
