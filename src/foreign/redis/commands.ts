// A command in Redis's log is `*COUNT\r\n`, and then `$LENGTH\r\nBYTES\r\n` for each argument.
// Between commands, a line that starts with `#` is a note. There is no checksum.
import type { LogFile } from "../files/log_file.ts";
import { isDamagedName, isKnownName, LONGEST_NAME } from "./names.ts";

export const [STAR, DOLLAR, HASH, CR, LF] = [42, 36, 35, 13, 10];
const ZERO = 48;
/** A mark, ten digits and a line end, and the first bytes of a short argument after them. */
const LOOK_AHEAD = 32;
const LONGEST_NOTE = 1024;

export type Kind = "command" | "select" | "multi" | "exec" | "note";

/** Steps through commands without keeping them, since a value may be larger than our memory. */
export class Commands {
  /** After a success. */
  end = 0;
  kind: Kind = "command";
  /** After a failure: where, and the one byte that could stand there, if there is only one. */
  failedAt = 0;
  expected: number | undefined;
  /** Where the last argument that was reached starts. */
  valueAt = 0;
  /** After a failure, the command's name if that is what is wrong. */
  damagedName: string | undefined;
  /** The first name that is neither known nor damaged. */
  unknownName: string | undefined;
  #number = 0;
  /** Hashes of the names that have passed, which spares making a string for each command. */
  readonly #goodNames = new Set<number>();

  constructor(readonly file: LogFile) {}

  /** Reads the command or note at `offset`. Undefined means success. */
  read(offset: number): "cut" | "bad" | undefined {
    const { file } = this;
    this.damagedName = undefined;
    const first = file.load(offset, LOOK_AHEAD);
    if (offset < file.size && file.buffer[first] === HASH) {
      return this.#note(offset);
    }
    let at = this.#numberLine(offset, STAR);
    if (at >= 0 && this.#number === 0) at = this.#fail(offset + 1, undefined);
    this.kind = "command";
    for (let index = 0, count = this.#number; at >= 0 && index < count; index++) {
      if ((at = this.#numberLine(at, DOLLAR)) < 0) break;
      this.valueAt = at;
      if (index === 0 && !this.#checkName(at, this.#number)) return "bad";
      if (index === 0 && count <= 2) this.kind = this.#kindOf(at, this.#number, count);
      at = this.#lineEnd(at + this.#number);
    }
    if (at < 0) return this.failedAt >= file.size ? "cut" : "bad";
    this.end = at;
    return undefined;
  }

  /** The arguments of the sound command at `offset`. Each is valid only until the next. */
  *argumentsAt(offset: number): Generator<Buffer> {
    let at = this.#numberLine(offset, STAR);
    for (let left = this.#number; left > 0; left--) {
      const start = this.#numberLine(at, DOLLAR);
      at = start + this.#number + 2;
      yield this.file.bytes(start, at - 2 - start);
    }
    this.end = at;
  }

  #fail(offset: number, expected: number | undefined): number {
    this.failedAt = Math.min(offset, this.file.size);
    this.expected = expected;
    return -1;
  }

  /** Reads a mark, a number and a line end, and gives the offset after them, or -1. */
  #numberLine(offset: number, mark: number): number {
    const { file } = this;
    const first = file.load(offset, LOOK_AHEAD);
    const bytes = file.buffer;
    const limit = Math.min(first + 11, file.end - file.start);
    if (first >= limit || bytes[first] !== mark) return this.#fail(offset, mark);
    let at = first + 1;
    let number = 0;
    for (let digit; at < limit && (digit = bytes[at] - ZERO) >= 0 && digit <= 9; at++) {
      number = number * 10 + digit;
    }
    if (at === first + 1) return this.#fail(offset + 1, undefined);
    this.#number = number;
    return this.#lineEnd(offset + at - first);
  }

  #lineEnd(offset: number): number {
    const { file } = this;
    if (offset >= file.size) return this.#fail(offset, CR);
    const at = file.load(offset, 2);
    if (file.buffer[at] !== CR) return this.#fail(offset, CR);
    if (offset + 1 >= file.end || file.buffer[at + 1] !== LF) return this.#fail(offset + 1, LF);
    return offset + 2;
  }

  #checkName(offset: number, length: number): boolean {
    const { file } = this;
    // A name that the framing does not close is reported as that.
    if (length > LONGEST_NAME || offset + length + 2 > file.size) return true;
    const first = file.load(offset, length + 2);
    const bytes = file.buffer;
    if (bytes[first + length] !== CR) return true;
    let hash = length;
    for (let at = first; at < first + length; at++) hash = Math.imul(hash, 0x01000193) ^ bytes[at];
    if (this.#goodNames.has(hash)) return true;
    const name = bytes.toString("latin1", first, first + length);
    if (isDamagedName(name)) {
      this.damagedName = name;
      return this.#fail(offset, undefined) >= 0;
    }
    if (!isKnownName(name)) this.unknownName ??= name;
    if (this.#goodNames.size < 1000) this.#goodNames.add(hash);
    return true;
  }

  #kindOf(offset: number, length: number, count: number): Kind {
    if (count === 1 ? length !== 4 && length !== 5 : length !== 6) return "command";
    const name = this.file.bytes(offset, length).toString("latin1").toLowerCase();
    return name === "select" || name === "multi" || name === "exec" ? name : "command";
  }

  #note(offset: number): "cut" | "bad" | undefined {
    const line = this.file.bytes(offset, LONGEST_NOTE);
    // A number is a command's count, whose mark has been hit.
    if (/^#\d+\r/.test(line.toString("latin1", 0, 12))) return this.#fail(offset, STAR), "bad";
    const stop = line.findIndex((byte) => byte < 32 || byte > 126);
    const end = this.#lineEnd(offset + (stop < 0 ? line.length : stop));
    if (end < 0) return this.failedAt >= this.file.size ? "cut" : "bad";
    [this.kind, this.end] = ["note", end];
    return undefined;
  }

  /** The next offset at which several commands in a row parse. A value may hold one that does. */
  search(from: number): number | undefined {
    const { file } = this;
    for (let offset = from; offset < file.size; offset++) {
      const chunk = file.bytes(offset, 4096);
      const found = chunk.indexOf(STAR);
      offset += found < 0 ? chunk.length - 1 : found;
      if (found >= 0 && this.#startsRun(offset)) return offset;
    }
    return undefined;
  }

  #startsRun(offset: number): boolean {
    if (!/^\*\d+\r\n\$\d+\r\n[a-z]/i.test(this.file.bytes(offset, LOOK_AHEAD).toString("latin1"))) {
      return false;
    }
    for (let count = 0; count < 3 && offset < this.file.size; count++, offset = this.end) {
      if (this.read(offset)) return count >= 2;
    }
    return true;
  }
}
