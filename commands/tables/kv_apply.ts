// The input of `kv apply`.
import { amended, isKind } from "../cli/failures.ts";
import { WalError } from "../../src/mod.ts";
import type { JsonLine } from "../../src/exchange/json/line.ts";
import { readJsonLines } from "../../src/exchange/json/lines.ts";
import { TimeReader } from "../../src/exchange/json/time_field.ts";
import { MAX_KEY_BYTES } from "../../src/limits.ts";
import { DEFAULT_TOPIC } from "../../src/log/format/label.ts";
import { tableSpace } from "../../src/tables/tree/keys.ts";
import type { RawPutOptions } from "../../src/tables/transaction/put_options.ts";
import type {
  CommitResult,
  TableTransaction,
} from "../../src/tables/transaction/table_transaction.ts";
import { isTerminal } from "../terminal/descriptor.ts";
import type { Input } from "../terminal/input.ts";
import { Progress } from "../terminal/progress.ts";
import { durationFrom } from "../../src/units.ts";

function fields(plain: string[], withTwins: string[]): Set<string> {
  return new Set([...plain, ...withTwins.flatMap((name) => [name, `${name}_base64`])]);
}

const PUT_FIELDS = fields(["op", "ttl", "expires", "if_absent"], [
  "table",
  "key",
  "value",
  "if_value",
]);
const DELETE_FIELDS = fields(["op"], ["table", "key"]);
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

function putOptionsOf(line: JsonLine): RawPutOptions {
  const ifAbsent = line.fields.if_absent ?? false;
  if (typeof ifAbsent !== "boolean") throw line.wrong("if_absent", "true or false");
  const ifValue = line.hasBytes("if_value") ? line.value("if_value") : undefined;
  return { ttlMs: ttlOf(line), expires: expiresOf(line), ifAbsent, ifValue };
}

function applyLine(transaction: TableTransaction, line: JsonLine): void {
  const { op } = line.fields;
  if (op === "append") {
    line.allowOnly(APPEND_FIELDS);
    const topic = line.optionalName("topic") ?? DEFAULT_TOPIC;
    const data = line.value("data");
    const ttlMs = ttlOf(line);
    return atLine(line, () => transaction.append(topic, data, { ttlMs }));
  }
  if (op !== "put" && op !== "delete") throw line.wrong("op", '"put", "delete" or "append"');
  line.allowOnly(op === "put" ? PUT_FIELDS : DELETE_FIELDS);
  const space = tableSpace(line.name("table"));
  const key = line.bytes("key", MAX_KEY_BYTES);
  if (op === "delete") return transaction.delete(space, key);
  const value = line.value("value");
  const options = putOptionsOf(line);
  atLine(line, () => transaction.put(space, key, value, options));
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

/** Adds each line of the input to the transaction, and returns their number. */
export async function applyLines(transaction: TableTransaction, input: Input): Promise<number> {
  const progress = new Progress("Reading", input.size);
  let operations = 0;
  async function* chunks(): AsyncGenerator<Buffer> {
    for await (const chunk of input.chunksAwake()) {
      if (!isTerminal(input.descriptor)) progress.update(input.bytesRead);
      yield chunk;
    }
  }
  try {
    await readJsonLines(chunks(), { name: input.name }, (line) => {
      applyLine(transaction, line);
      operations++;
    });
  } catch (error) {
    throw error instanceof WalError ? amended(error, "nothing was applied") : error;
  } finally {
    progress.done();
    input.close();
  }
  return operations;
}

export async function commitWithProgress(transaction: TableTransaction): Promise<CommitResult> {
  const progress = new Progress("Committing");
  try {
    return await transaction.commit((done, total) => progress.update(done, total));
  } finally {
    progress.done();
  }
}
