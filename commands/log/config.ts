import {
  formatSetting,
  listSettings,
  parseSetting,
  type Settings,
  WalError,
} from "../../src/mod.ts";
import type { Command, Flags } from "../cli/command.ts";
import { contextOf, jsonFlag, withStore, writeFlags } from "../flags/store.ts";
import { printJson, stdout } from "../terminal/output.ts";
import { formatTable } from "../terminal/table.ts";

const SETTINGS = listSettings();

function show(settings: Settings, only: string | undefined, flags: Flags): void {
  if (only !== undefined) {
    const text = formatSetting(only, settings);
    return flags.json ? printJson({ [only]: text }) : stdout.write(`${text}\n`);
  }
  const rows = SETTINGS.map(({ name, help }) => [name, formatSetting(name, settings), help]);
  if (flags.json) printJson(Object.fromEntries(rows));
  else stdout.write(formatTable(rows.map((row) => row.slice(0, stdout.isTerminal ? 3 : 2))));
}

async function run([path, name, text]: string[], flags: Flags): Promise<void> {
  if (text === undefined) {
    if (flags.principal !== undefined || flags.requestId !== undefined) {
      const message = "--principal and --request-id are logged with a change; give a NAME and a " +
        "VALUE, or leave them out";
      throw new WalError("invalid", message);
    }
    const options = { mode: "read", keyless: true } as const;
    return show(await withStore(path, flags, options, (store) => store.settings), name, flags);
  }
  const changes = parseSetting(name, text);
  const settings = await withStore(path, flags, { mode: "write" }, async (store) => {
    await store.configure(changes, contextOf(flags));
    return store.settings;
  });
  if (flags.json) show(settings, name, flags);
}

export const commands: Command[] = [{
  name: "config",
  operands: "<STORE> [NAME] [VALUE]",
  summary: "Show or change a store's settings",
  description: `The settings are ${SETTINGS.map(({ name }) => name).join(", ")}. A limit is ` +
    "turned off with the value off. Running writers take up a change at their next commit.",
  flags: [jsonFlag, ...writeFlags],
  examples: [
    "walctl create orders",
    "walctl config orders max-age 30d",
    "walctl config orders",
  ],
  run,
}];
