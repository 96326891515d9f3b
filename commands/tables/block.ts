import { isBlockReference, WalError } from "../../src/mod.ts";
import { printJson, stdout } from "../terminal/output.ts";
import type { Command, Flags } from "../cli/command.ts";
import { contextOf, jsonFlag, storeFlags, withStore, writeFlags } from "../flags/store.ts";
import { printValue, readValue } from "./kv_value.ts";

function noSuchBlock(path: string, reference: string): WalError {
  const hint = isBlockReference(reference)
    ? ""
    : "; a reference is the 32 hexadecimal digits that `walctl block put` prints";
  return new WalError("not-found", `${path} has no block ${JSON.stringify(reference)}${hint}`);
}

async function put([path, file]: string[], flags: Flags): Promise<void> {
  const data = await readValue("a block", file);
  await withStore(path, flags, { mode: "create" }, async (store) => {
    const ref = await store.blocks.put(data, contextOf(flags));
    if (flags.json) printJson({ ref, bytes: data.length });
    else stdout.write(`${ref}\n`);
  });
}

async function get([path, reference]: string[], flags: Flags): Promise<void> {
  const data = await withStore(path, flags, { mode: "recover" }, (store) => {
    return isBlockReference(reference) && store.blocks.get(reference);
  });
  if (!data) throw noSuchBlock(path, reference);
  printValue(data);
}

async function remove([path, reference]: string[], flags: Flags): Promise<void> {
  const deleted = await withStore(path, flags, { mode: "write" }, (store) => {
    return isBlockReference(reference) && store.blocks.delete(reference, contextOf(flags));
  });
  if (!deleted) throw noSuchBlock(path, reference);
}

async function list([path]: string[], flags: Flags): Promise<void> {
  await withStore(path, flags, { mode: "recover" }, (store) => {
    for (const { reference, bytes } of store.blocks.list()) {
      if (flags.json) printJson({ ref: reference, bytes });
      else stdout.write(`${reference}\n`);
    }
  });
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
  name: "block list",
  operands: "<STORE>",
  summary: "Print the references of all blobs",
  description: "With --json, each has its size in bytes.",
  flags: [jsonFlag, ...storeFlags],
  examples: [PUT_EXAMPLE, "walctl block list state"],
  run: list,
}, {
  name: "block delete",
  operands: "<STORE> <REF>",
  summary: "Remove a blob",
  description: "Its pages are used again. The exit code is 1 if there is no such block.",
  flags: writeFlags,
  examples: [PUT_EXAMPLE, 'walctl block delete state "$ref"'],
  run: remove,
}];
