// `kv delete` and `kv drop`.
import { checkRow, type Table, WalError } from "../../src/mod.ts";
import { counted, shellPath, shellWord } from "../../src/text.ts";
import type { Command, Flag, Flags } from "../cli/command.ts";
import { contextOf, jsonFlag, withStore, writeFlags, yesFlag } from "../flags/store.ts";
import { escapeControls, exactBytes } from "../terminal/escape.ts";
import { printJson, sayOnTerminal } from "../terminal/output.ts";
import { bytesFlag, withProgress } from "./kv_value.ts";

/** Deletes the rows that have the prefix or, without one, all rows. */
async function deleteRows(
  path: string,
  name: string,
  flags: Flags,
  prefix?: Buffer,
): Promise<void> {
  const { requireConsent } = await import("../terminal/prompt.ts");
  const run = async (table: Table): Promise<number> => {
    if (!flags.yes) {
      const rows = counted(table.count({ prefix }), "row");
      const which = prefix ? ` whose keys begin with "${escapeControls(prefix)}"` : "";
      await requireConsent(`Delete the ${rows} of table ${JSON.stringify(name)}${which}?`, false);
    }
    return await withProgress("Deleting", (onProgress) => {
      const options = { ...contextOf(flags), inSteps: flags.inSteps === true, onProgress };
      return prefix ? table.deleteRange({ ...options, prefix }) : table.drop(options);
    });
  };
  const rows = await withStore(path, flags, { mode: "write" }, (store) => run(store.table(name)));
  if (flags.json) printJson({ deleted: rows > 0, rows });
  else sayOnTerminal(`Deleted ${counted(rows, "row")}.`);
}

async function remove([path, table, keyText]: string[], flags: Flags): Promise<void> {
  const [prefix, ifValue] = [bytesFlag(flags, "prefix"), bytesFlag(flags, "if-value")];
  const key = keyText === undefined ? undefined : exactBytes(keyText);
  checkRow(table, key);
  if (!key === !prefix) throw new WalError("invalid", "give either a KEY or --prefix P");
  if (prefix && ifValue) throw new WalError("invalid", "--if-value is for one KEY, not --prefix");
  if (key && flags.inSteps) throw new WalError("invalid", "--in-steps is for --prefix, not a KEY");
  if (prefix?.length === 0) {
    const drop = `walctl kv drop ${shellPath(path)} ${shellWord(table)}`;
    throw new WalError("invalid", `--prefix is empty; to delete every row, run \`${drop}\``);
  }
  if (!key) return await deleteRows(path, table, flags, prefix);
  await withStore(path, flags, { mode: "write" }, async (store) => {
    const deleted = await store.table(table).delete(key, { ...contextOf(flags), ifValue });
    if (flags.json) printJson({ deleted });
  });
}

function drop([path, table]: string[], flags: Flags): Promise<void> {
  checkRow(table);
  return deleteRows(path, table, flags);
}

const inStepsFlag: Flag = {
  flags: "--in-steps",
  help: "delete many rows a part at a time, which needs little free space",
};

export const deleteCommands: Command[] = [{
  name: "kv delete",
  operands: "<STORE> <TABLE> [KEY]",
  summary: "Remove a key, or all keys with a prefix",
  description: "Deleting a key that is absent is no error. If --if-value does not hold, nothing " +
    "is deleted and the exit code is 1. With --prefix, the rows go all or none.",
  flags: [
    { flags: "--if-value <V>", help: "only if the key has exactly this value" },
    { flags: "--prefix <P>", help: "every key that begins with this, in place of KEY" },
    inStepsFlag,
    yesFlag,
    jsonFlag,
    ...writeFlags,
  ],
  binary: ["KEY", "--if-value", "--prefix"],
  examples: [
    "walctl kv put state locks nightly $$",
    "walctl kv delete state locks nightly --if-value $$",
    "walctl kv delete state runs --prefix 2025- --yes",
  ],
  run: remove,
}, {
  name: "kv drop",
  operands: "<STORE> <TABLE>",
  summary: "Remove all rows of a table",
  description:
    "The rows go all or none. Dropping a table that has no rows is no error. The pages " +
    "are used again, and `walctl vacuum` gives them back to the file system.",
  flags: [inStepsFlag, yesFlag, jsonFlag, ...writeFlags],
  examples: ["walctl kv put state cache page 'a long text'", "walctl kv drop state cache --yes"],
  run: drop,
}];
