// Turns input as it was saved (gzip, zstd, UTF-16) into plain UTF-8, a chunk at a time.
import type { Transform } from "node:stream";
import type { Zlib } from "node:zlib";
import { WalError } from "../../errors.ts";
import { KIB } from "../../limits.ts";
import { startsZstd, zstdFrames } from "./zstd_frames.ts";

type Chunks = AsyncIterable<Buffer>;

const MARK_BYTES = 4;
const INFLATED_CHUNK_BYTES = 256 * KIB;

/** What people pass by mistake, by its first bytes in hex. */
const UNREADABLE: [string, string][] = [
  ["425a68", "compressed with bzip2; pipe it through `bzip2 -dc`"],
  ["fd377a58", "compressed with xz; pipe it through `xz -dc`"],
  ["504b0304", "a zip archive; pipe it through `funzip`"],
  ["fffe0000", "UTF-32; pipe it through `iconv -f UTF-32 -t UTF-8`"],
  ["0000feff", "UTF-32; pipe it through `iconv -f UTF-32 -t UTF-8`"],
];

/** The first bytes of the input in hex, and the whole input. */
async function peek(chunks: Chunks): Promise<[string, Chunks]> {
  const source = chunks[Symbol.asyncIterator]();
  let start: Buffer = Buffer.alloc(0);
  while (start.length < MARK_BYTES) {
    const next = await source.next();
    if (next.done) break;
    start = Buffer.concat([start, next.value]);
  }
  async function* whole(): Chunks {
    try {
      yield start;
      yield* { [Symbol.asyncIterator]: () => source };
    } finally {
      await source.return?.();
    }
  }
  return [start.toString("hex", 0, MARK_BYTES), whole()];
}

async function* inflated(chunks: Chunks, stream: Transform & Zlib): Chunks {
  let fedBytes = 0;
  async function feed(): Promise<void> {
    for await (const chunk of chunks) {
      fedBytes += chunk.length;
      // The chunk is ours only until we ask for the next, so wait until all of it has been used.
      await new Promise((used) => stream.write(chunk, used));
      if (stream.destroyed) return;
    }
    stream.end();
  }
  const fed = feed();
  fed.catch((error) => stream.destroy(error));
  yield* stream;
  if (stream.bytesWritten < fedBytes) throw new Error("something else follows the data");
  await fed;
}

async function* fromUtf16(chunks: Chunks, bigEndian: boolean): Chunks {
  let held: Buffer = Buffer.alloc(0);
  for await (const chunk of chunks) {
    const bytes = Buffer.concat([held, chunk]);
    let end = bytes.length & ~1;
    const endsInHalfAPair = (bytes[end - (bigEndian ? 2 : 1)] & 0xfc) === 0xd8;
    if (endsInHalfAPair) end -= 2;
    held = bytes.subarray(end);
    const whole = bytes.subarray(0, end);
    const text = (bigEndian ? whole.swap16() : whole).toString("utf16le");
    // A byte that UTF-8 never holds makes the reader of lines name the place.
    const lone = text.isWellFormed() ? -1 : text.search(/\p{Surrogate}/u);
    yield Buffer.from(lone < 0 ? text : text.slice(0, lone));
    if (lone >= 0) return yield Buffer.from("\xff\n", "latin1");
  }
}

async function* decompressed(input: Chunks, name: string): Chunks {
  let inputFailure: unknown;
  async function* watched(): Chunks {
    try {
      yield* input;
    } catch (error) {
      throw inputFailure = error;
    }
  }
  const [mark, chunks] = await peek(watched());
  const isGzip = mark.startsWith("1f8b");
  if (!isGzip && !startsZstd(Buffer.from(mark, "hex"))) return yield* chunks;
  const { createGunzip, createZstdDecompress } = process.getBuiltinModule("node:zlib");
  const options = { chunkSize: INFLATED_CHUNK_BYTES };
  try {
    if (isGzip) return yield* inflated(chunks, createGunzip(options));
    for await (const frame of zstdFrames(chunks)) {
      yield* inflated(frame, createZstdDecompress(options));
    }
  } catch (cause) {
    if (cause instanceof WalError || cause === inputFailure) throw cause;
    const tool = isGzip ? "gzip" : "zstd";
    const message =
      `${name} is ${tool} data that is damaged or cut short; check it with \`${tool} -t\``;
    throw new WalError("invalid", message, { cause });
  }
}

/** A chunk is valid until the next. A byte order mark comes through, as UTF-8. */
export async function* decodedText(input: Chunks, name: string): Chunks {
  const [mark, chunks] = await peek(decompressed(input, name));
  const unreadable = UNREADABLE.find(([start]) => mark.startsWith(start));
  if (unreadable) throw new WalError("invalid", `${name} is ${unreadable[1]}`);
  // JSON starts with ASCII, so UTF-16 shows by its zero bytes even without a mark.
  if (/^(fffe|(?!00)..00(?!00)..00)/.test(mark)) yield* fromUtf16(chunks, false);
  else if (/^(feff|00(?!00)..00(?!00))/.test(mark)) yield* fromUtf16(chunks, true);
  else yield* chunks;
}
