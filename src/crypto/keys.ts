// A store's random data key, and its wrapping. Import this file dynamically: it leads to cipher code.
//
//   wrapping key = the user's 32-byte key, or scrypt(passphrase in NFC and UTF-8, salt)
//   wrapped      = encrypt(data key), under the store's cipher and the wrapping key,
//                  with "walctl key", the cipher's number and the store's id as associated data
import { WalError } from "../errors.ts";
import type { Disk } from "../io/mod.ts";
import {
  type CipherName,
  CIPHERS,
  type Encryption,
  ENCRYPTION_OVERHEAD,
  KEY_BYTES,
  NONCE_BYTES,
  type Secret,
  TAG_BYTES,
  type WrappedKey,
} from "./encryption.ts";
import { loadCipher, makeEncryption } from "./cipher.ts";

type Scrypt = NonNullable<WrappedKey["scrypt"]>;

/** 64 MiB, filled twice. */
const SCRYPT_COST = { logN: 16, r: 8, p: 2 };
const SALT_BYTES = 16;
/** A store is untrusted input: it may ask for 512 MiB, and for 16 times the usual work, no more. */
const MAX_SCRYPT_MEMORY_BYTES = 512 * 2 ** 20;
const MAX_SCRYPT_WORK = 2 ** 24;

/** Kept outside the `Encryption` objects, so that no inspection or log of a store object can show a key. */
const dataKeys = new WeakMap<Encryption, Uint8Array>();

/** Makes a data key for a store, and wraps it under `secret`. */
export async function createKey(
  disk: Disk,
  storeId: Uint8Array,
  cipher: CipherName,
  secret: Secret,
): Promise<{ key: WrappedKey; encryption: Encryption }> {
  if (!CIPHERS.includes(cipher)) {
    const message = `there is no cipher ${JSON.stringify(cipher)}; use ${CIPHERS.join(" or ")}`;
    throw new WalError("invalid", message);
  }
  const encryption = await dataEncryption(disk, cipher, randomBytes(disk, KEY_BYTES));
  return { key: await rewrapKey(disk, storeId, encryption, secret), encryption };
}

/** Wraps the data key of an `Encryption` that `createKey` or `unlockKey` gave under another secret. */
export async function rewrapKey(
  disk: Disk,
  storeId: Uint8Array,
  encryption: Encryption,
  secret: Secret,
): Promise<WrappedKey> {
  checkSecret(secret);
  const dataKey = dataKeys.get(encryption);
  if (!dataKey) throw new WalError("key", "cannot change the key without the present one");
  const cipher = CIPHERS[encryption.cipher - 1];
  const scrypt = "passphrase" in secret
    ? { salt: randomBytes(disk, SALT_BYTES).toString("base64"), ...SCRYPT_COST }
    : undefined;
  const wrapper = await makeEncryption(disk, cipher, await wrappingKey(secret, scrypt));
  const wrapped = Buffer.from(wrapper.encrypt(dataKey, binding(storeId, wrapper))).toString(
    "base64",
  );
  return scrypt ? { cipher, scrypt, wrapped } : { cipher, wrapped };
}

/**
 * Unwraps the data key. A wrong secret is kind `key`, and so is the empty `wrapped` of a segment away
 * from its store. A malformed `key` is kind `damaged`.
 */
export async function unlockKey(
  disk: Disk,
  storeId: Uint8Array,
  key: WrappedKey,
  secret: Secret,
): Promise<Encryption> {
  checkSecret(secret);
  if (key.wrapped === "") {
    const message = "an encrypted segment can be read only within its store or archive, which " +
      "holds its data key; give the path of that";
    throw new WalError("key", message);
  }
  checkWrappedKey(key);
  if (key.scrypt && !("passphrase" in secret)) {
    const advice = "pass --passphrase-file or set WALCTL_PASSPHRASE";
    throw new WalError("key", `the store is locked by a passphrase, not by a key; ${advice}`);
  }
  if (!key.scrypt && "passphrase" in secret) {
    const advice = "pass --key-file or set WALCTL_KEY_FILE";
    throw new WalError("key", `the store is locked by a key, not by a passphrase; ${advice}`);
  }
  const wrapper = await makeEncryption(disk, key.cipher, await wrappingKey(secret, key.scrypt));
  const dataKey = wrapper.decrypt(Buffer.from(key.wrapped, "base64"), binding(storeId, wrapper));
  if (dataKey) return await dataEncryption(disk, key.cipher, dataKey);
  const what = key.scrypt ? "passphrase" : "key";
  const isPadded = "passphrase" in secret && secret.passphrase !== secret.passphrase.trim();
  const advice = isPadded
    ? "it starts or ends with a space, and spaces count"
    : "give the one that the store was last locked with";
  throw new WalError("key", `wrong ${what}; ${advice}`);
}

