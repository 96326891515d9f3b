import { MAX_DATA_BYTES, WalError } from "../../src/mod.ts";
import { amended } from "../cli/failures.ts";
import { append, type ForeignAppendOptions } from "../../src/foreign/mod.ts";
import { exactBytes } from "../terminal/escape.ts";
import { Input, readAll } from "../terminal/input.ts";
import { OutputClosed, printJson, say, stdout } from "../terminal/output.ts";
import { counted } from "../../src/text.ts";
import type { Flags } from "../cli/command.ts";
import { topicOf, waitOf } from "../flags/store.ts";
import { allowOnly } from "./flags.ts";

/** The items in the groups in which they arrive, so that a line from a slow pipe is kept at once. */
function* groupsOf(data: string[], flags: Flags): Generator<Uint8Array[]> {
  const file = flags.input as string | undefined;
  if (data.length > 0) return yield data.map(exactBytes);
  if (flags.raw) return yield [readAll("the input", file)];
  const delimiter = flags.null ? 0 : 10;
  let rest: Buffer[] = [];
  for (const chunk of new Input(file).chunks()) {
    const items: Uint8Array[] = [];
    let start = 0;
    for (let end; (end = chunk.indexOf(delimiter, start)) >= 0; start = end + 1) {
      items.push(Buffer.concat([...rest, chunk.subarray(start, end)]));
      rest = [];
    }
    if (start < chunk.length) rest.push(Buffer.from(chunk.subarray(start)));
    if (rest.reduce((sum, { length }) => sum + length, 0) > MAX_DATA_BYTES) {
      throw new WalError("limit", "the input has an entry over the limit of 64 MiB");
    }
    if (
      delimiter === 10 &&
      /^(fffe|feff)/.test(Buffer.from(items[0]?.subarray(0, 2) ?? []).toString("hex"))
    ) {
      throw new WalError(
        "invalid",
        "the input is UTF-16 text; pipe it through `iconv -f UTF-16 -t UTF-8`",
      );
    }
    if (items.length > 0) yield items;
  }
  yield rest.length > 0 ? [Buffer.concat(rest)] : [];
}

export async function run([path, ...data]: string[], flags: Flags): Promise<void> {
  const format = flags.format as ForeignAppendOptions["format"];
  allowOnly(
    flags,
    "input",
    "null",
    "raw",
    "ack",
    "json",
    "wait",
    ...format === "sentinel" ? ["topic"] : [],
  );
  if (flags.raw && flags.null) throw new WalError("invalid", "give either -0 or --raw, not both");
  if (data.length > 0 && flags.input !== undefined) {
    throw new WalError("invalid", "give the entries either as arguments or with --input, not both");
  }
  const onCut = (bytes: number, keptIn: string): void =>
    say(
      `walctl: warning: cut a torn last line of ${
        counted(bytes, "byte")
      } from ${path}; it is kept in ${keptIn}`,
    );
  const options = { format, collection: topicOf(flags), waitMs: waitOf(flags), onCut };
  let [kept, lastId] = [0, null as unknown];
  try {
    for (const items of groupsOf(data, flags)) {
      if (items.length === 0 && kept > 0) continue;
      const records = await append(path, items, options);
      kept += records.length;
      for (const record of records) {
        lastId = record.id ?? record.document_id;
        if (flags.ack) stdout.write(`${flags.json ? JSON.stringify({ id: lastId }) : lastId}\n`);
      }
      stdout.flush();
    }
    if (flags.ack) return;
    if (flags.json) printJson({ last_id: lastId, entries: kept });
    else if (lastId !== null) stdout.write(`${lastId}\n`);
    stdout.flush();
  } catch (error) {
    if (error instanceof OutputClosed && !flags.ack) return;
    const failure = error instanceof OutputClosed ? new WalError("system", error.message) : error;
    if (!(failure instanceof WalError)) throw failure;
    throw amended(failure, `${counted(kept, "entry was", "entries were")} appended`);
  }
}
