// Encrypting, decrypting and changing the key of a store in place. Each may be run again after a
// crash: it then does the work anew, or finds it committed and finishes it.
import { type CipherName, CIPHERS, type Secret } from "../crypto/mod.ts";
import { amended, isKind, shellPath, WalError } from "../errors.ts";
import type { Disk } from "../io/mod.ts";
import type { Log } from "../log/mod.ts";
import { Engine, unlockLog } from "../engine/mod.ts";

/** What `encrypt`, `decrypt` and `rekey` all take. */
export interface ConvertOptions {
  disk?: Disk;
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
  store: string,
  { disk, waitMs }: ConvertOptions,
  change: Change,
): Promise<ConvertReport> {
  const engine = await Engine.open(store, { disk, waitMs, keyless: true });
  try {
    const bytes = await change(engine);
    // An empty rewrite finishes a committed one, and clears away one that was not.
    if (bytes === undefined) await engine.rewrite(engine.consent(), () => {});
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

async function sealAnew(engine: Engine, secret: Secret, options: EncryptOptions): Promise<number> {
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
  const { sealKeptControls } = await import("./convert_quarantine.ts");
  const key = await rewrapKey(log.disk, log.storeId, log.sealer, secret);
  let begun = false;
  try {
    await engine.write(engine.consent(), (writer) => {
      requireSameKey(log, oldKey);
      sealKeptControls(log);
      begun = true;
      writer.updateControl({ key });
    });
    return 0;
  } catch (error) {
    throw begun && error instanceof WalError ? amended(error, HALF_DONE) : error;
  }
}

export function noKeyToChange(file: string): WalError {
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

/** Does nothing if the store is already encrypted under this secret. */
export function encrypt(
  store: string,
  secret: Secret,
  options: EncryptOptions = {},
): Promise<ConvertReport> {
  return convert(store, options, async (engine) => {
    const { log, log: { path: file, control: { key } } } = engine;
    if (!key) {
      return await recorded(engine, options, ["encrypt"], () => sealAnew(engine, secret, options));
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

/** Does nothing if the store is already plain. */
export function decrypt(
  store: string,
  secret: Secret | undefined,
  options: ConvertOptions = {},
): Promise<ConvertReport> {
  return convert(store, options, async (engine) => {
    if (!engine.log.control.key) return undefined;
    await unlockLog(engine.log, { secret });
    const { convertFiles, PLAIN_FORM } = await import("./convert_files.ts");
    const work = (): Promise<number> => convertFiles(engine, PLAIN_FORM, options.progress);
    return await recorded(engine, options, ["decrypt"], work);
  });
}

/** Wraps the data key under a new secret or, with `reencrypt`, replaces it. */
export function rekey(
  store: string,
  secret: Secret,
  newSecret: Secret,
  options: RekeyOptions = {},
): Promise<ConvertReport> {
  return convert(store, options, async (engine) => {
    const { log, log: { control: { key } } } = engine;
    if (!key) throw noKeyToChange(log.path);
    if (!options.reencrypt && (options.cipher ?? key.cipher) !== key.cipher) {
      throw new WalError("invalid", "changing the cipher rewrites the store; add --reencrypt");
    }
    const used = await unlockEither(log, secret, newSecret);
    // Nothing shows whether the run that brought the new secret replaced the data key too.
    if (options.reencrypt) {
      const work = (): Promise<number> => sealAnew(engine, newSecret, options);
      return await recorded(engine, options, ["rekey", "--reencrypt"], work);
    }
    if (used !== secret) return undefined;
    return await recorded(engine, options, ["rekey"], () => rewrap(engine, newSecret));
  });
}
