// Encrypting, decrypting and changing the key of a store in place. Each may be run again after a
// crash: it then does the work anew, or finds it committed and finishes it.
import { type CipherName, CIPHERS, type Secret } from "../crypto/mod.ts";
import { amended, isKind, shellPath, WalError } from "../errors.ts";
import type { Log } from "../log/mod.ts";
import {
  copyOptions,
  copySecret,
  Engine,
  type PathOptions,
  resolvePath,
  unlockLog,
} from "../engine/mod.ts";

/** What `encrypt`, `decrypt` and `rekey` all take. */
export interface ConvertOptions extends PathOptions {
  /** How long to wait for a lock. The default is 30 seconds. */
  waitMs?: number;
  /** Who is asking, and for which request. If either is given, the store records the change. */
  principal?: string;
  requestId?: string;
  progress?: (doneBytes: number, totalBytes: number) => void;
}

/** Options of `encrypt`. */
export interface EncryptOptions extends ConvertOptions {
  /** The default is XChaCha20-Poly1305. */
  cipher?: CipherName;
}

/** Options of `rekey`. */
export interface RekeyOptions extends ConvertOptions {
  /** Also replace the data key, which rewrites the whole store. */
  reencrypt?: boolean;
  /** With `reencrypt`, the cipher to change to. */
  cipher?: CipherName;
}

/** How a conversion left the store. */
export interface ConvertReport {
  /** False if the store had this form already, perhaps from a run that was interrupted. */
  changed: boolean;
  /** Undefined for a plain store. */
  cipher: CipherName | undefined;
  bytesRewritten: number;
  lastLsn: number;
  /** What others have put in the quarantine directory, and was left as it is. */
  leftAlone: string[];
}

/** Does the work on an engine that is not yet unlocked. Undefined means that there was none. */
type Change = (engine: Engine) => Promise<number | undefined>;

async function convert(
  store: string | URL,
  options: ConvertOptions,
  change: Change,
): Promise<ConvertReport> {
  const { disk, waitMs } = options;
  const engine = await Engine.open(resolvePath(store, options), { disk, waitMs, keyless: true });
  try {
    const bytes = await change(engine);
    // An empty rewrite finishes a committed one, and clears away one that was not.
    if (bytes === undefined) await engine.rewrite(engine.permit(), () => {});
    const { log } = engine;
    const { listQuarantine } = await import("./convert_quarantine.ts");
    return {
      changed: bytes !== undefined,
      cipher: log.control.key?.cipher,
      bytesRewritten: bytes ?? 0,
      lastLsn: log.end.lsn - 1,
      leftAlone: listQuarantine(log).foreign,
    };
  } finally {
    await engine.close();
  }
}

async function recorded(
  engine: Engine,
  options: ConvertOptions,
  [action, detail = ""]: string[],
  work: () => Promise<number>,
): Promise<number> {
  const { recordOperation } = await import("../engine/mod_upkeep.ts");
  return await recordOperation(engine, options, action, detail, work);
}

async function encryptAnew(
  engine: Engine,
  secret: Secret,
  options: EncryptOptions,
): Promise<number> {
  const { disk, storeId, control } = engine.log;
  const { createKey } = await import("../crypto/mod_keys.ts");
  const { convertFiles } = await import("./convert_files.ts");
  const cipher = options.cipher ?? control.key?.cipher ?? CIPHERS[0];
  const form = await createKey(disk, storeId, cipher, secret);
  return await convertFiles(engine, form, options.progress);
}

async function rewrap(engine: Engine, secret: Secret): Promise<number> {
  const { log, log: { control: { key: oldKey } } } = engine;
  const { rewrapKey } = await import("../crypto/mod_keys.ts");
  const { HALF_DONE, requireSameKey } = await import("./convert_files.ts");
  const { encryptKeptControls } = await import("./convert_quarantine.ts");
  const key = await rewrapKey(log.disk, log.storeId, log.encryption, secret);
  let begun = false;
  try {
    await engine.write(engine.permit(), (writer) => {
      requireSameKey(log, oldKey);
      encryptKeptControls(log);
      begun = true;
      writer.updateControl({ key, rekeys: (log.control.rekeys ?? 0) + 1 });
    });
    return 0;
  } catch (error) {
    throw begun && error instanceof WalError ? amended(error, HALF_DONE) : error;
  }
}

function noKeyToChange(file: string): WalError {
  const advice = `run \`walctl encrypt ${shellPath(file)}\``;
  return new WalError("key", `${file} is not encrypted, so it has no key; ${advice}`, { file });
}

