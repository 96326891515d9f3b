// Protocol buffers without a schema: a message is its fields by number.
import { PbfReader } from "pbf";
import { Malformed } from "../decode/byte_reader.ts";

const [VARINT, BYTES] = [0, 2];

export class Message {
  /** A number is kept as the bytes of its varint, since an id needs all 64 bits. */
  readonly #fields = new Map<number, { isNumber: boolean; bytes: Buffer }[]>();

  /** Throws `Malformed` unless the bytes are exactly a list of fields. */
  constructor(bytes: Buffer = Buffer.alloc(0)) {
    const reader = new PbfReader(bytes);
    try {
      while (reader.pos < bytes.length) {
        const key = reader.readVarint();
        let start = reader.pos;
        if ((key & 7) === BYTES) {
          const length = reader.readVarint();
          reader.pos = (start = reader.pos) + length;
        } else reader.skip(key);
        if (key < 8 || !(reader.pos <= bytes.length)) throw new RangeError();
        const field = { isNumber: (key & 7) === VARINT, bytes: bytes.subarray(start, reader.pos) };
        const others = this.#fields.get(key >>> 3);
        if (others) others.push(field);
        else this.#fields.set(key >>> 3, [field]);
      }
    } catch {
      throw new Malformed("the bytes are not a protocol buffer");
    }
  }

  get tags(): number[] {
    return [...this.#fields.keys()];
  }

  has(tag: number): boolean {
    return this.#fields.has(tag);
  }

  isNumber(tag: number): boolean {
    return this.#fields.get(tag)?.at(-1)?.isNumber ?? false;
  }

  /** 0 if it is absent. It is exact up to 2^53. */
  number(tag: number): number {
    return this.isNumber(tag)
      ? new PbfReader(this.#fields.get(tag)!.at(-1)!.bytes).readVarint()
      : 0;
  }

  /** The id of a member or a lease in hex, as `etcdctl` shows it. */
  id(tag: number): string {
    const bytes = this.isNumber(tag) ? this.#fields.get(tag)!.at(-1)!.bytes.subarray(0, 10) : [];
    return [...bytes].reduceRight((id, byte) => id << 7n | BigInt(byte & 127), 0n).toString(16);
  }

  /** Empty if it is absent. */
  bytes(tag: number): Buffer {
    return this.all(tag).at(-1) ?? Buffer.alloc(0);
  }

  all(tag: number): Buffer[] {
    return (this.#fields.get(tag) ?? []).filter(({ isNumber }) => !isNumber).map(({ bytes }) =>
      bytes
    );
  }
}
