import { type CipherName, CIPHERS, type ConvertReport, encrypt } from "../../src/mod.ts";
import type { Command, Flags } from "../cli/command.ts";
import { presentSecret, runConversion, secretKindOf } from "./conversion.ts";
import { jsonFlag, writeFlags } from "../flags/store.ts";
import { newSecret } from "../flags/secrets.ts";

function describe(path: string, { changed, cipher }: ConvertReport): string {
  const outcome = changed ? `Encrypted ${path}` : `${path} is already encrypted under this key,`;
  return `${outcome} with ${cipher}.\nEarlier backups and archives keep the old form and key: ` +
    "what was copied in plaintext stays so, and freed disk blocks may hold it too.";
}

async function run([path]: string[], flags: Flags): Promise<void> {
  const kind = await secretKindOf(path, flags);
  const secret = kind ? await presentSecret(kind, flags) : await newSecret(flags);
  const cipher = flags.cipher as CipherName | undefined;
  await runConversion(
    "Encrypting",
    flags,
    (options) => encrypt(path, secret, { ...options, cipher }),
    (report) => describe(path, report),
  );
}

export const commands: Command[] = [{
  name: "encrypt",
  operands: "<STORE>",
  summary: "Encrypt a plain store in place",
  description: "Rewrites the log, the tables and the quarantine under the key or passphrase " +
    "given, or asks for a new passphrase. LSNs stay the same. It needs room for a second copy of " +
    "the store, and writers wait meanwhile. If it is interrupted, run it again.",
  flags: [
    { flags: "--cipher <NAME>", help: `the cipher (default ${CIPHERS[0]})`, choices: CIPHERS },
    jsonFlag,
    ...writeFlags,
  ],
  examples: [
    "walctl append orders 'order 1 paid'",
    "walctl keygen orders.key",
    "walctl encrypt orders --key-file orders.key",
    "walctl replay orders --key-file orders.key",
  ],
  run,
}];
