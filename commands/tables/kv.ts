import { checkRow, describeRow, type PutOptions, WalError } from "../../src/mod.ts";
import { counted, parseCount, parseDuration } from "../../src/text.ts";
import type { Command, Flags } from "../cli/command.ts";
import {
  contextOf,
  flagValue,
  jsonFlag,
  storeFlags,
  withStore,
  writeFlags,
} from "../flags/store.ts";
import { escapeControls, exactBytes } from "../terminal/escape.ts";
import { printJson, sayOnTerminal, stdout } from "../terminal/output.ts";
import { deleteCommands } from "./kv_delete.ts";
import { bytesFlag, hintIfTyping, printValue, readValue } from "./kv_value.ts";

async function put([path, table, keyText, text]: string[], flags: Flags): Promise<void> {
  const key = exactBytes(keyText);
  const options: PutOptions = {
    ttlMs: flagValue(flags, "ttl", parseDuration),
    ifAbsent: flags.ifAbsent === true,
    ifValue: bytesFlag(flags, "if-value"),
  };
  // Bad input must be refused before a missing store is created.
  checkRow(table, key, options);
  const value = text === undefined ? await readValue("a value") : exactBytes(text);
  await withStore(path, flags, { mode: "create" }, async (store) => {
    const lsn = await store.table(table).put(key, value, { ...options, ...contextOf(flags) });
    if (flags.json) printJson({ lsn });
  });
}

async function get([path, table, keyText]: string[], flags: Flags): Promise<void> {
  const key = exactBytes(keyText);
  checkRow(table, key);
  const fallback = bytesFlag(flags, "default");
  const [row = fallback && { key, value: fallback }] = await withStore(path, flags, {
    mode: "recover",
  }, (store) => {
    // Only a scan gives a row's expiry.
    if (flags.json) return store.table(table).scan({ from: key, to: key }).toArray();
    const value = store.table(table).get(key);
    return value ? [{ key, value }] : [];
  });
  if (!row) throw new WalError("not-found", `there is no ${describeRow(table, key)}`);
  if (flags.json) (await import("../views/kv_rows.ts")).printRows([row], true);
  else printValue(row.value);
}

async function increment([path, table, keyText, by = "1"]: string[], flags: Flags): Promise<void> {
  const key = exactBytes(keyText);
  const ttlMs = flagValue(flags, "ttl", parseDuration);
  checkRow(table, key, { ttlMs });
  if (!/^[+-]?\d{1,999}$/.test(by)) {
    throw new WalError("invalid", `BY must be a whole number, not ${JSON.stringify(by)}`);
  }
  await withStore(path, flags, { mode: "create" }, async (store) => {
    const sum = await store.table(table).increment(key, BigInt(by), { ...contextOf(flags), ttlMs });
    // JSON.stringify takes no bigint.
    stdout.write(flags.json ? `{"value":${sum}}\n` : `${sum}\n`);
  });
}

async function list([path]: string[], flags: Flags): Promise<void> {
  const tables = await withStore(path, flags, { mode: "recover" }, (store) => store.tables());
  for (const { name, rows } of tables) {
    if (flags.json) printJson({ name, rows });
    else stdout.write(`${stdout.isTerminal ? escapeControls(name) : name}\n`);
  }
}

async function scan([path, table]: string[], flags: Flags): Promise<void> {
  checkRow(table);
  const options = {
    prefix: bytesFlag(flags, "prefix"),
    from: bytesFlag(flags, "from"),
    to: bytesFlag(flags, "to"),
    limit: flagValue(flags, "limit", parseCount),
    reverse: flags.reverse === true,
  };
  const { printRows } = await import("../views/kv_rows.ts");
  await withStore(path, flags, { mode: "recover" }, (store) => {
    printRows(store.table(table).scan(options), flags.json === true);
  });
}

async function apply([path]: string[], flags: Flags): Promise<void> {
  const { Input } = await import("../terminal/input.ts");
  const { applyInput } = await import("./kv_apply.ts");
  const input = new Input(flags.input as string | undefined);
  await withStore(path, flags, { mode: "create" }, async (store) => {
    hintIfTyping(flags.input as string | undefined);
    const { operations, lsn } = await applyInput(store, input, contextOf(flags));
    if (flags.json) printJson({ operations, lsn });
    else sayOnTerminal(`applied ${counted(operations, "operation")}`);
  });
}

