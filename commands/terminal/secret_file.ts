// Reads a file that holds a key, a passphrase or a token.
import { WalError } from "../../src/mod.ts";
import { systemError } from "../../src/io/mod.ts";

/** A key in any form that a key file may have. Someone may give the file's content for its path. */
const KEY_TEXT = /^(?:(?:0x)?[\da-f]{64}|[\w+/-]{43}=)$/i;

/** Reads in sequence, unlike `Disk`, so that `--key-file <(pass show key)` works. */
export function readStart(kind: string, file: string, maxBytes: number): Uint8Array {
  const { closeSync, openSync, readSync } = process.getBuiltinModule("node:fs");
  const bytes = Buffer.alloc(maxBytes);
  let descriptor: number | undefined;
  try {
    // Opening /dev/stdin anew fails when it is a socket, as it is under many process runners.
    if (file !== "/dev/stdin") descriptor = openSync(file, "r");
    for (let length = 0;;) {
      const count = readSync(descriptor ?? 0, bytes, length, maxBytes - length, null);
      length += count;
      if (count === 0 || length === maxBytes) return bytes.subarray(0, length);
    }
  } catch (cause) {
    throw unreadable(kind, file, (cause as { code?: string }).code ?? cause);
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}

function unreadable(kind: string, file: string, cause: unknown): WalError {
  const isKey = KEY_TEXT.test(file.replace(/[\s"']/g, ""));
  const { message, code } = systemError(`read the ${kind} file`, isKey ? "***" : file, cause);
  const advice = isKey ? `; that looks like the ${kind} itself, so give the path of its file` : "";
  return new WalError("key", message + advice, { code });
}
