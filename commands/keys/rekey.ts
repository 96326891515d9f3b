import {
  type CipherName,
  CIPHERS,
  type ConvertReport,
  rekey,
  type Secret,
  WalError,
} from "../../src/mod.ts";
import { shellPath } from "../../src/text.ts";
import { canPrompt } from "../terminal/prompt.ts";
import type { Command, Flags } from "../cli/command.ts";
import { checkSecret, presentSecret, runConversion, secretKindOf } from "./conversion.ts";
import { jsonFlag, writeFlags } from "../flags/store.ts";
import { askNewPassphrase, secretInFiles, type SecretKind } from "../flags/secrets.ts";

const GIVE_NEW = "pass --new-key-file F (`walctl keygen F` makes one) or --new-passphrase-file F";

function describe(path: string, reencrypted: boolean, report: ConvertReport): string {
  const earlier = "Earlier backups and archives keep the old form and key";
  if (reencrypted) {
    return `Encrypted ${path} anew with ${report.cipher}.\n${earlier}: keep the old key for as ` +
      "long as you keep them.";
  }
  const outcome = report.changed ? `Changed the key of ${path}` : `${path} already has the new key`;
  return `${outcome}.\n${earlier}. The data key in them is still in use: if the old key has ` +
    "leaked, run this with --reencrypt.";
}

async function secretsOf(
  path: string,
  kind: SecretKind,
  flags: Flags,
): Promise<[old: Secret, new: Secret]> {
  const given = secretInFiles(flags.newKeyFile, flags.newPassphraseFile, "--new-");
  if (!given && !canPrompt()) throw new WalError("invalid", `there is no new key; ${GIVE_NEW}`);
  const secret = await presentSecret(kind, flags);
  if (!given) await checkSecret(path, secret);
  return [secret, given ?? await askNewPassphrase(GIVE_NEW)];
}

async function run([path]: string[], flags: Flags): Promise<void> {
  const kind = await secretKindOf(path, flags);
  if (!kind) {
    const advice = `run \`walctl encrypt ${shellPath(path)}\``;
    throw new WalError("key", `${path} is not encrypted, so it has no key; ${advice}`);
  }
  const secrets = await secretsOf(path, kind, flags);
  const reencrypt = flags.reencrypt === true;
  const cipher = flags.cipher as CipherName | undefined;
  await runConversion(
    "Encrypting anew",
    flags,
    (options) => rekey(path, ...secrets, { ...options, reencrypt, cipher }),
    (report) => describe(path, reencrypt, report),
  );
}

export const commands: Command[] = [{
  name: "rekey",
  operands: "<STORE>",
  summary: "Change the key or passphrase of a store",
  description: "Wraps the store's data key under a new key or passphrase, which is instant. " +
    "With --reencrypt it also replaces the data key, and rewrites the store as encrypt does. " +
    "If it is interrupted, the old key or the new one opens the store; run it again.",
  flags: [
    { flags: "--new-key-file <F>", help: "the new key" },
    { flags: "--new-passphrase-file <F>", help: "a file with the new passphrase" },
    { flags: "--reencrypt", help: "rewrite everything under a new data key" },
    {
      flags: "--cipher <NAME>",
      help: "with --reencrypt, the cipher to change to",
      choices: CIPHERS,
    },
    jsonFlag,
    ...writeFlags,
  ],
  examples: [
    "walctl keygen old.key && walctl keygen new.key",
    "walctl append orders 'order 1 paid' --key-file old.key",
    "walctl rekey orders --key-file old.key --new-key-file new.key",
  ],
  run,
}];
