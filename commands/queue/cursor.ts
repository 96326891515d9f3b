import { lsnRange, parseCount, shellPath } from "../../src/text.ts";
import { type CursorInfo, WalError } from "../../src/mod.ts";
import { cursorJson } from "./cursor_json.ts";
import { printJson, say, sayOnTerminal, stdout } from "../terminal/output.ts";
import { type Cell, formatTable } from "../terminal/table.ts";
import type { Command, Flags } from "../cli/command.ts";
import { contextOf, jsonFlag, storeFlags, topicOf, withStore, writeFlags } from "../flags/store.ts";

const STATES = ["running", "retrying", "delayed", "dead"] as const;

/** A state of jobs has a column only if some cursor has such jobs. */
function tableOf(cursors: CursorInfo[]): Cell[][] {
  const states = STATES.filter((state) => cursors.some((cursor) => cursor[state]));
  const rows = cursors.map((cursor): Cell[] => {
    const { name, position, lag, topic = "(all)", missed } = cursor;
    const note: Cell[] = missed
      ? [{ text: `missed ${lsnRange(missed.firstLsn, missed.lastLsn)}`, colour: "red" }]
      : [];
    return [name, position, lag, ...states.map((state) => cursor[state] ?? 0), topic, ...note];
  });
  const headings = ["cursor", "position", "lag", ...states, "topic"];
  return [headings.map((heading) => heading.toUpperCase()), ...rows];
}

async function list([path]: string[], flags: Flags): Promise<void> {
  let damage: WalError | undefined;
  const onDamage = (found: WalError): void => void (damage ??= found);
  const cursors = await withStore(
    path,
    flags,
    { mode: "read" },
    (store) => store.cursors.list({ onDamage }),
  );
  if (flags.json) cursors.map(cursorJson).forEach(printJson);
  else if (cursors.length === 0) {
    sayOnTerminal(`${path} has no cursors; \`walctl consume\` makes one`);
  } else stdout.write(formatTable(tableOf(cursors)));
  // Positions are most wanted when a consumer has stopped at damage, so they are printed first.
  if (damage) throw damage;
}

async function set([path, name, text]: string[], flags: Flags): Promise<void> {
  const lsn = text === "start" || text === "end" ? text : parseCount("LSN", text);
  const options = { topic: topicOf(flags), ...contextOf(flags) };
  const position = await withStore(
    path,
    flags,
    { mode: "write" },
    (store) => store.cursors.set(name, lsn, options),
  );
  if (position === lsn || typeof lsn === "string") return;
  say(`walctl: ${path} starts at LSN ${position + 1}, so the cursor is at ${position}, not ${lsn}`);
}

async function remove([path, name]: string[], flags: Flags): Promise<void> {
  const context = contextOf(flags);
  const deleted = await withStore(
    path,
    flags,
    { mode: "write" },
    (store) => store.cursors.delete(name, context),
  );
  if (deleted) return;
  const message = `${path} has no cursor ${JSON.stringify(name)}; ` +
    `\`walctl cursor list ${shellPath(path)}\` shows those that it has`;
  throw new WalError("not-found", message);
}

const SET_UP = ["walctl append jobs one two three", "walctl consume jobs worker --limit 2"];

export const commands: Command[] = [{
  name: "cursor list",
  operands: "<STORE>",
  summary: "Show each cursor's position and lag",
  description: "A cursor's position is the last LSN that it has consumed. Its lag is the number " +
    "of entries that it has yet to finish, dead jobs aside. --json prints an object a line.",
  flags: [jsonFlag, ...storeFlags],
  examples: [...SET_UP, "walctl cursor list jobs"],
  run: list,
}, {
  name: "cursor set",
  operands: "<STORE> <CURSOR> <LSN>",
  summary: "Put a cursor after an LSN",
  description: "The next entry delivered is the first after LSN, which may also be `start`, for " +
    "the oldest entry, or `end`, for the next to be appended. It makes the cursor if there is none. A running consumer goes on from the new place. " +
    "The cursor forgets its delayed and retrying jobs, and its dead ones after LSN. " +
    "A dead job that has been retried counts as dead here.",
  flags: [{ flags: "--topic <T>", help: "give the cursor this topic filter" }, ...writeFlags],
  examples: [...SET_UP, "walctl cursor set jobs worker start"],
  run: set,
}, {
  name: "cursor delete",
  operands: "<STORE> <CURSOR>",
  summary: "Forget a cursor",
  description: "The entries stay, but `drop-consumed` no longer keeps them for this cursor.",
  flags: writeFlags,
  examples: [...SET_UP, "walctl cursor delete jobs worker"],
  run: remove,
}];
