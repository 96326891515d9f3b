// A whole file under a store's key: what was in plaintext in quarantine when the store was encrypted.
//
//    0  8 bytes   "WALCTLSF"
//    8  16 bytes  random, so that no chunk passes for one of another file
//   24            chunks of 64 KiB, each encrypted; the last one is shorter, and may be empty
//
// The associated data of a chunk is the store id, bytes 0 to 23, and the chunk's offset as u64.
import { WalError } from "../errors.ts";
import type { Disk, DiskFile } from "../io/mod.ts";
import { KIB } from "../limits.ts";
import { type Encryption, ENCRYPTION_OVERHEAD } from "./encryption.ts";

export const ENCRYPTED_SUFFIX = ".sealed";
const MAGIC = "WALCTLSF";
const HEADER_BYTES = 24;
const CHUNK_BYTES = 64 * KIB;

/** A store's encryption, and the id that ties what it encrypts to that store. */
export interface StoreKey {
  storeId: Uint8Array;
  encryption: Encryption;
}

function associated({ storeId }: StoreKey, header: Buffer, offset: number): Buffer {
  const place = Buffer.alloc(8);
  place.writeBigUInt64LE(BigInt(offset));
  return Buffer.concat([storeId, header, place]);
}

/** The bytes of an encrypted file that holds `content`. Each piece is valid until the next. */
export function* encryptWholeFile(
  disk: Disk,
  key: StoreKey,
  content: Iterable<Uint8Array>,
): Generator<Uint8Array> {
  const header = Buffer.alloc(HEADER_BYTES);
  disk.random(header);
  header.write(MAGIC, "latin1");
  yield header;
  const chunk = Buffer.alloc(CHUNK_BYTES);
  let used = 0;
  let offset = HEADER_BYTES;
  for (const piece of content) {
    for (let at = 0; at < piece.length;) {
      const count = Math.min(piece.length - at, CHUNK_BYTES - used);
      chunk.set(piece.subarray(at, at += count), used);
      if ((used += count) < CHUNK_BYTES) continue;
      yield key.encryption.encrypt(chunk, associated(key, header, offset));
      offset += CHUNK_BYTES + ENCRYPTION_OVERHEAD;
      used = 0;
    }
  }
  yield key.encryption.encrypt(chunk.subarray(0, used), associated(key, header, offset));
}

/** The content of an encrypted file, chunk by chunk. */
export function* decryptWholeFile(file: DiskFile, key: StoreKey): Generator<Uint8Array> {
  const header = Buffer.alloc(HEADER_BYTES);
  file.read(header, 0);
  const stored = Buffer.alloc(CHUNK_BYTES + ENCRYPTION_OVERHEAD);
  for (let offset = HEADER_BYTES;; offset += stored.length) {
    const count = file.read(stored, offset);
    const chunk = key.encryption.decrypt(
      stored.subarray(0, count),
      associated(key, header, offset),
    );
    if (!chunk) {
      const message = `${file.path} at offset ${offset} cannot be authenticated; the store does ` +
        "not need the file, so move it elsewhere and try again";
      throw new WalError("damaged", message, { file: file.path, offset, code: "sealed-file" });
    }
    yield chunk;
    if (count < stored.length) return;
  }
}
