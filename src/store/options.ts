// How a `Store` is opened, and what that means to the engine.
import type { CipherName, Secret, WrappedKey } from "../crypto/mod.ts";
import { WalError } from "../errors.ts";
import {
  copyOptions,
  copySettings,
  type EngineOptions,
  type PathOptions,
  refuseMisplacedSecret,
} from "../engine/mod.ts";
import type { Settings, SyncSchedule } from "../log/mod.ts";
import type { Application } from "./application.ts";
import type { SegmentInfo } from "../engine/mod_upkeep.ts";

export interface StoreOptions extends PathOptions {
  /** Whether a missing store is created. It is, unless this is false or `readOnly` is set. */
  create?: boolean;
  readOnly?: boolean;
  /** Check the whole log first, and refuse even a torn tail, which is otherwise cut. */
  strict?: boolean;
  /** Unlocks an encrypted store. A store that is created with one is encrypted. */
  secret?: Secret;
  /** Called for an encrypted store if no `secret` was given. With `key.scrypt`, it wants a passphrase. */
  askSecret?: (key: WrappedKey) => Promise<Secret>;
  /** Open an encrypted store without its secret. Its settings and LSNs can be read, but no data. */
  keyless?: boolean;
  /** Ignore `secret` if the store is not encrypted. By default only a `readOnly` handle does. */
  allowPlain?: boolean;

  /** For a store that is created. `Store.configure` changes them later. */
  settings?: Partial<Settings>;
  /** For a store that is created: the LSN of its first entry. */
  firstLsn?: number;
  /** For a store that is created: its segment files are named `PREFIX@…`. It gets format 2. */
  prefix?: string;
  /** For a store that is created with a secret. */
  cipher?: CipherName;

  /** For this handle, in place of the store's own setting. */
  sync?: SyncSchedule;
  /** For this handle, in place of the store's own setting: bytes of cached pages. */
  cacheSize?: number;
  /** Bytes of entries that `read` keeps. The default is 8 MiB. */
  entryCacheSize?: number;
  /** Bytes of frames gathered for one write. The default is 512 KiB, and the least is one frame. */
  bufferSize?: number;
  /** How long to wait for a lock. The default is 30 seconds. */
  waitMs?: number;

  /** Whether this handle runs checkpoints and retention by itself. It does, unless this is false. */
  upkeep?: boolean;
  /** Apply retention this often, as well as at checkpoints and rotations. */
  retentionIntervalMs?: number;
  /** Called before each segment is removed. If it fails, the segment stays. */
  janitor?: (segment: SegmentInfo) => void | Promise<void>;
  application?: Application;
  /** Told when work that nobody awaits fails: an automatic checkpoint, or a sync on the timer. */
  onError?: (error: unknown) => void;
}

/** The options as they are now. The caller may change its own object afterwards. */
export function fixedOptions(given: StoreOptions): StoreOptions {
  if (typeof given !== "object" || given === null || given instanceof Uint8Array) {
    throw new WalError(
      "invalid",
      "the options must be an object, as in { secret: { passphrase } }",
    );
  }
  const options = copyOptions(given);
  refuseMisplacedSecret(options);
  const { settings, sync } = options;
  return { ...options, ...copySettings({ sync }), settings: settings && copySettings(settings) };
}

export function engineOptionsOf(options: StoreOptions): EngineOptions {
  for (const name of ["entryCacheSize", "bufferSize", "waitMs", "retentionIntervalMs"] as const) {
    const value = options[name] ?? 0;
    if (typeof value === "number" && value >= 0) continue;
    throw new WalError("invalid", `${name} must be a number, 0 or more`);
  }
  const { readOnly, create = true, sync, cacheSize, bufferSize } = options;
  const { disk, strict, secret, settings, firstLsn, prefix, cipher, waitMs, onError } = options;
  const { askSecret, keyless, allowPlain } = options;
  return {
    ...{ askSecret, keyless, allowPlain },
    ...{ disk, strict, secret, settings, firstLsn, prefix, cipher, waitMs, onError },
    mode: readOnly ? "read" : create ? "create" : "write",
    overrides: { sync, cacheSize },
    bufferBytes: bufferSize,
  };
}
