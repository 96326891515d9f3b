import { KEY_BYTES } from "../../src/crypto/cipher.ts";
import { hasCode } from "../cli/failures.ts";
import { WalError } from "../../src/mod.ts";
import type { DiskFile } from "../../src/io/disk.ts";
import { closing, parentOf } from "../../src/io/files.ts";
import { createSecretFile, realDisk } from "../../src/io/real/real_disk.ts";
import { sayOnTerminal, stdout } from "../terminal/output.ts";
import type { Command } from "../cli/command.ts";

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

function writeKeyFile(path: string, text: Buffer): void {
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
  sayOnTerminal(`Wrote a key to ${path}. Keep a copy: nothing else opens what it encrypts.`);
}

function run([path]: string[]): Promise<void> {
  const key = Buffer.alloc(KEY_BYTES);
  realDisk.random(key);
  const text = Buffer.from(`${key.toString("hex")}\n`);
  if (path === "-") stdout.write(text);
  else writeKeyFile(path, text);
  return Promise.resolve();
}

export const commands: Command[] = [{
  name: "keygen",
  operands: "<FILE>",
  summary: "Write a new random key to a file",
  description: "The file holds 32 bytes in hex, and only its owner can read it. A file that " +
    "exists is never overwritten. With - for FILE, the key goes to stdout.",
  flags: [],
  examples: ["walctl keygen orders.key", "walctl create orders --key-file orders.key"],
  run,
}];
