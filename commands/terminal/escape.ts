// Makes stored text safe to show: nothing in the result can move the cursor or reorder a line.

// Controls, lone surrogates, line separators and the marks that change the direction of text.
const UNSAFE = /[\p{Cc}\p{Cs}\u2028-\u202e\u2066-\u2069]/gu;
const NAMED: Record<string, string> = { "\t": "\\t", "\n": "\\n", "\r": "\\r" };

/** A byte that is not UTF-8 travels in a string as the lone surrogate at this base plus the byte. */
const STRAY_BASE = 0xdc00;
const STRAY = /([\udc80-\udcff])/u;

/** The length of the UTF-8 sequence at `at`, or 0 if there is none. */
function sequenceLength(bytes: Uint8Array, at: number): number {
  const lead = bytes[at];
  if (lead < 0x80) return 1;
  if (lead < 0xc2 || lead > 0xf4) return 0;
  const length = lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4;
  const least = lead === 0xe0 ? 0xa0 : lead === 0xf0 ? 0x90 : 0x80;
  const most = lead === 0xed ? 0x9f : lead === 0xf4 ? 0x8f : 0xbf;
  if (!(bytes[at + 1] >= least && bytes[at + 1] <= most)) return 0;
  for (let next = 2; next < length; next++) if ((bytes[at + next] & 0xc0) !== 0x80) return 0;
  return length;
}

/** Decodes UTF-8 and loses nothing: `exactBytes` gives the same bytes back. */
export function exactText(bytes: Uint8Array): string {
  const buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  const plain = buffer.toString();
  if (!plain.includes("\ufffd")) return plain;
  let text = "";
  let start = 0;
  for (let at = 0; at < bytes.length;) {
    const length = sequenceLength(bytes, at);
    if (length === 0) {
      text += buffer.toString("utf8", start, at) + String.fromCharCode(STRAY_BASE + bytes[at]);
      start = at + 1;
    }
    at += length || 1;
  }
  return text + buffer.toString("utf8", start);
}

/** The bytes of an argument that a command lists in `binary`, or of any other text. */
export function exactBytes(text: string): Buffer {
  if (text.isWellFormed()) return Buffer.from(text);
  const pieces = text.split(STRAY).map((piece, index) =>
    index % 2 ? Uint8Array.of(piece.charCodeAt(0) - STRAY_BASE) : Buffer.from(piece)
  );
  return Buffer.concat(pieces);
}

function escapeOne(character: string): string {
  const code = character.charCodeAt(0);
  if (STRAY.test(character)) return `\\x${(code - STRAY_BASE).toString(16)}`;
  if (code < 0x80) return NAMED[character] ?? `\\x${code.toString(16).padStart(2, "0")}`;
  return `\\u${code.toString(16).padStart(4, "0")}`;
}

/** Shows controls as `\n` or `\x1b`, and stray bytes as `\xff`. `keepLayout` spares `\n` and `\t`. */
export function escapeControls(data: string | Uint8Array, keepLayout = false): string {
  const text = typeof data === "string" ? data : exactText(data);
  return text.replace(
    UNSAFE,
    (found) => keepLayout && (found === "\n" || found === "\t") ? found : escapeOne(found),
  );
}

/** The same JSON value, without the unsafe characters that `JSON.stringify` lets through. */
export function escapeJson(json: string): string {
  return json.replace(
    /[\x7f-\x9f\u2028-\u202e\u2066-\u2069]/g,
    (found) => `\\u${found.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}
