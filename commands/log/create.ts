import {
  type CipherName,
  CIPHERS,
  listSettings,
  parseSetting,
  type Settings,
  Store,
} from "../../src/mod.ts";
import { parseCount } from "../../src/text.ts";
import type { Command, Flag, Flags } from "../cli/command.ts";
import { givenSecret, newSecret } from "../flags/secrets.ts";
import { flagValue, jsonFlag, storeFlags, withStore } from "../flags/store.ts";
import { printJson, sayOnTerminal } from "../terminal/output.ts";

const SETTINGS = listSettings();
const SWITCH_WORDS = ["on", "off", "true", "false", "yes", "no", "1", "0"];

const settingFlags: Flag[] = SETTINGS.map(({ name, operand, help, byDefault }) =>
  operand === "on|off"
    ? { flags: `--${name} [${operand}]`, help, choices: SWITCH_WORDS }
    : { flags: `--${name} <${operand}>`, help: `${help} (default ${byDefault})` }
);

function settingsOf(flags: Flags): Partial<Settings> {
  const given = SETTINGS.map(({ name }) =>
    flagValue(flags, name, (what, text) => parseSetting(name, text, what))
  );
  return Object.assign({}, ...given);
}

async function run([path]: string[], flags: Flags): Promise<void> {
  const settings = settingsOf(flags);
  const firstLsn = flagValue(flags, "first-lsn", (what, text) => parseCount(what, text, 1));
  const prefix = flags.prefix as string | undefined;
  const cipher = flags.cipher as CipherName | undefined;
  const needsSecret = (flags.encrypt || cipher) &&
    !await Store.exists(path, { relativePaths: true });
  const secret = needsSecret ? await newSecret(flags) : await givenSecret(flags);
  await withStore(
    path,
    flags,
    { mode: "new", settings, firstLsn, prefix, cipher, secret },
    (store) => {
      const encrypted = store.cipher !== undefined;
      if (flags.json) printJson({ path, store_id: store.id, first_lsn: store.firstLsn, encrypted });
      else sayOnTerminal(`Created ${path}${encrypted ? `, encrypted with ${store.cipher}` : ""}.`);
    },
  );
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
    {
      flags: "--prefix <NAME>",
      help: "start the segment files' names with NAME@ (needs format 2)",
    },
    { flags: "--encrypt", help: "encrypt it, asking for a passphrase if no key is given" },
    { flags: "--cipher <NAME>", help: `the cipher (default ${CIPHERS[0]})`, choices: CIPHERS },
    jsonFlag,
    ...storeFlags,
  ],
  examples: [
    "walctl create orders",
    "walctl create invoices --prefix billing",
    "walctl create metrics --sync 200ms,1MiB --compress zstd --max-size 1GiB",
  ],
  run,
}];
