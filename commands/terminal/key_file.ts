// Writes a key so that only its owner can read it, and so that it survives a power cut.
import { WalError } from "../../src/mod.ts";
import { closing, createSecretFile, type DiskFile, parentOf, realDisk } from "../../src/io/mod.ts";
import { hasCode } from "../cli/failures.ts";

function createKeyFile(file: string): DiskFile {
  if (file === "") throw new WalError("invalid", "the path of a key file must not be empty");
  try {
    return createSecretFile(file);
  } catch (error) {
    if (!hasCode(error, "EEXIST")) throw error;
    const message = `${file} already exists, and may be a key that is in use; choose another name`;
    throw new WalError("invalid", message, { file, code: "EEXIST" });
  }
}

export function writeKeyFile(path: string, text: Buffer): void {
  closing(createKeyFile(path), (file) => {
    try {
      file.write(text, 0);
      // A store must never outlast the key that it was then encrypted with.
      file.sync();
      realDisk.syncDirectory(parentOf(path));
    } catch (error) {
      realDisk.remove(path);
      throw error;
    }
  });
}
