// Cuts zstd data into its frames (RFC 8878). Deno's decoder stops after the first frame, and does
// not notice one that is cut short, and either would lose lines in silence.

const FRAME_MAGIC = 0xfd2fb528;
/** The low four bits are free. */
const SKIPPABLE_MAGIC = 0x184d2a50;
const SINGLE_SEGMENT = 0x20;
const HAS_CHECKSUM = 0x04;
const LAST_BLOCK = 1;
const REPEAT_BLOCK = 1;
const SKIP_BYTES = 1 << 16;

export function startsZstd(bytes: Buffer): boolean {
  if (bytes.length < 4) return false;
  const magic = bytes.readUInt32LE(0);
  return magic === FRAME_MAGIC || (magic & ~15) === SKIPPABLE_MAGIC;
}

class ExactReader {
  private held: Buffer = Buffer.alloc(0);

  constructor(private readonly source: AsyncIterator<Buffer>) {}

  async has(count: number): Promise<boolean> {
    while (this.held.length < count) {
      const next = await this.source.next();
      if (next.done) return false;
      this.held = Buffer.concat([this.held, next.value]);
    }
    return true;
  }

  async read(count: number): Promise<Buffer> {
    if (!await this.has(count)) throw new Error("the data ends inside a frame");
    const bytes = this.held.subarray(0, count);
    this.held = this.held.subarray(count);
    return bytes;
  }
}

async function* frameAfter(magic: Buffer, input: ExactReader): AsyncIterable<Buffer> {
  const [flags] = await input.read(1);
  const single = flags & SINGLE_SEGMENT ? 1 : 0;
  const headerBytes = 1 - single + [0, 1, 2, 4][flags & 3] + [single, 2, 4, 8][flags >> 6];
  yield Buffer.concat([magic, Buffer.of(flags), await input.read(headerBytes)]);
  for (let header = 0; !(header & LAST_BLOCK);) {
    const start = await input.read(3);
    header = start.readUIntLE(0, 3);
    const length = (header >> 1 & 3) === REPEAT_BLOCK ? 1 : header >> 3;
    const checksum = header & LAST_BLOCK && flags & HAS_CHECKSUM ? 4 : 0;
    yield Buffer.concat([start, await input.read(length + checksum)]);
  }
}

/** Each frame has to be read to its end before the next is asked for. */
export async function* zstdFrames(
  chunks: AsyncIterable<Buffer>,
): AsyncIterable<AsyncIterable<Buffer>> {
  const source = chunks[Symbol.asyncIterator]();
  const input = new ExactReader(source);
  try {
    while (await input.has(1)) {
      const magic = await input.read(4);
      if (!startsZstd(magic)) throw new Error("something else follows the last frame");
      if (magic.readUInt32LE(0) === FRAME_MAGIC) yield frameAfter(magic, input);
      else {
        let left = (await input.read(4)).readUInt32LE(0);
        while (left > 0) left -= (await input.read(Math.min(left, SKIP_BYTES))).length;
      }
    }
  } finally {
    source.return?.().catch(() => {});
  }
}
