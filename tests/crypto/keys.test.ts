import assert from "node:assert/strict";
import { test } from "node:test";
import { createKey, rewrapKey, unlockKey } from "../../src/crypto/keys.ts";
import {
  CIPHERS,
  type Encryption,
  type Secret,
  type WrappedKey,
} from "../../src/crypto/encryption.ts";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";

const disk = new MemoryDisk();
const storeId = Buffer.alloc(16, 9);
const secret = { key: Buffer.alloc(32, 1) };
const otherSecret = { key: Buffer.alloc(32, 2) };

function shareAKey(one: Encryption, other: Encryption): boolean {
  return other.decrypt(one.encrypt(storeId, storeId), storeId) !== undefined;
}

for (const cipher of CIPHERS) {
  test(`a ${cipher} data key opens with its secret, for its store alone`, async () => {
    const { key, encryption } = await createKey(disk, storeId, cipher, secret);
    assert.ok(shareAKey(encryption, await unlockKey(disk, storeId, key, secret)));
    assert.ok(!shareAKey(encryption, (await createKey(disk, storeId, cipher, secret)).encryption));
    await assert.rejects(unlockKey(disk, storeId, key, otherSecret), { kind: "key" });
    await assert.rejects(unlockKey(disk, Buffer.alloc(16), key, secret), { kind: "key" });
    await assert.rejects(unlockKey(disk, storeId, key, { passphrase: "x" }), /--key-file/);
  });
}

test("rewrapping keeps the data key, and a passphrase opens it in either Unicode form", async () => {
  const { encryption } = await createKey(disk, storeId, CIPHERS[0], secret);
  const key = await rewrapKey(disk, storeId, encryption, { passphrase: "caf\u00e9" });
  assert.ok(
    shareAKey(encryption, await unlockKey(disk, storeId, key, { passphrase: "cafe\u0301" })),
  );
  const padded = unlockKey(disk, storeId, key, { passphrase: "caf\u00e9 " });
  await assert.rejects(padded, { kind: "key", message: /spaces count/ });
  await assert.rejects(unlockKey(disk, storeId, key, secret), /--passphrase-file/);
});

test("scrypt parameters that would exhaust time or memory are refused as damage", async () => {
  const { key } = await createKey(disk, storeId, CIPHERS[0], secret);
  const usual = { salt: Buffer.alloc(16).toString("base64"), logN: 16, r: 8, p: 1 };
  const changes = [{ logN: 30 }, { r: 1e9 }, { logN: 19, p: 32 }, { p: 0 }, { r: 1 }, { r: "8" }];
  for (const change of [...changes, { logN: 1.5 }, { salt: 5 }]) {
    const hostile = { ...key, scrypt: { ...usual, ...change } } as WrappedKey;
    await assert.rejects(unlockKey(disk, storeId, hostile, { passphrase: "x" }), {
      kind: "damaged",
    });
  }
  await assert.rejects(unlockKey(disk, storeId, { ...key, wrapped: "AAAA" }, secret), {
    kind: "damaged",
  });
});

test("a malformed secret is refused before anything is wrapped", async () => {
  for (const bad of [{ key: Buffer.alloc(31) }, { key: "k".repeat(32) }, { passphrase: "" }, "x"]) {
    await assert.rejects(createKey(disk, storeId, CIPHERS[0], bad as Secret), { kind: "invalid" });
  }
});