/** Unlocks the log with the old secret or, if an earlier run got that far, with the new one. */
async function unlockEither(log: Log, secret: Secret, newSecret: Secret): Promise<Secret> {
  try {
    await unlockLog(log, { secret });
    return secret;
  } catch (error) {
    if (!isKind(error, "key")) throw error;
    await unlockLog(log, { secret: newSecret }).catch(() => Promise.reject(error));
    return newSecret;
  }
}

/**
 * Encrypts a plain store in place, keeping its LSNs. It needs room for a second copy, and writers
 * wait meanwhile. Handles that were open before fail with kind `key`, and must be opened again.
 * It does nothing if the store is already encrypted under this secret.
 *
 * ```ts
 * import { encrypt, Store } from "walctl";
 *
 * await (await Store.create("diary")).close();
 * const key = crypto.getRandomValues(new Uint8Array(32));
 * const { cipher } = await encrypt("diary", { key });
 * console.log(cipher); // xchacha20-poly1305
 * ```
 */
export async function encrypt(
  store: string | URL,
  secret: Secret,
  options: EncryptOptions = {},
): Promise<ConvertReport> {
  [secret, options] = [copySecret(secret), copyOptions(options)];
  return await convert(store, options, async (engine) => {
    const { log, log: { path: file, control: { key } } } = engine;
    if (!key) {
      return await recorded(
        engine,
        options,
        ["encrypt"],
        () => encryptAnew(engine, secret, options),
      );
    }
    await unlockLog(log, { secret }).catch((error) => {
      if (!isKind(error, "key")) throw error;
      const message = `${file} is already encrypted, under another key or passphrase; ` +
        `change it with \`walctl rekey ${shellPath(file)}\``;
      throw new WalError("key", message, { file, cause: error });
    });
    if ((options.cipher ?? key.cipher) === key.cipher) return undefined;
    const message = `${file} is already encrypted, with ${key.cipher}; change that with ` +
      `\`walctl rekey ${shellPath(file)} --reencrypt --cipher ${options.cipher}\``;
    throw new WalError("invalid", message, { file });
  });
}

/**
 * Turns an encrypted store into a plain one, in the way that `encrypt` does the reverse.
 *
 * ```ts
 * import { decrypt, Store } from "walctl";
 *
 * const secret = { key: crypto.getRandomValues(new Uint8Array(32)) };
 * await (await Store.create("minutes", { secret })).close();
 * await decrypt("minutes", secret);
 * ```
 */
export async function decrypt(
  store: string | URL,
  secret: Secret | undefined,
  options: ConvertOptions = {},
): Promise<ConvertReport> {
  [secret, options] = [copySecret(secret), copyOptions(options)];
  return await convert(store, options, async (engine) => {
    if (!engine.log.control.key) return undefined;
    await unlockLog(engine.log, { secret });
    const { convertFiles, PLAIN_FORM } = await import("./convert_files.ts");
    const work = (): Promise<number> => convertFiles(engine, PLAIN_FORM, options.progress);
    return await recorded(engine, options, ["decrypt"], work);
  });
}

/**
 * Locks an encrypted store with a new secret. That only wraps the data key anew, at once and with
 * open handles going on, unless `reencrypt` asks for a new data key too.
 *
 * ```ts
 * import { rekey, Store } from "walctl";
 *
 * const secret = { key: crypto.getRandomValues(new Uint8Array(32)) };
 * await (await Store.create("ledger", { secret })).close();
 * await rekey("ledger", secret, { passphrase: "seven owls on a wire" }, { reencrypt: true });
 * ```
 */
export async function rekey(
  store: string | URL,
  secret: Secret,
  newSecret: Secret,
  options: RekeyOptions = {},
): Promise<ConvertReport> {
  [secret, newSecret, options] = [copySecret(secret), copySecret(newSecret), copyOptions(options)];
  return await convert(store, options, async (engine) => {
    const { log, log: { control: { key } } } = engine;
    if (!key) throw noKeyToChange(log.path);
    if (!options.reencrypt && (options.cipher ?? key.cipher) !== key.cipher) {
      throw new WalError(
        "invalid",
        "changing the cipher rewrites the store; add `{ reencrypt: true }`",
      );
    }
    const used = await unlockEither(log, secret, newSecret);
    // Nothing shows whether the run that brought the new secret replaced the data key too.
    if (options.reencrypt) {
      const work = (): Promise<number> => encryptAnew(engine, newSecret, options);
      return await recorded(engine, options, ["rekey", "--reencrypt"], work);
    }
    if (used !== secret) return undefined;
    return await recorded(engine, options, ["rekey"], () => rewrap(engine, newSecret));
  });
}
