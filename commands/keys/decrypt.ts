import { type ConvertReport, decrypt } from "../../src/mod.ts";
import { requireConsent } from "../terminal/prompt.ts";
import type { Command, Flags } from "../cli/command.ts";
import { checkSecret, presentSecret, runConversion, secretKindOf } from "./conversion.ts";
import { jsonFlag, writeFlags, yesFlag } from "../flags/store.ts";

function describe(path: string, { changed }: ConvertReport): string {
  if (!changed) return `${path} is already in plaintext.`;
  return `Decrypted ${path}.\nEarlier backups and archives keep the old form and key: ` +
    "keep the key for as long as you keep them.";
}

async function run([path]: string[], flags: Flags): Promise<void> {
  const kind = await secretKindOf(path, flags);
  const secret = kind && await presentSecret(kind, flags);
  if (secret && !flags.yes) {
    await checkSecret(path, secret);
    await requireConsent(`Write all of ${path} to disk in plaintext?`, false);
  }
  await runConversion(
    "Decrypting",
    flags,
    (options) => decrypt(path, secret, options),
    (report) => describe(path, report),
  );
}

export const commands: Command[] = [{
  name: "decrypt",
  operands: "<STORE>",
  summary: "Turn an encrypted store into a plain one",
  description:
    "Rewrites the log, the tables and the quarantine in plaintext. LSNs stay the same. " +
    "It needs room for a second copy of the store, and writers wait meanwhile. If it is " +
    "interrupted, run it again.",
  flags: [yesFlag, jsonFlag, ...writeFlags],
  examples: [
    "walctl keygen orders.key",
    "walctl append orders 'order 1 paid' --key-file orders.key",
    "walctl decrypt orders --key-file orders.key --yes",
  ],
  run,
}];
