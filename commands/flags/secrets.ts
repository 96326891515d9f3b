// Where keys and passphrases come from: files, the environment or a prompt, and never an argument.
import {
  parseKey,
  parsePassphrase,
  type Secret,
  WalError,
  type WrappedKey,
} from "../../src/mod.ts";
import { readStart } from "../terminal/secret_file.ts";
import type { Flag, Flags } from "../cli/command.ts";

export { readStart };

export const secretFlags: Flag[] = [
  { flags: "--key-file <F>", help: "the key of an encrypted store (or WALCTL_KEY_FILE)" },
  { flags: "--passphrase-file <F>", help: "a file with its passphrase (or WALCTL_PASSPHRASE)" },
];

export type SecretKind = "key" | "passphrase";

/** More than any key or passphrase file holds, so that the library can tell one that is too long. */
const READ_BYTES = 8192;
const GIVE_KEY = "pass --key-file F or set WALCTL_KEY_FILE";
const GIVE_PASSPHRASE = "pass --passphrase-file F or set WALCTL_PASSPHRASE";

/** A file may be a pipe, which can be read only once. */
const secretsRead = new Map<string, Secret>();

/** The secret named by the flags or else by the environment, if any. */
// deno-lint-ignore require-await
export async function givenSecret(flags: Flags): Promise<Secret | undefined> {
  const flagged = secretInFiles(flags.keyFile, flags.passphraseFile, "--");
  if (flagged) return flagged;
  const { WALCTL_KEY_FILE: keyFile, WALCTL_PASSPHRASE: passphrase } = process.env;
  if (keyFile) return readSecret("key", keyFile);
  return passphrase ? { passphrase } : undefined;
}

/**
 * What is wrong with the variable that would encrypt a new store, if anything. A store that exists
 * is opened all the same, since it has a key already or has none.
 */
export async function faultOfSecretVariable(flags: Flags): Promise<WalError | undefined> {
  const { WALCTL_KEY_FILE: keyFile, WALCTL_PASSPHRASE: passphrase } = process.env;
  if (flags.keyFile !== undefined || flags.passphraseFile !== undefined || keyFile) return;
  if (passphrase) {
    if (!passphrase.includes("\ufffd")) return;
    const { exactVariable } = await import("../terminal/inherited.ts");
    if (exactVariable("WALCTL_PASSPHRASE")!.isWellFormed()) return;
    const message = "WALCTL_PASSPHRASE is not UTF-8, so some of its bytes would not count; " +
      "convert it with `iconv -f ENCODING -t UTF-8`";
    return new WalError("key", message);
  }
  if (keyFile === undefined && passphrase === undefined) return;
  const name = passphrase === undefined ? "WALCTL_KEY_FILE" : "WALCTL_PASSPHRASE";
  const message = `${name} is set but empty, so no store was made; give it a value, or ` +
    `\`unset ${name}\` for a store that is not encrypted`;
  return new WalError("key", message);
}

/** The secret in one of a pair of flags, such as `--new-key-file` and `--new-passphrase-file`. */
export function secretInFiles(
  keyFile: Flags[string],
  passphraseFile: Flags[string],
  flagPrefix: string,
): Secret | undefined {
  if (keyFile !== undefined && passphraseFile !== undefined) {
    const choice = `${flagPrefix}key-file or ${flagPrefix}passphrase-file`;
    throw new WalError("invalid", `give either ${choice}, not both`);
  }
  if (keyFile !== undefined) return readSecret("key", String(keyFile));
  if (passphraseFile !== undefined) return readSecret("passphrase", String(passphraseFile));
}

/** For an encrypted store whose secret was not given: prompts, or says what to pass. */
export function askSecret(key: WrappedKey): Promise<Secret> {
  return askForSecret(key.scrypt ? "passphrase" : "key");
}

export async function askForSecret(kind: SecretKind): Promise<Secret> {
  if (kind === "key") throw new WalError("key", `the store is encrypted; ${GIVE_KEY}`);
  const { askPassword, canPrompt } = await import("../terminal/prompt.ts");
  const passphrase = canPrompt() ? await askPassword("Passphrase") : "";
  if (!passphrase) throw new WalError("key", `the store is encrypted; ${GIVE_PASSPHRASE}`);
  return { passphrase };
}

/** The secret to encrypt a store with: the one given, or a passphrase typed twice. */
export async function newSecret(flags: Flags): Promise<Secret> {
  const advice = "pass --key-file F (`walctl keygen F` makes one) or --passphrase-file F";
  const given = await givenSecret(flags);
  const fault = given && await faultOfSecretVariable(flags);
  if (fault) throw fault;
  return given ?? await askNewPassphrase(advice);
}

/** `advice` says what to pass when there is no terminal to ask on. */
export async function askNewPassphrase(advice: string): Promise<Secret> {
  const { askPassword, canPrompt } = await import("../terminal/prompt.ts");
  if (!canPrompt()) throw new WalError("key", `there is no key to encrypt with; ${advice}`);
  const passphrase = await askPassword("New passphrase");
  if (!passphrase) throw new WalError("key", "the passphrase is empty; nothing was changed");
  if (passphrase !== await askPassword("New passphrase, again")) {
    throw new WalError("key", "the two passphrases differ; nothing was changed");
  }
  return { passphrase };
}

function readSecret(kind: SecretKind, file: string): Secret {
  const known = secretsRead.get(`${kind} ${file}`);
  if (known) return known;
  const bytes = readStart(kind, file, READ_BYTES);
  const secret = kind === "key"
    ? { key: parseKey(bytes, file) }
    : { passphrase: parsePassphrase(bytes, file) };
  secretsRead.set(`${kind} ${file}`, secret);
  return secret;
}
