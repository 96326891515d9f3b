import type { Address } from "./address.ts";
import type { RangeReader } from "./block_cache.ts";
import { remoteError, Reply, Setback } from "./reply.ts";

/** The pauses between tries that bring no byte. */
const BACKOFF_MS = [100, 200, 400, 800];
const MOST_TIMEOUTS = 3;

/** A read in progress: `[offset, end)` is still wanted. */
interface Want {
  offset: number;
  end: number;
  deliver(bytes: Uint8Array): void;
}

function fillerOf(buffers: Buffer[]): Want["deliver"] {
  let index = 0;
  let at = 0;
  return (bytes) => {
    while (bytes.length > 0) {
      const part = bytes.subarray(0, buffers[index].length - at);
      buffers[index].set(part, at);
      bytes = bytes.subarray(part.length);
      if ((at += part.length) === buffers[index].length) [index, at] = [index + 1, 0];
    }
  };
}

/** One version of a file on an HTTP server. It fails rather than mix bytes of two versions. */
export class HttpFile implements RangeReader {
  ignoresRanges = false;
  private knownSize: number | undefined;
  private etag: string | undefined;
  /** A whole-file reply, kept so that the next read can go on from it and not from the start. */
  private stream: Reply | undefined;
  private turn: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly address: Address,
    private readonly timeoutMs: number,
    readonly key: string = address.shown,
  ) {}

  async read(offset: number, into: Buffer[]): Promise<number> {
    const end = into.reduce((sum, buffer) => sum + buffer.length, offset);
    const want = { offset, end, deliver: fillerOf(into) };
    await this.inTurn(want);
    return want.offset - offset;
  }

  /** Free after any read, unless the server never says: then the file is read through. */
  async size(): Promise<number> {
    if (this.knownSize === undefined) {
      const offset = this.stream?.offset ?? 0;
      await this.inTurn({ offset, end: Number.MAX_SAFE_INTEGER, deliver() {} });
    }
    return this.knownSize!;
  }

  /** Lets go of the connection that a server without ranges makes it keep. */
  release(): void {
    this.stream?.close();
    this.stream = undefined;
  }

  private inTurn(want: Want): Promise<void> {
    if (!this.ignoresRanges) return this.satisfy(want);
    const done = this.turn.then(() => this.satisfy(want));
    this.turn = done.catch(() => {});
    return done;
  }

  private isSatisfied(want: Want): boolean {
    return want.offset >= Math.min(want.end, this.knownSize ?? Infinity);
  }

  private async satisfy(want: Want): Promise<void> {
    for (let failures = 0, timeouts = 0; !this.isSatisfied(want);) {
      const before = want.offset;
      try {
        await this.transfer(want);
      } catch (error) {
        if (!(error instanceof Setback)) throw error;
        if (want.offset > before) [failures, timeouts] = [0, 0];
        if (error.code === "ETIMEDOUT") timeouts++;
        if (failures === BACKOFF_MS.length || timeouts === MOST_TIMEOUTS) {
          const reason = `${error.message} (tried ${failures + 1} times)`;
          throw remoteError(this.address, reason, error.code);
        }
        if (want.offset > before) continue;
        const pauseMs = Math.max(BACKOFF_MS[failures++], error.retryAfterMs);
        await new Promise((resolve) => setTimeout(resolve, pauseMs));
      }
    }
  }

  /** Takes what one reply has of `want`. */
  private async transfer(want: Want): Promise<void> {
    const reply = await this.replyFor(want);
    try {
      this.checkVersion(reply);
      while (!this.isSatisfied(want)) {
        const isEarly = reply.offset < want.offset;
        const bytes = await reply.take((isEarly ? want.offset : want.end) - reply.offset);
        if (!bytes) {
          if (!reply.isWhole || this.knownSize !== undefined) {
            throw new Setback("the server's reply was cut short", "EPROTO");
          }
          this.knownSize = reply.offset;
        } else if (!isEarly) {
          want.deliver(bytes);
          want.offset += bytes.length;
        }
      }
      if (reply.isWhole && reply.offset !== this.knownSize) {
        this.release();
        this.stream = reply;
      } else {
        // Seeing the end of the body lets the connection be used again.
        await reply.take(1).catch(() => {});
      }
    } finally {
      if (reply !== this.stream) reply.close();
    }
  }

  private async replyFor(want: Want): Promise<Reply> {
    const { stream } = this;
    this.stream = undefined;
    if (stream && stream.offset <= want.offset) return stream;
    stream?.close();
    const end = Math.min(want.end, this.knownSize ?? Infinity);
    const reply = await Reply.request(this.address, want.offset, end, this.timeoutMs);
    this.ignoresRanges = reply.isWhole;
    return reply;
  }

  private checkVersion({ etag, size }: Reply): void {
    this.etag ??= etag;
    this.knownSize ??= size;
    if ((etag ?? this.etag) !== this.etag || (size ?? this.knownSize) !== this.knownSize) {
      const reason = "it changed on the server while it was being read; try again";
      throw remoteError(this.address, reason, "ESTALE");
    }
  }
}
