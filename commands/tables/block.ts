import { WalError } from "../../src/mod.ts";
import { Blocks } from "../../src/store/blocks.ts";
import type { Engine } from "../../src/engine/engine.ts";
import { isBlockReference } from "../../src/tables/tree/keys.ts";
import { Tables } from "../../src/tables/tables.ts";
import { printJson, stdout } from "../terminal/output.ts";
import type { Command, Flags } from "../cli/command.ts";
import { contextOf, jsonFlag, storeFlags, withEngine, writeFlags } from "../flags/store.ts";
import { printValue, readValue } from "./kv_value.ts";

function blocksOf(engine: Engine): Blocks {
  return new Blocks(engine.part(Tables), engine.log.disk);
}

function noSuchBlock(store: string, reference: string): WalError {
  const hint = isBlockReference(reference)
    ? ""
    : "; a reference is the 32 hexadecimal digits that `walctl block put` prints";
  return new WalError("not-found", `${store} has no block ${JSON.stringify(reference)}${hint}`);
}

async function put([store, file]: string[], flags: Flags): Promise<void> {
  const data = await readValue("a block", file);
  await withEngine(store, flags, { mode: "create" }, async (engine) => {
    const ref = await blocksOf(engine).put(data, contextOf(flags));
    if (flags.json) printJson({ ref, bytes: data.length });
    else stdout.write(`${ref}\n`);
  });
}

async function get([store, reference]: string[], flags: Flags): Promise<void> {
  const data = await withEngine(store, flags, { mode: "recover" }, (engine) => {
    return isBlockReference(reference) && blocksOf(engine).get(reference);
  });
  if (!data) throw noSuchBlock(store, reference);
  printValue(data);
}

async function remove([store, reference]: string[], flags: Flags): Promise<void> {
  const deleted = await withEngine(store, flags, { mode: "write" }, (engine) => {
    return isBlockReference(reference) && blocksOf(engine).delete(reference, contextOf(flags));
  });
  if (!deleted) throw noSuchBlock(store, reference);
}

const PUT_EXAMPLE = "ref=$(echo 'a report' | walctl block put state)";

export const commands: Command[] = [{
  name: "block put",
  operands: "<STORE> [FILE]",
  summary: "Store a blob and print its reference",
  description: "The blob is FILE or standard input, of up to 64 MiB. A missing store is created.",
  flags: [jsonFlag, ...writeFlags],
  examples: [PUT_EXAMPLE, 'walctl kv put state reports latest "$ref"'],
  run: put,
}, {
  name: "block get",
  operands: "<STORE> <REF>",
  summary: "Print a blob",
  description: "The exit code is 1 if there is no such block.",
  flags: storeFlags,
  examples: [PUT_EXAMPLE, 'walctl block get state "$ref" > report.txt'],
  run: get,
}, {
  name: "block delete",
  operands: "<STORE> <REF>",
  summary: "Remove a blob",
  description: "Its pages are used again. The exit code is 1 if there is no such block.",
  flags: writeFlags,
  examples: [PUT_EXAMPLE, 'walctl block delete state "$ref"'],
  run: remove,
}];
