import {
  follow,
  type ForeignReadOptions,
  type ForeignRecord,
  records,
} from "../../src/foreign/mod.ts";
import { basename } from "node:path";
import { WalError } from "../../src/mod.ts";
import { paint } from "../terminal/colour.ts";
import { STDOUT } from "../terminal/descriptor.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, say, stdout } from "../terminal/output.ts";
import { isHungUp } from "../terminal/readiness.ts";
import { parseCount, parsePattern } from "../../src/text.ts";
import type { Flags } from "../cli/command.ts";
import { flagValue } from "../flags/store.ts";
import { allowOnly, formatOf } from "./flags.ts";

const DAMAGED = 3;
export const READ_FLAGS = ["from", "to", "json", "showSecrets", "wait"];

export function readOptionsOf(flags: Flags): ForeignReadOptions {
  return {
    format: formatOf(flags),
    from: flags.from as string | undefined,
    to: flags.to as string | undefined,
    showSecrets: flags.showSecrets === true,
    onWarning: ({ message }) => say(`walctl: warning: ${escapeControls(message)}`),
  };
}

export async function run([path]: string[], flags: Flags): Promise<number> {
  allowOnly(
    flags,
    ...READ_FLAGS,
    "limit",
    "last",
    "grep",
    "ignoreCase",
    "count",
    "long",
    "skipDamaged",
    "follow",
  );
  if (flags.count && flags.follow) {
    throw new WalError("invalid", "give either --count or --follow, not both");
  }
  let count = 0;
  let left = flagValue(flags, "limit", parseCount) ?? Infinity;
  let code = 0;
  const options = {
    ...readOptionsOf(flags),
    last: flagValue(flags, "last", parseCount),
    grep: flagValue(
      flags,
      "grep",
      (what, text) => parsePattern(what, text, { ignoreCase: flags.ignoreCase === true }),
    ),
  };
  if (flags.skipDamaged) {
    options.onDamage = ({ message }) => {
      say(`walctl: skipped: ${escapeControls(message)}`);
      code = DAMAGED;
    };
  }
  /** False once the limit is reached. */
  const print = (record: ForeignRecord): boolean => {
    const { file, offset, fields } = record;
    if (flags.count) count++;
    else if (flags.json) printJson(flags.long ? { ...fields, file, offset } : fields);
    else if (!flags.long) stdout.write(`${record.text}\n`);
    else {stdout.write(
        `${paint("dim", `${escapeControls(basename(file))}:${offset}`)}  ${record.text}\n`,
      );}
    return --left > 0;
  };
  if (left === 0 || !flags.follow) {
    for (const record of records(path, options)) if (left === 0 || !print(record)) break;
    if (flags.count) stdout.write(`${flags.json ? JSON.stringify({ count }) : count}\n`);
    return code;
  }
  const stop = new AbortController();
  const onIdle = (): void => {
    stdout.flush();
    if (isHungUp(STDOUT)) stop.abort();
  };
  for await (const record of follow(path, { ...options, signal: stop.signal, onIdle })) {
    if (!print(record)) break;
  }
  return code;
}