/** Decrypts a nonce and any part of its ciphertext in place. Nothing vouches for the result. */
export type Salvager = (encryptedStart: Uint8Array) => void;

/** For what was cut out of a store as torn or damaged, whose tag can no longer hold. */
export async function makeSalvager(encryption: Encryption): Promise<Salvager> {
  const cipher = await loadCipher(CIPHERS[encryption.cipher - 1], dataKeys.get(encryption)!);
  return (encryptedStart) => {
    if (encryptedStart.length <= NONCE_BYTES) return;
    const text = encryptedStart.subarray(NONCE_BYTES);
    const output = new Uint8Array(text.length + TAG_BYTES);
    // Both are stream ciphers, so encrypting again decrypts. The new tag must never be kept.
    cipher.encrypt(encryptedStart.subarray(0, NONCE_BYTES), text, new Uint8Array(0), output);
    text.set(output.subarray(0, text.length));
  };
}

async function dataEncryption(
  disk: Disk,
  cipher: CipherName,
  dataKey: Uint8Array,
): Promise<Encryption> {
  const encryption = await makeEncryption(disk, cipher, dataKey);
  dataKeys.set(encryption, dataKey);
  return encryption;
}

function binding(storeId: Uint8Array, wrapper: Encryption): Uint8Array {
  return Buffer.concat([Buffer.from("walctl key"), Uint8Array.of(wrapper.cipher), storeId]);
}

function randomBytes(disk: Disk, count: number): Buffer {
  const bytes = Buffer.alloc(count);
  disk.random(bytes);
  return bytes;
}

async function wrappingKey(secret: Secret, parameters: Scrypt | undefined): Promise<Uint8Array> {
  if (!("passphrase" in secret)) return secret.key;
  const { salt, logN, r, p } = parameters!;
  const { scrypt } = process.getBuiltinModule("node:crypto");
  // Systems differ in whether they type "é" as one code point or as two.
  const passphrase = Buffer.from(secret.passphrase.normalize("NFC"));
  const options = { N: 2 ** logN, r, p, maxmem: 2 * MAX_SCRYPT_MEMORY_BYTES };
  return await new Promise((resolve, reject) => {
    scrypt(passphrase, Buffer.from(salt, "base64"), KEY_BYTES, options, (cause, key) => {
      if (!cause) return resolve(key);
      reject(new WalError("system", `cannot derive a key: ${cause.message}`, { cause }));
    });
  });
}

function checkSecret(secret: Secret): void {
  const valid = typeof secret === "object" && secret !== null &&
    ("passphrase" in secret
      ? !("key" in secret) && typeof secret.passphrase === "string" && secret.passphrase !== ""
      : secret.key instanceof Uint8Array && secret.key.length === KEY_BYTES);
  if (valid) return;
  const forms = `{ key } with ${KEY_BYTES} bytes, or { passphrase } with some text`;
  throw new WalError("invalid", `a secret must be ${forms}`);
}

function checkWrappedKey({ cipher, scrypt, wrapped }: WrappedKey): void {
  let fault: string | undefined;
  if (!CIPHERS.includes(cipher)) fault = "names an unknown cipher";
  else if (base64Length(wrapped) !== KEY_BYTES + ENCRYPTION_OVERHEAD) {
    fault = "has the wrong length";
  } else if (scrypt !== undefined && !isBounded(scrypt)) {
    fault = "has scrypt parameters out of range";
  }
  if (fault === undefined) return;
  const message = `the store's wrapped key ${fault}; run \`walctl verify\` on the store`;
  throw new WalError("damaged", message, { code: "wrapped-key" });
}

function isBounded(parameters: Scrypt | null): boolean {
  if (parameters === null) return false;
  const { salt, logN, r, p } = parameters;
  // The last condition is scrypt's own.
  return base64Length(salt) === SALT_BYTES &&
    [logN, r, p].every((value) => Number.isInteger(value) && value >= 1 && value <= 32) &&
    128 * r * 2 ** logN <= MAX_SCRYPT_MEMORY_BYTES && r * p * 2 ** logN <= MAX_SCRYPT_WORK &&
    logN < 16 * r;
}

function base64Length(text: unknown): number {
  return typeof text === "string" ? Buffer.from(text, "base64").length : -1;
}
