// What the engine knows of encryption. No cipher code is loaded through this file.
import { WalError } from "../errors.ts";

/** A cipher's number on disk is its index here plus one; 0 means plaintext. */
export const CIPHERS = ["xchacha20-poly1305", "xaes-256-gcm"] as const;
export type CipherName = typeof CIPHERS[number];

export const KEY_BYTES = 32;

/** Encrypted bytes are `[24-byte random nonce][ciphertext][16-byte tag]`. */
export const NONCE_BYTES = 24;
export const TAG_BYTES = 16;
export const ENCRYPTION_OVERHEAD = NONCE_BYTES + TAG_BYTES;

/** An encryption context. What a cipher's `encrypt` and `decrypt` return is the caller's to keep. */
export interface Encryption {
  /** The cipher's number on disk. */
  readonly cipher: number;
  /** False for an encrypted store opened without its key: `encrypt` and `decrypt` then throw. */
  readonly usable: boolean;
  encrypt(plain: Uint8Array, associated: Uint8Array): Uint8Array;
  /** Undefined if the bytes, or their associated data, are not what was encrypted. */
  decrypt(encrypted: Uint8Array, associated: Uint8Array): Uint8Array | undefined;
}

/** The context of a plain store. */
export const PASSTHROUGH: Encryption = {
  cipher: 0,
  usable: true,
  encrypt: (plain) => plain,
  decrypt: (encrypted) => encrypted,
};

/** The context of an encrypted store that was opened without its key. */
export function keyless(cipher: number, store: string): Encryption {
  const refuse = (): never => {
    const message = `${store} is encrypted; give its key with \`{ key }\` or \`{ passphrase }\``;
    throw new WalError("key", message, { file: store });
  };
  return { cipher, usable: false, encrypt: refuse, decrypt: refuse };
}

/** What unlocks a store: a 32-byte key or a passphrase. */
export type Secret = { key: Uint8Array } | { passphrase: string };

/** The data key as the control file holds it. */
export interface WrappedKey {
  cipher: CipherName;
  /** Present when a passphrase wraps the key. The salt is base64. */
  scrypt?: { salt: string; logN: number; r: number; p: number };
  /** The encrypted data key, in base64. */
  wrapped: string;
}
