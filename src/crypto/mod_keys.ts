// The ciphers, a store's data key and its wrapping, and the reading of keys and passphrases.
export { decryptWholeFile, ENCRYPTED_SUFFIX, encryptWholeFile } from "./encrypted_file.ts";
export { createKey, makeSalvager, rewrapKey, type Salvager, unlockKey } from "./keys.ts";