export const commands: Command[] = [
  {
    name: "kv put",
    operands: "<STORE> <TABLE> <KEY> [VALUE]",
    summary: "Set a key's value",
    description: "The value is read from standard input if it is left out. A missing store is " +
      "created. If a condition does not hold, nothing is written and the exit code is 1.",
    flags: [
      { flags: "--ttl <DURATION>", help: "let the row expire after this long" },
      { flags: "--if-absent", help: "only if the key has no value" },
      { flags: "--if-value <V>", help: "only if the key has exactly this value" },
      jsonFlag,
      ...writeFlags,
    ],
    binary: ["KEY", "VALUE", "--if-value"],
    examples: [
      "walctl kv put state counters builds 1",
      "walctl kv put state counters builds 2 --if-value 1",
      "walctl kv put state locks nightly $$ --if-absent --ttl 15m",
    ],
    run: put,
  },
  {
    name: "kv get",
    operands: "<STORE> <TABLE> <KEY>",
    summary: "Print a key's value",
    description:
      "A newline is added on a terminal only. The exit code is 1 if there is no such key " +
      "and no --default.",
    flags: [
      { flags: "--default <V>", help: "print this if there is no such key" },
      jsonFlag,
      ...storeFlags,
    ],
    binary: ["KEY", "--default"],
    examples: [
      "walctl kv put state users ada admin",
      "walctl kv get state users ada",
      "walctl kv get state users bob --default guest",
    ],
    run: get,
  },
  {
    name: "kv incr",
    operands: "<STORE> <TABLE> <KEY> [BY]",
    summary: "Add to a whole number, and print the sum",
    description:
      "BY is 1 if it is left out, and may be negative. An absent key counts as 0, and a " +
      "missing store is created. Any number of processes may add to one key at once.",
    flags: [
      {
        flags: "--ttl <DURATION>",
        help: "let a new counter expire; one that exists keeps its expiry",
      },
      jsonFlag,
      ...writeFlags,
    ],
    binary: ["KEY"],
    examples: ["walctl kv incr state counters builds", "walctl kv incr state stock apples -3"],
    run: increment,
  },
  ...deleteCommands,
  {
    name: "kv list",
    operands: "<STORE>",
    summary: "Print the names of the tables",
    description:
      "A table exists for as long as it has rows. With --json, each has its count of rows.",
    flags: [jsonFlag, ...storeFlags],
    examples: ["walctl kv put state users ada admin", "walctl kv list state"],
    run: list,
  },
  {
    name: "kv scan",
    operands: "<STORE> <TABLE>",
    summary: "Print rows in the order of their keys",
    description: "Each line is a key, a tab and a value, with tabs, newlines and backslashes " +
      "escaped. All rows come from one committed state. Bounds are inclusive, and --from is the " +
      "lower one with --reverse too.",
    flags: [
      { flags: "--prefix <P>", help: "only keys that begin with this" },
      { flags: "--from <KEY>", help: "the lowest key" },
      { flags: "--to <KEY>", help: "the highest key" },
      { flags: "--limit <N>", help: "stop after this many rows" },
      { flags: "--reverse", help: "highest key first" },
      jsonFlag,
      ...storeFlags,
    ],
    binary: ["--prefix", "--from", "--to"],
    examples: [
      "walctl kv put state runs 2026-12-21 ok",
      "walctl kv scan state runs --prefix 2026-12 --reverse --limit 10",
    ],
    run: scan,
  },
  {
    name: "kv apply",
    operands: "<STORE>",
    summary: "Apply JSON Lines as one transaction",
    description: 'Each line is {"op":"put","table":T,"key":K,"value":V}, ' +
      '{"op":"delete","table":T,"key":K}, {"op":"incr","table":T,"key":K,"by":N}, ' +
      '{"op":"drop","table":T} or {"op":"append","topic":T,"data":D}. Each text field has a ' +
      '_base64 twin. A put may have "ttl", "if_absent" or "if_value"; a delete "if_value", or ' +
      '"prefix" in place of "key"; and an incr or an append "ttl". ' +
      "If any line is bad or any condition does not hold, nothing is applied.",
    flags: [
      { flags: "--input <FILE>", help: "read this file, not standard input" },
      jsonFlag,
      ...writeFlags,
    ],
    examples: [
      `echo '{"op":"put","table":"jobs","key":"42","value":"done"}' > change.jsonl`,
      `echo '{"op":"append","topic":"results","data":"job 42 passed"}' >> change.jsonl`,
      "walctl kv apply state --input change.jsonl",
    ],
    run: apply,
  },
];
