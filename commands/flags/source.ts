// Opens whatever a reading command may be pointed at.
import { isArchive } from "../../src/log/archive_names.ts";
import { realDisk } from "../../src/io/real/real_disk.ts";
import { Layout } from "../../src/log/layout.ts";
import { Log } from "../../src/log/log.ts";
import { LoneLayout } from "../../src/log/lone_layout.ts";
import { storePath, unlockLog } from "../../src/engine/open.ts";
import { remoteOptionsOf } from "./archive.ts";
import type { Flags } from "../cli/command.ts";
import { unlockOptionsOf, waitOf } from "./store.ts";

async function layoutOf(target: string, flags: Flags): Promise<Layout> {
  if (isArchive(realDisk, target)) {
    const { openArchiveLayout } = await import("../../src/source/open_archive.ts");
    return await openArchiveLayout(target, remoteOptionsOf(flags));
  }
  const isFile = realDisk.stat(target)?.kind === "file";
  return isFile ? new LoneLayout(realDisk, target) : new Layout(realDisk, storePath(target));
}

/** A store, a segment file, an archive or a URL: read-only, unlocked and refreshed. */
export async function openSource(
  target: string,
  flags: Flags,
  { keyless }: { keyless?: boolean } = {},
): Promise<Log> {
  const options = { readOnly: true, waitMs: waitOf(flags) };
  const log = new Log(await layoutOf(target, flags), options);
  await unlockLog(log, { ...await unlockOptionsOf(flags), keyless });
  log.refresh();
  return log;
}
