// The ciphers, a store's data key and its wrapping, and the reading of keys and passphrases.
export { decryptWholeFile, ENCRYPTED_SUFFIX, encryptWholeFile } from "./encrypted_file.ts";
export {
  type CipherName,
  CIPHERS,
  type Encryption,
  ENCRYPTION_OVERHEAD,
  keyless,
  NONCE_BYTES,
  PASSTHROUGH,
  type Secret,
  TAG_BYTES,
  type WrappedKey,
} from "./encryption.ts";
export { createKey, makeSalvager, rewrapKey, type Salvager, unlockKey } from "./keys.ts";
