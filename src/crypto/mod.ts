// What the engine knows of encryption: the `Encryption` interface. No cipher is loaded through this door.
export { decodeText, generateKey, parseKey, parsePassphrase } from "./secret_text.ts";
