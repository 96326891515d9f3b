// The control files and the head are overwritten in place, and before the repair's own commit. What
// they held therefore goes to the quarantine first.
import { ENCRYPTED_SUFFIX, encryptWholeFile } from "../crypto/mod.ts";
import { makeDirectories, readSmallFile, writeNewFile } from "../io/mod.ts";
import { decodeControl, HEAD, type Log, LONGEST_CONTROL_BYTES, QUARANTINE } from "../log/mod.ts";
import { unusedPrefix } from "./keep_originals.ts";

/** The store's own control file is encrypted, so that an old passphrase cannot unwrap its key later. */
function needsEncrypting(log: Log, name: string, bytes: Buffer): boolean {
  if (name === HEAD || !log.control.key || !log.encryption.usable) return false;
  const { storeId } = log.control;
  return (decodeControl(bytes, name)?.storeId ?? storeId) === storeId;
}

export function keepControls(log: Log, names: readonly string[]): void {
  const { disk, layout } = log;
  const directory = layout.pathOf(QUARANTINE);
  const prefix = unusedPrefix(log);
  for (const name of names) {
    const bytes = readSmallFile(disk, layout.pathOf(name), LONGEST_CONTROL_BYTES);
    if (!bytes?.length) continue;
    makeDirectories(disk, directory);
    const encrypts = needsEncrypting(log, name, bytes);
    const content = encrypts
      ? Buffer.concat(
        Array.from(encryptWholeFile(disk, log, [bytes]), (piece) => Buffer.from(piece)),
      )
      : bytes;
    const path = `${directory}/${prefix}-${name}${encrypts ? ENCRYPTED_SUFFIX : ""}`;
    try {
      writeNewFile(disk, path, content);
    } catch (error) {
      disk.remove(path);
      throw error;
    }
    disk.syncDirectory(directory);
  }
}
