// XAES-256-GCM (c2sp.org/XAES-256-GCM). The first half of the nonce derives a key for one message,
// by two one-block CMACs; the second half is the nonce of plain AES-256-GCM under that key.
import { freeBuffer } from "../io/mod.ts";
import type { Cipher } from "./cipher.ts";
import { TAG_BYTES } from "./encryption.ts";

const BLOCK_BYTES = 16;
const HALF_NONCE_BYTES = 12;
/** Each CMAC input is `[0, counter, "X", 0]` and then the first half of the nonce. */
const PREFIX_BYTES = 4;
const LABEL = 0x58;

export function xaes256Gcm(key: Uint8Array): Cipher {
  const { createCipheriv, createDecipheriv } = process.getBuiltinModule("node:crypto");
  // ECB keeps no state between blocks, so one context serves as the bare block cipher for ever.
  const aes = createCipheriv("aes-256-ecb", key, null).setAutoPadding(false);
  const subkey = doubled(aes.update(new Uint8Array(BLOCK_BYTES)));
  const blocks = Buffer.concat([subkey, subkey]);
  for (const counter of [1, 2]) {
    blocks[(counter - 1) * BLOCK_BYTES + 1] ^= counter;
    blocks[(counter - 1) * BLOCK_BYTES + 2] ^= LABEL;
  }
  const keyFor = (nonce: Uint8Array): Uint8Array => {
    for (let at = PREFIX_BYTES; at < BLOCK_BYTES; at++) {
      blocks[at] = blocks[BLOCK_BYTES + at] = subkey[at] ^ nonce[at - PREFIX_BYTES];
    }
    return aes.update(blocks);
  };
  return {
    encrypt(nonce, plain, associated, into) {
      const gcm = createCipheriv("aes-256-gcm", keyFor(nonce), nonce.subarray(HALF_NONCE_BYTES));
      gcm.setAAD(associated);
      const ciphertext = gcm.update(plain);
      into.set(ciphertext);
      freeBuffer(ciphertext);
      gcm.final();
      into.set(gcm.getAuthTag(), plain.length);
    },
    decrypt(nonce, encrypted, associated) {
      const gcm = createDecipheriv("aes-256-gcm", keyFor(nonce), nonce.subarray(HALF_NONCE_BYTES));
      gcm.setAAD(associated);
      gcm.setAuthTag(encrypted.subarray(-TAG_BYTES));
      const plain = gcm.update(encrypted.subarray(0, -TAG_BYTES));
      try {
        gcm.final();
        return plain;
      } catch {
        return undefined;
      }
    },
  };
}

/** Multiplies by x in GF(2^128), with no branch on the secret. */
function doubled(block: Uint8Array): Uint8Array {
  const result = new Uint8Array(BLOCK_BYTES);
  for (let at = 0; at < BLOCK_BYTES - 1; at++) result[at] = block[at] << 1 | block[at + 1] >> 7;
  result[BLOCK_BYTES - 1] = block[BLOCK_BYTES - 1] << 1 ^ (0x87 & -(block[0] >> 7));
  return result;
}
