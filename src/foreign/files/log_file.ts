// Reads another system's file through a small window, with a repair's patches laid over it.
import { closeSync, constants, fstatSync, openSync, readSync } from "node:fs";
import { systemError, WalError } from "../../errors.ts";
import { KIB } from "../../limits.ts";
import { isLockedHere } from "./owner.ts";

const WINDOW_BYTES = 256 * KIB;
const ZEROS = Buffer.alloc(32 * KIB);

/** Bytes to put at `offset`: the ones given, or those that a copy has at the same place. */
export interface Patch {
  file: string;
  offset: number;
  length: number;
  source: Uint8Array | LogFile;
}

export function patchOf(file: string, offset: number, bytes: Uint8Array): Patch {
  return { file, offset, length: bytes.length, source: bytes };
}

export class LogFile {
  /** Holds what `load` was last asked for. A hot loop may read it directly. */
  buffer: Buffer = Buffer.alloc(0);
  /** The part of the file that `buffer` holds. */
  start = 0;
  end = 0;
  size = 0;
  inode = 0;
  #descriptor: number | undefined;
  /** Stands in for the file's bytes, if it was compressed or is missing. */
  #content: Buffer | undefined;

  constructor(readonly path: string, readonly patches: Patch[] = [], content?: Buffer) {
    this.#content = content;
    if (!content) this.#descriptor = openForReading(path);
    this.refresh();
  }

  /** Forgets what has been read, since the owner or a patch may have changed it. */
  refresh(): void {
    this.start = this.end = 0;
    if (this.#content) this.size = this.#content.length;
    else ({ size: this.size, ino: this.inode } = fstatSync(this.#descriptor!));
    for (const { offset, length } of this.patches) this.size = Math.max(this.size, offset + length);
  }

  /** Brings as much of this range as the file has into `buffer`, and gives its index there. */
  load(offset: number, length: number): number {
    const end = Math.min(offset + length, this.size);
    if (offset < this.start || end > this.end || offset > this.end) this.#fill(offset, length);
    return offset - this.start;
  }

  /** A view that is valid until the next read. It is short at the end of the file. */
  bytes(offset: number, length: number): Buffer {
    const at = this.load(offset, length);
    return this.buffer.subarray(at, Math.min(at + length, this.end - this.start));
  }

  /** The range in pieces of bounded size, each valid until the next. */
  *chunks(offset: number, end: number): Generator<Buffer> {
    while (offset < end) {
      const chunk = this.bytes(offset, Math.min(end - offset, WINDOW_BYTES));
      if (chunk.length === 0) return;
      offset += chunk.length;
      yield chunk;
    }
  }

  /** The offset of the first byte in the range that is not zero, or else `end`. */
  skipZeros(offset: number, end: number = this.size): number {
    while (offset < end) {
      const chunk = this.bytes(offset, Math.min(end - offset, ZEROS.length));
      if (chunk.length === 0) break;
      if (chunk[0] !== 0 || !chunk.equals(ZEROS.subarray(0, chunk.length))) {
        return offset + chunk.findIndex((byte) => byte !== 0);
      }
      offset += chunk.length;
    }
    return end;
  }

  /** The offset after the last byte from `offset` on that is not zero, or else `offset`. */
  endOfData(offset: number): number {
    let end = offset;
    while ((offset = this.skipZeros(offset)) < this.size) {
      const chunk = this.bytes(offset, ZEROS.length);
      end = offset + chunk.findLastIndex((byte) => byte !== 0) + 1;
      offset += chunk.length;
    }
    return end;
  }

  close(): void {
    if (this.#descriptor !== undefined) closeSync(this.#descriptor);
    this.#descriptor = undefined;
  }

  #fill(offset: number, length: number): void {
    const wanted = Math.max(0, Math.min(Math.max(length, WINDOW_BYTES), this.size - offset));
    if (wanted > this.buffer.length) this.buffer = Buffer.allocUnsafeSlow(wanted);
    const count = this.#read(offset, wanted);
    this.start = offset;
    this.end = offset + count;
    if (this.patches.length > 0) {
      this.buffer.fill(0, count, wanted);
      this.end = offset + wanted;
      for (const patch of this.patches) this.#lay(patch);
    } else if (count < wanted) this.size = this.end;
  }

  #read(offset: number, length: number): number {
    const content = this.#content;
    if (content) return content.subarray(offset, offset + length).copy(this.buffer);
    let count = 0;
    try {
      for (let got = 1; got > 0 && count < length; count += got) {
        got = readSync(this.#descriptor!, this.buffer, count, length - count, offset + count);
      }
    } catch (error) {
      throw systemError("read", this.path, error, offset + count);
    }
    return count;
  }

  #lay({ offset, length, source }: Patch): void {
    const from = Math.max(offset, this.start);
    const to = Math.min(offset + length, this.end);
    if (from >= to) return;
    const bytes = source instanceof LogFile
      ? source.bytes(from, to - from)
      : source.subarray(from - offset, to - offset);
    this.buffer.set(bytes, from - this.start);
  }
}

function openForReading(path: string): number {
  if (isLockedHere(path)) {
    const message = `this process has ${path} open, and reading it here would drop the locks on it`;
    throw new WalError("locked", message, { file: path });
  }
  let descriptor;
  try {
    // Without the second flag, a named pipe in a log's place would block for ever.
    descriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  } catch (error) {
    throw systemError("open", path, error);
  }
  if (fstatSync(descriptor).isFile()) return descriptor;
  closeSync(descriptor);
  throw new WalError("invalid", `${path} is not a regular file`, { file: path });
}

/** A copy of the first bytes of a file. */
export function readHead(path: string, length: number): Buffer {
  const file = new LogFile(path);
  try {
    return Buffer.from(file.bytes(0, length));
  } finally {
    file.close();
  }
}

/** The files of one log, with the patches that a repair has found for them so far. */
export class OpenFiles {
  readonly patches: Map<string, Patch[]>;
  /** Missing files whose patches supply all of their content. */
  readonly replaced: Set<string>;
  readonly #open = new Set<LogFile>();

  /** Shares the patches of `other`, but opens and closes its files by itself. */
  constructor(other?: OpenFiles) {
    this.patches = other?.patches ?? new Map();
    this.replaced = other?.replaced ?? new Set();
  }

  open(path: string, content?: Buffer): LogFile {
    if (!this.patches.has(path)) this.patches.set(path, []);
    if (this.replaced.has(path)) content = Buffer.alloc(0);
    const file = new LogFile(path, this.patches.get(path), content);
    this.#open.add(file);
    return file;
  }

  close(file: LogFile): void {
    this.#open.delete(file);
    file.close();
  }

  closeAll(): void {
    for (const file of this.#open) this.close(file);
  }

  apply(patches: Patch[]): void {
    for (const patch of patches) {
      if (!this.patches.has(patch.file)) this.patches.set(patch.file, []);
      this.patches.get(patch.file)!.push(patch);
    }
    this.refresh();
  }

  /** Runs `check` as if the patches had been applied. */
  trying<T>(patches: Patch[], check: () => T): T {
    this.apply(patches);
    try {
      return check();
    } finally {
      for (const { file } of patches) this.patches.get(file)!.pop();
      this.refresh();
    }
  }

  refresh(): void {
    for (const file of this.#open) file.refresh();
  }
}
