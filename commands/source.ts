// Opens whatever a reading command may be pointed at.
import { realDisk } from "../src/io/real_disk.ts";
import { Layout } from "../src/log/layout.ts";
import { Log } from "../src/log/log.ts";
import { LoneLayout } from "../src/log/lone_layout.ts";
import { storePath, unlockLog } from "../src/store/open.ts";
import type { Flags } from "./command.ts";
import { unlockOptionsOf, waitOf } from "./open.ts";

function layoutOf(target: string): Layout {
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
  const log = new Log(layoutOf(target), options);
  await unlockLog(log, { ...await unlockOptionsOf(flags), keyless });
  log.refresh();
  return log;
}
