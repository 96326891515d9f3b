// The ciphers, a store's data key and its wrapping, and the reading of keys and passphrases.
export { createKey, makeSalvager, rewrapKey, type Salvager, unlockKey } from "./keys.ts";
