import { LENGTH_BYTES, MAX_MESSAGE_BYTES } from "./protocol.ts";

/** Cuts a stream of bytes into messages, however it was split on the way. */
export class MessageReader {
  /** Bytes that have arrived and that `next` has not looked at. */
  queuedBytes = 0;
  /** A length was over the limit. Nothing after it can be trusted to start a message. */
  oversized = false;

  #chunks: Buffer[] = [];
  #offset = 0;
  #length = 0;
  #lengthBytesRead = 0;
  /** A message that spans chunks is copied here, so that a trickle keeps no chunks alive. */
  #body: Buffer | undefined;
  #bodyBytesRead = 0;

  /** The reader keeps `chunk`, and messages may be views of it. */
  push(chunk: Buffer): void {
    if (this.oversized || chunk.length === 0) return;
    this.#chunks.push(chunk);
    this.queuedBytes += chunk.length;
  }

  /** A chunk stays in memory whole until its last byte is read. */
  get heldBytes(): number {
    return this.queuedBytes + this.#offset;
  }

  /** Whether the next byte to arrive starts a message, and none waits before it. */
  get isEmpty(): boolean {
    return this.queuedBytes === 0 && !this.isMidMessage && !this.oversized;
  }

  get isMidMessage(): boolean {
    return this.#lengthBytesRead > 0;
  }

  /** The body of the next message, once all of it is here. */
  next(): Buffer | undefined {
    while (this.#lengthBytesRead < LENGTH_BYTES) {
      if (this.queuedBytes === 0) return undefined;
      this.#length += this.#chunks[0][this.#offset] * 256 ** this.#lengthBytesRead++;
      this.#advance(1);
    }
    if (this.#length > MAX_MESSAGE_BYTES) {
      this.oversized = true;
      this.discard();
      return undefined;
    }
    const body = this.#readBody();
    if (body) this.#length = this.#lengthBytesRead = 0;
    return body;
  }

  discard(): void {
    this.#chunks = [];
    this.#body = undefined;
    this.queuedBytes = this.#offset = this.#length = 0;
    this.#lengthBytesRead = this.#bodyBytesRead = 0;
  }

  #readBody(): Buffer | undefined {
    const length = this.#length;
    if (length === 0) return Buffer.alloc(0);
    while (this.queuedBytes > 0) {
      const chunk = this.#chunks[0];
      const count = Math.min(length - this.#bodyBytesRead, chunk.length - this.#offset);
      const part = chunk.subarray(this.#offset, this.#offset + count);
      this.#advance(count);
      if (count === length) return part;
      const body = this.#body ??= Buffer.allocUnsafe(length);
      body.set(part, this.#bodyBytesRead);
      this.#bodyBytesRead += count;
      if (this.#bodyBytesRead === length) {
        this.#body = undefined;
        this.#bodyBytesRead = 0;
        return body;
      }
    }
    return undefined;
  }

  #advance(count: number): void {
    this.queuedBytes -= count;
    this.#offset += count;
    if (this.#offset < this.#chunks[0].length) return;
    this.#chunks.shift();
    this.#offset = 0;
  }
}
