import { systemError } from "../../errors.ts";
import { crc32, type DiskFile } from "../../io/mod.ts";
import { MIB } from "../../limits.ts";
import { SPOOL } from "../layout.ts";
import type { Log } from "../log.ts";

export const SPOOL_NAME = /^[0-9a-f]{16}\.spool$/;
const MEMORY_BYTES = 4 * MIB;
/** A block in the file follows its length, its checksum and its tag, as u32. */
const PREFIX_BYTES = 12;

export interface SpooledBlock {
  tag: number;
  bytes: Buffer;
}

/**
 * Blocks that wait for the lock: in memory at first, then in a file that has no name and is encrypted
 * if the store is.
 */
export class Spool {
  private memory: SpooledBlock[] = [];
  private memoryBytes = 0;
  private file: DiskFile | undefined;
  private size = 0;
  private readonly prefix = Buffer.alloc(PREFIX_BYTES);
  private readonly encryption;

  constructor(private readonly log: Log) {
    this.encryption = log.encryption;
  }

  /** Keeps a copy of `block`, and returns a handle for `read`. */
  append(block: Uint8Array, tag = 0): number {
    if (!this.file && (this.memoryBytes += block.length) <= MEMORY_BYTES) {
      return -this.memory.push({ tag, bytes: Buffer.from(block) });
    }
    const file = this.file ??= this.create();
    const { prefix, size } = this;
    const stored = this.encryption.encrypt(block, this.associated(size, tag));
    prefix.writeUInt32LE(stored.length, 0);
    prefix.writeUInt32LE((crc32(stored) ^ tag) >>> 0, 4);
    prefix.writeUInt32LE(tag, 8);
    file.write(prefix, size);
    file.write(stored, size + PREFIX_BYTES);
    this.size += PREFIX_BYTES + stored.length;
    return size;
  }

  /** The block, which must not be changed. It may lie in `into`, if that is long enough. */
  read(handle: number, into?: Buffer): Buffer {
    return handle < 0 ? this.memory[-handle - 1].bytes : this.readStored(handle, into).bytes;
  }

  /** All blocks in order, each valid until the next. */
  *blocks(scratch: Buffer): Generator<SpooledBlock> {
    yield* this.memory;
    for (let at = 0; at < this.size;) {
      const block = this.readStored(at, scratch);
      at = block.end;
      yield block;
    }
  }

  private readStored(at: number, into?: Buffer): SpooledBlock & { end: number } {
    const { prefix } = this;
    const file = this.file!;
    file.read(prefix, at);
    const length = Math.min(prefix.readUInt32LE(0), this.size - at - PREFIX_BYTES);
    const tag = prefix.readUInt32LE(8);
    const stored = into && into.length >= length
      ? into.subarray(0, length)
      : Buffer.allocUnsafe(length);
    file.read(stored, at + PREFIX_BYTES);
    const plain = (crc32(stored) ^ tag) >>> 0 === prefix.readUInt32LE(4) &&
      this.encryption.decrypt(stored, this.associated(at, tag));
    if (!plain) throw systemError("read back", file.path, "EIO", at);
    const bytes = Buffer.from(plain.buffer, plain.byteOffset, plain.length);
    return { tag, bytes, end: at + PREFIX_BYTES + length };
  }

  private associated(at: number, tag: number): Uint8Array {
    return this.encryption.cipher ? Buffer.from(`${this.file!.path} ${at} ${tag}`) : this.prefix;
  }

  private create(): DiskFile {
    const { disk, layout } = this.log;
    const name = Buffer.alloc(8);
    disk.random(name);
    const path = layout.pathOf(`${SPOOL}/${name.toString("hex")}.spool`);
    disk.makeDirectory(layout.pathOf(SPOOL));
    const file = disk.open(path, "create");
    try {
      disk.remove(path);
    } catch (error) {
      file.close();
      throw error;
    }
    return file;
  }

  close(): void {
    this.file?.close();
    this.file = undefined;
    this.memory = [];
    this.size = this.memoryBytes = 0;
  }
}
