// The input of `append`, in chunks of the size that suits a file or a pipe.
import { WalError } from "../../src/mod.ts";
import type { Input } from "../terminal/input.ts";
import { say } from "../terminal/output.ts";
import { isHungUp, widenPipe } from "../terminal/readiness.ts";

const KIB = 1024;
const NEWLINE = 10;
const RETURN = 13;
/** A file is read in steps that fit a CPU cache. A pipe is gathered, so that one sync covers more. */
const FILE_STEP_BYTES = 512 * KIB;
const GATHERED_BYTES = 8192 * KIB;
const WIDE_PIPE_BYTES = 1024 * KIB;
/** A producer that sends this much at once is a fast one, and worth a short wait for more. */
const BURST_BYTES = 4 * KIB;
const LINGER_MS = 2;
const LONGEST_GATHER_MS = 50;
const SHORT_INPUT_BYTES = 64 * KIB;
/** How much of the input's start shows whether it is UTF-16. */
const SAMPLE_BYTES = 4 * KIB;

function isUtf16(start: Buffer): boolean {
  const hex = start.toString("hex", 0, 16);
  // A mark alone could be the start of any bytes; a line of UTF-16 has a zero byte in its newline.
  if (/^(fffe|feff)/.test(hex)) {
    return start.includes(0) || (start.length > 2 && !start.includes(NEWLINE));
  }
  const ascii = "(?:0[9ad]|[2-7].)";
  return new RegExp(`^(?:(?:${ascii}00){2,}${ascii}?|(?:00${ascii}){2,})$`).test(hex);
}

/** Looks at the input up to its first newline, for text whose lines end in some other way. */
class LineCheck {
  private start: Buffer = Buffer.alloc(0);
  private length = 0;
  private firstReturn = Infinity;

  constructor(private readonly name: string) {}

  /** An empty chunk is the end of the input. Returns true once there is no more to check. */
  add(chunk: Buffer): boolean {
    const { start, name } = this;
    this.start = Buffer.concat([start, chunk.subarray(0, SAMPLE_BYTES - start.length)]);
    if (chunk.length > 0 && !chunk.includes(NEWLINE)) {
      const at = chunk.indexOf(RETURN);
      if (at >= 0) this.firstReturn = Math.min(this.firstReturn, this.length + at);
      this.length += chunk.length;
      return false;
    }
    if (isUtf16(this.start)) {
      const message = `${name} is UTF-16 text, which cannot be split into lines as it ` +
        "is; pipe it through `iconv -f UTF-16 -t UTF-8`, or keep it whole with --raw";
      throw new WalError("invalid", message);
    }
    if (chunk.length === 0 && this.firstReturn < this.length - 1) {
      say(
        `walctl: warning: ${name} has carriage returns (CR) but no newline, so it is one ` +
          "entry; to split such lines, pipe them through `tr '\\r' '\\n'`",
      );
    }
    return true;
  }
}

export class AppendInput {
  /** It starts small, since allocating a large one wakes the garbage collector. */
  private buffer: Buffer = Buffer.allocUnsafeSlow(SHORT_INPUT_BYTES);
  /** The chunks that `readIfShort` has read and could not return. */
  private readonly early: Buffer[] = [];
  private lineCheck: LineCheck | undefined;
  private ended = false;
  private isWidened = false;

  /** `onChunk` sees each chunk as it is read. */
  constructor(
    readonly input: Input,
    isLines: boolean,
    private readonly onChunk: (chunk: Buffer) => void,
  ) {
    if (isLines) this.lineCheck = new LineCheck(input.name);
  }

  /** The whole input, if it is short and has all arrived. Otherwise read it with `chunks` as usual. */
  readIfShort(): Buffer[] | undefined {
    const { input, early } = this;
    while (!this.ended) {
      // A named pipe may get a new producer, so the question is asked before each read.
      const hasArrived = input.size === undefined
        ? isHungUp(input.descriptor)
        : input.size <= SHORT_INPUT_BYTES;
      if (!hasArrived || input.bytesRead > SHORT_INPUT_BYTES) return undefined;
      early.push(Buffer.from(this.chunkOf(input.read(this.buffer))));
    }
    this.chunkOf(0);
    return early.splice(0);
  }

  /** Blocks while it reads. Each chunk is valid until the next. */
  *chunks(): Generator<Buffer> {
    yield* this.startStream();
    while (!this.ended) yield this.chunkOf(this.input.read(this.buffer));
    this.chunkOf(0);
  }

  /** As `chunks`, but timers and signal handlers run once nothing has come for `blockingMs`. */
  async *chunksAwake(blockingMs: () => Promise<number>): AsyncGenerator<Buffer> {
    yield* this.startStream();
    while (!this.ended) {
      yield this.chunkOf(await this.input.readAwake(this.buffer, await blockingMs()));
    }
    this.chunkOf(0);
  }

  /** Makes the buffer large enough for a stream, and gives the chunks that were read ahead. */
  private startStream(): Buffer[] {
    const isPipe = this.input.size === undefined;
    this.buffer = Buffer.allocUnsafeSlow(isPipe ? GATHERED_BYTES : FILE_STEP_BYTES);
    return this.early.splice(0);
  }

  /** The chunk that starts with the `count` bytes that were just read. */
  private chunkOf(count: number): Buffer {
    const { input } = this;
    this.ended = count === 0;
    if (count >= BURST_BYTES && input.size === undefined) count = this.gather(count);
    const chunk = this.buffer.subarray(0, count);
    if (this.lineCheck?.add(chunk)) this.lineCheck = undefined;
    this.onChunk(chunk);
    return chunk;
  }

  /** Takes what a fast producer is about to send, so that it shares a commit. */
  private gather(filled: number): number {
    const { input, buffer } = this;
    if (!this.isWidened) widenPipe(input.descriptor, WIDE_PIPE_BYTES);
    this.isWidened = true;
    const stopMs = performance.now() + LONGEST_GATHER_MS;
    while (!this.ended && filled + BURST_BYTES < buffer.length && performance.now() < stopMs) {
      if (!input.isReady(LINGER_MS)) break;
      const count = input.read(buffer.subarray(filled));
      this.ended = count === 0;
      filled += count;
    }
    return filled;
  }
}
