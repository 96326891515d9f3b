// Reads keys and passphrases as people and their editors save them. No message quotes the content.
import { WalError } from "../errors.ts";
import { realDisk } from "../io/mod.ts";
import { KEY_BYTES } from "./encryption.ts";

/** No key or passphrase file is larger. */
export const MAX_SECRET_FILE_BYTES = 4096;

const UTF8_MARK = "\xef\xbb\xbf";
const HEX_KEY = /^(?:0x)?([0-9a-f]{64})$/i;
const BASE64_KEY = /^[A-Za-z0-9+/_-]{43}=?$/;

/**
 * A new random key, for `{ secret: { key } }`. Saved as hex, it is what `walctl keygen` writes.
 *
 * ```ts
 * import { readFileSync, writeFileSync } from "node:fs";
 * import { generateKey, parseKey, Store } from "walctl";
 *
 * writeFileSync("vault.key", generateKey().toString("hex"), { mode: 0o600, flush: true });
 * const key = parseKey(readFileSync("vault.key"));
 * await using store = await Store.open("vault", { secret: { key } });
 * ```
 */
export function generateKey(): Buffer {
  const key = Buffer.alloc(KEY_BYTES);
  realDisk.random(key);
  return key;
}

/** The key in the bytes of a key file: 32 raw bytes, or their hex or base64. `file` is for messages. */
export function parseKey(bytes: Uint8Array, file?: string): Uint8Array {
  const raw = Buffer.from(bytes).toString("latin1");
  // The forms differ in length, so a raw key can never pass for text.
  for (const mark of ["", UTF8_MARK]) {
    const lineEnd = raw.slice(mark.length + KEY_BYTES);
    const fits = raw.startsWith(mark) && raw.length >= mark.length + KEY_BYTES;
    if (fits && ["", "\n", "\r\n", "\r"].includes(lineEnd)) {
      return new Uint8Array(bytes.subarray(mark.length, mark.length + KEY_BYTES));
    }
  }
  // Spaces and line breaks go wherever they are: `xxd -p` and `od` put them inside the key.
  const text = decodeText(bytes)?.replace(/\s+/g, "") ?? "";
  const hex = HEX_KEY.exec(text);
  if (hex) return Buffer.from(hex[1], "hex");
  if (BASE64_KEY.test(text)) return Buffer.from(text, "base64");
  const forms = `${KEY_BYTES} bytes, 64 hex digits or 44 characters of base64`;
  const advice = "`walctl keygen FILE` makes one, and `{ passphrase }` takes a passphrase";
  throw new WalError("key", `${file ?? "the file"} does not hold a key (${forms}); ${advice}`, {
    file,
  });
}

/** The one line of a passphrase file. Spaces count; a byte-order mark and blank lines do not. */
export function parsePassphrase(bytes: Uint8Array, file?: string): string {
  const text = decodeText(bytes)?.replace(/^\s*[\r\n]|[\r\n]\s*$/g, "");
  let fault: string;
  if (bytes.length > MAX_SECRET_FILE_BYTES) fault = `is over ${MAX_SECRET_FILE_BYTES} bytes long`;
  else if (text === undefined) fault = "is not UTF-8 or UTF-16 text";
  else if (text === "") fault = "is empty";
  else if (/[\r\n]/.test(text)) fault = "has more than one line";
  else return text;
  const advice = "save the passphrase as one line of UTF-8";
  throw new WalError("key", `the passphrase file ${file ? `${file} ` : ""}${fault}; ${advice}`, {
    file,
  });
}

/** Undefined if the bytes are neither UTF-8 nor UTF-16. */
export function decodeText(bytes: Uint8Array): string | undefined {
  try {
    const text = new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
    return text.includes("\0") ? undefined : text;
  } catch {
    return undefined;
  }
}

/** By the byte-order mark or, since UTF-8 text has no NUL, by the side that the first NUL is on. */
function encodingOf(bytes: Uint8Array): string {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return "utf-16le";
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return "utf-16be";
  const nul = bytes.indexOf(0);
  if (nul < 0) return "utf-8";
  return nul % 2 === 1 ? "utf-16le" : "utf-16be";
}
