// Reads numbers and strings from a record, and never past its end.

/** A record's bytes do not have the shape that its format gives it. */
export class Malformed extends Error {}

/** Gives what `decode` gives, or undefined if the bytes are malformed. */
export function unlessMalformed<T>(decode: () => T): T | undefined {
  try {
    return decode();
  } catch (error) {
    if (error instanceof Malformed) return undefined;
    throw error;
  }
}

export class ByteReader {
  constructor(readonly bytes: Buffer, public at = 0, readonly end: number = bytes.length) {}

  get isDone(): boolean {
    return this.at >= this.end;
  }

  /** Steps over `length` bytes, and gives the index of the first. */
  skip(length: number): number {
    if (!(length <= this.end - this.at)) throw new Malformed("a field runs past the record's end");
    return (this.at += length) - length;
  }

  byte(): number {
    return this.bytes[this.skip(1)];
  }

  /** Seven bits a byte, low first. It is exact up to 2^53. */
  varint(): number {
    if (this.at < this.end && this.bytes[this.at] < 128) return this.bytes[this.at++];
    let value = 0;
    for (let scale = 1; scale < 2 ** 70; scale *= 128) {
      const byte = this.byte();
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
    throw new Malformed("a number has more than ten bytes");
  }

  /** A varint in which the lowest bit is the sign. */
  zigzag(): number {
    const value = this.varint();
    return value % 2 === 0 ? value / 2 : -(value + 1) / 2;
  }

  /** A varint length, and that many bytes. */
  string(): Buffer {
    const length = this.varint();
    return this.bytes.subarray(this.skip(length), this.at);
  }

  skipString(): void {
    this.skip(this.varint());
  }
}
