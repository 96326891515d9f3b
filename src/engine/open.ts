// From a path and a secret to a log that is ready to be read.
import {
  changeSettings,
  Damage,
  DEFAULT_SETTINGS,
  isUrl,
  Layout,
  Log,
  type LogOptions,
  type Settings,
  stepThrough,
  untilSettled,
  Walker,
} from "../log/mod.ts";
import type { CipherName, Secret, WrappedKey } from "../crypto/mod.ts";
import { isKind, shellPath, WalError } from "../errors.ts";
import { type Disk, realDisk } from "../io/mod.ts";

export interface UnlockOptions {
  secret?: Secret;
  /** Called for an encrypted store whose secret was not given. */
  askSecret?: (key: WrappedKey) => Promise<Secret>;
  /** Go on without the key if it was not given. */
  keyless?: boolean;
}

export interface OpenOptions extends UnlockOptions {
  disk?: Disk;
  /**
   * `recover` is for a reader that may finish an interrupted transaction, `create` makes a missing
   * store, and `new` insists on making one.
   */
  mode?: "read" | "recover" | "write" | "create" | "new";
  /** Ignore the secret if the store is not encrypted. */
  allowPlain?: boolean;
  waitMs?: number;
  /** Check the whole log first, and refuse even a torn tail. */
  strict?: boolean;
  /** For this handle, in place of the store's own. */
  overrides?: Partial<Settings>;
  /** These four apply to a store that is created. */
  settings?: Partial<Settings>;
  firstLsn?: number;
  prefix?: string;
  cipher?: CipherName;
}

export async function unlockLog(log: Log, options: UnlockOptions): Promise<void> {
  const { key } = log.control;
  if (!key || log.encryption.usable || (options.keyless && !options.secret)) return;
  const secret = options.secret ?? await options.askSecret?.(key);
  if (!secret) {
    const wanted = key.scrypt ? "passphrase" : "key";
    throw new WalError("key", `${log.path} is encrypted; give its ${wanted}`, { file: log.path });
  }
  const { unlockKey } = await import("../crypto/mod_keys.ts");
  log.unlock(await unlockKey(log.disk, log.storeId, key, secret));
}

function checkWholeLog(log: Log): void {
  untilSettled(log, () => {
    const walker = new Walker(log);
    stepThrough(walker, () => {
      const frame = walker.next();
      if (frame && log.encryption.usable) walker.runs(frame);
      return frame !== undefined;
    });
  });
  const { torn, blank, damage } = log.tail;
  if (damage) throw damage;
  if (torn) throw new Damage("torn-tail", torn);
  if (blank.length > 0) throw new Damage("torn-tail", { file: log.segmentPath(blank[0]) });
}

async function openOrCreate(layout: Layout, open: OpenOptions, options: LogOptions): Promise<Log> {
  if (open.mode !== "new") {
    try {
      return new Log(layout, options);
    } catch (error) {
      if (open.mode !== "create" || !isKind(error, "not-a-store")) throw error;
    }
  }
  const { createStore } = await import("./create.ts");
  const created = await createStore(layout.disk, layout.path, open);
  if (!created && open.mode === "new") {
    const file = layout.path;
    const message = `there is already a store at ${file}; change its settings with ` +
      `\`walctl config ${shellPath(file)}\``;
    throw new WalError("invalid", message, { file, code: "EEXIST" });
  }
  const log = new Log(layout, options, created?.control);
  if (created?.encryption) log.unlock(created.encryption);
  return log;
}

/** The path as messages show it, with no slash at its end. */
export function storePath(path: string): string {
  if (typeof path !== "string" || path === "") {
    throw new WalError("invalid", "the path of a store must not be empty");
  }
  if (!isUrl(path)) return path.replace(/(?<=[^/])\/+$/, "");
  // It is not quoted, since it may hold credentials.
  const message = "a URL cannot be opened as a store; replay, inspect, verify and restore read one";
  throw new WalError("not-a-store", message);
}

export async function openLog(path: string, options: OpenOptions = {}): Promise<Log> {
  const { disk = realDisk, mode = "write", waitMs, overrides = {} } = options;
  const checked = changeSettings(DEFAULT_SETTINGS, overrides);
  const given = Object.entries(checked).filter(([key]) =>
    overrides[key as keyof Settings] !== undefined
  );
  const layout = new Layout(disk, storePath(path));
  const logOptions = { readOnly: mode === "read", waitMs, settings: Object.fromEntries(given) };
  const log = await openOrCreate(layout, options, logOptions);
  try {
    const allowsPlain = options.allowPlain || mode === "read" || mode === "recover";
    if (options.secret && !log.control.key && !allowsPlain) {
      const message = `a key was given, but ${log.path} is not encrypted, so nothing was ` +
        `written; run \`walctl encrypt ${shellPath(log.path)}\`, or leave the key out`;
      throw new WalError("key", message, { file: log.path });
    }
    await unlockLog(log, options);
    log.refresh();
    if (options.strict) checkWholeLog(log);
    return log;
  } catch (error) {
    log.close();
    throw error;
  }
}
