import { xchacha20poly1305 } from "@noble/ciphers/chacha.js";
import type { Cipher } from "./cipher.ts";
import { TAG_BYTES } from "./encryption.ts";

/** XChaCha20-Poly1305, as in draft-irtf-cfrg-xchacha. */
export function xchacha20Poly1305(key: Uint8Array): Cipher {
  // The library is a tenth slower on bytes that do not start at a multiple of 4. A copy is cheaper.
  let staging = new Uint8Array(0);
  const aligned = (bytes: Uint8Array): Uint8Array => {
    if (bytes.byteOffset % 4 === 0) return bytes;
    if (staging.length < bytes.length) staging = new Uint8Array(bytes.length + (bytes.length >> 2));
    staging.set(bytes);
    return staging.subarray(0, bytes.length);
  };
  return {
    encrypt(nonce, plain, associated, into) {
      xchacha20poly1305(key, nonce, associated).encrypt(aligned(plain), into);
    },
    decrypt(nonce, encrypted, associated) {
      const cipher = xchacha20poly1305(key, nonce, associated);
      const plain = Buffer.allocUnsafeSlow(encrypted.length - TAG_BYTES);
      try {
        cipher.decrypt(aligned(encrypted), plain);
        return plain;
      } catch (error) {
        if (error instanceof Error && error.message === "invalid tag") return undefined;
        throw error;
      }
    },
  };
}
