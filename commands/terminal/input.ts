// Bytes from stdin or from a named file, which may be a pipe too.
import { hasCode } from "../cli/failures.ts";
import { realDisk, systemError } from "../../src/io/mod.ts";
import { MAX_DATA_BYTES, WalError } from "../../src/mod.ts";
import { STDIN, wasClosedAtStart } from "./descriptor.ts";
import { hasInput } from "./readiness.ts";

const fs = process.getBuiltinModule("node:fs");

const CHUNK_BYTES = 256 * 1024;
/** How long to wait for a descriptor that another process has made non-blocking. */
const RETRY_MS = 1;
/** A busy pipe is read faster without the event loop, so timers get their turn after this silence. */
export const IDLE_AFTER_MS = 200;

export class Input {
  readonly name: string;
  readonly descriptor: number = STDIN;
  /** Of a regular file, which never keeps a reader waiting. */
  readonly size: number | undefined;
  bytesRead = 0;

  /** Stdin if `file` is left out or is `-`. */
  constructor(file?: string) {
    const isStdin = file === undefined || file === "-" || file === "/dev/stdin";
    this.name = isStdin ? "standard input" : file;
    try {
      if (isStdin && wasClosedAtStart(STDIN)) throw "EBADF";
      if (!isStdin) this.descriptor = fs.openSync(file, "r");
      const stat = fs.fstatSync(this.descriptor);
      if (stat.isDirectory()) throw "EISDIR";
      this.size = stat.isFile() ? stat.size : undefined;
    } catch (cause) {
      this.close();
      const error = systemError("read", this.name, cause);
      const isMistake = hasCode(error, "ENOENT", "ENOTDIR", "EISDIR");
      throw isMistake ? new WalError("invalid", error.message, { file, cause }) : error;
    }
  }

  /** Whether `read` would return at once, or will within `withinMs`. */
  isReady(withinMs = 0): boolean {
    return this.size !== undefined || hasInput(this.descriptor, withinMs);
  }

  private shouldRetry(error: unknown): true {
    if (hasCode(error, "EAGAIN", "EINTR")) return true;
    throw systemError("read", this.name, error);
  }

  /** Blocks until there is something, and returns the count: 0 at the end. */
  read(into: Uint8Array): number {
    for (;;) {
      try {
        const count = fs.readSync(this.descriptor, into, 0, into.length, null);
        this.bytesRead += count;
        return count;
      } catch (error) {
        if (this.shouldRetry(error) && !this.isReady(1000 * RETRY_MS)) realDisk.pause(RETRY_MS);
      }
    }
  }

  /** As `read`, but timers and signal handlers run once nothing has come for `blockMs`. */
  async readAwake(into: Uint8Array, blockMs = 0): Promise<number> {
    while (!this.isReady(blockMs)) {
      const outcome = await new Promise<number | Error>((resolve) =>
        fs.read(this.descriptor, into, 0, into.length, null, (error, n) => resolve(error ?? n))
      );
      if (typeof outcome === "number") {
        this.bytesRead += outcome;
        return outcome;
      }
      if (this.shouldRetry(outcome)) await realDisk.sleep(RETRY_MS);
    }
    return this.read(into);
  }

  /** Each chunk is valid until the next. */
  *chunks(): Generator<Buffer> {
    const buffer = Buffer.allocUnsafe(CHUNK_BYTES);
    for (let count; (count = this.read(buffer)) > 0;) yield buffer.subarray(0, count);
  }

  /** As `chunks`, for a caller whose open store has timers to run while the input is idle. */
  async *chunksAwake(): AsyncGenerator<Buffer> {
    const buffer = Buffer.allocUnsafe(CHUNK_BYTES);
    for (let count; (count = await this.readAwake(buffer, IDLE_AFTER_MS)) > 0;) {
      yield buffer.subarray(0, count);
    }
  }

  close(): void {
    if (this.descriptor !== STDIN) fs.closeSync(this.descriptor);
  }
}

/** Each chunk is valid until the next. A file that cannot be opened throws at once. */
export function readChunks(file?: string): AsyncIterable<Buffer> {
  const input = new Input(file);
  return (async function* (): AsyncGenerator<Buffer> {
    try {
      yield* input.chunks();
    } finally {
      input.close();
    }
  })();
}

/** All of the input, which may be no longer than an entry. `what` names it in the error. */
export function readAll(what: string, file?: string): Buffer {
  const input = new Input(file);
  try {
    const chunks: Buffer[] = [];
    for (const chunk of input.chunks()) {
      if (input.bytesRead > MAX_DATA_BYTES) {
        throw new WalError("limit", `${what} is over the limit of 64 MiB`);
      }
      chunks.push(Buffer.from(chunk));
    }
    return Buffer.concat(chunks);
  } finally {
    input.close();
  }
}
