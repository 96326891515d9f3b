// Checks the syntax of one JSON object as its bytes arrive, and notes where its fields lie. It builds
// no value: JSON.parse needs the whole text first, and up to 30 times its size in memory.

const TAB = 9;
const NEWLINE = 10;
const RETURN = 13;
const SPACE = 32;
const QUOTE = 34;
const COMMA = 44;
const ZERO = 48;
const COLON = 58;
const OPEN_ARRAY = 91;
const BACKSLASH = 92;
const LETTER_U = 117;
const OPEN_OBJECT = 123;
/** A closing bracket's code is this much above that of its opening one. */
const TO_CLOSING = 2;
const BYTE_ORDER_MARK = [0xef, 0xbb, 0xbf];

const LITERAL = /^(?:-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|null)$/;
const IN_LITERAL = bytesMatching(/[\w+.-]/);
const ESCAPED = bytesMatching(/["\\/bfnrt]/);
const HEX_DIGIT = bytesMatching(/[\da-f]/i);
const LONGEST_ESCAPE = 6;
const LONGEST_WORD = "false".length;
/** No format has a tenth as many. */
export const MOST_FIELDS = 1000;

type Expecting = "object" | "name" | "colon" | "value" | "separator" | "nothing";

/** Offsets into the line. The name and a string value include their quotes. */
export interface FieldPlace {
  nameStart: number;
  nameEnd: number;
  valueStart: number;
  valueEnd: number;
}

function isJsonSpace(byte: number): boolean {
  return byte === SPACE || byte === TAB || byte === RETURN || byte === NEWLINE;
}

function isDigit(byte: number): boolean {
  return byte >= ZERO && byte <= ZERO + 9;
}

/** A table with 1 for each byte that matches, since a pattern is too slow for every byte of a line. */
function bytesMatching(pattern: RegExp): Uint8Array {
  return new Uint8Array(256).map((_, byte) => Number(pattern.test(String.fromCharCode(byte))));
}

export class ObjectSyntax {
  /** The next byte to look at or, once `isWrong` is set, the start of what cannot be there. */
  at = 0;
  isWrong = false;
  readonly fields: FieldPlace[] = [];
  private expecting: Expecting = "object";
  private inString = false;
  /** How far a number or word at `at` has been seen to go. */
  private literalEnd = 0;
  /** Whether the last token opened an object or array, which may then close at once. */
  private isEmpty = false;
  private openBrackets = new Uint8Array(16);
  private depth = 0;

  get isComplete(): boolean {
    return this.expecting === "nothing" && !this.isWrong;
  }

  get isBlank(): boolean {
    return this.expecting === "object" && !this.isWrong;
  }

  /** Goes on through `line`, which holds all that earlier calls were given, and more. */
  check(line: Buffer): void {
    while (!this.isWrong && this.at < line.length) {
      const before = this.at;
      if (this.inString) this.takeString(line);
      else if (isJsonSpace(line[before])) this.at++;
      else this.takeToken(line, line[before]);
      // An escape or a number may go on in bytes that are still to come.
      if (this.at === before) return;
    }
  }

  private takeToken(line: Buffer, byte: number): void {
    const { expecting, depth } = this;
    const opening = depth > 0 ? this.openBrackets[depth - 1] : NaN;
    if (byte === opening + TO_CLOSING && (expecting === "separator" || this.isEmpty)) {
      this.depth--;
      return this.endValue(this.at + 1);
    }
    this.isEmpty = false;
    if (expecting === "value") this.takeValue(line, byte);
    else if (expecting === "separator" && byte === COMMA) {
      this.step(opening === OPEN_OBJECT ? "name" : "value");
    } else if (expecting === "colon" && byte === COLON) this.step("value");
    else if (expecting === "name" && byte === QUOTE) this.startName();
    else if (expecting === "object" && byte === OPEN_OBJECT) this.open(byte);
    else if (expecting === "object" && byte === BYTE_ORDER_MARK[this.at]) this.at++;
    else this.isWrong = true;
  }

  private step(next: Expecting): void {
    this.at++;
    this.expecting = next;
  }

  private startName(): void {
    if (this.depth === 1) {
      this.fields.push({ nameStart: this.at, nameEnd: 0, valueStart: 0, valueEnd: 0 });
      this.isWrong = this.fields.length > MOST_FIELDS;
    }
    this.inString = true;
    this.at++;
  }

  private takeValue(line: Buffer, byte: number): void {
    if (this.depth === 1) this.fields.at(-1)!.valueStart = this.at;
    if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) return this.open(byte);
    if (byte !== QUOTE) return this.takeLiteral(line);
    this.inString = true;
    this.at++;
  }

  private open(bracket: number): void {
    if (this.depth === this.openBrackets.length) {
      const larger = new Uint8Array(2 * this.depth);
      larger.set(this.openBrackets);
      this.openBrackets = larger;
    }
    this.openBrackets[this.depth++] = bracket;
    this.isEmpty = true;
    this.step(bracket === OPEN_OBJECT ? "name" : "value");
  }

  private endValue(end: number): void {
    this.at = end;
    this.isEmpty = false;
    if (this.depth === 1) this.fields.at(-1)!.valueEnd = end;
    this.expecting = this.depth === 0 ? "nothing" : "separator";
  }

  private takeLiteral(line: Buffer): void {
    const { at } = this;
    let end = Math.max(at, this.literalEnd);
    // Most are whole numbers with no zero in front, which need no pattern.
    let isPlain = end === at;
    for (; end < line.length && IN_LITERAL[line[end]]; end++) isPlain &&= isDigit(line[end]);
    isPlain &&= end === at + 1 || (end > at && line[at] !== ZERO);
    this.literalEnd = end;
    if (end === line.length) {
      this.isWrong = end - at > LONGEST_WORD && !isDigit(line[at]) && !isDigit(line[at + 1]);
    } else if (isPlain || LITERAL.test(line.toString("latin1", at, end))) {
      this.endValue(end);
    } else this.isWrong = true;
  }

  private takeString(line: Buffer): void {
    const { length } = line;
    let { at } = this;
    let byte = 0;
    while (at < length && (byte = line[at]) !== QUOTE && byte !== BACKSLASH && byte >= SPACE) at++;
    this.at = at;
    if (at === length) return;
    if (byte === BACKSLASH) return this.takeEscape(line);
    if (byte !== QUOTE) return void (this.isWrong = true);
    this.inString = false;
    if (this.expecting === "value") return this.endValue(at + 1);
    if (this.depth === 1) this.fields.at(-1)!.nameEnd = at + 1;
    this.step("colon");
  }

  private takeEscape(line: Buffer): void {
    const { at } = this;
    if (at + 1 === line.length) return;
    if (ESCAPED[line[at + 1]]) return void (this.at += 2);
    const end = Math.min(at + LONGEST_ESCAPE, line.length);
    this.isWrong = line[at + 1] !== LETTER_U;
    for (let digit = at + 2; digit < end; digit++) this.isWrong ||= !HEX_DIGIT[line[digit]];
    if (!this.isWrong && end === at + LONGEST_ESCAPE) this.at = end;
  }
}
