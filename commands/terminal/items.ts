import { WalError } from "../../src/mod.ts";
import { KIB, MAX_DATA_BYTES, MIB } from "../../src/limits.ts";
import type { Input } from "./input.ts";
import { say } from "./output.ts";
import { widenPipe } from "./readiness.ts";

const NEWLINE = 10;
const RETURN = 13;
/** A file is read in steps that a CPU cache holds. A pipe is gathered, so that a sync covers more. */
const FILE_STEP_BYTES = 512 * KIB;
const GATHERED_BYTES = 8 * MIB;
/** A producer that sends this much at once is a fast one, and worth a short wait. */
const BURST_BYTES = 4 * KIB;
const LINGER_MS = 2;
const LONGEST_GATHER_MS = 50;

function isUtf16(bytes: Buffer): boolean {
  const start = bytes.subarray(0, 4 * KIB);
  const hex = start.toString("hex", 0, 16);
  // A mark alone could be the start of any bytes; a line of UTF-16 has a zero byte in its newline.
  if (/^(fffe|feff)/.test(hex)) {
    return start.includes(0) || (start.length > 2 && !start.includes(NEWLINE));
  }
  const ascii = "(?:0[9ad]|[2-7].)";
  return new RegExp(`^(?:(?:${ascii}00){2,}${ascii}?|(?:00${ascii}){2,})$`).test(hex);
}

/** Cuts input into stretches of whole items, each ended by the delimiter. */
export class ItemReader {
  ended = false;
  private buffer: Buffer;
  private filled = 0;
  /** The buffer holds whole items up to here, of which those before `taken` have been handed out. */
  private whole = 0;
  private taken = 0;
  private checked: boolean;
  private widened = false;
  private readonly stepBytes: number;

  constructor(readonly input: Input, readonly delimiter: number) {
    this.stepBytes = input.size === undefined ? GATHERED_BYTES : FILE_STEP_BYTES;
    this.buffer = Buffer.allocUnsafeSlow(this.stepBytes);
    this.checked = delimiter !== NEWLINE;
  }

  /** Where the next read goes. It keeps one byte free for a last delimiter. */
  private space(): Buffer {
    if (this.taken > 0) {
      this.buffer.copyWithin(0, this.taken, this.filled);
      this.filled -= this.taken;
      this.whole = this.taken = 0;
    }
    if (this.filled > MAX_DATA_BYTES) {
      const item = this.delimiter === NEWLINE ? "a line" : "an item";
      throw new WalError("limit", `${this.input.name} has ${item} over the limit of 64 MiB`);
    }
    if (this.filled + 1 >= this.buffer.length) {
      // Pages are only paid for when they are touched, so grow to the limit in one step.
      const larger = Buffer.allocUnsafeSlow(MAX_DATA_BYTES + 2);
      this.buffer.copy(larger, 0, 0, this.filled);
      this.buffer = larger;
    }
    const end = Math.min(this.filled + this.stepBytes, this.buffer.length - 1);
    return this.buffer.subarray(this.filled, end);
  }

  private took(count: number): void {
    const last = this.buffer.subarray(this.filled, this.filled + count).lastIndexOf(this.delimiter);
    if (last >= 0) this.whole = this.filled + last + 1;
    this.filled += count;
    this.ended = count === 0;
    if (!this.checked && (last >= 0 || this.ended)) this.checkEncoding();
    if (this.ended && this.filled > this.whole) {
      this.buffer[this.filled] = this.delimiter;
      this.whole = ++this.filled;
    }
  }

  private checkEncoding(): void {
    this.checked = true;
    if (!isUtf16(this.buffer.subarray(0, this.filled))) return this.checkLineEnds();
    const message = `${this.input.name} is UTF-16 text, which cannot be split into lines as it ` +
      "is; pipe it through `iconv -f UTF-16 -t UTF-8`, or keep it whole with --raw";
    throw new WalError("invalid", message);
  }

  private checkLineEnds(): void {
    const hasNoNewline = this.whole === 0;
    if (!hasNoNewline || !this.buffer.subarray(0, this.filled).subarray(0, -1).includes(RETURN)) {
      return;
    }
    say(
      `walctl: warning: ${this.input.name} has carriage returns (CR) but no newline, so it is one ` +
        "entry; to split such lines, pipe them through `tr '\\r' '\\n'`",
    );
  }

  /** Takes what a fast producer is about to send, so that it shares a commit. */
  private gather(count: number): void {
    if (count < BURST_BYTES || this.input.size !== undefined) return;
    if (!this.widened) widenPipe(this.input.descriptor, MIB);
    this.widened = true;
    const stopMs = performance.now() + LONGEST_GATHER_MS;
    const hasRoom = (): boolean => this.filled + BURST_BYTES < GATHERED_BYTES;
    while (!this.ended && hasRoom() && performance.now() < stopMs) {
      if (!this.input.isReady(LINGER_MS)) return;
      this.took(this.input.read(this.space()));
    }
  }

  private take(count: number): Buffer {
    this.gather(count);
    return this.buffer.subarray(this.taken, this.taken = this.whole);
  }

  /** The next items, valid until the next call; empty only at the end. It blocks. */
  next(): Buffer {
    let count = 0;
    while (!this.ended && this.whole === this.taken) {
      this.took(count = this.input.read(this.space()));
    }
    return this.take(count);
  }

  /** As `next`, but timers and signal handlers run once it has waited for `blockMs`. */
  async nextAwake(blockMs = 0): Promise<Buffer> {
    let count = 0;
    while (!this.ended && this.whole === this.taken) {
      this.took(count = await this.input.readAwake(this.space(), blockMs));
    }
    return this.take(count);
  }
}
