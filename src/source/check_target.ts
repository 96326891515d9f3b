// Opens what the tools are pointed at, however damaged it is, and never writes.
import type { Secret } from "../crypto/mod.ts";
import { WalError } from "../errors.ts";
import { afterLock, type Disk, nameOf, parentOf, readSmallFile } from "../io/mod.ts";
import {
  type Control,
  Damage,
  Layout,
  LOCKS,
  Log,
  LoneLayout,
  parseSegmentName,
  readControl,
  type SegmentName,
} from "../log/mod.ts";
import { hasPageMagic, PAGE_BYTES, PAGE_FILE, storedPageFault } from "../pages/mod_header.ts";
import { storePath, unlockLog } from "../engine/mod.ts";
import { lonePagePaths, type PageTarget, pageTargetOf } from "../tables/mod.ts";
import { recoverControl, type RecoveredControl, replaceIfUnfit } from "./lost_control.ts";

export interface CheckTargetOptions {
  /** Without it, an encrypted store is checked only as far as checksums go. */
  secret?: Secret;
  /** How long to wait for a lock. */
  waitMs?: number;
  /** A copy of the store, whose control file helps if both of the store's own are lost. */
  donor?: Log;
}

export interface CheckTarget {
  kind: "store" | "archive" | "segment" | "pages";
  disk: Disk;
  path: string;
  /** For a page file, the log of the store in which it lies, if it lies in one. */
  log?: Log;
  /** Set if both control files are lost, or do not go with the other files. */
  recovered?: RecoveredControl;
}

/** A store with a stand-in for control files that are lost, and with stray segments sorted out. */
export class AmendedLayout extends Layout {
  /** Files in `wal/` that do not count under the names that they have. */
  readonly hidden = new Set<string>();
  /** The path of the file that stands for each of these names in `wal/`. */
  readonly renamed = new Map<string, string>();

  constructor(disk: Disk, path: string, public control?: Control) {
    super(disk, path);
  }

  /** Shows the segment files as they are. */
  forgetAmendments(): void {
    this.hidden.clear();
    this.renamed.clear();
  }

  override readControl(): Control {
    if (!this.control) return super.readControl();
    const { control: stored } = readControl(this.disk, this.path);
    const isWritten = stored?.storeId === this.control.storeId &&
      stored.revision >= this.control.revision;
    return isWritten ? stored : this.control;
  }

  override segments(control: Control): SegmentName[] {
    const renamed = Array.from(this.renamed.keys(), (name) => parseSegmentName(name)!);
    return super.segments(control).filter(({ name }) => !this.hidden.has(name)).concat(renamed)
      .sort((a, b) => a.sequence - b.sequence);
  }

  override pathOf(name: string): string {
    return this.renamed.get(nameOf(name)) ?? super.pathOf(name);
  }
}

export async function openToRead(
  layout: Layout,
  { secret, waitMs }: CheckTargetOptions,
): Promise<Log> {
  const log = new Log(layout, { readOnly: true, waitMs });
  try {
    // A segment away from its store, like a store that lost its control files, has no wrapped key.
    if (log.control.key?.wrapped) await unlockLog(log, { secret, keyless: true });
    log.refresh();
    return log;
  } catch (error) {
    log.close();
    throw error;
  }
}

function isPageFile(disk: Disk, path: string): boolean {
  const bytes = readSmallFile(disk, path, 2 * PAGE_BYTES)!;
  return nameOf(path) === PAGE_FILE || hasPageMagic(bytes) ||
    (bytes.length === 2 * PAGE_BYTES && !storedPageFault(bytes.subarray(PAGE_BYTES), 1));
}

async function openStore(
  disk: Disk,
  path: string,
  options: CheckTargetOptions,
): Promise<CheckTarget> {
  const layout = new AmendedLayout(disk, path);
  let recovered;
  try {
    recovered = replaceIfUnfit(disk, path, layout.readControl(), options.donor);
  } catch (error) {
    recovered = error instanceof Damage ? recoverControl(disk, path, options.donor) : undefined;
    if (!recovered) throw error;
  }
  layout.control = recovered?.control;
  return { kind: "store", disk, path, log: await openToRead(layout, options), recovered };
}

/** A store, a segment file or a page file. Throws a `Damage` if nothing at all can be made of it. */
export async function openCheckTarget(
  disk: Disk,
  target: string,
  options: CheckTargetOptions = {},
): Promise<CheckTarget> {
  const path = storePath(target);
  if (disk.stat(path)?.kind !== "file") return await openStore(disk, path, options);
  if (!isPageFile(disk, path)) {
    return {
      kind: "segment",
      disk,
      path,
      log: await openToRead(new LoneLayout(disk, path), options),
    };
  }
  const home = parentOf(path);
  const isHome = nameOf(path) === PAGE_FILE && readControl(disk, home).control !== undefined;
  const log = isHome ? await openToRead(new Layout(disk, home), options) : undefined;
  return { kind: "pages", disk, path, log };
}

export function hasPages({ kind }: CheckTarget): boolean {
  return kind === "store" || kind === "pages";
}

/** The subject's log, for work that is about the log. */
export function logOf({ kind, log, path }: CheckTarget): Log {
  if (kind !== "pages") return log!;
  throw new WalError(
    "invalid",
    `${path} is a page file and holds no log; inspect its map or one of its pages (\`{ map }\`, \`{ page: N }\`)`,
  );
}

/** Runs `work` on the page file while no checkpoint can change it, with the log caught up. */
export async function withPages<T>(
  subject: CheckTarget,
  work: (target: PageTarget) => T,
): Promise<T> {
  const { disk, path, log } = subject;
  if (!hasPages(subject)) {
    throw new WalError("invalid", `${path} has no page file; name a store or its ${PAGE_FILE}`);
  }
  if (!log) return work({ disk, paths: lonePagePaths(path) });
  const lock = log.lock("pages");
  try {
    return await afterLock(disk, {
      what: "a checkpoint or a large transaction to end",
      file: log.layout.pathOf(`${LOCKS}/pages`),
      waitMs: log.waitMs,
      attempt: () => lock.tryLock("shared"),
    }, () => {
      log.refresh();
      return work(pageTargetOf(log));
    });
  } finally {
    lock.close();
  }
}
