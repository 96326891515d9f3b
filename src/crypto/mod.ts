// What the engine knows of encryption: the `Sealer` interface. No cipher is loaded through this door.
export {
  type CipherName,
  CIPHERS,
  keyless,
  NONCE_BYTES,
  PASSTHROUGH,
  SEAL_BYTES,
  type Sealer,
  type Secret,
  TAG_BYTES,
  type WrappedKey,
} from "./sealer.ts";
export { decodeText, generateKey, parseKey, parsePassphrase } from "./secret_text.ts";
