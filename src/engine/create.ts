// A store exists once its control file has its name. All that is written before is scrap, which the
// next attempt writes again.
import {
  bytesOfHead,
  changeSettings,
  cipherOf,
  type Control,
  CONTROL_FILES,
  DEFAULT_SETTINGS,
  DEFAULT_WAIT_MS,
  encodeControl,
  filesTag,
  formatFor,
  HEAD,
  type Head,
  headOfNewSegment,
  holdsRemains,
  isArchive,
  isPrefix,
  Layout,
  LOCK_NAMES,
  LOCKS,
  newSegmentHeader,
  positionAt,
  QUARANTINE,
  readControl,
  removeSegments,
  SegmentBuilder,
  segmentName,
  type Settings,
  STAGE,
  WAL,
  writeControl,
  WriteLock,
} from "../log/mod.ts";
import { type CipherName, CIPHERS, type Encryption, type Secret } from "../crypto/mod.ts";
import { WalError } from "../errors.ts";
import {
  afterLock,
  closing,
  type Disk,
  makeDirectories,
  randomU32,
  syncAncestors,
  writeNewFile,
} from "../io/mod.ts";
import { createPageFile, PAGE_FILES } from "../pages/mod_header.ts";

export interface CreateOptions {
  settings?: Partial<Settings>;
  firstLsn?: number;
  prefix?: string;
  /** Makes the store an encrypted one. */
  secret?: Secret;
  cipher?: CipherName;
  waitMs?: number;
}

const NEW_CONTROL = "control.new";

export function storeExists(disk: Disk, path: string): boolean {
  if (disk.stat(path)?.kind !== "directory") return false;
  return readControl(disk, path).control !== undefined || holdsRemains(disk, path);
}

/** Refuses a directory in which someone else's file has one of our names. */
function checkPlace(disk: Disk, path: string): void {
  if (disk.stat(path)?.kind === "file") {
    throw new WalError("not-a-store", `${path} is a file, not a walctl store`, { file: path });
  }
  if (isArchive(disk, path)) {
    const message = `${path} is an archive, which can only be read; make a store from it ` +
      "with `walctl restore`";
    throw new WalError("not-a-store", message, { file: path });
  }
  const isInTheWay = (name: string): boolean => {
    const kind = disk.stat(`${path}/${name}`)?.kind;
    if (name === STAGE && kind === "directory") return true;
    return [WAL, LOCKS, QUARANTINE].includes(name) ? kind === "file" : kind !== undefined;
  };
  const names = [...CONTROL_FILES, NEW_CONTROL, HEAD, ...PAGE_FILES, STAGE, WAL, LOCKS, QUARANTINE];
  const taken = names.find(isInTheWay);
  // The lock comes first, so with it there these files are left from an earlier attempt.
  if (!taken || disk.stat(`${path}/${LOCKS}/${LOCK_NAMES[0]}`)) return;
  const message = `cannot make a store in ${path}: it holds "${taken}", which walctl did not ` +
    "make; choose another directory";
  throw new WalError("not-a-store", message, { file: path });
}

/** Makes the directory and its lock files, durably. */
export function makePlace(disk: Disk, path: string): void {
  if (!disk.stat(path)) makeDirectories(disk, path);
  const layout = new Layout(disk, path);
  disk.makeDirectory(layout.pathOf(LOCKS));
  for (const name of LOCK_NAMES) disk.openLock(layout.pathOf(`${LOCKS}/${name}`), true).close();
  disk.syncDirectory(layout.pathOf(LOCKS));
  disk.syncDirectory(path);
  syncAncestors(disk, path);
}

function newControl(disk: Disk, options: CreateOptions): Control {
  const { firstLsn = 1, prefix } = options;
  if (prefix !== undefined && !isPrefix(prefix)) {
    const message = "`{ prefix }` must be 1 to 64 letters, digits, dots, dashes or underscores, " +
      `and not start with a dot or dash, unlike ${JSON.stringify(prefix)}`;
    throw new WalError("invalid", message);
  }
  if (!Number.isSafeInteger(firstLsn + 1) || firstLsn < 1) {
    throw new WalError("invalid", `the first LSN must be a whole number from 1 to 2^53 - 2`);
  }
  const settings = changeSettings(DEFAULT_SETTINGS, options.settings ?? {});
  const storeId = Buffer.alloc(16);
  disk.random(storeId);
  return {
    // A reader of format 1 would not find segments with such names.
    ...prefix !== undefined && { format: 2 as const, prefix },
    revision: 1,
    storeId: storeId.toString("hex"),
    createdUs: Math.round(disk.now() * 1000),
    generations: { history: 0, branch: 0, rewrite: 0, key: 0 },
    branches: [],
    settings,
    ...formatFor(settings),
    start: { sequence: 1, lsn: firstLsn, serial: 1 },
    trimBefore: 0,
    releasedLsn: 0,
    releasedSerial: 0,
    archivedSequence: 0,
  };
}

function writeFiles(disk: Disk, path: string, control: Control): void {
  const header = newSegmentHeader(disk, control, control.start);
  disk.makeDirectory(`${path}/${WAL}`);
  removeSegments(disk, path, () => true);
  const { name } = segmentName(header.sequence, header.firstLsn, header.prefix);
  new SegmentBuilder(disk, `${path}/${WAL}/${name}`, header).finish();
  disk.syncDirectory(`${path}/${WAL}`);
  const head: Head = {
    ...headOfNewSegment(header),
    filesTag: filesTag(control),
    revision: control.revision,
    tick: 0,
    bootId: disk.bootId(),
    // Should this process die, the next writer sees to it that the control file is durable.
    changing: true,
    doubt: false,
    pagesTag: randomU32(disk),
    appliedSerial: 0,
    pending: undefined,
    backlogBytes: 0,
  };
  const storeId = Buffer.from(control.storeId, "hex");
  createPageFile(disk, path, storeId, cipherOf(control), positionAt(head, head.acked));
  writeNewFile(disk, `${path}/${HEAD}`, bytesOfHead(head));
  writeNewFile(disk, `${path}/${NEW_CONTROL}`, encodeControl(control));
  disk.syncDirectory(path);
  disk.rename(`${path}/${NEW_CONTROL}`, `${path}/${CONTROL_FILES[0]}`);
  writeControl(disk, path, control);
  closing(disk.open(`${path}/${HEAD}`, "update"), (file) => {
    file.write(bytesOfHead({ ...head, tick: 1, changing: false }), 0);
  });
}

/** Creates a store, unless there is one: then it resolves to undefined. */
export async function createStore(
  disk: Disk,
  path: string,
  options: CreateOptions = {},
): Promise<{ control: Control; encryption?: Encryption } | undefined> {
  if (storeExists(disk, path)) return undefined;
  const control = newControl(disk, options);
  checkPlace(disk, path);
  let encryption: Encryption | undefined;
  if (options.secret) {
    const { createKey } = await import("../crypto/mod_keys.ts");
    const storeId = Buffer.from(control.storeId, "hex");
    const made = await createKey(disk, storeId, options.cipher ?? CIPHERS[0], options.secret);
    [control.key, encryption] = [made.key, made.encryption];
  } else if (options.cipher) {
    throw new WalError("key", "a cipher was named, but no key or passphrase was given");
  }
  makePlace(disk, path);
  const lock = new WriteLock(new Layout(disk, path), options.waitMs ?? DEFAULT_WAIT_MS);
  try {
    return await afterLock(disk, lock, () => {
      if (storeExists(disk, path)) return undefined;
      writeFiles(disk, path, control);
      return { control, encryption };
    });
  } finally {
    lock.close();
  }
}
