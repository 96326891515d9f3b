// What the engine knows of encryption: the `Encryption` interface. No cipher is loaded through this door.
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
export { decodeText, generateKey, parseKey, parsePassphrase } from "./secret_text.ts";
