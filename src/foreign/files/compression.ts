// Log files that were compressed whole after they were rotated.
import zlib from "node:zlib";
import lz4 from "lz4js";
import { hasCode, WalError } from "../../errors.ts";
import { MIB } from "../../limits.ts";
import { formatSize } from "../../units.ts";
import { readHead } from "./log_file.ts";

/** Such a file is expanded in memory. sentinel-wal rotates at 10 MiB unless told otherwise. */
const MOST_BYTES = 256 * MIB;
const LIMIT = { maxOutputLength: MOST_BYTES };
const UP_TO_THE_END = { ...LIMIT, finishFlush: zlib.constants.Z_SYNC_FLUSH };

export interface Codec {
  name: string;
  magic?: number[];
  /** The two formats without a magic number are known by the end of the file's name. */
  suffix: string;
  expand(bytes: Buffer): Buffer;
  compress(bytes: Buffer): Uint8Array;
  /** As much as can be had of data that does not expand. */
  expandPart?(bytes: Buffer): Buffer;
}

const LZ4_FLAGS = { blockSums: 0x10, contentSize: 0x08, dictionary: 0x01 };
const LZ4_STORED = 0x80000000;

/** The library's own frame reader accepts a frame that is cut short, so we give it only blocks. */
function expandLz4(bytes: Buffer): Buffer {
  const flags = bytes[4];
  const blockBytes = 1 << (8 + 2 * (bytes[5] >> 4 & 7));
  let at = 7 + (flags & LZ4_FLAGS.contentSize ? 8 : 0) + (flags & LZ4_FLAGS.dictionary ? 4 : 0);
  let output = Buffer.alloc(0);
  let filled = 0;
  for (let header; (header = bytes.readUInt32LE(at)) !== 0;) {
    const [start, length] = [at + 4, header % LZ4_STORED];
    if (length > blockBytes || start + length > bytes.length) {
      throw new Error("a block is cut short");
    }
    if (filled > MOST_BYTES) throw Object.assign(new Error(), { code: "ERR_BUFFER_TOO_LARGE" });
    const limit = filled + blockBytes;
    if (limit > output.length) output = Buffer.concat([output], Math.max(limit, 2 * output.length));
    if (header >= LZ4_STORED) filled += bytes.copy(output, filled, start, start + length);
    else filled = lz4.decompressBlock(bytes, output, start, length, filled);
    if (!(filled <= limit)) throw new Error("a block is longer than the frame allows");
    at = start + length + (flags & LZ4_FLAGS.blockSums ? 4 : 0);
  }
  return output.subarray(0, filled);
}

/** Deno's decoder accepts data that is cut short. It then reads on into the padding, which shows it. */
function expandBrotli(bytes: Buffer): Buffer {
  const padded = Buffer.concat([bytes, Buffer.alloc(16, 0xff)]);
  const result: unknown = zlib.brotliDecompressSync(padded, { ...LIMIT, info: true });
  const { buffer, engine } = result as { buffer: Buffer; engine: { bytesWritten: number } };
  if (engine.bytesWritten > bytes.length) throw new Error("the data is cut short");
  return buffer;
}

const CODECS: Codec[] = [{
  name: "zstd",
  magic: [0x28, 0xb5, 0x2f, 0xfd],
  suffix: ".zst",
  expand: (bytes) => expandZstd(bytes, MOST_BYTES),
  compress: (bytes) => zlib.zstdCompressSync(bytes),
}, {
  name: "gzip",
  magic: [0x1f, 0x8b],
  suffix: ".gz",
  expand: (bytes) => zlib.gunzipSync(bytes, LIMIT),
  compress: (bytes) => zlib.gzipSync(bytes),
  // The encoders that we meet write the plain 10-byte header.
  expandPart: (bytes) => zlib.inflateRawSync(bytes.subarray(10), UP_TO_THE_END),
}, {
  name: "LZ4",
  magic: [0x04, 0x22, 0x4d, 0x18],
  suffix: ".lz4",
  expand: expandLz4,
  compress: (bytes) => lz4.compress(bytes),
}, {
  name: "Brotli",
  suffix: ".br",
  expand: expandBrotli,
  compress: (bytes) => zlib.brotliCompressSync(bytes),
}, {
  name: "DEFLATE",
  suffix: ".deflate",
  expand: (bytes) => zlib.inflateRawSync(bytes, LIMIT),
  compress: (bytes) => zlib.deflateRawSync(bytes),
  expandPart: (bytes) => zlib.inflateRawSync(bytes, UP_TO_THE_END),
}];

/** Expands zstd frames. We find their ends, since Deno's decoder accepts a frame that is cut short. */
export function expandZstd(bytes: Buffer, maxOutputLength: number): Buffer {
  const parts: Buffer[] = [];
  for (let start = 0, at = 0; start < bytes.length; start = at) {
    const flags = bytes.readUInt8(at + 4);
    const single = flags >> 5 & 1;
    at += 6 - single + [0, 1, 2, 4][flags & 3] + [single, 2, 4, 8][flags >> 6];
    for (let header = 0; !(header & 1);) {
      header = bytes.readUIntLE(at, 3);
      at += 3 + ((header >> 1 & 3) === 1 ? 1 : header >> 3);
    }
    if ((at += flags & 4) > bytes.length) throw new Error("the data ends inside a frame");
    parts.push(zlib.zstdDecompressSync(bytes.subarray(start, at), { maxOutputLength }));
    maxOutputLength = Math.max(1, maxOutputLength - parts.at(-1)!.length);
  }
  return parts.length === 1 ? parts[0] : Buffer.concat(parts);
}

export function codecOf(path: string, head: Buffer): Codec | undefined {
  return CODECS.find(({ magic }) => magic?.every((byte, at) => head[at] === byte)) ??
    CODECS.find(({ suffix }) => path.endsWith(suffix));
}

export function expandPart(path: string, codec: Codec): Buffer {
  try {
    return codec.expandPart?.(readHead(path, MOST_BYTES)) ?? Buffer.alloc(0);
  } catch {
    return Buffer.alloc(0);
  }
}

/** What a compressed file holds, or else why it cannot be expanded. */
export function expandFile(path: string, codec: Codec): Buffer | string {
  const bytes = readHead(path, MOST_BYTES + 1);
  try {
    if (bytes.length <= MOST_BYTES) return codec.expand(bytes);
  } catch (error) {
    if (!hasCode(error, "ERR_BUFFER_TOO_LARGE")) {
      return `its ${codec.name} data is damaged or cut short`;
    }
  }
  const message = `${path} expands to more than ${formatSize(MOST_BYTES)}; decompress it first`;
  throw new WalError("limit", message, { file: path });
}
