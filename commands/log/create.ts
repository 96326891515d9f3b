import { type CipherName, CIPHERS } from "../../src/crypto/sealer.ts";
import { realDisk } from "../../src/io/real/real_disk.ts";
import {
  changeSettings,
  DEFAULT_SETTINGS,
  SETTINGS,
  type Settings,
} from "../../src/log/format/settings.ts";
import { storeExists } from "../../src/engine/create.ts";
import { printJson, sayOnTerminal } from "../terminal/output.ts";
import { parseCount } from "../../src/text.ts";
import type { Command, Flag, Flags } from "../cli/command.ts";
import { flagValue, jsonFlag, storeFlags, withEngine } from "../flags/store.ts";
import { givenSecret, newSecret } from "../flags/secrets.ts";

const SWITCH_WORDS = ["on", "off", "true", "false", "yes", "no", "1", "0"];

const settingFlags: Flag[] = SETTINGS.map(({ name, key, operand, help, format }) =>
  typeof DEFAULT_SETTINGS[key] === "boolean"
    ? { flags: `--${name} [${operand}]`, help, choices: SWITCH_WORDS }
    : {
      flags: `--${name} <${operand}>`,
      help: `${help} (default ${format(DEFAULT_SETTINGS[key])})`,
    }
);

function settingsOf(flags: Flags): Settings {
  const given = SETTINGS.map(({ name, key, parse }) => [key, flagValue(flags, name, parse)]);
  return changeSettings(DEFAULT_SETTINGS, Object.fromEntries(given));
}

async function run([path]: string[], flags: Flags): Promise<void> {
  const settings = settingsOf(flags);
  const firstLsn = flagValue(flags, "first-lsn", (what, text) => parseCount(what, text, 1));
  const cipher = flags.cipher as CipherName | undefined;
  const needsSecret = (flags.encrypt || cipher) && !storeExists(realDisk, path);
  const secret = needsSecret ? await newSecret(flags) : await givenSecret(flags);
  const options = { mode: "new", settings, firstLsn, cipher, secret } as const;
  const { control } = await withEngine(path, flags, options, (engine) => engine.log);
  const encrypted = control.key !== undefined;
  if (flags.json) {
    printJson({ path, store_id: control.storeId, first_lsn: control.start.lsn, encrypted });
  } else {sayOnTerminal(
      `Created ${path}${encrypted ? `, encrypted with ${control.key!.cipher}` : ""}.`,
    );}
}

export const commands: Command[] = [{
  name: "create",
  operands: "<STORE>",
  summary: "Make a new store",
  description: "Commands that write make a missing store by themselves, with the default " +
    "settings. Use create to choose others. A store that is created with a key is encrypted.",
  flags: [
    ...settingFlags,
    { flags: "--first-lsn <N>", help: "the LSN of the first entry (default 1)" },
    { flags: "--encrypt", help: "encrypt it, asking for a passphrase if no key is given" },
    { flags: "--cipher <NAME>", help: `the cipher (default ${CIPHERS[0]})`, choices: CIPHERS },
    jsonFlag,
    ...storeFlags,
  ],
  examples: [
    "walctl create orders",
    "walctl create metrics --sync 200ms,1MiB --compress zstd --max-size 1GiB",
  ],
  run,
}];
