import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { type Cipher, makeEncryption } from "../../src/crypto/cipher.ts";
import { CIPHERS, ENCRYPTION_OVERHEAD, TAG_BYTES } from "../../src/crypto/encryption.ts";
import { xaes256Gcm } from "../../src/crypto/xaes.ts";
import { xchacha20Poly1305 } from "../../src/crypto/xchacha.ts";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";

/** Encrypts, and checks that the result decrypts. */
function encrypt(cipher: Cipher, nonce: Uint8Array, plain: Buffer, associated: Uint8Array): Buffer {
  const sealed = Buffer.alloc(plain.length + TAG_BYTES);
  cipher.encrypt(nonce, plain, associated, sealed);
  assert.ok(plain.equals(cipher.decrypt(nonce, sealed, associated)!));
  return sealed;
}

function counting(first: number, length: number): Uint8Array {
  return Uint8Array.from({ length }, (_, index) => first + index);
}

test("XChaCha20-Poly1305 gives the vector of draft-irtf-cfrg-xchacha, appendix A.3.1", () => {
  const plain = "Ladies and Gentlemen of the class of '99: If I could offer you only one tip for " +
    "the future, sunscreen would be it.";
  const associated = Buffer.from("50515253c0c1c2c3c4c5c6c7", "hex");
  const cipher = xchacha20Poly1305(counting(0x80, 32));
  assert.equal(
    encrypt(cipher, counting(0x40, 24), Buffer.from(plain), associated).toString("hex"),
    "bd6d179d3e83d43b9576579493c0e939572a1700252bfaccbed2902c21396cbb731c7f1b0b4aa6440bf3a82f4e" +
      "da7e39ae64c6708c54c216cb96b72e1213b4522f8c9ba40db5d945b11b69b982c1bb9e3f3fac2bc369488f76" +
      "b2383565d3fff921f9664c97637da9768812f615c68b13b52ec0875924c1c7987947deafd8780acf49",
  );
});

test("XAES-256-GCM gives both vectors of c2sp.org/XAES-256-GCM", () => {
  const nonce = Buffer.from("ABCDEFGHIJKLMNOPQRSTUVWX");
  const run = (keyByte: number, associated: string): string => {
    const cipher = xaes256Gcm(Buffer.alloc(32, keyByte));
    return encrypt(cipher, nonce, Buffer.from("XAES-256-GCM"), Buffer.from(associated))
      .toString("hex");
  };
  assert.equal(run(1, ""), "ce546ef63c9cc60765923609b33a9a1974e96e52daf2fcf7075e2271");
  assert.equal(
    run(3, "c2sp.org/XAES-256-GCM"),
    "986ec1832593df5443a179437fd083bf3fdb41abd740a21f71eb769d",
  );
});

test("XAES-256-GCM gives the published hash of 10,000 accumulated random cases", () => {
  const stream = createHash("shake128", { outputLength: 4_000_000 }).digest();
  let at = 0;
  const take = (count: number): Buffer => stream.subarray(at, at += count);
  const hash = createHash("shake128", { outputLength: 32 });
  for (let round = 0; round < 10_000; round++) {
    hash.update(encrypt(xaes256Gcm(take(32)), take(24), take(take(1)[0]), take(take(1)[0])));
  }
  assert.equal(
    hash.digest("hex"),
    "e6b9edf2df6cec60c8cbd864e2211b597fb69a529160cd040d56c0c210081939",
  );
});

for (const name of CIPHERS) {
  const associated = Buffer.from("page 7");

  test(`${name} opens what it sealed, at any length and alignment`, async () => {
    const disk = new MemoryDisk();
    const encryption = await makeEncryption(disk, name, counting(0, 32));
    const source = Buffer.alloc(70_000);
    disk.random(source);
    const opened = [0, 1, 63, 65_536, 64, 4056, 1025].map((length, start) => {
      const plain = source.subarray(start, start + length);
      const stored = Buffer.concat([Buffer.alloc(start), encryption.encrypt(plain, associated)]);
      assert.equal(stored.length, start + length + ENCRYPTION_OVERHEAD);
      return [plain, encryption.decrypt(stored.subarray(start), associated)!];
    });
    for (const [plain, result] of opened) assert.equal(Buffer.compare(plain, result), 0);
  });

  test(`${name} rejects any flipped bit, any cut, and other associated data`, async () => {
    const encryption = await makeEncryption(new MemoryDisk(), name, counting(0, 32));
    const sealed = Buffer.from(encryption.encrypt(Buffer.from("attack at dawn"), associated));
    for (let bit = 0; bit < sealed.length * 8; bit++) {
      const altered = Buffer.from(sealed);
      altered[bit >> 3] ^= 1 << (bit & 7);
      assert.equal(encryption.decrypt(altered, associated), undefined);
      assert.equal(encryption.decrypt(sealed.subarray(0, bit >> 3), associated), undefined);
    }
    assert.equal(encryption.decrypt(sealed, Buffer.from("page 8")), undefined);
  });

  test(`${name} never uses a nonce twice`, async () => {
    const encryption = await makeEncryption(new MemoryDisk(), name, counting(0, 32));
    const nonce = (): string =>
      Buffer.from(encryption.encrypt(associated, associated)).toString("hex", 0, 24);
    assert.equal(new Set(Array.from({ length: 1000 }, nonce)).size, 1000);
  });
}
