import type { Disk } from "../io/mod.ts";
import {
  type CipherName,
  CIPHERS,
  type Encryption,
  ENCRYPTION_OVERHEAD,
  NONCE_BYTES,
} from "./encryption.ts";

/** An authenticated cipher with a 24-byte nonce and a 16-byte tag, bound to one key. */
export interface Cipher {
  /** Fills `into` with the ciphertext and then the tag. */
  encrypt(nonce: Uint8Array, plain: Uint8Array, associated: Uint8Array, into: Uint8Array): void;
  /** Takes the ciphertext and then the tag. Returns new bytes, or undefined if the tag is wrong. */
  decrypt(nonce: Uint8Array, encrypted: Uint8Array, associated: Uint8Array): Uint8Array | undefined;
}

/** One call for randomness costs about as much as encrypting a page, so it is made for many. */
const NONCES_PER_DRAW = 128;
const MEMORY_PAGE_BYTES = 4096;

/**
 * Large buffers start on a page, and on AMD a copy to 1 to 31 bytes further into a page takes 20
 * times as long as any other. From the middle of one, neither the copy in nor the copy out does.
 */
function allocateOutput(length: number): Buffer {
  const lead = length > 2 * MEMORY_PAGE_BYTES ? MEMORY_PAGE_BYTES / 2 : 0;
  return Buffer.allocUnsafeSlow(lead + length).subarray(lead);
}

/** Loads the named cipher and no other. */
export async function loadCipher(name: CipherName, key: Uint8Array): Promise<Cipher> {
  return name === "xaes-256-gcm"
    ? (await import("./xaes.ts")).xaes256Gcm(key)
    : (await import("./xchacha.ts")).xchacha20Poly1305(key);
}

/** What `encrypt` and `decrypt` return is the caller's to keep. */
export async function makeEncryption(
  disk: Disk,
  name: CipherName,
  key: Uint8Array,
): Promise<Encryption> {
  const cipher = await loadCipher(name, key);
  const nonces = new Uint8Array(NONCES_PER_DRAW * NONCE_BYTES);
  let nextNonce = nonces.length;
  return {
    cipher: CIPHERS.indexOf(name) + 1,
    usable: true,
    encrypt(plain, associated) {
      if (nextNonce === nonces.length) {
        disk.random(nonces);
        nextNonce = 0;
      }
      const nonce = nonces.subarray(nextNonce, nextNonce += NONCE_BYTES);
      const output = allocateOutput(plain.length + ENCRYPTION_OVERHEAD);
      output.set(nonce);
      cipher.encrypt(nonce, plain, associated, output.subarray(NONCE_BYTES));
      return output;
    },
    decrypt(encrypted, associated) {
      if (encrypted.length < ENCRYPTION_OVERHEAD) return undefined;
      const nonce = encrypted.subarray(0, NONCE_BYTES);
      return cipher.decrypt(nonce, encrypted.subarray(NONCE_BYTES), associated);
    },
  };
}
