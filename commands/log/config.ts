import { WalError } from "../../src/mod.ts";
import {
  changeSettings,
  DEFAULT_SETTINGS,
  type Setting,
  SETTINGS,
  type Settings,
} from "../../src/log/format/settings.ts";
import { printJson, stdout } from "../terminal/output.ts";
import { formatTable } from "../terminal/table.ts";
import type { Command, Flags } from "../cli/command.ts";
import { contextOf, jsonFlag, withEngine, writeFlags } from "../flags/store.ts";

function settingNamed(name: string): Setting {
  const setting = SETTINGS.find((candidate) => candidate.name === name);
  if (setting) return setting;
  const names = SETTINGS.map((known) => known.name).join(", ");
  throw new WalError("invalid", `there is no setting ${JSON.stringify(name)}; there are ${names}`);
}

function show(settings: Settings, only: Setting | undefined, flags: Flags): void {
  const rows = (only ? [only] : SETTINGS).map(({ name, key, format, help }) => {
    return [name, format(settings[key]), help];
  });
  if (flags.json) printJson(Object.fromEntries(rows));
  else if (only) stdout.write(`${rows[0][1]}\n`);
  else stdout.write(formatTable(rows.map((row) => row.slice(0, stdout.isTerminal ? 3 : 2))));
}

async function run([path, name, text]: string[], flags: Flags): Promise<void> {
  const setting = name === undefined ? undefined : settingNamed(name);
  if (!setting || text === undefined) {
    if (flags.principal !== undefined || flags.requestId !== undefined) {
      const message = "--principal and --request-id are logged with a change; give a NAME and a " +
        "VALUE, or leave them out";
      throw new WalError("invalid", message);
    }
    const options = { mode: "read", keyless: true } as const;
    return show(await withEngine(path, flags, options, ({ log }) => log.settings), setting, flags);
  }
  const changes = { [setting.key]: setting.parse(name, text) };
  changeSettings(DEFAULT_SETTINGS, changes);
  const settings = await withEngine(path, flags, {
    mode: "write",
    recordAs: ["config", `${name} ${text}`],
  }, async (engine) => {
    await engine.configure(changes, contextOf(flags));
    return engine.log.settings;
  });
  if (flags.json) show(settings, setting, flags);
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
