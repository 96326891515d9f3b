// Opens whatever a path or a URL names, for reading, and closes it again.
import { type PathOptions, resolvePath } from "../engine/mod.ts";
import { realDisk } from "../io/mod.ts";
import { isArchive } from "../log/mod.ts";
import type { RemoteOptions } from "./remote/options.ts";
import {
  type CheckTarget,
  type CheckTargetOptions,
  openCheckTarget,
  openToRead,
} from "./check_target.ts";

/** How a store, a lone file, an archive or a URL is opened for reading. */
export interface SourceOptions extends Pick<CheckTargetOptions, "secret" | "waitMs">, PathOptions {
  /** For a URL. */
  remote?: RemoteOptions;
}

export async function openAny(given: string | URL, options: SourceOptions): Promise<CheckTarget> {
  const target = resolvePath(given, options);
  const { disk = realDisk, secret, waitMs, remote } = options;
  if (!isArchive(disk, target)) return await openCheckTarget(disk, target, { secret, waitMs });
  const { closeArchiveLayout, openArchiveLayout } = await import("./open_archive.ts");
  const layout = await openArchiveLayout(target, remote, disk);
  try {
    const log = await openToRead(layout, { secret, waitMs });
    return { kind: "archive", disk: log.disk, path: log.path, log };
  } catch (error) {
    await closeArchiveLayout(layout);
    throw error;
  }
}

export async function closeAny({ kind, log }: CheckTarget): Promise<void> {
  log?.close();
  if (kind === "archive") await (await import("./open_archive.ts")).closeArchiveLayout(log!.layout);
}

export async function withSource<T>(
  target: string | URL,
  options: SourceOptions,
  work: (source: CheckTarget) => T | Promise<T>,
): Promise<T> {
  const source = await openAny(target, options);
  try {
    return await work(source);
  } finally {
    await closeAny(source);
  }
}
