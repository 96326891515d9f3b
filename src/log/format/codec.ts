// Between a frame's plain body and its stored one: compress, then encrypt.
import { type Encryption, ENCRYPTION_OVERHEAD } from "../../crypto/mod.ts";
import { viewOf } from "../../io/mod.ts";
import {
  encodeIdentity,
  type Frame,
  type FrameLabel,
  GAP,
  holdsData,
  IDENTITY_BYTES,
  type StoredBody,
  ZSTD,
} from "./frame.ts";

const STORE_ID_BYTES = 16;
/** Below this, a zstd frame's own header eats the gain. */
const LEAST_COMPRESSED_BYTES = 128;
/** One chunk holds any body, which spares `node:zlib` joining several. */
const ZSTD_CHUNK_BYTES = 80 * 1024;

function asBuffer(bytes: Uint8Array): Buffer {
  return bytes instanceof Buffer
    ? bytes
    : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

function compress(plain: Uint8Array): Uint8Array {
  const zlib = process.getBuiltinModule("node:zlib");
  const params = { [zlib.constants.ZSTD_c_compressionLevel]: 1 };
  return zlib.zstdCompressSync(plain, { params, chunkSize: plain.length + 512 });
}

function expand(packed: Uint8Array, plainLength: number): Buffer | undefined {
  try {
    const chunkSize = Math.min(plainLength + 64, ZSTD_CHUNK_BYTES);
    const options = { maxOutputLength: plainLength, chunkSize };
    return process.getBuiltinModule("node:zlib").zstdDecompressSync(packed, options);
  } catch {
    return undefined;
  }
}

export class FrameCodec {
  /** The store id, then the identity of the frame at hand. */
  private readonly associated = Buffer.alloc(STORE_ID_BYTES + IDENTITY_BYTES);
  private readonly view = viewOf(this.associated);

  constructor(readonly storeId: Uint8Array, readonly encryption: Encryption) {
    this.associated.set(storeId);
  }

  /** Sets the label's `ZSTD` flag if compressing paid. */
  encode(label: FrameLabel, plain: Uint8Array, compressed: boolean): StoredBody {
    const packed = compressed && plain.length >= LEAST_COMPRESSED_BYTES ? compress(plain) : plain;
    const paid = packed.length < plain.length;
    label.flags = paid ? label.flags | ZSTD : label.flags & ~ZSTD;
    return this.encrypt(label, plain.length, paid ? packed : plain);
  }

  /** Without the key, a gap is left unencrypted, which marks it as unconfirmed. */
  encrypt(label: FrameLabel, plainLength: number, packed: Uint8Array): StoredBody {
    const isEncrypted = this.encryption.cipher !== 0 &&
      (holdsData(label) || (label.kind === GAP && this.encryption.usable));
    if (!isEncrypted) return { label, plainLength, body: packed };
    encodeIdentity(
      this.view,
      STORE_ID_BYTES,
      label,
      plainLength,
      packed.length + ENCRYPTION_OVERHEAD,
    );
    return { label, plainLength, body: this.encryption.encrypt(packed, this.associated) };
  }

  isUnconfirmedGap(frame: Frame): boolean {
    return frame.kind === GAP && this.encryption.cipher !== 0 && frame.body.length === 0;
  }

  /** The body decrypted but not expanded; undefined if it is not authentic. */
  open(frame: Frame): Uint8Array | undefined {
    const isEncrypted = holdsData(frame) || (frame.kind === GAP && frame.body.length > 0);
    if (this.encryption.cipher === 0 || !isEncrypted) return frame.body;
    encodeIdentity(this.view, STORE_ID_BYTES, frame, frame.plainLength, frame.body.length);
    return this.encryption.decrypt(frame.body, this.associated);
  }

  /** The plain body; undefined if it is not authentic or not of the stated length. */
  decode(frame: Frame): Buffer | undefined {
    const packed = this.open(frame);
    const plain = packed && frame.flags & ZSTD ? expand(packed, frame.plainLength) : packed;
    return plain?.length === frame.plainLength ? asBuffer(plain) : undefined;
  }
}
