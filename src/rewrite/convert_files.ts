// Rewrites all of a store under another data key, or none. The new key is in the control file whose
// writing commits the rewrite, so the files that count and the key that counts change together.
import { type Encryption, PASSTHROUGH, type WrappedKey } from "../crypto/mod.ts";
import { amended, isDiskFull, WalError } from "../errors.ts";
import { listIfPresent } from "../io/mod.ts";
import { FrameCodec, type Log } from "../log/mod.ts";
import type { Rewrite } from "../log/mod_rewrite.ts";
import { reencryptPageFile } from "../pages/mod.ts";
import { pagePaths } from "../pages/mod_header.ts";
import { formatSize } from "../units.ts";
import { convertLog } from "./convert_log.ts";
import { convertQuarantine, listQuarantine } from "./convert_quarantine.ts";
import type { Engine } from "../engine/mod.ts";

const OUTGOING = "outbox/outgoing";

/** The form that a store is to have. */
export interface Form {
  key: WrappedKey | undefined;
  encryption: Encryption;
}

export const PLAIN_FORM: Form = { key: undefined, encryption: PASSTHROUGH };

/** For a failure from the commit on. */
export const HALF_DONE = "the change may have taken effect; keep every key, and run the same " +
  "command again to finish";

/** Whoever changed the secret since it was checked has locked out the one that we were given. */
export function requireSameKey(log: Log, key: WrappedKey | undefined): void {
  if (log.control.key?.wrapped === key?.wrapped) return;
  const message = `the key of ${log.path} was changed by someone else meanwhile; ` +
    "try again, with the key that it has now";
  throw new WalError("key", message, { file: log.path });
}

/** The newest segment may end in zeros that a writer reserved. */
function bytesInUse(log: Log): number {
  const older = log.segments().slice(0, -1).map((name) => log.segmentPath(name));
  return [pagePaths(log.path).pages, ...older]
    .reduce((sum, path) => sum + (log.disk.stat(path)?.size ?? 0), log.end.offset);
}

/** An archiver that was killed leaves copies here, and makes them anew when it needs them. */
function clearOutgoing({ disk, layout }: Log): void {
  const directory = layout.pathOf(OUTGOING);
  const names = listIfPresent(disk, directory);
  for (const name of names) disk.remove(`${directory}/${name}`);
  if (names.length > 0) disk.syncDirectory(directory);
}

function explained(error: unknown, rewrite: Rewrite | undefined, totalBytes: number): unknown {
  if (!(error instanceof WalError) || !rewrite) return error;
  if (rewrite.committed) return amended(error, HALF_DONE);
  if (!isDiskFull(error)) return error;
  const room = `a conversion needs room for a second copy of the store (${formatSize(totalBytes)})`;
  return amended(error, `${room}, so nothing was changed`);
}

/** Resolves to the number of bytes that were read. */
export async function convertFiles(
  engine: Engine,
  { key, encryption }: Form,
  progress?: (doneBytes: number, totalBytes: number) => void,
): Promise<number> {
  const { log, log: { disk, control: { key: oldKey } } } = engine;
  const { makeSalvager } = await import("../crypto/mod_keys.ts");
  const salvage = oldKey && await makeSalvager(log.encryption);
  let begun: Rewrite | undefined;
  let [doneBytes, totalBytes] = [0, 0];
  const advance = (bytes: number): void => progress?.(doneBytes += bytes, totalBytes);
  const convert = (rewrite: Rewrite): void => {
    requireSameKey(log, oldKey);
    begun = rewrite;
    const { generations } = rewrite.control;
    rewrite.control.generations = { ...generations, key: generations.key + 1 };
    rewrite.control.key = key;
    rewrite.encryption = encryption;

    const quarantine = listQuarantine(log);
    totalBytes = quarantine.files.reduce((sum, { bytes }) => sum + bytes, bytesInUse(log));

    convertQuarantine(rewrite, quarantine, encryption, salvage, advance);
    const before = doneBytes;
    reencryptPageFile(
      disk,
      pagePaths(log.path),
      log.encryption,
      rewrite.stage,
      encryption,
      (bytes) => {
        advance(before + bytes - doneBytes);
      },
    );
    convertLog(rewrite, new FrameCodec(log.storeId, encryption), advance);
    progress?.(totalBytes, totalBytes);
    clearOutgoing(log);
    const { appliedSerial, pending, backlogBytes } = log.head;
    rewrite.commit();
    // A head made from scratch would send readers of tables through the whole log.
    rewrite.heads.publish({ appliedSerial, pending, backlogBytes });
  };
  try {
    await engine.rewrite(engine.permit(), convert);
    return totalBytes;
  } catch (error) {
    throw explained(error, begun, totalBytes);
  }
}
