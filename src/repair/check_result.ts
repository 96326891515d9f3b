// A repair verifies what it has made before it says that it is done.
import { shellPath, WalError } from "../errors.ts";
import type { Disk } from "../io/mod.ts";
import { Layout, Log } from "../log/mod.ts";
import { type OnProgress, verify, verifyOpened } from "../inspect/mod.ts";
import type { CheckTarget } from "../source/mod.ts";

/** Reads the store as any other command would, without the repair's amendments. */
export async function checkRepairedStore(
  { disk, path, log: repaired }: CheckTarget & { log: Log },
  onProgress?: OnProgress,
): Promise<void> {
  const open = (): Promise<CheckTarget> => {
    const log = new Log(new Layout(disk, path), { readOnly: true, waitMs: repaired.waitMs });
    log.unlock(repaired.encryption);
    log.refresh();
    return Promise.resolve({ kind: "store", disk, path, log });
  };
  const { problems: [problem] } = await verifyOpened(open, { onProgress });
  if (!problem) return;
  const message = `${path} is still damaged after the repair (${problem.message}); run ` +
    `\`walctl repair ${shellPath(path)}\` again, with --from if you have a backup or a copy`;
  throw new WalError("damaged", message, { file: problem.file, code: "repair-incomplete" });
}

/** `copy` is the repaired copy of the lone file `original`. */
export async function checkRepairedFile(disk: Disk, copy: string, original: string): Promise<void> {
  const { problems: [problem] } = await verify(disk, copy);
  if (!problem) return;
  const message = `a repaired copy of ${original} would still be damaged (${problem.message}), ` +
    "so none was kept; run the repair on its store, with `{ from }` if you have a backup or a copy";
  throw new WalError("damaged", message, { file: original, code: "repair-incomplete" });
}
